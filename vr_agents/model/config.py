"""`LearnConfig`: the settings of learning, which a model keeps."""

from dataclasses import dataclass, replace
from typing import Any

from vr_envs.support.checks import InputError, check_choice, check_int, check_real

EQUAL_TIME = "equal time"
MOST_COPIES = MOST_COMPONENTS = 16
MOST_DEPTH = 100
_MOST_LAYERS, _WIDEST_LAYER = 8, 2048
_WHOLE = {
    "batch_size": (1, 2**20),
    "target_period": (2, 2**20),
    "round_steps": (1, 2**20),
    "copies": (2, MOST_COPIES),
    "components": (1, MOST_COMPONENTS),
}
_SHARES = ("gamma", "td_lambda", "epsilon", "joint_share", "preference_share")
_POSITIVE_SHARES = ("learning_rate", "branching")


@dataclass(frozen=True, kw_only=True)
class LearnConfig:
    """How `learn` learns. Whatever is left at None gets a default that suits the env and the budget.

    `model.config` has every value that was used.

    Args:
        learning_rate: Adam's highest rate for the values; the advantages take twice that.
            It falls in a straight line to nearly 0.
        gamma: the discount per step. By default it is 1 where episodes end, and otherwise a little less.
        td_lambda: the λ of the returns that the networks are fitted to.
        hidden: the widths of the hidden layers, in each of the two networks.
        components: an action's advantage is the highest of so many sums over its parts, which lets parts
            interact. It is always 1 where actions have one part, are listed, or have an `is_legal`.
        batch_size: the env steps that one step of Adam is fitted to.
        replay_ratio: how often each env step is fitted, from a buffer of recent rounds; it is at least once.
            With "equal time" it fits for as long as it played, but a step no more than 12 times.
        target_period: the batches between two updates of the network whose values make the targets. With few,
            values can diverge. With many, they spread slowly.
        round_steps: the most env steps between two rounds of fitting.
        copies: how many actions are tried from one state, under the same chance.
        depth: how many steps a copy takes, on average. Those that land alike stop, and the others take more.
        branching: the share of real states that get copies.
        joint_share: the share of copies that move all parts of the action alike, and not one or two.
        preference_share: the share of episodes that keep one random preference among actions, at the start.
        epsilon: the share of random moves in the most random episodes, at the start.
        temperature: that of the softmax by which other moves explore, in median gaps between actions.
        octave_inputs: whether each observed number also has an input for each power of two, up to 65,536.
            It suits counts that span many of those.
        act_by_value: whether the model acts by the value of each legal move's result, and not by its
            advantages. By default it does in those of OpenSpiel's games where under one action in 16 is
            legal at once. Its copies then take one step.
    """

    learning_rate: float | None = None
    gamma: float | None = None
    td_lambda: float | None = None
    hidden: tuple[int, ...] | None = None
    components: int | None = None
    batch_size: int | None = None
    replay_ratio: float | str | None = None
    target_period: int | None = None
    round_steps: int | None = None
    copies: int | None = None
    depth: float | None = None
    branching: float | None = None
    joint_share: float | None = None
    preference_share: float | None = None
    epsilon: float | None = None
    temperature: float | None = None
    octave_inputs: bool | None = None
    act_by_value: bool | None = None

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
    if name == "depth":
        return check_real(name, value, 1, MOST_DEPTH)
    if name in ("octave_inputs", "act_by_value"):
        return check_choice(name, value, [True, False])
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
