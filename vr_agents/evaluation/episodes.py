"""Plays a task's episodes."""

import contextlib
import copy
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from numpy.typing import NDArray

from vr_agents.agent import Agent
from vr_agents.bandits.learners import Learner, reports_regret
from vr_agents.bandits.pulling import SUMS
from vr_agents.evaluation.luck import LuckMeter
from vr_agents.evaluation.model_luck import luck_meter
from vr_agents.evaluation.result import Result
from vr_agents.evaluation.seeding import SeededEnv, episode_seeds, reset_any
from vr_agents.evaluation.statistics.metrics import MOVES, SEAT, InfoReader, column_of, keys_of
from vr_agents.evaluation.task import Task
from vr_agents.players import Seats
from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.copying.cloner import Cloner, clone
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.inspection import verdicts
from vr_envs.cloning.inspection.peeking import YES, Verdict, worst
from vr_envs.cloning.replaying import Replayable
from vr_envs.cloning.stepping.layers import sampling_layer
from vr_envs.cloning.stepping.protocol import NUMBERS, read_number, reset_env, step_env
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.checks import InputError, NoLegalActionError
from vr_envs.support.seeds import derive_seed

EPISODE = np.dtype(
    [
        ("seed", np.int64),
        ("return", np.float64),
        ("luck", np.float64),  # The part of the return put down to luck; 0 unless that was asked for.
        ("decisions", np.int64),
        ("seconds", np.float64),
    ]
)

Played = tuple[float, float, int, float]
"""An `EPISODE` row after its seed."""

_LONGEST_EPISODE, _LONG_EPISODE, _LONG_SECONDS = 10_000_000, 2000, 3.0
_IF_ENDLESS = (
    "If it never ends, pass average_over=1000 for the reward per step, or give the env a time limit."
)


class Step(NamedTuple):
    """What a decision in a Gymnasium env led to. `seconds` is the time that the agent took over it."""

    observation: Any
    reward: float
    terminated: bool
    truncated: bool
    seconds: float
    info: Any


Player = Callable[[Agent, Any, dict[str, Any]], Played]
"""Plays one episode, given the agent, the env and the arguments of its reset."""


