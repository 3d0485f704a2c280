"""The advantage network's head for each part of an action.

A part has one output for each of its levels, or is smooth: its score is then a quadratic B-spline whose
control points are the outputs. A listed action is one part.

The heads may come in several `components`. An action's score is the highest of the components' sums over its
parts. One sum cannot say that parts pay only together, as under a shared fixed cost, but the highest of
several can. The best action is still exact: it is the best of each component's own best.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vr_envs.core.chance import mix
from vr_envs.core.frame import Floats, Mask, Observation, Record, Records
from vr_envs.jit import compiled, inlined
from vr_envs.spaces.actions import ActionIndex, ActionParts

PART = np.dtype(
    [
        *((name, np.float64) for name in ("low", "width")),
        ("levels", np.int64),  # 0 for a real part.
        ("mask", np.int64),  # Its entries begin here in a mask. It is -1 if it has none.
        *((name, np.int64) for name in ("first", "outputs", "smooth")),
        # These are alike in every part. One component's outputs are `stride` apart from the next one's.
        *((name, np.int64) for name in ("components", "stride")),
    ]
)
_NEAREST_STEP, _FARTHEST_STEP = 0.02, 0.25  # A likely change moves a smooth part by such shares of its width.


def lay_out(actions: ActionIndex | ActionParts, knots: Sequence[int] = (), components: int = 1) -> Records:
    """`knots` has each part's control points, or 0 if it is not smooth. With none, no part is."""
    if isinstance(actions, ActionIndex):
        columns: Any = ([0], [actions.count - 1], [actions.count], [0])
    else:
        columns = (actions.lows, actions.highs - actions.lows, actions.levels, actions.starts)
    parts = np.zeros(len(columns[0]), PART)
    parts["low"], parts["width"], parts["levels"], parts["mask"] = columns
    points = np.array(knots or [0] * len(parts), np.int64).reshape(len(parts))
    parts["smooth"], parts["outputs"] = points != 0, np.where(points, points, parts["levels"])
    if np.any(parts["outputs"] < np.where(points, 3, 1)):
        raise ValueError("its knots do not fit its actions")
    parts["first"] = np.cumsum(parts["outputs"]) - parts["outputs"]
    parts["components"], parts["stride"] = components, parts["outputs"].sum()
    return parts


def count_outputs(parts: Records) -> int:
    return int(parts[0]["components"] * parts[0]["stride"])


@inlined
def unit(seed: int, index: int) -> float:
    """A number strictly between 0 and 1."""
    return ((mix(seed, index) & 0xFFFFFFFF) + 0.5) / 2.0**32


@inlined
def allows(part: Record, mask: Mask, value: float) -> bool:
    return len(mask) <= 1 or part.mask < 0 or mask[part.mask + int(value - part.low)] != 0


@inlined
def _basis(part: Record, value: float) -> tuple[int, float, float, float]:
    """The first of the three outputs that count at this value, and their weights."""
    along = (value - part.low) / part.width * (part.outputs - 2) if part.width > 0 else 0.0
    segment = min(max(int(along), 0), part.outputs - 3)
    t = along - segment
    return part.first + segment, (1 - t) * (1 - t) / 2, 0.5 + t - t * t, t * t / 2


@inlined
def score_of(part: Record, scores: Observation, value: float) -> float:
    if not part.smooth:
        return float(scores[part.first + int(value - part.low)])
    at, left, middle, right = _basis(part, value)
    return left * scores[at] + middle * scores[at + 1] + right * scores[at + 2]


@inlined
def add_gradient(part: Record, gradients: Observation, value: float, amount: float) -> None:
    """Add `amount` times the derivative of `score_of`."""
    if not part.smooth:
        gradients[part.first + int(value - part.low)] += amount
        return
    at, left, middle, right = _basis(part, value)
    gradients[at] += amount * left
    gradients[at + 1] += amount * middle
    gradients[at + 2] += amount * right


