"""One of OpenSpiel's games: loading it, what kind it is, and what its players observe."""

import difflib
import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyspiel

from vr_envs.core.frame import Observation
from vr_envs.openspiel.observers import new_observer, silenced
from vr_envs.support.checks import InputError

_TEXT_BYTES = 2048  # Where a game shows only text, so much of its end is kept.
_SEED = "rng_seed"

_Kind = pyspiel.GameType


def load_game(game: Any, parameters: Mapping[str, Any]) -> Any:
    if isinstance(game, pyspiel.Game) and not parameters:
        return game
    if not isinstance(game, str):
        raise InputError(
            f"game must be an OpenSpiel game's name, or the game with no parameters, not {game!r}"
        )
    name, names = game.partition("(")[0], pyspiel.registered_names()
    if name not in names:
        alike = "".join(f" Did you mean {one!r}?" for one in difflib.get_close_matches(name, names, 1))
        raise InputError(f"game must be one of pyspiel.registered_names(), not {name!r}.{alike}")
    plain = {
        key: value.item() if isinstance(value, np.generic) else value for key, value in parameters.items()
    }
    try:
        with silenced():
            if not plain:
                return pyspiel.load_game(game)
            return pyspiel.load_game(name, _parameters_in(game) | plain)
    except (RuntimeError, TypeError, LookupError) as error:
        given = f" with {plain}" if plain else ""
        raise InputError(
            f"OpenSpiel cannot load game={game!r}{given}: {' '.join(str(error).split()):.500}"
        ) from None


def _parameters_in(text: str) -> dict[str, Any]:
    return {key: value for key, value in pyspiel.game_parameters_from_string(text).items() if key != "name"}


def _with_seed(parameters: dict[str, Any], name: str, seed: int | None) -> dict[str, Any]:
    """Set the seed in the game, or in one that it transforms. A seed of None takes any out."""
    inner = {
        key: _with_seed(value, value["name"], seed) if isinstance(value, dict) and "name" in value else value
        for key, value in parameters.items()
        if key != _SEED
    }
    known = any(one.short_name == name and _SEED in one.parameter_specification for one in _registered(name))
    return inner | ({_SEED: seed} if known and seed is not None else {})


@functools.cache
def _registered(name: str) -> list[Any]:
    return [kind for kind in pyspiel.registered_games() if kind.short_name == name]


def _unseeded_label(game: Any) -> Any:
    return game.get_type().short_name, _with_seed(game.get_parameters(), "", None)


class _ThisGame:
    """It is equal only for one game object.

    A tree from a file, or a game in Python, is more than its name.
    """

    def __init__(self, game: Any) -> None:
        self.game = game

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ThisGame) and other.game is self.game

    def __hash__(self) -> int:
        return id(self.game)


