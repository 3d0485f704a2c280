"""The game contract: compiled `Rules`, and a `Game` that holds settings, traits and presentation."""

import functools
import hashlib
import importlib
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from vr_envs.core.chance import Chance
from vr_envs.core.frame import NO_VARIATE, VARIATES, Floats, Record
from vr_envs.support.checks import InputError, check_array, check_settings
from vr_envs.support.classes import settings_of


@dataclass(frozen=True, eq=False)
class Rules:
    """A game's `compiled` functions. `state` is a record of dtype `state_dtype`.

    Args:
        start: `(state, table, chance)` sets up an episode. The settings are already in `state`.
        mover: `(state) -> int`, whose decision it is, or `GAME_OVER`.
        legal: `(state, mask)` sets the legal actions to 1 in a mask of zeros. None when actions are
            continuous: they are then floats.
        step: `(state, action, table, chance, outcome)` plays a legal action and all chance up to the
            next decision, reporting through `pay` and `add_luck`.
        observe: `(state, player, out)` writes what `player` sees into a float32 array of zeros.
        policies: each `(state, weights, chance) -> action`, legal, from what the mover can see.
        key: `(state) -> int`, a hash of what the mover knows. By default, of the whole state.
        redeal: `(state, player, chance)` deals again what `player` cannot see. Giving it declares hidden
            information, and `key` is then required.
        usually_opposed: has no effect. Playouts are compiled for the opponent that they meet.
        shortcuts: pairs of `(state) -> bool` and a `step` that equals the general one in states where that
            holds for the whole episode. Playouts use the first that applies, with the planner's usual
            settings as constants too.
    """

    state_dtype: np.dtype[Any]
    start: Callable[..., None]
    mover: Callable[..., int]
    legal: Callable[..., None] | None
    step: Callable[..., None]
    observe: Callable[..., None]
    policies: tuple[Callable[..., Any], ...] = ()
    key: Callable[..., int] | None = None
    redeal: Callable[..., None] | None = None
    usually_opposed: bool = False
    shortcuts: tuple[tuple[Callable[..., bool], Callable[..., None]], ...] = ()

    def __post_init__(self) -> None:
        if self.redeal is not None and self.key is None:
            raise InputError("Rules with redeal= need key=, a hash of only what the mover knows")

    @property
    def state_words(self) -> int:
        return -(-self.state_dtype.itemsize // 8)


@dataclass(frozen=True)
class Policy:
    """A named heuristic: one of `Rules.policies` and its weights, or a function that computes them."""

    choose: Callable[..., Any]
    weights: Sequence[float] | Callable[[], Floats] = ()
    bounds: tuple[float, float] = (-1e12, 1e12)  # What a user's own weights must lie within.


class Reweighted(str):
    """A heuristic's name that carries a user's own weights, wherever a name may go."""

    weights: Floats

    def __repr__(self) -> str:
        return f"Heuristic({str(self)!r}, weights={self.weights.tolist()})"


def reweight(name: str, weights: Any) -> Reweighted:
    named = Reweighted(name)
    named.weights = check_array("weights", weights).ravel()
    return named


class Game(ABC):
    """One game with its settings. It never changes after `__init__`, so clones share it.

    Attributes:
        players: how many, at most `MAX_PLAYERS`.
        default_seat: the learner's place in the Gymnasium env.
        observation_names: one for each number of an observation, if it names them.
        action_names: one for each discrete action.
        action_bounds: the lowest and highest action, if actions are continuous.
        observation_bounds: two sequences, the lowest and highest value of each entry.
        table: constants too large for the state, passed to `start` and `step`.
        info_fields: fields of the state that a Gymnasium env also reports in `info`.
        rollout_policy: the heuristic that planners roll out with by default.
        control_variates: the variates that `step` reports ("event", "stake"), with starting coefficients.
        antithetic: whether outcomes are ordered by luck, so that mirrored chance is worth using.
        best: what "auto" means here, for any of the planners' settings that take it.
        drawing: the "module:function" path of `draw(game, canvas, scene)`, imported when first needed.
            With none, the picture is the text.
    """

    rules: ClassVar[Rules]
    players: int = 1
    default_seat: int = 0
    action_names: Sequence[str] = ()
    observation_names: Sequence[str] | None = None
    action_bounds: tuple[float, float] = (-1.0, 1.0)
    observation_bounds: tuple[Any, Any]
    table: ArrayLike = np.zeros(0)
    info_fields: Sequence[str] = ()
    rollout_policy: str = "random"
    control_variates: Mapping[str, float] = {}
    antithetic: bool = False
    best: Mapping[str, Any] = {}
    _measured = False  # Whether it is a game of chance whose `best` leaves out only what does not help.
    _secret = ""  # What a copy knows and its player does not.
    drawing: str | None = None
    # A planner's thread has its own copy of `table`, followed by so many zeros, in which `step` may keep
    # results. Each must be stored with all that it depends on.
    _memo_words: ClassVar[int] = 0

    @abstractmethod
    def configure(self, state: Record) -> None:
        """Write the settings into a state of zeros."""

    @abstractmethod
    def read_position(self, state: Record) -> dict[str, Any]:
        """The state as named plain values."""

    @abstractmethod
    def write_position(self, state: Record, position: Mapping[str, Any]) -> None:
        """Set a freshly started state to `position`, or raise `InputError` if it is impossible."""

    def heuristics(self) -> dict[str, Policy]:
        """The named policies. Put the strongest last. "random" is supplied if the game names none."""
        return {}

    def describe(self, state: Record) -> str:
        """The state as text, for `render_mode="ansi"`. It must show only what the mover can see."""
        return "\n".join(f"{name}: {value}" for name, value in self.read_position(state).items())

    def _past_states(self, state: Record) -> Iterator[tuple[Record, int]] | None:
        """The state before each move so far, with that move, if this state tells them."""
        return None

    def report(self, state: Record, action: Any, chance: Chance) -> tuple[str, Mapping[str, Any]]:
        """What all players see of an action about to be played: words, and facts for the drawing.

        `chance` is a copy of what `step` will get. Empty words keep the move from the other players.
        """
        if self.rules.redeal is not None:
            return "", {}
        return f"{action:.4g}" if self.continuous else self.action_names[action], {}

    @property
    def continuous(self) -> bool:
        return self.rules.legal is None

    @functools.cached_property
    def identity(self) -> bytes:
        """It is equal for games with equal settings, so that planners can reuse what they prepared."""
        name = f"{type(self).__qualname__} {id(self.rules)}".encode()
        own = {attribute: value for attribute, value in vars(self).items() if attribute != "_given"}
        return hashlib.blake2b(name + pickle.dumps(own), digest_size=16).digest()

    def action_space(self) -> spaces.Space[Any]:
        if self.continuous:
            return spaces.Box(*self.action_bounds, shape=(1,), dtype=np.float32)
        return spaces.Discrete(len(self.action_names))

    def observation_space(self) -> spaces.Space[Any]:
        low, high = (np.asarray(bound, np.float32) for bound in self.observation_bounds)
        return spaces.Box(low, high, dtype=np.float32)

    def best_variate(self) -> tuple[int, float]:
        """The code and the coefficient of the control variate that removes most luck, if there is one."""
        name = "stake" if "stake" in self.control_variates else "event"
        return (
            (VARIATES[name], float(self.control_variates[name]))
            if self.control_variates
            else (NO_VARIATE, 0.0)
        )

    def heuristic_names(self) -> list[str]:
        return list(dict.fromkeys(["random", *self.heuristics()]))

    def find_policy(self, name: str, argument: str = "heuristic") -> tuple[int, Floats]:
        """A heuristic's index among the compiled policies, and its weights."""
        if name not in self.heuristic_names():
            known = ", ".join(self.heuristic_names())
            raise InputError(
                f"{argument} {str(name)!r} is unknown in {type(self).__name__}, which has: {known}"
            )
        policy = self.heuristics().get(name)
        if policy is None:
            if isinstance(name, Reweighted):
                raise InputError(f"{str(name)!r} takes no weights in {type(self).__name__}")
            return len(self.rules.policies), np.array(self.action_bounds, np.float64)
        weights = policy.weights() if callable(policy.weights) else policy.weights
        if isinstance(name, Reweighted):
            (low, high), given = policy.bounds, name.weights
            if len(given) != len(weights) or np.any((given < low) | (given > high)):
                raise InputError(
                    f"weights for {str(name)!r} must be {len(weights)} numbers from {low:g} to {high:g}"
                )
            weights = given
        return self.rules.policies.index(policy.choose), np.array(weights, np.float64)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def _spell(value: Any) -> Any:
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, np.generic) or (
        isinstance(value, list | tuple) and np.asarray(value, object).size < 100
    ):
        return np.asarray(value, object).tolist()
    text = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
    return hashlib.blake2b(text, digest_size=8).hexdigest()


def build_game(game: str | type[Game], settings: Mapping[str, Any]) -> Game:
    """Make a game from its class, or its "module:Class" path, and a user's settings."""
    if isinstance(game, str):
        module, _, name = game.partition(":")
        return build_game(getattr(importlib.import_module(module), name), settings)
    check_settings(game.__name__, settings, game)
    built = game(**settings)
    # A model tells other rules from its own by these. A large setting is kept as a digest.
    vars(built)["_given"] = {name: _spell(value) for name, value in settings.items()}
    return built


class Internals(NamedTuple):
    """What our own games say beyond the contract for authors. `Game` describes each."""

    measured: bool
    secret: str
    memo_words: int
    past_states: Callable[[Record], Iterator[tuple[Record, int]] | None]


def internals_of(game: Game) -> Internals:
    return Internals(game._measured, game._secret, game._memo_words, game._past_states)


def settings_of_game(game: Game) -> dict[str, Any]:
    """Its attributes have the defaults resolved."""
    return settings_of(game, vars(game).get("_given"), by_attributes=True)