def play_episodes(
    agent: Agent,
    task: Task,
    seed: int,
    episodes: range,
    kept: SeededEnv | None = None,
    points: int = 0,
    player: Player | None = None,
) -> NDArray[Any]:
    """One `EPISODE` row each, from copies of the agents. With no episodes, this only checks that they fit.

    With `points`, a learner's rows in our bandit also have a "curve" of so many totals. With `average_over`,
    rows also have a "drift". They end with `more_columns`. `record` passes a `player` that keeps each step.
    """
    agent, opponent = copy.deepcopy(agent), copy.deepcopy(task.opponent)
    with task.opened(agent, *getattr(opponent, "members", [opponent]), kept=kept) as (opened, started):
        agent.prepare(env := opened.env, *started)
        if not isinstance(env, gymnasium.Env):
            with verdicts.listening(False):
                opponent.prepare(env)
        infos = InfoReader(keys := keys_of(task.metrics))
        learner = (
            agent
            if isinstance(agent, Learner) and reports_regret(env) and not (task.judge or task.window or keys)
            else None
        )
        curve = [("curve", SUMS, (min(points, env.game.steps),))] if learner and points else []
        drift = [("drift", np.float64)] if task.window else []
        more = [(name, np.float64) for name in more_columns(task, env)]
        rows = np.zeros(len(episodes), [*EPISODE.descr, *curve, *drift, *more])
        meter = _new_meter(task, env)
        for env_seed in episode_seeds(seed, range(episodes.start * task.seeding.counts_resets)):
            opened.prepare(env_seed)
            reset_any(env, seed=env_seed)
        deals = [episode // (2 if task.antithetic else task.duplicates) for episode in episodes]
        for row, env_seed in enumerate(episode_seeds(seed, deals, task.seed_stride)):
            start: dict[str, Any] = {"seed": env_seed}
            if task.antithetic and episodes[row] % 2:
                start["options"] = {"mirrored": True}
            opened.prepare(env_seed)
            agent.reseed(env_seed)
            if opened.env is not env:
                meter = _new_meter(task, env := opened.env)
            if task.judge:
                opened.seed_outside(env_seed ^ 1)  # Its other deals must not use up the episode's own.
            meter.before_reset(env_seed)
            if task.judge:
                opened.seed_outside(env_seed)
            if player:
                played = player(agent, env, start)
            elif learner:
                played = _pull_arms(learner, env, start, rows["curve"][row] if curve else np.zeros(1, SUMS))
            elif task.window:
                played, rows["drift"][row] = _play_window(agent, env, start, infos, *task.window)
            elif isinstance(env, gymnasium.Env):
                played = _play_alone(agent, env, start, meter, infos)
            else:
                seat = (episodes[row] if task.duplicates > 1 else deals[row]) % len(env.possible_agents)
                if isinstance(opponent, Seats):
                    opponent.seat(agent, seat, env_seed)
                else:
                    opponent.reseed(env_seed + 2**32)
                played, rows[MOVES][row] = _play_against(
                    agent, opponent, env.possible_agents[seat], env, start, meter, infos, task.by_outcome
                )
                rows[SEAT][row] = seat
            if episodes[row] == 0:
                infos.require_all_met()
            for key, total in zip(keys, infos.take().tolist(), strict=True):
                rows[column_of(key)][row] = total / task.window[1] if task.window else total
            rows[list(EPISODE.names or ())][row] = (env_seed, *played)
    return rows


def row_type(more: Sequence[str]) -> np.dtype[Any]:
    return np.dtype([*EPISODE.descr, *((name, np.float64) for name in more)])


def result_of(rows: NDArray[Any], has_columns: bool, *given: Any, **named: Any) -> Result:
    """From rows of a `row_type`. The other arguments are `Result`'s."""
    own = list(EPISODE.names or ())
    columns = {name: rows[name].copy() for name in rows.dtype.names or () if name not in own}
    return Result(rows[own].astype(EPISODE), *given, columns=columns if has_columns else None, **named)


def more_columns(task: Task, env: Any) -> list[str]:
    """Those of `Result.columns`."""
    return [SEAT, MOVES] * (not isinstance(env, gymnasium.Env)) + list(map(column_of, keys_of(task.metrics)))


def needs_sampling(agent: Agent, task: Task) -> bool:
    """Whether a planner would warn that it peeks, where `SampleHiddenState` does better."""
    players = copy.deepcopy([agent, task.opponent])
    with task.opened(*players) as (opened, started), verdicts.listening() as heard:
        view = EnvView(opened.env)
        if view.engine or sampling_layer(view.layers):
            return False
        for player in players[: 2 - view.gym]:
            player.prepare(view.env, *started)
        if not any(verdict.word == YES and on_peeking == "warn" for verdict, on_peeking in heard):
            return False
        cloner = Cloner(view.env)
        hooked = cloner.hooked and not isinstance(view.env, Replayable)
        if hooked or any(not one.shipped for one in cloner.redeals):  # It has a remedy of its own.
            return False
    with contextlib.suppress(CloneError), replace(task, samples=True).opened() as (opened, _):
        clone(opened.env, 0)
        verdict = verdicts.verdict_on(EnvView(opened.env))
        return verdict.word != YES and not verdict.reason.startswith(verdicts.UNPLAYED)
    return False


def _new_meter(task: Task, env: Any) -> Any:
    """Luck averages 0 only over fresh chance."""
    if task.seeding.repeats:
        return LuckMeter(0.0, env)
    return LuckMeter(task.coefficient, env) if task.judge is None else luck_meter(task.judge, env)


def play_block(play: Callable[..., Any], *arguments: Any) -> tuple[Any, Verdict, bool]:
    """What `play` returns, with the worst verdict among the agent's planners, and whether to warn of it."""
    with verdicts.listening() as heard:
        rows = play(*arguments)
    warns = any(verdict.word == YES and on_peeking == "warn" for verdict, on_peeking in heard)
    return rows, worst([verdicts.NEVER_CLONES, *(verdict for verdict, _ in heard)]), warns


def _pull_arms(learner: Learner, env: Any, start: dict[str, Any], curve: NDArray[Any]) -> Played:
    env.reset(**start)
    began = time.perf_counter()
    total = learner.pull_to_the_end(env, curve)
    return total, 0.0, int(curve["pulls"].sum()), time.perf_counter() - began


def play_steps(
    agent: Agent, env: Any, start: dict[str, Any], act: Callable[..., Any] | None = None, meter: Any = None
) -> Iterator[Step]:
    """One episode of a Gymnasium env, for as long as the caller asks. `act` stands in for the agent's own."""
    observation, info = started = reset_env(env, **start)
    act, observe = act or agent.act, getattr(agent, "observe", None)
    if meter:
        meter.after_reset(started)
    for decision in itertools.count():
        began = time.perf_counter()
        try:
            action = act(env, observation, info)
        except NoLegalActionError:  # As in a simulation, that ends the episode.
            if decision == 0:
                raise
            return
        seconds = time.perf_counter() - began
        if meter:
            meter.before_step(action)
        # The env may change its action in place, and the agent may still be using that array.
        result = step_env(env, action if type(action) in NUMBERS else copy.deepcopy(action))
        observation, reward, terminated, truncated, info = result
        paid = read_number("reward", reward)
        step = Step(observation, paid, bool(terminated), bool(truncated), seconds, info)
        if meter:
            meter.after_step(result)
        if observe is not None:
            observe(action, reward)
        yield step
        if terminated or truncated:
            return


def _play_alone(agent: Agent, env: Any, start: dict[str, Any], meter: Any, infos: InfoReader) -> Played:
    total, seconds, patience = 0.0, 0.0, time.perf_counter() + _LONG_SECONDS
    for decisions, step in enumerate(play_steps(agent, env, start, meter=meter), 1):
        total, seconds = total + step.reward, seconds + step.seconds
        infos.add(step.info)
        if decisions == _LONGEST_EPISODE:
            raise _endless()
        if decisions % _LONG_EPISODE == 0 and time.perf_counter() > patience and not EnvView(env).engine:
            patience = math.inf
            if not (step.terminated or step.truncated):
                warnings.warn(
                    f"An episode is still going on after {decisions:,} steps. {_IF_ENDLESS}", stacklevel=2
                )
    return total, meter.take(), decisions, seconds


def _play_window(
    agent: Agent, env: Any, start: dict[str, Any], infos: InfoReader, warm_up: int, steps: int
) -> tuple[Played, float]:
    """The reward per step, and how much a straight line through those rewards rises from first to last.

    If an episode ends first, another follows it.
    """
    total = moment = seconds = 0.0
    at, following = -warm_up, start
    while at < steps:
        for step in itertools.islice(play_steps(agent, env, following), steps - at):
            if at >= 0:
                total, moment = total + step.reward, moment + step.reward * (at - (steps - 1) / 2)
                infos.add(step.info)
            at, seconds = at + 1, seconds + step.seconds
        following = start | {"seed": derive_seed("later episode", start["seed"], warm_up + at - 1) % 2**32}
    return (total / steps, 0.0, warm_up + steps, seconds), 12 * moment / (steps * (steps + 1))


def _play_against(
    agent: Agent,
    opponent: Agent,
    seat: Any,
    env: Any,
    start: dict[str, Any],
    meter: Any,
    infos: InfoReader,
    by_outcome: bool,
) -> tuple[Played, int]:
    """Also all players' moves. An `info` counts when the agent is next shown one, after a move of its own."""
    meter.after_reset(env.reset(**start))
    totals, seconds = dict.fromkeys(env.possible_agents, 0.0), 0.0
    decisions, moves, repeats = 0, 0, adapter_for(env.unwrapped).repeats_rewards
    for name in env.agent_iter(_LONGEST_EPISODE):
        _, reward, terminated, truncated, info = env.last(observe=False)
        if (name == seat or by_outcome) and not repeats:
            totals[name] += read_number("reward", reward)
        if name == seat and (decisions or terminated or truncated):
            infos.add(info)
        if terminated or truncated:
            env.step(None)
            continue
        began, moves = time.perf_counter(), moves + 1
        if name == seat:
            action = agent.act(env)
            seconds, decisions = seconds + time.perf_counter() - began, decisions + 1
        else:
            with verdicts.listening(False):  # Its verdict is not the agent's.
                action = opponent.act(env)
        meter.before_step(action)
        meter.after_step(env.step(action))
        for one in totals if repeats and not repeats(env.unwrapped) else ():
            totals[one] += read_number("reward", env.rewards.get(one, 0))
    if env.agents:
        raise _endless()
    total = totals.pop(seat)
    if by_outcome and math.isnan(total := float(np.mean([np.sign(total - one) for one in totals.values()]))):
        raise InputError(
            f"the game with seed {start['seed']} has no winner, since a return is not finite: "
            "the env's rewards must be finite"
        )
    return (total, meter.take(env.possible_agents.index(seat)), decisions, seconds), moves


def _endless() -> InputError:
    return InputError(f"an episode passed {_LONGEST_EPISODE:,} steps. {_IF_ENDLESS}")
