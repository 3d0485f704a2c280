"""The env that agents are evaluated in, and the playing of its episodes."""

import contextlib
import copy
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from vr_agents.agent import Agent
from vr_agents.bandits.learners import Learner, reports_regret
from vr_agents.bandits.pulling import SUMS
from vr_agents.evaluation.independence import examine
from vr_agents.evaluation.luck import LuckMeter, find_coefficient
from vr_agents.evaluation.model_luck import luck_meter, require_exact_copies
from vr_agents.evaluation.seeding import SEED_STRIDE, SeededEnv, Seeding, episode_seeds, reset_any
from vr_agents.heuristic import Heuristic
from vr_agents.model import fit
from vr_agents.model.learned import Model
from vr_agents.players import as_agent, strangers_part
from vr_agents.runs.describing import describe, plain_or_described
from vr_agents.runs.parcels import portable_spec
from vr_envs.cloning import known
from vr_envs.cloning.copying.outside import sparing_globals
from vr_envs.cloning.errors import NoLegalActionError
from vr_envs.cloning.hidden import redealing, verdicts
from vr_envs.cloning.hidden.peeking import YES, Verdict, worst
from vr_envs.cloning.stepping import rounds
from vr_envs.cloning.stepping.masking import uncover_mask
from vr_envs.cloning.stepping.protocol import read_number, reset_env, step_env
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.core.registry import OPENSPIEL, find_aec, import_named_module, make_aec
from vr_envs.support.checks import InputError, check_choice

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

_LONGEST_EPISODE = 10_000_000


@dataclass(frozen=True)
class Task:
    """How to make the env, in any process, and who plays the other seats of a PettingZoo env."""

    name: str
    source: Any  # The id or function that the user gave.
    factory: Callable[..., Any]
    env_kwargs: Mapping[str, Any]
    opponent: Agent
    antithetic: bool = False  # Whether episodes 2i and 2i + 1 share a seed, the second mirrored.
    coefficient: float = 0.0  # Of the control variate, in luck-adjusted returns.
    seed_stride: int = SEED_STRIDE  # Files of format 1 resume with their own, which is 1.

    judge: Model | None = None  # Whose values adjust returns for luck instead.
    redeals: Mapping[type, Any] = field(default_factory=lambda: dict(redealing.registered))  # For workers.
    seeding: Seeding = field(default_factory=Seeding)

    def examined(self, episodes: int, in_order: bool = False) -> "Task":
        """With what its env needs for independent episodes. See `examine`."""
        return replace(self, seeding=examine(self.make_env, self.name, episodes, in_order))

    @contextlib.contextmanager
    def opened(self, *players: Any, kept: SeededEnv | None = None) -> Iterator[tuple[SeededEnv, Any]]:
        """A new env or the `kept` one, and what its reset gave. Users' own `players` are seeded with it."""
        strangers = [one for player in players if (one := strangers_part(player)) is not None]
        opened = kept or SeededEnv(self.make_env, self.seeding)
        with (
            contextlib.nullcontext() if kept else contextlib.closing(opened),
            opened.playing(strangers) as started,
        ):
            yield opened, started

    def env_record(self) -> dict[str, Any]:
        """What a file records to notice that the env has changed, though its name and arguments have not."""
        found = []
        for _ in range(2):  # What two envs do not share is no rule.
            with sparing_globals(self.factory), contextlib.closing(self.make_env()) as env:
                subject = Subject(env)
                limit = subject.steps_left if subject.steps_left < math.inf else None
                found.append(fit.rules_of(subject) | {"max_episode_steps": limit})
        rules = {name: value for name, value in found[0].items() if found[1].get(name) == value}
        return {"rules": rules, "signature": self.seeding.signature}

    def stored(self) -> dict[str, Any]:
        """What a file records, so that only the same task can resume it."""
        return {
            "env": self.source if isinstance(self.source, str) else describe(self.source),
            "env_kwargs": {name: plain_or_described(value) for name, value in self.env_kwargs.items()},
            "opponent": describe(self.opponent),
            "mirrored_pairs": self.antithetic,
            "luck_coefficient": repr(self.judge) if self.judge else self.coefficient,
        }

    def as_in_format(self, version: int | None) -> "Task":
        return replace(self, seed_stride=1) if version == 1 else self

    def make_env(self) -> Any:
        redealing.registered.update(
            {kind: one for kind, one in self.redeals.items() if kind not in redealing.registered}
        )
        try:
            env = rounds.as_aec(self.factory(**self.env_kwargs))
        except InputError as error:
            # Gymnasium raises a copy that also lists every argument.
            raise (error.__cause__ if isinstance(error.__cause__, InputError) else error) from None
        except Exception as error:
            raise InputError(f"cannot make {self.name} with {dict(self.env_kwargs)}: {error!r}") from error
        uncover_mask(env)
        return env


