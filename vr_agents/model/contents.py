"""What a model holds, and its checks. docs/learning.md describes the file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from vr_agents.model.config import MOST_COMPONENTS, LearnConfig
from vr_agents.model.encoding import Encoder, action_space_of
from vr_agents.model.greedy import METADATA, Networks, bundle
from vr_agents.model.network import LINEAR, RELU, Layer, pack
from vr_agents.model.parts import count_outputs, lay_out
from vr_agents.runs.tensors import Arrays
from vr_envs.core.frame import MAX_PLAYERS, Records
from vr_envs.spaces.actions import ActionIndex, ActionParts
from vr_envs.support.checks import check_choice, check_int, check_real

FORMAT, FORMAT_VERSION = "vr-planning model", 3
MOST_BYTES = 100_000_000
MOST_OUTPUTS = 16_384  # A head with an output for each level may have so many.
NETWORKS = ("advantage", "value")
_STORED_NAMES = {"asinh_scale": "bend"}  # These fields have other names in files.
CURVE_COLUMNS = ("steps", "seconds", "score", "margin")


@dataclass(frozen=True)
class Metadata:
    """It says where a model learned, and how far to trust it.

    Attributes:
        env, env_kwargs, opponent: as `learn` was given them. With self-play the opponent is None.
        observations, actions, rules: see `fit.py`.
        seats: how many players it has a value for: all after self-play, else one.
        gamma: the discount of its values.
        asinh_scale: see `as_gap`.
        error: the standard error of its advantage for one action over its nearest rival.
        noise: the standard deviation of that difference in one simulated step.
        trust: how much of what simulations find holds in the real env, whose hidden state they deal again.
        reversal: the share of a lead that its values show after a few steps, and take back after many.
        listed: whether it has one head for whole actions, and not one for each part.
        knots, components: see `parts.py`.
        doubling, clock: see `Encoder`.
        afterstates: whether it also values a move's result before any chance.
        draws: if it acts by the value of each move's result, how often it draws that; else 0.
        timeless: whether its values ignore a time limit, which observations do not show.
        constrained: whether the env had `is_legal`.
        unmasked: whether the env is known to have had no masks. Formats 1 and 2 do not say.
        per_step: whether its scores are rewards per step, and not returns.
        lead: its score less that of a planner's rollout policy, and its own error; if they were measured.
        maturity: formats 1 and 2 have no `lead`, and this is their `weight`.
        notes: how its learning failed, if it did.
        config: the fields of its `LearnConfig`. A model from before format 3 has none.
    """

    env: str
    env_kwargs: dict[str, Any]
    opponent: str | None
    observations: dict[str, Any]
    actions: dict[str, Any]
    rules: dict[str, Any]
    seats: int
    gamma: float
    asinh_scale: float = 0.0
    error: float = 0.0
    noise: float = 0.0
    trust: float = 1.0
    reversal: float = 0.0
    listed: bool = True
    knots: Sequence[int] = ()
    doubling: Sequence[int] = ()
    clock: Sequence[float] = ()
    afterstates: bool = False
    draws: int = 0
    timeless: bool = False
    constrained: bool = False
    per_step: bool = False
    maturity: float = 1.0
    notes: Sequence[str] = ()
    config: dict[str, Any] | None = None
    components: int = 1
    lead: Sequence[float] = ()
    unmasked: bool = False

    @property
    def weight(self) -> float:
        """Its share of the precision beside rollouts, whose error is at least its lead over their policy."""
        if not self.lead:
            return self.maturity
        return (self.lead[0] / math.hypot(*self.lead)) ** 2 if self.lead[0] > 0 else 0.0

    def plain(self) -> dict[str, Any]:
        """It leaves out what format 1 lacked and implied, so that an earlier model keeps its digest."""
        names = [field.name for field in fields(self)]
        later = names[names.index("trust") + 1 :]
        return as_stored(
            {
                name: value
                for name, value in vars(self).items()
                if name not in later or (value or None) != (getattr(Metadata, name) or None)
            }
        )

    def parts(self) -> Records:
        return lay_out(self.action_index(), self.knots, self.components)

    def action_index(self) -> ActionIndex | ActionParts:
        return (ActionIndex if self.listed else ActionParts)(action_space_of(self.actions))


def as_stored(values: Mapping[str, Any]) -> dict[str, Any]:
    return {_STORED_NAMES.get(name, name): value for name, value in values.items()}


def from_stored(values: Mapping[str, Any]) -> dict[str, Any]:
    names = {stored: name for name, stored in _STORED_NAMES.items()}
    return {names.get(name, name): value for name, value in values.items()}


def layers_in(arrays: Arrays, network: str) -> list[Layer]:
    count = sum(name.startswith(f"{network}.") for name in arrays) // 2
    return [
        (arrays[f"{network}.{at}.weight"], arrays[f"{network}.{at}.bias"], RELU if at + 1 < count else LINEAR)
        for at in range(count)
    ]


def check_contents(arrays: Arrays, plain: Any) -> Metadata:
    """Compiled code will rely on these shapes. It raises one of Python's usual errors."""
    about = Metadata(**from_stored(plain))
    check_int("seats", about.seats, 1, MAX_PLAYERS)
    for name, highest in (
        ("gamma", 1),
        ("trust", 1),
        ("reversal", 1),
        ("maturity", 1),
        ("asinh_scale", math.inf),
        ("error", math.inf),
        ("noise", math.inf),
    ):
        check_real(name, getattr(about, name), 0, highest)
    check_choice("the length of lead", len([check_real("lead", one) for one in about.lead]), [0, 2])
    if not isinstance(about.rules["class"], str):
        raise ValueError("it names no rules")
    check_int("draws", about.draws, 0, 1024 * about.listed)
    for name in ("listed", "afterstates", "timeless", "constrained", "per_step", "unmasked"):
        check_choice(name, getattr(about, name), [True, False])
    if not all(isinstance(note, str) for note in about.notes):
        raise ValueError("its notes are not sentences")
    LearnConfig(**about.config or {})
    check_int("components", about.components, 1, 1 if about.listed else MOST_COMPONENTS)
    encoder = Encoder(about.observations, None, about.doubling, about.clock)
    heads = count_outputs(about.parts())
    for network, outputs in zip(NETWORKS, (heads, about.seats * (1 + about.afterstates)), strict=True):
        width, layers = encoder.size, layers_in(arrays, network)
        for weights, biases, _ in layers:
            if biases.ndim != 1 or weights.shape != (len(biases), width):
                raise ValueError(f"the shapes of its {network} network do not fit")
            width = len(biases)
        if width != outputs or not layers:
            raise ValueError(f"its {network} network must have {outputs} outputs")
    if arrays["origin"].shape != (encoder.numbers,) or arrays["curve"].shape[1:] != (len(CURVE_COLUMNS),):
        raise ValueError("its arrays do not fit its spaces")
    shapes = {"bounds": (2, encoder.numbers), "seen": (2, encoder.numbers), "rule": (len(arrays["curve"]), 2)}
    if any(arrays[name].shape != shape for name, shape in shapes.items() if name in arrays):
        raise ValueError("its arrays do not fit its spaces")
    if not all(np.isfinite(array).all() for name, array in arrays.items() if name not in ("curve", "rule")):
        raise ValueError("it holds numbers that are not finite")
    return about


def networks_in(arrays: Arrays, about: Metadata, encoder: Encoder, parts: Records) -> Networks:
    advantages, values = (
        pack(
            layers_in(arrays, name),
            arrays.get("bounds", np.repeat([[-np.inf], [np.inf]], encoder.numbers, axis=1)),
            encoder.one_hots,
        )
        for name in NETWORKS
    )
    return bundle(advantages, values, parts, **{name: getattr(about, name) for name in METADATA.names or ()})
