"""`vr play`."""

import contextlib
import io
import secrets
import sys
from dataclasses import replace
from itertools import takewhile
from typing import Annotated, Any

import gymnasium
from typer import Argument, Option

from vr_agents.agent import Agent
from vr_agents.cli.parsing import ENV_ARG, PRETRAINED, TRAINED, AgentSpec, heuristics_of, parse_settings
from vr_agents.cli.person import Person, shipped_model
from vr_agents.cli.table import play_at_a_table
from vr_agents.display.text import printable
from vr_agents.evaluation.task import define_task
from vr_agents.model.learned import core_of
from vr_envs.cloning.stepping.engines import PositionEngine, engine_of
from vr_envs.cloning.stepping.protocol import read_number, reset_env, step_env
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.gym_env import GameEnv
from vr_envs.core.registry import aec_games
from vr_envs.drawing.scene import Move
from vr_envs.support.checks import InputError, check_int


def play_command(
    env: Annotated[str, Argument(help="An env id, such as VR/Pig-v0 or FrozenLake-v1, or my_module:MyGame.")],
    opponent: Annotated[
        list[str] | None,
        Option(
            "--opponent",
            "--agent",
            help="NAME[:SETTING=VALUE,...]. See `vr list`. Repeat it for each other seat. Default: uct.",
        ),
    ] = None,
    env_arg: Annotated[list[str] | None, ENV_ARG] = None,
    seat: Annotated[int | None, Option(help="Your place in the order of play, from 0.")] = None,
    simulations: Annotated[int, Option(help="The budget of a hint, and of an opponent's decision.")] = 1024,
    seed: Annotated[int | None, Option(help="Fixes the dice and the opponent. Default: a new one.")] = None,
) -> None:
    """Play in the terminal, alone or against an agent. Type an action, `hint` or `quit`."""
    budget = check_int("--simulations", simulations, 1)
    seed = secrets.randbelow(1_000_000) if seed is None else check_int("--seed", seed, 0)
    settings = parse_settings("--env-arg", env_arg or [])
    rivals = opponent or []
    for name, value in (("opponent", rivals[0] if rivals else None), ("seat", seat)):
        if value is not None and settings.setdefault(name, value) != value:
            raise InputError(f"--{name} and --env-arg {name}= disagree: give only one")
    if isinstance(sys.stdin, io.TextIOWrapper):
        with contextlib.suppress(io.UnsupportedOperation):  # It has been read from already.
            sys.stdin.reconfigure(errors="replace")
    opposed: dict[Any, Any] = {name: settings.pop(name) for name in ("opponent", "seat") if name in settings}
    greeting = f"{printable(env)}, seed {seed}. Type an action's number or name, hint or quit."
    with define_task(env, settings).sample() as sample:
        at_a_table = len(rivals) > 1 or not isinstance(sample, gymnasium.Env)
    if at_a_table:
        names = rivals or [str(opposed.get("opponent", "uct"))]
        play_at_a_table(
            define_task(env, settings, "random"), names, opposed.get("seat", 0), seed, budget, greeting
        )
        return
    with contextlib.closing(_make_env(env, settings, opposed, budget)) as made:
        sitting = _Sitting(made, seed, budget)
        print(greeting)
        sitting.play()


class _Rival:
    """Hides that an agent is a heuristic, whose moves the env would play unseen in compiled code."""

    def __init__(self, agent: Agent) -> None:
        self.agent, self.untold = agent, list[str]()

    def act(self, env: Any) -> Any:
        action = self.agent.act(env)
        engine = engine_of(env)
        if isinstance(engine, PositionEngine) and not (engine.rules.hides or engine.simultaneous):
            self.untold.append(
                f"player_{engine.position.mover}: {printable(engine.position.name_of(action))}"
            )
        return action

    def reseed(self, episode: int) -> None:
        self.agent.reseed(episode)


def _make_env(env_id: str, settings: dict[str, Any], opposed: dict[str, Any], budget: int) -> Any:
    task = define_task(env_id, settings)
    race = aec_games.get(env_id.rpartition(":")[2])
    if opposed not in ({}, {"seat": 0}) and race is not None:
        settings = {"players": race["players"]} | settings
    with contextlib.closing(replace(task, env_kwargs=settings).make_env()) as sample:
        inner = sample.unwrapped
    game = inner.game if isinstance(inner, GameEnv) else None
    if EnvView(sample).players > 1:
        spec = AgentSpec.parse(str(opposed.get("opponent", "uct")))
        model = shipped_model(sample)
        if "opponent" not in opposed and model and core_of(model).metadata.seats > 1:
            spec = AgentSpec.parse(f"uct:model={PRETRAINED}")
        if spec.name in TRAINED:
            raise InputError(f"--opponent must be a planner or a heuristic; {spec.name} needs training")
        (agent,) = spec.build([budget], heuristics_of(game), replace(task, env_kwargs=settings)).values()
        settings = settings | opposed | {"opponent": _Rival(agent)}
    elif opposed not in ({}, {"seat": 0}):
        raise InputError(f"--{next(iter(opposed))} needs a game of several players, and {env_id} has one")
    elif "ansi" in sample.metadata.get("render_modes", ()):
        settings = {"render_mode": "ansi"} | settings
    return replace(task, env_kwargs=settings).make_env()


class _Sitting:
    """One episode with a person in it."""

    def __init__(self, env: Any, seed: int, budget: int) -> None:
        self.env, self._person = env, Person(env, seed, budget)
        inner = env.unwrapped
        self.host = inner if isinstance(inner, GameEnv) else None
        self.inner = inner
        self._last_told: Move | None = None
        if self.host:
            self.host.match.moves = ()
        self.observation, self.info = reset_env(env, seed=seed)
        if self.host and self.host.rival:
            self.host.rival.agent.prepare(self.host)

    def play(self) -> None:
        if isinstance(getattr(self.inner, "rival", None), _Rival):
            print(f"You are player_{self.inner.seat}.")
        total, over = 0.0, False
        self._tell_moves()
        while not over:
            if self.host and self.host.match.held_open:
                action = self.env.action_space.sample()  # The game is over, so it changes nothing.
            else:
                print(f"\n{self._picture()}")
                if (action := self._person.act(self.env, self.observation, self.info)) is None:
                    print(f"You left the game. Your return so far: {total:.6g}")
                    return
            self.observation, paid, terminated, truncated, self.info = step_env(self.env, action)
            reward = read_number("reward", paid)
            total, over = total + reward, terminated or truncated
            self._tell_moves()
            if reward:
                print(f"reward {reward:+.6g}, return {total:.6g}")
        print(
            f"\n{self._picture()}\n{'Game over' if terminated else 'Out of time'}. Your return: {total:.6g}"
        )

    def _picture(self) -> str:
        if engine := engine_of(self.inner):
            return engine.describe()
        text = self.env.render() if self.env.render_mode == "ansi" else ""
        text = text.getvalue() if isinstance(text, io.StringIO) else text or ""
        return f"{text.rstrip()}\nobservation: {self.observation}".lstrip("\n")

    def _tell_moves(self) -> None:
        if self.host is None:
            while isinstance(rival := getattr(self.inner, "rival", None), _Rival) and rival.untold:
                print(rival.untold.pop(0))
            return
        latest_first = reversed(self.host.match.moves or ())
        for move in list(takewhile(lambda move: move is not self._last_told, latest_first))[::-1]:
            self._last_told = move
            if move.text:
                who = "you" if move.player == self.host.seat else f"player_{move.player}"
                print(f"{who}: {printable(move.text)}")