def define_task(
    env: Any,
    env_kwargs: Mapping[str, Any] | None,
    opponent: Any = None,
    antithetic: bool = False,
    luck_adjusted: Any = False,
) -> Task:
    """`env` is a Gymnasium id, a PettingZoo id, or a function that makes an env."""
    if env_kwargs is not None and not isinstance(env_kwargs, Mapping):
        raise InputError(f"env_kwargs must be a dict, not {env_kwargs!r}")
    if isinstance(env, str):
        name, factory = env, _find_factory(env)
        if env.rpartition(":")[2] == OPENSPIEL and opponent is not None:
            factory = functools.partial(make_aec, OPENSPIEL)
    elif callable(env):
        name, factory = getattr(env, "__name__", "env").replace("<lambda>", "env"), env
    else:
        raise InputError(f"env must be an id or a function that makes an env, not {type(env).__name__}")
    rival = Heuristic(opponent or "random") if isinstance(opponent, str | None) else opponent
    antithetic = check_choice("antithetic", antithetic, [True, False])
    task = Task(name, env, factory, dict(env_kwargs or {}), as_agent(rival, "opponent"), antithetic)
    if antithetic:
        _require_mirroring(task)
    luck_adjusted = luck_adjusted.item() if isinstance(luck_adjusted, np.generic) else luck_adjusted
    if isinstance(luck_adjusted, Model):
        with contextlib.closing(task.make_env()) as sample, sparing_globals(sample):
            require_exact_copies(luck_adjusted, sample)
        task = replace(task, judge=luck_adjusted)
    elif luck_adjusted is not False:
        with contextlib.closing(task.make_env()) as sample:
            task = replace(task, coefficient=find_coefficient(sample, name, luck_adjusted))
    if opponent is not None:
        sample = task.make_env()
        sample.close()
        if isinstance(sample, gymnasium.Env):
            raise InputError('opponent= is for PettingZoo envs; use env_kwargs={"opponent": ...} here')
    return task


def _require_mirroring(task: Task) -> None:
    with contextlib.closing(task.make_env()) as env:
        match = Subject(env).game_inside
        if not (match and match.game.antithetic):
            raise InputError(
                f"antithetic=True needs a game that declares antithetic support; {task.name} does not"
            )
        env.reset(seed=0, options={"mirrored": True})
        if not match.run["dice"]["mirror"]:
            raise InputError(
                f"antithetic=True needs wrappers that pass on reset's options, unlike {task.name}'s"
            )


def _find_factory(env_id: str) -> Callable[..., Any]:
    """The spec travels with the factory, because a worker's registry may lack the id."""
    name = import_named_module(env_id)
    try:
        spec = portable_spec(gymnasium.spec(name))
    except gymnasium.error.Error as error:
        if (factory := find_aec(name)) is None:
            raise InputError(
                f"unknown env {env_id!r}: {error} `vr list` shows this package's envs."
            ) from None
        return factory
    return functools.partial(gymnasium.make, spec)


