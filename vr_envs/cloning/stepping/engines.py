"""The rules at the heart of an env, where those can be played without the env and say what they are like."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from vr_envs.core.aec_env import GameAECEnv
from vr_envs.core.frame import Mask, Observation
from vr_envs.core.game import internals_of, settings_of_game
from vr_envs.core.hosting import MatchHost
from vr_envs.core.match import Match

_viewers: dict[Any, GameAECEnv] = {}  # To make one takes longer than to ask a rival.


class Engine(ABC):
    """One env's rules and state. Most envs have none, and can only be played.

    Attributes:
        players: the game's players, with any opponents that the env plays itself.
        identity: a value that is equal for envs that a planner simulates alike.
        simultaneous: whether the players choose at the same time.
        hides: whether a copy deals anything again.
    """

    name: str
    players: int
    identity: Any
    simultaneous = hides = False

    @abstractmethod
    def with_every_seat(self) -> Any:
        """A PettingZoo env at a copy of this state."""

    @abstractmethod
    def past_turns(self) -> Iterator[tuple[Any, int]] | None:
        """Each earlier decision under this state's deal, if they are known: an env, and the action."""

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
        self.hides = match.game.rules.redeal is not None

    def with_every_seat(self) -> Any:
        return GameAECEnv.viewing(self._match.with_every_seat())

    def past_turns(self) -> Iterator[tuple[Any, int]] | None:
        earlier = internals_of(self._match.game).past_states(self._match.state)
        return None if earlier is None else self._show(earlier)

    def _show(self, earlier: Iterable[tuple[Any, int]]) -> Iterator[tuple[Any, int]]:
        env = _viewers.get(key := (self.identity, threading.get_ident())) or _viewers.setdefault(
            key, self.with_every_seat()
        )
        for state, action in earlier:
            env.match.stand_at(state)
            env.agent_selection = env.possible_agents[env.match.mover]
            yield env, action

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
