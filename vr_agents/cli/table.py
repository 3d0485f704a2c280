"""`vr play` in a PettingZoo game: a person in one seat, and an agent in each other."""

import contextlib
from dataclasses import replace
from typing import Any

from vr_agents.cli.parsing import TRAINED, AgentSpec, heuristics_of, inspect_task
from vr_agents.cli.person import Person
from vr_agents.display.text import printable
from vr_agents.evaluation.episodes import needs_sampling
from vr_agents.evaluation.task import Task
from vr_agents.players import Seats
from vr_agents.search.planners import UCT
from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.inspection.turns import action_names
from vr_envs.cloning.stepping import rounds
from vr_envs.cloning.stepping.protocol import read_number
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import index_actions
from vr_envs.support.checks import InputError, check_int


def _picture(env: Any, name: Any) -> str:
    """The env's own text, if it draws any; else what this player observes."""
    if EnvView(env).declared("render_mode") == "ansi" and (text := env.render()):
        return str(text).rstrip()
    seen = env.observe(name)
    return (
        f"observation: {seen.get('observation', seen) if isinstance(seen, dict) and len(seen) < 3 else seen}"
    )


def _spell(env: Any, name: Any, action: Any) -> str:
    actions = index_actions(env.action_space(name))
    names = action_names(EnvView(env), actions)
    return printable(f"{name}: {names[actions.index(action)] if names else action}")


def play_at_a_table(task: Task, rivals: list[str], seat: Any, seed: int, budget: int, greeting: str) -> None:
    with task.sample() as sample:
        count, modes = len(sample.possible_agents), getattr(sample, "metadata", {}).get("render_modes", ())
    check_int("--seat", seat, 0, count - 1)
    if len(rivals) not in (1, count - 1):
        raise InputError(
            f"give one --opponent for all other seats, or {count - 1} in the order that they follow you"
        )
    specs, heuristics = list(map(AgentSpec.parse, rivals)), heuristics_of(inspect_task(task).game)
    if untrained := [spec.name for spec in specs if spec.name in TRAINED]:
        raise InputError(f"--opponent must be a planner or a heuristic; {untrained[0]} needs training")
    agents = [spec.build([budget], heuristics, task).popitem()[1] for spec in specs]
    others = Seats((agents * count)[: count - 1], relative=True)
    if "ansi" in modes:
        drawn = replace(task, env_kwargs={"render_mode": "ansi", **task.env_kwargs})
        with contextlib.suppress(InputError), drawn.sample():  # It may take no such argument.
            task = drawn
    with contextlib.suppress(CloneError, InputError):  # Then nobody plans, or an opponent says why not.
        task = replace(task, samples=needs_sampling(UCT(budget), task) or None)  # Hints must not peek either.
    with task.examined(1).opened() as (opened, _):
        opened.prepare(seed)
        (env := opened.env).reset(seed=seed)
        person, own = Person(env, seed, budget), env.possible_agents[seat]
        others.seat(UCT(), seat, seed)
        others.prepare(env)
        print(f"{greeting}\nYou are {printable(str(own))}.")
        _play(env, own, person, others)


def _play(env: Any, own: Any, person: Person, others: Seats) -> None:
    totals, last = dict.fromkeys(env.possible_agents, 0.0), ""
    repeats, view = adapter_for(env.unwrapped).repeats_rewards, EnvView(env)
    secret = view.engine.simultaneous if view.engine else rounds.is_simultaneous(view.inner)
    untold = list[str]()
    for name in env.agent_iter():
        _, reward, terminated, truncated, _ = env.last(observe=False)
        totals[name] += 0 if repeats else read_number("reward", reward)
        if terminated or truncated:
            last = _picture(env, own) if name == own else last
            env.step(None)
            continue
        if name == own:
            print(f"\n{_picture(env, own)}")
            if (action := person.act(env)) is None:
                print(f"You left the game. Your return so far: {totals[own]:.6g}")
                return
        else:
            untold.append(_spell(env, name, action := others.act(env)))
        # Moves that are made at the same time are told once all are.
        while untold and not (secret and name != env.agents[-1]):
            print(untold.pop(0))
        env.step(action)
        for one in totals if repeats and not repeats(env.unwrapped) else ():
            totals[one] += read_number("reward", env.rewards.get(one, 0))
    scores = ", ".join(f"{name} {total:.6g}" for name, total in totals.items() if name != own)
    print(f"\n{last}\nGame over. Your return: {totals[own]:.6g}" + printable(f" ({scores})" * bool(scores)))