def play_episodes(
    agent: Agent, task: Task, seed: int, episodes: range, points: int = 0, kept: SeededEnv | None = None
) -> NDArray[Any]:
    """One `EPISODE` row each, from copies of the agents. With no episodes, this only checks that they fit.

    With `points`, a learner's rows in our bandit also have a "curve" of so many totals.
    """
    agent, opponent = copy.deepcopy(agent), copy.deepcopy(task.opponent)
    with task.opened(agent, opponent, kept=kept) as (opened, started):
        agent.prepare(env := opened.env, *started)
        if not isinstance(env, gymnasium.Env):
            with verdicts.listening(False):
                opponent.prepare(env)
        learner = agent if isinstance(agent, Learner) and reports_regret(env) and not task.judge else None
        curve = [("curve", SUMS, (min(points, env.game.steps),))] if learner and points else []
        rows = np.zeros(len(episodes), [*EPISODE.descr, *curve])
        meter = _new_meter(task, env)
        for env_seed in episode_seeds(seed, range(episodes.start * task.seeding.counts_resets)):
            opened.prepare(env_seed)
            reset_any(env, seed=env_seed)
        deals = [episode // 2 if task.antithetic else episode for episode in episodes]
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
            if learner:
                played = _pull_arms(learner, env, start, rows["curve"][row] if curve else np.zeros(1, SUMS))
            elif isinstance(env, gymnasium.Env):
                played = _play_alone(agent, env, start, meter)
            else:
                opponent.reseed(env_seed + 2**32)
                seat = env.possible_agents[deals[row] % len(env.possible_agents)]
                played = _play_against(agent, opponent, seat, env, start, meter)
            rows[list(EPISODE.names or ())][row] = (env_seed, *played)
    return rows


def _new_meter(task: Task, env: Any) -> Any:
    """Luck averages 0 only over fresh chance."""
    if task.seeding.repeats:
        return LuckMeter(0.0, env)
    return LuckMeter(task.coefficient, env) if task.judge is None else luck_meter(task.judge, env)


def play_block(*arguments: Any) -> tuple[NDArray[Any], Verdict, bool]:
    """`play_episodes`, with the worst verdict among the agent's planners, and whether to warn of it."""
    with verdicts.listening() as heard:
        rows = play_episodes(*arguments)
    warns = any(verdict.word == YES and on_peeking == "warn" for verdict, on_peeking in heard)
    return rows, worst([verdicts.NEVER_CLONES, *(verdict for verdict, _ in heard)]), warns


def _pull_arms(learner: Learner, env: Any, start: dict[str, Any], curve: NDArray[Any]) -> Played:
    env.reset(**start)
    began = time.perf_counter()
    total = learner.pull_to_the_end(env, curve)
    return total, 0.0, int(curve["pulls"].sum()), time.perf_counter() - began


def _play_alone(agent: Agent, env: gymnasium.Env[Any, Any], start: dict[str, Any], meter: Any) -> Played:
    observation, info = reset_env(env, **start)
    meter.after_reset((observation, info))
    observe = getattr(agent, "observe", None)
    total = seconds = 0.0
    for decisions in range(1, _LONGEST_EPISODE):
        began = time.perf_counter()
        try:
            action = agent.act(env, observation, info)
        except NoLegalActionError:  # As in a simulation, that ends the episode.
            if decisions == 1:
                raise
            return total, meter.take(), decisions - 1, seconds
        seconds += time.perf_counter() - began
        meter.before_step(action)
        observation, reward, terminated, truncated, info = result = step_env(env, action)
        total += read_number("reward", reward)
        meter.after_step(result)
        if observe is not None:
            observe(action, reward)
        if terminated or truncated:
            return total, meter.take(), decisions, seconds
    raise _endless()


def _play_against(
    agent: Agent, opponent: Agent, seat: Any, env: Any, start: dict[str, Any], meter: Any
) -> Played:
    meter.after_reset(env.reset(**start))
    total = seconds = 0.0
    decisions, shimmy = 0, known.shimmy.is_openspiel(env.unwrapped)
    for name in env.agent_iter(_LONGEST_EPISODE):
        _, reward, terminated, truncated, _ = env.last(observe=False)
        total += read_number("reward", reward) if name == seat and not shimmy else 0.0
        if terminated or truncated:
            env.step(None)
            continue
        began = time.perf_counter()
        if name == seat:
            action = agent.act(env)
            seconds, decisions = seconds + time.perf_counter() - began, decisions + 1
        else:
            with verdicts.listening(False):  # Its verdict is not the agent's.
                action = opponent.act(env)
        meter.before_step(action)
        meter.after_step(env.step(action))
        if shimmy and not known.shimmy.repeats_its_rewards(env.unwrapped):
            total += read_number("reward", env.rewards[seat])
    if env.agents:
        raise _endless()
    return total, meter.take(env.possible_agents.index(seat)), decisions, seconds


def _endless() -> InputError:
    return InputError(f"an episode passed {_LONGEST_EPISODE:,} steps: give the env a time limit")
