"""Networks of 12 inputs, 10 tanh units and linear outputs, over one flat vector of weights.

The vector holds each hidden unit's weights and bias, then each output's.
"""

import math

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record

INPUTS, HIDDEN = 12, 10
_OUTPUTS_AT = HIDDEN * (INPUTS + 1)
_LAYER = np.dtype([("units", np.float64, HIDDEN)])
_INITIAL_SPREAD = 0.1


def initial_weights(outputs: int) -> Floats:
    """Small and random, but always the same."""
    return np.random.default_rng(0).normal(0, _INITIAL_SPREAD, _OUTPUTS_AT + outputs * (HIDDEN + 1))


@inlined
def _affine(weights: Floats, first: int, values: Floats) -> float:
    total = weights[first + len(values)]
    for index in range(len(values)):
        total += weights[first + index] * values[index]
    return total


@inlined
def _activate(weights: Floats, inputs: Floats, units: Floats) -> None:
    for unit in range(HIDDEN):
        units[unit] = 1 - 2 / (1 + math.exp(2 * _affine(weights, unit * (INPUTS + 1), inputs)))


@compiled
def run_network(weights: Floats, inputs: Floats, outputs: Floats) -> None:
    units = scratch_record(_LAYER).units
    _activate(weights, inputs, units)
    for output in range(len(outputs)):
        outputs[output] = _affine(weights, _OUTPUTS_AT + output * (HIDDEN + 1), units)


@compiled
def add_descent(weights: Floats, inputs: Floats, scales: Floats, targets: Floats, out: Floats) -> None:
    """Add minus the gradient of the sum over rows of (target - scale * output)² / 2, for one output."""
    units = scratch_record(_LAYER).units
    for row in range(len(inputs)):
        _activate(weights, inputs[row], units)
        error = scales[row] * (targets[row] - scales[row] * _affine(weights, _OUTPUTS_AT, units))
        out[_OUTPUTS_AT + HIDDEN] += error
        for unit in range(HIDDEN):
            out[_OUTPUTS_AT + unit] += error * units[unit]
            blame, first = error * weights[_OUTPUTS_AT + unit] * (1 - units[unit] ** 2), unit * (INPUTS + 1)
            out[first + INPUTS] += blame
            for index in range(INPUTS):
                out[first + index] += blame * inputs[row, index]
