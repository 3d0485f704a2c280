"""The rules at the heart of an env, where those can be played without the env and say what they are like."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from vr_envs.core.frame import Mask, Observation
from vr_envs.core.game import internals_of, settings_of_game
from vr_envs.core.hosting import MatchHost
from vr_envs.core.match import Match


class Engine(ABC):
    """One env's rules and state. Most envs have none, and can only be played.

    Attributes:
        players: the game's players, with any opponents that the env plays itself.
        identity: a value that is equal for envs that a planner simulates alike.
        simultaneous: whether the players choose at the same time.
    """

    name: str
    players: int
    identity: Any
    simultaneous = False

    @abstractmethod
    def require_running(self) -> None:
        """Raise unless someone is to move."""

    @abstractmethod
    def glance(self) -> tuple[Observation, Mask]:
        """The mover's observation and mask, as no wrapper has changed them."""

    @abstractmethod
    def secret(self) -> str | None:
        """What a copy knows and its mover does not. It is empty for nothing, and None if that is unknown."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The values that tell these rules from others."""

    @abstractmethod
    def describe(self) -> str:
        """The state as its viewer may read it."""


class GameEngine(Engine):
    def __init__(self, match: Match) -> None:
        self._match, self.identity = match, match.identity
        self.name, self.players = type(match.game).__name__, match.game.players

    def require_running(self) -> None:
        self._match.require_running()

    def glance(self) -> tuple[Observation, Mask]:
        self._match.require_running()
        return self._match.observe(self._match.mover), self._match.mask

    def secret(self) -> str | None:
        game = self._match.game
        return internals_of(game).secret if type(game).__module__.startswith("vr_envs.") else None

    def settings(self) -> dict[str, Any]:
        return settings_of_game(self._match.game)

    def describe(self) -> str:
        return self._match.describe()


class Position(ABC):
    """A game in progress whose whole state is one light object. It stands at a decision or at its end.

    Attributes:
        rules: the whole game's, as in `vr_envs.openspiel.rules`.
        mover: the player to move, or `GAME_OVER`.
        rewards: each player's, from the last step.
        luck: each player's control variate from the last step, if `counts_luck`.
        seat: if not None, the one player who decides. The others move at random, within its steps.
    """

    __slots__ = ("counts_luck", "legal", "luck", "mover", "rewards", "seat", "steps")

    rules: Any
    mover: int
    legal: list[int]
    rewards: Sequence[float]
    luck: Any
    counts_luck: bool
    seat: int | None
    steps: int

    def mask(self, actions: int) -> Mask:
        mask = np.zeros(actions, np.int8)
        marks = mask.data  # For a few actions, this is quicker than numpy's indexing.
        for action in self.legal:
            marks[action] = 1
        return mask

    @abstractmethod
    def step(self, action: int, rng: np.random.Generator) -> None:
        """`action` must be legal."""

    @abstractmethod
    def after(self, action: int) -> tuple[Self | None, float]:
        """What follows an action before any chance, unless the game ends, to be observed; and its reward."""

    @abstractmethod
    def take_seat(self, seat: int, rng: np.random.Generator) -> None:
        """At the start: from now on the others move at random."""

    @abstractmethod
    def redealt(self, rng: np.random.Generator) -> Self:
        """A copy, with what the mover cannot see drawn again."""

    @abstractmethod
    def writer(self, out: Observation) -> Callable[[Self], None]:
        """A function that writes a position's mover's observation in `out`, for this thread."""

    @abstractmethod
    def name_of(self, action: int) -> str: ...


class PositionEngine(Engine):
    """It holds a `Position`, which is None until the env is reset. `episode` changes at each reset."""

    rules: Any
    position: Any
    episode: Any

    @abstractmethod
    def env_at(self, position: Any) -> Any:
        """An env like this one around another position, to be read and not stepped."""


class PositionHost(ABC):
    """An env around a `Position`."""

    @abstractmethod
    def _engine(self) -> PositionEngine: ...


def engine_of(env: Any) -> Engine | None:
    """`env` has no wrappers."""
    if isinstance(env, MatchHost):
        return GameEngine(env.match)
    return env._engine() if isinstance(env, PositionHost) else None