class Rules:
    """It never changes, so clones share it.

    Attributes:
        hides: whether a state holds something that its mover cannot see, pending choices aside.
        identity: equal for games that are certainly the same.
        sampled: whether the game draws chance from a generator of its own, which it may or not let us seed.
        stepwise: whether rewards come before the end.
        size: the numbers in an observation.
    """

    def __init__(self, game: Any, named: bool = False) -> None:
        """It is `named` if it was loaded by its name."""
        kind = game.get_type()
        self.game, self.name, self.label = game, kind.short_name, str(game)
        self.identity, self._named = self.label if named else _ThisGame(game), named
        if kind.dynamics == _Kind.Dynamics.MEAN_FIELD:
            raise InputError(
                f"game={self.name!r} is a mean-field game; only sequential and simultaneous ones work"
            )
        self.players, self.actions = game.num_players(), game.num_distinct_actions()
        if self.actions == 0:
            raise InputError(f"game={self.name!r} has structured actions; only games that number theirs work")
        self.simultaneous = kind.dynamics == _Kind.Dynamics.SIMULTANEOUS
        self.hides = kind.information == _Kind.Information.IMPERFECT_INFORMATION
        self.sampled = kind.chance_mode == _Kind.ChanceMode.SAMPLED_STOCHASTIC
        self.takes_seed = self.sampled and self._seeded_parameters(0) != self._seeded_parameters(1)
        self.in_python = hasattr(game, "make_py_observer") or hasattr(
            type(game).new_initial_state, "__code__"
        )
        self.has_chance = kind.chance_mode != _Kind.ChanceMode.DETERMINISTIC
        self.stepwise = kind.reward_model == _Kind.RewardModel.REWARDS
        self.most_outcomes = game.max_chance_outcomes()
        self._recalls = not kind.provides_observation_tensor
        self.shows_numbers = kind.provides_observation_tensor or kind.provides_information_state_tensor
        self.shows_afterstates = self.shows_numbers and not (self.hides or self.simultaneous or self.sampled)
        self._of_this_thread = threading.local()
        self._own_size = len(self._observer().tensor) if self.shows_numbers else _TEXT_BYTES
        self.size = self._own_size + self.players * (self.players > 1)
        self.nothing = (0.0,) * self.players
        self._seat_marks = [row.tobytes() for row in np.eye(self.players, dtype=np.float32)]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Rules":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Rules, (self.game, self._named)

    def seeded(self, seed: int) -> Any:
        """The game, with any generator of its own made anew."""
        if not self.takes_seed:
            return self.game
        return pyspiel.load_game(self.name, self._seeded_parameters(seed % (2**31 - 1)))

    def _seeded_parameters(self, seed: int) -> dict[str, Any]:
        return _with_seed(self.game.get_parameters(), self.name, seed)

    def has_state(self, state: Any) -> bool:
        """Whether it is a state of this game, under any seed."""
        if not isinstance(state, pyspiel.State):
            return False
        its, own = state.get_game(), self.game
        alike = str(its) == self.label or (self.takes_seed and _unseeded_label(its) == _unseeded_label(own))
        return alike and (its.num_players(), its.num_distinct_actions()) == (self.players, self.actions)

    def _observer(self) -> Any:
        """Its tensor is written in place, so each thread has its own."""
        if (observer := getattr(self._of_this_thread, "observer", None)) is None:
            observer = self._of_this_thread.observer = new_observer(self.game, self._recalls)
        return observer

    def writer(self, out: Observation) -> Callable[[Any, int], None]:
        """A function `(state, player)` that writes the observation in `out`, for this thread.

        The player's seat comes last, since many games' own numbers do not say whose they are.
        """
        own, seats = out[: self._own_size], out[self._own_size :]
        if not self.shows_numbers:
            return functools.partial(self._write_text, own, seats)
        observer, marks = self._observer(), self._seat_marks
        look = getattr(observer, "_observation", observer).set_from
        source, target, seat = (
            part.data.cast("B")
            for part in (observer.tensor, own, seats if len(seats) else np.empty(1, np.float32))
        )

        def write(state: Any, player: int) -> None:
            look(state, player)
            target[:], seat[:] = source, marks[player]

        return write

    def _write_text(self, own: Observation, seats: Observation, state: Any, player: int) -> None:
        text = np.frombuffer(self.text(state, player).encode()[-_TEXT_BYTES:], np.uint8)
        own[: len(text)], own[len(text) :], seats[:] = text, 0, np.arange(len(seats)) == player

    def observe(self, state: Any, player: int) -> Observation:
        out = np.zeros(self.size, np.float32)
        if self.shows_numbers:
            (observer := self._observer()).set_from(state, player)
            out[: self._own_size] = observer.tensor
            if self.players > 1:
                out[self._own_size + player] = 1
        else:
            self._write_text(out[: self._own_size], out[self._own_size :], state, player)
        return out

    def text(self, state: Any, player: int) -> str:
        """What this player may see."""
        kind = self.game.get_type()
        if not self.hides:
            return str(state)
        if kind.provides_observation_string and self.shows_numbers:
            return state.observation_string(player)
        if kind.provides_information_state_string:
            return state.information_state_string(player)
        return state.observation_string(player) if kind.provides_observation_string else ""
