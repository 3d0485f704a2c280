"""The env that agents are evaluated in, and who plays its other seats."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium
import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.independence import examine
from vr_agents.evaluation.luck import find_coefficient
from vr_agents.evaluation.model_luck import require_exact_copies
from vr_agents.evaluation.seeding import SEED_STRIDE, SeededEnv, Seeding
from vr_agents.evaluation.statistics.metrics import Metrics, check_metrics
from vr_agents.heuristic import Heuristic
from vr_agents.model import fit
from vr_agents.model.learned import Model
from vr_agents.players import Seats, as_agent, strangers_part
from vr_agents.runs.describing import describe, plain_or_described
from vr_agents.runs.jobs import portable_spec
from vr_envs.cloning import redealing
from vr_envs.cloning.belief.wrapper import SampleHiddenState, without_sampling
from vr_envs.cloning.copying.outside import sparing_globals
from vr_envs.cloning.stepping import rounds
from vr_envs.cloning.stepping.legacy import as_gymnasium
from vr_envs.cloning.stepping.masking import uncover_mask
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.registry import (
    OPENSPIEL,
    aec_games,
    find_aec,
    find_unregistered,
    import_named_module,
    make_aec,
)
from vr_envs.support.checks import InputError, check_choice, check_int


@dataclass(frozen=True)
class Task:
    """How to make the env, in any process, and who plays the other seats of a PettingZoo env."""

    name: str
    source: Any  # The id or function that the user gave.
    factory: Callable[..., Any]
    env_kwargs: Mapping[str, Any]
    opponent: Agent
    antithetic: bool = False  # Whether episodes 2i and 2i + 1 share a seed, the second mirrored.
    coefficient: float = 0.0  # It multiplies the control variate in luck-adjusted returns.
    seed_stride: int = SEED_STRIDE  # Files of format 1 resume with their own, which is 1.

    judge: Model | None = None  # Whose values adjust returns for luck instead.
    # Workers need the redeals that were registered here.
    redeals: Mapping[type, Any] = field(default_factory=lambda: dict(redealing.registered))
    seeding: Seeding = field(default_factory=Seeding)
    window: tuple[int, int] | None = None  # The steps of warming up, and those whose rewards are averaged.
    duplicates: int = 1  # How many episodes in a row share a seed, with the agent in another seat in each.
    by_outcome: bool = False  # Whether a return is the mean of 1, 0 or -1 against each other player's.
    samples: bool | None = None  # Whether `SampleHiddenState` is put on the env, or taken off it.
    metrics: Metrics = ()

    def examined(self, episodes: int, in_order: bool = False) -> "Task":
        """This task, with what its env needs for independent episodes. See `examine`."""
        return replace(self, seeding=examine(self.make_env, self.name, episodes, in_order))

    @contextlib.contextmanager
    def opened(
        self, *players: Any, kept: SeededEnv | None = None
    ) -> Iterator[tuple[SeededEnv, tuple[Any, Any]]]:
        """A new env or the `kept` one, and what its reset gave. Users' own `players` are seeded with it."""
        strangers = [one for player in players if (one := strangers_part(player)) is not None]
        opened = kept or SeededEnv(self.make_env, self.seeding)
        with (
            contextlib.nullcontext() if kept else contextlib.closing(opened),
            opened.playing(strangers) as started,
        ):
            yield opened, started

    @contextlib.contextmanager
    def sample(self) -> Iterator[Any]:
        """An env to look at. To make it may seed a global generator, which is put back."""
        with sparing_globals((self.factory,)), contextlib.closing(self.make_env()) as env:
            yield env

    def env_record(self) -> dict[str, Any]:
        """What a file records to notice that the env has changed, though its name and arguments have not."""
        found = []
        for _ in range(2):  # What two envs do not share is no rule.
            with self.sample() as env:
                view = EnvView(env)
                limit = view.steps_left if view.steps_left < math.inf else None
                found.append(fit.rules_of(view) | {"max_episode_steps": limit})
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
            env = as_gymnasium(rounds.as_aec(self.factory(**self.env_kwargs)))
        except InputError as error:
            # Gymnasium raises a copy that also lists every argument.
            raise (error.__cause__ if isinstance(error.__cause__, InputError) else error) from None
        except Exception as error:
            raise InputError(f"cannot make {self.name} with {dict(self.env_kwargs)}: {error!r}") from error
        uncover_mask(env)
        return (
            env if self.samples is None else SampleHiddenState(env) if self.samples else without_sampling(env)
        )


