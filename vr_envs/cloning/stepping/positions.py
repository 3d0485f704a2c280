"""Envs whose whole state is one light object, which a planner can simulate without the env around it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from vr_envs.core.frame import Mask, Observation


class Position(ABC):
    """A game in progress, always at a decision or at its end.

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


class PositionHost(ABC):
    """An env around a `Position`, which is None until it is reset. `_episode` changes at each reset."""

    _rules: Any
    _position: Any = None
    _episode: Any = None

    @abstractmethod
    def _secret(self) -> str:
        """What a `redealt` copy knows and its mover does not, if anything."""

    @abstractmethod
    def _identity(self) -> Any:
        """Equal for envs that a planner simulates alike."""

    @abstractmethod
    def _standing_at(self, position: Any) -> Self:
        """An env like this one around another position, to be read and not stepped."""

    @abstractmethod
    def _describe(self) -> str: ...

    @abstractmethod
    def _running(self) -> Position:
        """It raises unless someone is to move."""
