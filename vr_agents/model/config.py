"""`LearnConfig`: the settings of learning, which a model keeps."""

from dataclasses import dataclass, replace
from typing import Any

from vr_envs.support.checks import InputError, check_int, check_real

EQUAL_TIME = "equal time"
MOST_COPIES = MOST_COMPONENTS = 16
_MOST_LAYERS, _WIDEST_LAYER = 8, 2048
_WHOLE = {
    "batch_size": (1, 2**20),
    "round_steps": (1, 2**20),
    "copies": (2, MOST_COPIES),
    "components": (1, MOST_COMPONENTS),
    "depth": (0, 100),
    "draw_steps": (0, 1024),
}
_SHARES = ("gamma", "td_lambda", "epsilon", "joint_share", "preference_share")
_POSITIVE_SHARES = ("learning_rate", "polyak", "branching")


@dataclass(frozen=True, kw_only=True)
class LearnConfig:
    """How `learn` learns. Whatever is left at None gets a default that suits the env and the budget.

    `model.config` has every value that was used.

    Args:
        learning_rate: Adam's highest rate. It falls in a straight line to nearly 0.
        gamma: the discount per step. By default it is 1 where episodes end, and otherwise a little less.
        td_lambda: the λ of the returns that the networks are fitted to.
        hidden: the widths of the hidden layers, in each of the two networks.
        components: an action's advantage is the highest of so many sums over its parts, which lets parts
            interact. It is always 1 where actions have one part, are listed, or have an `is_legal`.
        batch_size: the rows in one step of Adam.
        replay_ratio: how often each env step is fitted, from a buffer of recent rounds. With 0 there is no
            buffer, and each is fitted once. With "equal time" it fits for as long as it played.
        polyak: the newest networks' share in those that act and give targets, after each pass.
        round_steps: the most env steps between two rounds of fitting.
        copies: how many actions are tried from one state, under the same chance.
        depth: how many steps each copy takes. With 0 it takes one, which is valued at once.
        draw_steps: with a `depth` of 0, the copies of one state are drawn again, up to so many steps in all.
        branching: the share of real states that get copies.
        joint_share: the share of copies that move all parts of the action alike, and not one or two.
        preference_share: the share of episodes that keep one random preference among actions, at the start.
        epsilon: the share of random moves in the most random episodes, at the start.
        temperature: that of the softmax by which other moves explore, in usual gaps between actions.
    """

    learning_rate: float | None = None
    gamma: float | None = None
    td_lambda: float | None = None
    hidden: tuple[int, ...] | None = None
    components: int | None = None
    batch_size: int | None = None
    replay_ratio: float | str | None = None
    polyak: float | None = None
    round_steps: int | None = None
    copies: int | None = None
    depth: int | None = None
    draw_steps: int | None = None
    branching: float | None = None
    joint_share: float | None = None
    preference_share: float | None = None
    epsilon: float | None = None
    temperature: float | None = None

    def __post_init__(self) -> None:
        vars(self).update({name: _checked(name, value) for name, value in named_in(self).items()})


def named_in(config: LearnConfig) -> dict[str, Any]:
    """The settings that are not left to their defaults."""
    return {name: value for name, value in vars(config).items() if value is not None}


def overridden(defaults: LearnConfig, given: LearnConfig) -> LearnConfig:
    return replace(defaults, **named_in(given))


def _checked(name: str, value: Any) -> Any:
    if name in _WHOLE:
        return check_int(name, value, *_WHOLE[name])
    if name in _SHARES + _POSITIVE_SHARES:
        return check_real(name, value, 0, 1, above=name in _POSITIVE_SHARES)
    if name == "hidden":
        if not isinstance(value, tuple | list) or not 1 <= len(value) <= _MOST_LAYERS:
            raise InputError(
                f"hidden must be the widths of 1 to {_MOST_LAYERS} layers, such as (256, 256), not {value!r}"
            )
        return tuple(check_int("each of hidden", width, 1, _WIDEST_LAYER) for width in value)
    if name == "replay_ratio":
        timed = isinstance(value, str) and value == EQUAL_TIME
        return value if timed else check_real(f'replay_ratio, if not "{EQUAL_TIME}",', value, 0, 10_000)
    return check_real(name, value, 0, 1e6, above=True)
