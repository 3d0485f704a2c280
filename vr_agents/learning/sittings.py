"""An episode of a Python env as the learner meets it: an opponent's moves are part of each step."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.seeding import episode_seeds
from vr_agents.evaluation.task import Task
from vr_agents.model.encoding import Encoder
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.stepping.positions import Position
from vr_envs.cloning.stepping.profile import Profile
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.walking import Walker, require_some, walk
from vr_envs.core.frame import GAME_OVER, Mask
from vr_envs.support.checks import InputError


@dataclass(frozen=True)
class Setup:
    """All that a worker needs. With an `opponent`, the learner takes each seat in turn."""

    task: Task
    profile: Profile
    encoder: Encoder
    keyed: bool
    opponent: Agent | None

    @property
    def seats(self) -> int:
        return 1 if self.opponent else len(self.profile.agents)


class Sitting:
    def __init__(self, setup: Setup, walker: Walker, seat: int) -> None:
        self._setup, self.walker, self._seat = setup, walker, seat

    @classmethod
    def begin(cls, setup: Setup, env: Any, seed: int, episode: int) -> tuple["Sitting", list[float]]:
        """With the rewards of an opponent's opening moves."""
        (env_seed,) = episode_seeds(seed, [episode])
        started = reset_env(env, seed=env_seed) if setup.profile.gym else env.reset(seed=env_seed) or ()
        sitting = cls(setup, walk(env, setup.profile, *started), episode % len(setup.profile.agents))
        return sitting, sitting._let_opponent_move(0.0, env_seed) if setup.opponent else [0.0]

    @property
    def mover(self) -> int:
        return 0 if self._setup.opponent and self.walker.mover != GAME_OVER else self.walker.mover

    @property
    def timed_out(self) -> bool:
        return self.walker.timed_out

    def mask(self) -> Mask:
        return require_some(self.walker.mask())

    def forker(self) -> Callable[[np.random.Generator], "Sitting"]:
        make = Cloner(self.walker.env).copier()
        return lambda rng: Sitting(self._setup, walk(make(rng), self._setup.profile), self._seat)

    def step(self, action: int, seed: int) -> list[float]:
        self.walker.step(action)
        rewards = self.walker.rewards
        return self._let_opponent_move(rewards[self._seat], seed) if self._setup.opponent else list(rewards)

    def _let_opponent_move(self, reward: float, seed: int) -> list[float]:
        walker, opponent = self.walker, self._setup.opponent
        if opponent and walker.mover not in (self._seat, GAME_OVER):
            opponent.reseed(seed)
            while walker.mover not in (self._seat, GAME_OVER):
                action = opponent.act(walker.env)
                if (index := walker.profile.indexes[walker.mover].index(action)) < 0:
                    raise InputError(f"opponent chose {action!r}, which is not an action of this env")
                walker.step(index)
                reward += walker.rewards[self._seat]
        return [reward]

    def features(self) -> Any:
        observation, features = self.walker.observation, np.empty(self._setup.encoder.size, np.float32)
        self._setup.encoder.write(observation["observation"] if self._setup.keyed else observation, features)
        return features


class PositionSitting:
    """The same on an env's `Position`, without the env's own work."""

    timed_out = False

    def __init__(self, setup: Setup, position: Position, rng: np.random.Generator, seat: int | None) -> None:
        self._position, self._rng, self._seat, self._setup = position, rng, seat, setup
        self._seen = np.zeros(setup.encoder.size, np.float32)
        self._write, self._origin = position.writer(self._seen), setup.encoder.origin.astype(np.float32)

    @property
    def mover(self) -> int:
        return self._position.mover if self._seat is None else min(self._position.mover, 0)

    def mask(self) -> Mask:
        return self._position.mask(self._setup.profile.most_actions)

    def forker(self) -> Callable[[np.random.Generator], "PositionSitting"]:
        """Each fork is valid until the next."""
        twin = copy.copy(self)

        def fork(rng: np.random.Generator) -> PositionSitting:
            twin._position, twin._rng = self._position.redealt(rng), rng
            return twin

        return fork

    def step(self, action: int, seed: int) -> Sequence[float]:
        self._position.step(action, self._rng)
        return self._position.rewards if self._seat is None else [self._position.rewards[self._seat]]

    def features(self) -> Any:
        self._write(self._position)
        return self._seen - self._origin


def sit_down(
    setup: Setup, env: Any, seed: int, episode: int
) -> tuple[Sitting | PositionSitting, list[float]]:
    """The quickest way to play an episode, and the rewards of an opponent's opening moves."""
    sitting, rewards = Sitting.begin(setup, env, seed, episode)
    subject = Subject(env)
    opposed_at_random = repr(setup.opponent) in ("None", "Heuristic('random')")
    rival = getattr(subject.inner, "rival", None)
    position = (
        subject.position if opposed_at_random and rival is None and subject.steps_left == math.inf else None
    )
    if position is None or sitting.mover == GAME_OVER:
        return sitting, rewards
    position.counts_luck, seat = False, position.mover if setup.seats == 1 else None
    position.seat = seat
    return PositionSitting(setup, position, subject.inner.np_random, seat), rewards
