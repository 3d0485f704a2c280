"""A perceptron's forward pass, compiled. It skips inputs that are zero, as half are after a ReLU."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_envs.core.frame import Mask, Observation, Record, Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import block_summer, unsigned
from vr_envs.jit.self_check import require_sound_intrinsics

LINEAR, RELU, TANH = range(3)
FARTHEST = 12.0  # It is a gap of 80,000 times `asinh_scale`.

Layer = tuple[NDArray[np.float32], NDArray[np.float32], int]
"""Weights (outputs, inputs), biases, and an activation."""

# Outputs are summed in blocks that fit in vector registers: wide ones, and narrow ones for the rest.
_WIDE, _NARROW = 64, 16
_ALIGNMENT = 16  # Floats in a cache line.


# One input for each level of a number, which is `(number - low) * scale` rounded down. Levels that double are
# 0, 1, 2, 4 and so on.
ONE_HOT = np.dtype(
    [
        *((name, np.int64) for name in ("column", "start", "levels", "doubles")),
        *((name, np.float64) for name in ("low", "scale")),
    ]
)


class Perceptron(NamedTuple):
    """`work` and `places` are scratch space, so each thread needs its own: see `for_another_thread`."""

    weights: NDArray[np.float32]  # Each block of a layer has its biases, then a row for each input.
    layers: NDArray[np.int64]  # (layers, 3): inputs, outputs rounded up, activation
    bounds: NDArray[np.float32]  # (2, numbers): what an observation's numbers are clipped to
    one_hots: Records  # The inputs that follow those numbers.
    work: NDArray[np.float32]  # (2, widest): the outputs, and the inputs that are not zero
    places: NDArray[np.int64]

    def for_another_thread(self) -> "Perceptron":
        return self._replace(work=self.work.copy(), places=self.places.copy())


def pack(layers: Sequence[Layer], bounds: Any = None, one_hots: Any = None) -> Perceptron:
    """With no layers, it stands for no network."""
    require_sound_intrinsics()
    blocks, shapes = [np.zeros(0, np.float32)], []
    for weights, biases, activation in layers:
        outputs, inputs = weights.shape
        table = np.zeros((1 + inputs, -(-outputs // _NARROW) * _NARROW), np.float32)
        table[0, :outputs], table[1:, :outputs] = biases, weights.T
        width = table.shape[1]
        edges = [*range(_WIDE, width + 1, _WIDE), *range(width // _WIDE * _WIDE + _NARROW, width, _NARROW)]
        blocks += [block.ravel() for block in np.split(table, edges, axis=1)]
        shapes.append((inputs, width, activation))
    size, widest = sum(map(len, blocks)), max((max(shape[:2]) for shape in shapes), default=0)
    room = np.empty(size + _ALIGNMENT, np.float32)
    aligned = room[-room.ctypes.data // room.itemsize % _ALIGNMENT :][:size]
    np.concatenate(blocks, out=aligned)
    work, places = np.zeros((2, widest + 1), np.float32), np.zeros(widest + 1, np.int64)
    if bounds is None:
        bounds = np.repeat([[-np.inf], [np.inf]], shapes[0][0] if shapes else 0, axis=1)
    inputs = (np.array(bounds, np.float32), np.zeros(0, ONE_HOT) if one_hots is None else one_hots)
    return Perceptron(aligned, np.array(shapes, np.int64).reshape(-1, 3), *inputs, work, places)


_sum_wide, _sum_narrow = block_summer(_WIDE), block_summer(_NARROW)


@inlined
def _gather(network: Perceptron, inputs: Observation, size: int, floor: float) -> int:
    """List the inputs that count, with no branch: those not zero, and above `floor`."""
    count = np.uint64(0)
    for index in range(size):
        value = inputs[np.uint64(index)]
        network.work[1, count], network.places[count] = value, index + 1
        count += np.uint64((value != 0) & (value > floor))
    return np.int64(count)  # type: ignore[return-value]


@compiled
def first_outside(features: Observation, bounds: Observation) -> int:
    """The first number that is not within its bounds, or -1."""
    for at in range(len(features)):
        if not bounds[0, at] <= features[at] <= bounds[1, at]:
            return at
    return -1


@inlined
def place_of(one_hot: Record, features: Observation) -> int:
    """The input that is 1, or -1. Some envs stray from their space."""
    level = (features[one_hot.column] - one_hot.low) * one_hot.scale
    if one_hot.doubles and level >= 1:
        level = min(1 + math.log2(level), one_hot.levels - 1)
    return one_hot.start + int(level) if 0 <= level < one_hot.levels else -1


@inlined
def _gather_inputs(network: Perceptron, features: Observation) -> int:
    clipped, numbers = network.work[0], network.bounds.shape[1]
    for index in range(numbers):
        at = unsigned(index)
        number, low, high = features[at], network.bounds[0, at], network.bounds[1, at]
        clipped[at] = low if number < low else high if number > high else number
    count = _gather(network, clipped, numbers, np.float32(-np.inf))  # type: ignore[arg-type]
    for one_hot in network.one_hots:
        place = place_of(one_hot, features)
        network.work[1, count], network.places[count] = 1, place + 1
        count += place >= 0
    return count


@compiled
def forward(network: Perceptron, features: Observation) -> None:
    """The outputs are then at the start of `network.work[0]`. The last layer must be `LINEAR`."""
    out, values, at = network.work[0], network.work[1], 0
    count = _gather_inputs(network, features)
    for layer in range(len(network.layers)):
        inputs = network.layers[layer, 0]
        width = network.layers[layer, 1]
        activation = network.layers[layer, 2]
        done = 0
        while done < width:
            block = _WIDE if width - done >= _WIDE else _NARROW
            if block == _WIDE:
                _sum_wide(network.weights[at:], values, network.places, count, out[done:])
            else:
                _sum_narrow(network.weights[at:], values, network.places, count, out[done:])
            at, done = at + block * (1 + inputs), done + block
        if activation == TANH:
            for unit in range(width):
                out[unit] = 1 - 2 / (math.exp(out[unit] + out[unit]) + 1)
        if layer + 1 < len(network.layers):
            floor = np.float32(0 if activation == RELU else -np.inf)
            count = _gather(network, out, network.layers[layer + 1, 0], floor)  # type: ignore[arg-type]


@inlined
def best_output(network: Perceptron, mask: Mask) -> int:
    """The legal action with the highest output of the last `forward`."""
    best, highest = -1, -math.inf
    for action in range(len(mask)):
        if mask[action] and (network.work[0, action] > highest or best < 0):
            best, highest = action, network.work[0, action]
    return best


@compiled
def best_action(network: Perceptron, features: Observation, mask: Mask) -> int:
    forward(network, features)
    return best_output(network, mask)


@inlined
def as_gap(difference: float, asinh_scale: float) -> float:
    """A difference of two advantage outputs, in units of reward.

    Beyond `asinh_scale` they are logarithmic, so that a ruinous action does not blur those near the best.
    """
    return (
        asinh_scale * math.sinh(max(difference / asinh_scale, -FARTHEST)) if asinh_scale > 0 else difference
    )


@inlined
def value_to(network: Perceptron, player: int, mover: int, seats: int) -> float:
    """A player's value, from the last `forward` on the mover's observation.

    The outputs are each seat's value, the mover's first.
    """
    return network.work[0, (player - mover + seats) % seats]
