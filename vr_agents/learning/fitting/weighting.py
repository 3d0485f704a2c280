"""Weighs each state's error by the size that errors there usually have (compare Seitzer et al., 2022).

Errors in far states are a thousand times those of good play, and would drown them. A robust loss would mend
that, but would also ignore rare disasters. A weight that depends on the state alone adds no bias. So a
network has an output for each kind of its errors, which predicts the logarithm of their size.
"""

import math

import numpy as np

from vr_agents.learning.experience import Singles
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import unsigned

_FARTHEST = 15.0
_SIZE_WEIGHT = 0.01  # The hidden layers hardly serve the sizes. Adam fits their own weights at full speed.
_STEEPEST = 10.0


@inlined
def _exp(logarithm: float) -> float:
    return math.exp(min(max(logarithm, -_FARTHEST), _FARTHEST))


@compiled
def weigh(errors: Singles, outputs: Singles, column: int, most: float, out: Singles) -> None:
    """Write each row's weight, by the size in `column`. A usual row's weighted error is then about 1.

    That of a row with larger errors is less, but by at `most` so many times, or it would never be learned.
    A row without errors gets 0.
    """
    usual = count = 0.0
    for row in range(len(errors)):
        out[row] = errors[row].any()
        usual, count = usual + out[row] * outputs[row, column], count + out[row]
    usual /= max(count, 1)
    for row in range(len(errors)):
        if out[row]:
            relative = _exp(outputs[row, column] - usual)
            out[row] = _exp(-usual) / (1 + relative * min(relative, most))


@compiled
def centre(errors: Singles, weights: Singles, means: Singles) -> None:
    """Take each column's weighted mean off its errors, and write that in `means`."""
    for column in range(len(means)):
        total = weight = 0.0
        for row in range(len(errors)):
            total += weights[row] * errors[row, column]
            weight += weights[row] * (errors[row, column] != 0)
        means[column] = total / weight if weight else 0.0
        for row in range(len(errors)):
            errors[row, column] -= means[column] * (errors[row, column] != 0)


@compiled
def add_gradients(errors: Singles, weights: Singles, outputs: Singles, column: int, out: Singles) -> None:
    """Add the weighted errors to `out`. Its `column` gets the gradient of their size's likelihood."""
    for row in range(len(errors)):
        if weights[row]:
            size = np.float32(0)
            for index in range(errors.shape[1]):
                at = unsigned(index)
                out[row, at] += weights[row] * errors[row, at]
                size += abs(errors[row, at])
            out[row, column] = (
                (size > 0) * _SIZE_WEIGHT * max(1 - float(size) * _exp(-outputs[row, column]), -_STEEPEST)
            )