@compiled
def best_component(parts: Records, scores: Observation, numbers: Floats) -> tuple[int, float]:
    """Where the outputs begin of the component that scores this action highest, and that score.

    A tie goes by how high the action's values are, so that untrained components come to differ.
    """
    count, height, best, highest = parts[0].components, 0.0, 0, -math.inf
    for at in range(len(parts) if count > 1 else 0):
        height += (numbers[at] - parts[at].low) / max(parts[at].width, 1e-30) / len(parts)
    for turn in range(count):
        start, total = (min(int(height * count), count - 1) + turn) % count * parts[0].stride, 0.0
        for at in range(len(parts)):
            total += score_of(parts[at], scores[start:], numbers[at])
        if turn == 0 or total > highest:
            best, highest = start, total
    return best, highest


@inlined
def total_score(parts: Records, scores: Observation, numbers: Floats) -> float:
    return best_component(parts, scores, numbers)[1]


@inlined
def snapped(part: Record, value: float) -> float:
    """The nearest value that the part can take."""
    value = min(max(value, part.low), part.low + part.width)
    return np.floor(value + 0.5) if part.levels else value


@compiled
def _peak(part: Record, scores: Observation) -> float:
    best, highest = part.low, score_of(part, scores, part.low)
    for segment in range(part.outputs - 2):
        at = part.first + segment
        rise, fall = scores[at + 1] - scores[at], scores[at + 1] - scores[at + 2]
        t = min(max(rise / (rise + fall), 0.0), 1.0) if rise + fall > 0 else 1.0
        value = snapped(part, part.low + part.width * (segment + t) / (part.outputs - 2))
        score = score_of(part, scores, value)
        if score > highest:
            best, highest = value, score
    return best


@compiled
def best_value(part: Record, scores: Observation, mask: Mask) -> float:
    """The part's allowed value with the highest score."""
    if part.smooth:
        peak = _peak(part, scores)
        if allows(part, mask, peak):
            return peak
    best, highest = math.nan, -math.inf
    for level in range(part.levels):
        if len(mask) <= 1 or mask[part.mask + level]:
            score = score_of(part, scores, part.low + level) if part.smooth else scores[part.first + level]
            if score > highest or best != best:
                best, highest = part.low + level, score
    return best if best == best else part.low


@compiled
def put_best_component_first(parts: Records, scores: Observation, mask: Mask) -> None:
    """All that changes a part or two of the best action then needs to know of no other component."""
    stride, best, highest = parts[0].stride, 0, -math.inf
    for component in range(parts[0].components):
        own, total = scores[component * stride :], 0.0
        for at in range(len(parts)):
            total += score_of(parts[at], own, best_value(parts[at], own, mask))
        if total > highest:
            best, highest = component * stride, total
    for at in range(stride):
        scores[at], scores[best + at] = scores[best + at], scores[at]


@compiled
def drawn_value(
    part: Record, scores: Observation, mask: Mask, seed: int, temperature: float, but: float
) -> float:
    """An allowed value other than `but`, if there is one: by the softmax, or evenly if infinitely hot."""
    if part.smooth and (len(mask) <= 1 or part.mask < 0):
        return snapped(
            part, part.low + unit(seed, 0) * (part.width + (part.levels > 0)) - 0.5 * (part.levels > 0)
        )
    best, highest = but, -math.inf
    for level in range(part.levels):
        if (len(mask) <= 1 or mask[part.mask + level]) and part.low + level != but:
            score = unit(seed, level)
            if temperature < math.inf:
                score = score_of(part, scores, part.low + level) - temperature * math.log(-math.log(score))
            if score > highest:
                best, highest = part.low + level, score
    return best if best == best else part.low


@compiled
def likely_value(
    part: Record, scores: Observation, mask: Mask, seed: int, temperature: float, value: float
) -> float:
    """Another value that may well be as good."""
    if part.smooth:
        step = (
            part.width * _NEAREST_STEP * math.exp(unit(seed, -1) * math.log(_FARTHEST_STEP / _NEAREST_STEP))
        )
        step = math.copysign(max(step, 1.0) if part.levels else step, unit(seed, -2) - 0.5)
        for other in (snapped(part, value + step), snapped(part, value - step)):
            if other != value and allows(part, mask, other):
                return other
    return drawn_value(part, scores, mask, seed, temperature, value)


@compiled
def resting_value(part: Record, mask: Mask) -> float:
    """The allowed value that is nearest to 0."""
    best = snapped(part, 0.0)
    for level in range(0 if allows(part, mask, best) else part.levels):
        if mask[part.mask + level] and (abs(part.low + level) < abs(best) or not allows(part, mask, best)):
            best = part.low + level
    return best
