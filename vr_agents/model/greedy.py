"""A model's networks as compiled code takes them, and the best action by its advantages."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.model.network import Perceptron, forward
from vr_agents.model.parts import (
    allows,
    best_value,
    drawn_value,
    put_best_component_first,
    resting_value,
    score_of,
    snapped,
    unit,
)
from vr_envs.core.chance import mix
from vr_envs.core.frame import Floats, Mask, Observation, Record, Records, clear
from vr_envs.jit import calling_python, compiled, inlined
from vr_envs.jit.intrinsics import call_python
from vr_envs.spaces.actions import MOST_DRAWS
from vr_envs.support.checks import NoLegalActionError

METADATA = np.dtype(
    [("seats", np.int64), ("afterstates", np.int64), ("gamma", np.float64), ("asinh_scale", np.float64)]
)
MEMO, _MEMO_SIZE = np.dtype([("key", np.int64), ("number", np.float64)]), 2**13
_FIRST_STEP, _HALVINGS = 1 / 8, 5  # A smooth part nears a constraint by these shares of its width.


class Networks(NamedTuple):
    """All but `parts` and `metadata` hold scratch space, so each thread needs its own."""

    advantages: Perceptron
    values: Perceptron  # It gives each seat's value, the mover's first, and then any for afterstates.
    parts: Records
    metadata: Records  # (1,): see `Metadata`
    features: Observation
    numbers: Floats  # (parts,): the chosen action
    refusals: Mask  # (outputs,)
    memo: Records  # What they gave for recent observations, by a hash. It is empty unless `with_memo`.
    factors: NDArray[np.uint64]  # That hash has one for each feature, and for each action.

    def for_another_thread(self) -> "Networks":
        networks = (self.advantages.for_another_thread(), self.values.for_another_thread())
        return Networks(
            *networks,
            self.parts,
            self.metadata,
            self.features.copy(),
            self.numbers.copy(),
            self.refusals.copy(),
            self.memo.copy(),
            self.factors,
        )

    def with_memo(self) -> "Networks":
        """For another thread, in which the weights never change. Simulations often meet a state again."""
        factors = np.random.PCG64(0).random_raw(len(self.features) + len(self.refusals))
        return self.for_another_thread()._replace(memo=np.zeros(_MEMO_SIZE, MEMO), factors=factors)


def bundle(advantages: Perceptron, values: Perceptron, parts: Records, **metadata: float) -> Networks:
    record = np.array([tuple(metadata[name] for name in METADATA.names or ())], METADATA)
    room = (
        np.zeros(advantages.bounds.shape[1], np.float32),
        np.zeros(len(parts)),
        np.zeros(parts["outputs"].sum(), np.int8),
        np.zeros(0, MEMO),
        np.zeros(0, np.uint64),
    )
    return Networks(advantages, values, parts, record, *room)


@compiled
def choose_freely(networks: Networks, mask: Mask) -> None:
    """Write in `numbers` the best action for `features` that the mask allows."""
    forward(networks.advantages, networks.features)
    if networks.parts[0].components > 1:
        put_best_component_first(networks.parts, networks.advantages.work[0], mask)
    for at in range(len(networks.parts)):
        networks.numbers[at] = best_value(networks.parts[at], networks.advantages.work[0], mask)


@compiled
def _best_change(networks: Networks, mask: Mask) -> tuple[int, float]:
    """The part and value that gain most for the distance moved, among those not refused. Or -1."""
    scores, best, target, steepest = networks.advantages.work[0], -1, 0.0, 0.0
    for at in range(len(networks.parts)):
        part, now = networks.parts[at], networks.numbers[at]
        for option in range(2 if part.smooth else part.levels):
            refusals, value = networks.refusals[part.first + option], part.low + option
            if part.smooth:
                step = max(part.width * _FIRST_STEP / (1 << refusals), 1.0 if part.levels else 0.0)
                value = snapped(part, now + (step if option else -step))
            if refusals < (_HALVINGS if part.smooth else 1) and value != now and allows(part, mask, value):
                slope = (score_of(part, scores, value) - score_of(part, scores, now)) / abs(value - now)
                if slope > steepest:
                    best, target, steepest = at, value, slope
    return best, target


@inlined
def _step_gain(part: Record, scores: Observation, mask: Mask, now: float, step: float) -> float:
    possible = part.levels > 0 and snapped(part, now + step) != now and allows(part, mask, now + step)
    return score_of(part, scores, now + step) - score_of(part, scores, now) if possible else -math.inf


@compiled
def _best_exchange(networks: Networks, mask: Mask) -> tuple[int, int]:
    """The parts that gain most when one goes up a level and the other down. Or -1."""
    parts, scores, best, highest = networks.parts, networks.advantages.work[0], (-1, -1), 0.0
    for up in range(len(parts)):
        rise = _step_gain(parts[up], scores, mask, networks.numbers[up], 1.0)
        for down in range(len(parts) if rise > -math.inf else 0):
            gain = rise + _step_gain(parts[down], scores, mask, networks.numbers[down], -1.0)
            if up != down and gain > highest:
                best, highest = (up, down), gain
    return best


@inlined
def draw_action(networks: Networks, mask: Mask, seed: int, share: float) -> None:
    """Metadata `share` of the parts take any value, and the others rest."""
    for at in range(len(networks.parts)):
        part, own = networks.parts[at], mix(seed, at)
        if unit(own, -1) < share:
            networks.numbers[at] = drawn_value(
                part, networks.advantages.work[0], mask, own, math.inf, math.nan
            )
        else:
            networks.numbers[at] = resting_value(part, mask)


@inlined
def draw_legal(networks: Networks, mask: Mask, seed: int, is_legal: Any, context: Any) -> None:
    """`is_legal(context, numbers)` is the env's constraint. Released models play by this schedule."""
    for attempt in range(MOST_DRAWS):
        draw_action(networks, mask, mix(seed, attempt), math.exp(-0.3 * (attempt % 16)))
        if is_legal(context, networks.numbers):
            return
    raise NoLegalActionError("the env's is_legal allowed none of the actions that were tried")


@inlined
def make_legal(networks: Networks, mask: Mask, is_legal: Any, context: Any) -> None:
    """If the action from `choose_freely` is illegal, climb from a legal one by the changes that gain most.

    That finds the best one under a limit on the parts' sum, where each part's returns diminish.
    """
    numbers = networks.numbers
    if is_legal(context, numbers):
        return
    draw_action(networks, mask, 0, 0.0)
    if not is_legal(context, numbers):
        draw_legal(networks, mask, 0, is_legal, context)
    clear(networks.refusals)
    at, value = _best_change(networks, mask)
    while at >= 0:
        part, was = networks.parts[at], numbers[at]
        numbers[at] = value
        if not is_legal(context, numbers):
            numbers[at] = was
            networks.refusals[part.first + int(value > was if part.smooth else value - part.low)] += 1
        at, value = _best_change(networks, mask)
    up, down = _best_exchange(networks, mask)
    while up >= 0:
        numbers[up], numbers[down] = numbers[up] + 1, numbers[down] - 1
        if not is_legal(context, numbers):
            numbers[up], numbers[down] = numbers[up] - 1, numbers[down] + 1
            return
        up, down = _best_exchange(networks, mask)


@inlined
def _ask_python(function: int, numbers: Floats) -> bool:
    return call_python(function, 0) != 0


@calling_python
def make_legal_in_python(networks: Networks, mask: Mask, function: int) -> None:
    """`function` is the `id` of one that says whether `networks.numbers` is legal."""
    make_legal(networks, mask, _ask_python, function)
