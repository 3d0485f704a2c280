"""What a model holds, and its checks. docs/learning.md describes the file."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from vr_agents.model.encoding import MOST_ACTIONS, Encoder, count_actions
from vr_agents.model.network import LINEAR, RELU, Layer
from vr_agents.runs.tensors import Arrays
from vr_envs.core.frame import MAX_PLAYERS
from vr_envs.support.checks import check_int, check_real

FORMAT, FORMAT_VERSION = "vr-planning model", 1
MOST_BYTES = 100_000_000
NETWORKS = ("advantage", "value")
CURVE_COLUMNS = ("steps", "seconds", "score", "margin")


@dataclass(frozen=True)
class About:
    """Where a model learned, and how far to trust it.

    Attributes:
        env, env_kwargs, opponent: as `learn` was given them. With self-play the opponent is None.
        observations, actions, rules: see `fit.py`.
        seats: how many players it has a value for: all after self-play, else one.
        gamma: the discount of its values.
        bend: see `as_gap`.
        error: the standard error of its advantage for one action over its nearest rival.
        noise: the standard deviation of that difference in one simulated step.
        trust: how much of what simulations find holds in the real env, whose hidden state they deal again.
    """

    env: str
    env_kwargs: dict[str, Any]
    opponent: str | None
    observations: dict[str, Any]
    actions: dict[str, Any]
    rules: dict[str, Any]
    seats: int
    gamma: float
    bend: float = 0.0
    error: float = 0.0
    noise: float = 0.0
    trust: float = 1.0


def layers_in(arrays: Arrays, network: str) -> list[Layer]:
    count = sum(name.startswith(f"{network}.") for name in arrays) // 2
    return [
        (arrays[f"{network}.{at}.weight"], arrays[f"{network}.{at}.bias"], RELU if at + 1 < count else LINEAR)
        for at in range(count)
    ]


def check_contents(arrays: Arrays, plain: Any) -> About:
    """Compiled code will rely on these shapes. It raises one of Python's usual errors."""
    about = About(**plain)
    check_int("seats", about.seats, 1, MAX_PLAYERS)
    for name, highest in (
        ("gamma", 1),
        ("trust", 1),
        ("bend", math.inf),
        ("error", math.inf),
        ("noise", math.inf),
    ):
        check_real(name, getattr(about, name), 0, highest)
    if not isinstance(about.rules["class"], str):
        raise ValueError("it names no rules")
    encoder, actions = (
        Encoder(about.observations),
        check_int("actions", count_actions(about.actions), 1, MOST_ACTIONS),
    )
    for network, outputs in zip(NETWORKS, (actions, about.seats), strict=True):
        width, layers = encoder.size, layers_in(arrays, network)
        for weights, biases, _ in layers:
            if biases.ndim != 1 or weights.shape != (len(biases), width):
                raise ValueError(f"the shapes of its {network} network do not fit")
            width = len(biases)
        if width != outputs or not layers:
            raise ValueError(f"its {network} network must have {outputs} outputs")
    if arrays["origin"].shape != (encoder.numbers,) or arrays["curve"].shape[1:] != (len(CURVE_COLUMNS),):
        raise ValueError("its arrays do not fit its spaces")
    if not all(np.isfinite(array).all() for name, array in arrays.items() if name != "curve"):
        raise ValueError("it holds numbers that are not finite")
    return about