def define_task(
    env: Any,
    env_kwargs: Mapping[str, Any] | None,
    opponent: Any = None,
    antithetic: bool = False,
    luck_adjusted: Any = False,
    average_over: Any = None,
    warm_up: Any = 0,
    duplicate: Any = False,
    metrics: Any = None,
) -> Task:
    """`env` is a Gymnasium id, a PettingZoo id, a "module:Class", or a function that makes an env."""
    if env_kwargs is not None and not isinstance(env_kwargs, Mapping):
        raise InputError(f"env_kwargs must be a dict, not {env_kwargs!r}")
    if isinstance(env, str):
        name, factory = env, _find_factory(env)
        if (own := env.rpartition(":")[2]) in (OPENSPIEL, *aec_games) and (opponent is not None or duplicate):
            factory = functools.partial(make_aec, own)
    elif callable(env):
        name, factory = getattr(env, "__name__", "env").replace("<lambda>", "env"), env
    else:
        raise InputError(f"env must be an id or a function that makes an env, not {type(env).__name__}")
    rival = Seats(list(map(as_rival, opponent))) if isinstance(opponent, list | tuple) else as_rival(opponent)
    antithetic = check_choice("antithetic", antithetic, [True, False])
    task = Task(name, env, factory, dict(env_kwargs or {}), rival, antithetic, metrics=check_metrics(metrics))
    task = _with_window(task, average_over, warm_up, luck_adjusted)
    if check_choice("duplicate", duplicate, [True, False]) or isinstance(rival, Seats):
        task = _seated(task, duplicate)
    if antithetic:
        _require_mirroring(task)
    luck_adjusted = luck_adjusted.item() if isinstance(luck_adjusted, np.generic) else luck_adjusted
    if isinstance(luck_adjusted, Model):
        with task.sample() as sample:
            require_exact_copies(luck_adjusted, sample)
        task = replace(task, judge=luck_adjusted)
    elif luck_adjusted is not False:
        with task.sample() as sample:
            task = replace(task, coefficient=find_coefficient(sample, name, luck_adjusted))
    if opponent is not None:
        with task.sample() as sample:
            if isinstance(sample, gymnasium.Env):
                raise InputError('opponent= is for PettingZoo envs; use env_kwargs={"opponent": ...} here')
    return task


def as_rival(opponent: Any, argument: str = "opponent") -> Agent:
    return (
        Heuristic(opponent or "random") if isinstance(opponent, str | None) else as_agent(opponent, argument)
    )


def _with_window(task: Task, average_over: Any, warm_up: Any, luck_adjusted: Any) -> Task:
    if average_over is None:
        if warm_up:
            raise InputError("warm_up= needs average_over=")
        return task
    window = check_int("warm_up", warm_up, 0), check_int("average_over", average_over, 1)
    with task.sample() as env:
        if not isinstance(env, gymnasium.Env) or luck_adjusted is not False:
            raise InputError(
                "average_over= needs a Gymnasium env, and cannot be combined with luck_adjusted="
            )
    return replace(task, window=window)


def _seated(task: Task, duplicate: bool) -> Task:
    with task.sample() as env:
        seats, rival = len(EnvView(env).agents), task.opponent
    if seats < 2 or (duplicate and task.antithetic):
        raise InputError(
            "a tournament, duplicate=True and a list of opponents need a PettingZoo game for two or more"
            if seats < 2
            else "duplicate=True cannot be combined with antithetic=True"
        )
    members = rival.members if isinstance(rival, Seats) else [rival] * seats
    if len(members) not in (seats - 1, seats):
        raise InputError(
            f"opponent= must list {seats} agents, one a seat, or the {seats - 1} who follow the agent"
        )
    return replace(task, opponent=Seats(members, len(members) < seats), duplicates=seats if duplicate else 1)


def _require_mirroring(task: Task) -> None:
    with task.sample() as env:
        match = EnvView(env).game_inside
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
        if (factory := find_aec(name) or find_unregistered(env_id)) is None:
            raise InputError(
                f"unknown env {env_id!r}: {error} `vr list` shows this package's envs."
            ) from None
        return factory
    return functools.partial(gymnasium.make, spec)
