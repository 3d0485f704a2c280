"""A perceptron in training: its forward and backward passes, and its optimiser.

The optimiser is Adam in the eigenbasis of each layer's inputs (one-sided SOAP; Vyas et al., 2024). Those
inputs are strongly correlated, and plain Adam is slow to fit what tells near states apart.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from threadpoolctl import ThreadpoolController

from vr_agents.learning.experience import Singles
from vr_agents.runs.tensors import Arrays, ungrouped
from vr_envs.jit import compiled
from vr_envs.jit.intrinsics import unsigned

_BETA_1, _BETA_2 = 0.9, 0.999  # With a shorter memory, a rare disaster would count for less than it costs.
_EPSILON = 0.01  # It is a share of the layer's usual gradient.
# Rows' gradients are about 1. Far beyond that, one batch would swell Adam's moments for thousands of steps.
_LARGEST_GRADIENT = 30.0
_COVARIANCE_EVERY, _COVARIANCE_SHARE, _BASIS_EVERY = 4, 0.05, 40
_MOST_ROTATED = 400  # With more inputs than this, a layer's eigenbasis costs more than it saves.

_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """It is quickest for such small products, and repeatable."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


class _Layer:
    """`table` has a row of weights for each input, and then the biases."""

    def __init__(self, inputs: int, width: int) -> None:
        self.table, self.lagging, self.first, self.second = np.zeros((4, inputs + 1, width), np.float32)
        rotated = (inputs + 1) * (inputs <= _MOST_ROTATED)
        self.covariance = np.zeros((rotated, rotated), np.float32)
        self.basis = np.eye(rotated, dtype=np.float32)

    def descend(self, gradient: Singles, inputs: Singles, learning_rate: float, steps: int) -> None:
        if rotates := len(self.basis):
            if steps % _COVARIANCE_EVERY == 1:
                self.covariance += _COVARIANCE_SHARE * (inputs.T @ inputs - self.covariance)
            if steps % _BASIS_EVERY == 1:
                basis = np.linalg.eigh(self.covariance)[1]
                turn = basis.T @ self.basis
                self.first[:], self.second[:] = turn @ self.first, turn**2 @ self.second
                self.basis[:] = basis
            gradient = self.basis.T @ gradient
        _adam(gradient.ravel(), self.first.ravel(), self.second.ravel(), learning_rate, steps)
        self.table -= self.basis @ gradient if rotates else gradient


class TrainedPerceptron:
    """
    Attributes:
        layers: each one's weights and biases, as views of what is fitted.
    """

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator) -> None:
        self._layers = [_Layer(*shape) for shape in itertools.pairwise(sizes)]
        self.layers = [(layer.table[:-1].T, layer.table[-1]) for layer in self._layers]
        # The last stays zero, to start with no opinion at any scale.
        for at, width in enumerate(sizes[1:-1]):
            self._draw(at, np.ones(width, bool), rng)
        self._inputs: list[Singles] = []
        self._steps = np.zeros(1, np.int64)

    def _draw(self, layer: int, units: np.ndarray, rng: np.random.Generator) -> None:
        """Random biases spread the units' kinks over the inputs' range."""
        weights, biases = self.layers[layer]
        weights[units] = rng.normal(0, math.sqrt(1 / weights.shape[1]), weights[units].shape)
        biases[units] = rng.normal(0, 1, units.sum())

    def forward(self, inputs: Singles, lagging: bool = False) -> Singles:
        """With `lagging`, it has the weights of the last `catch_up`."""
        self._inputs = []
        for layer in self._layers:
            activated = np.empty((len(inputs), len(layer.table)), np.float32)
            _activate(inputs, 0.0 if self._inputs else -math.inf, activated)
            self._inputs.append(activated)
            inputs = activated @ (layer.lagging if lagging else layer.table)
        return inputs

    def catch_up(self) -> None:
        for layer in self._layers:
            layer.lagging[:] = layer.table

    def backward(self, at_outputs: Singles) -> list[Singles]:
        """After `forward`, each layer's gradient: a row for each input, and then one for the biases."""
        gradients = [self._inputs[-1].T @ at_outputs]
        for at in range(len(self._layers) - 1, 0, -1):
            at_outputs = at_outputs @ self._layers[at].table[:-1].T
            _keep_active(self._inputs[at], at_outputs)
            gradients.insert(0, self._inputs[at - 1].T @ at_outputs)
        return gradients

    def descend(self, at_outputs: Singles, learning_rate: float) -> None:
        """Take one step after `forward`, on the mean of its rows' gradients."""
        if not 0 < (squares := float(np.vdot(at_outputs, at_outputs))) < math.inf:
            return
        self._steps += 1
        rows = len(at_outputs)
        gradients = self.backward(at_outputs / max(rows, math.sqrt(squares * rows) / _LARGEST_GRADIENT))
        for layer, gradient, inputs in zip(self._layers, gradients, self._inputs, strict=True):
            layer.descend(gradient, inputs, learning_rate, int(self._steps[0]))

    def revive(self, inputs: Singles, rng: np.random.Generator) -> None:
        """Start afresh each hidden unit that none of these inputs excites. The outputs stay as they were."""
        self.forward(inputs)
        dead = [outputs[:, :-1].sum(0) == 0 for outputs in self._inputs[1:]]
        for at, units in enumerate(dead):
            self._draw(at, units, rng)
        for units, (onward, _) in zip(dead, self.layers[1:], strict=True):
            onward[:, units] = 0

    def state(self) -> Arrays:
        return ungrouped({f"layer{at}": vars(layer) for at, layer in enumerate(self._layers)}) | {
            "steps": self._steps
        }

    def restore(self, arrays: Arrays) -> None:
        for name, own in self.state().items():
            own[:] = arrays[name]


@compiled
def _adam(gradient: Singles, first: Singles, second: Singles, learning_rate: float, steps: int) -> None:
    """Update the moments, and replace `gradient` by the step."""
    tiny = np.float32(1e-30)  # Without it, unused moments decay into denormal numbers, which are slow.
    for at in range(len(gradient)):
        first[at] += np.float32(1 - _BETA_1) * (gradient[at] - first[at]) + tiny
        second[at] += np.float32(1 - _BETA_2) * (gradient[at] * gradient[at] - second[at]) + tiny
    total = np.float32(0)
    for moment in second:
        total += moment
    least = np.float32(_EPSILON * math.sqrt(total / len(second)) + 1e-12)
    size = np.float32(learning_rate * math.sqrt(1 - _BETA_2**steps) / (1 - _BETA_1**steps))
    for at in range(len(gradient)):
        gradient[at] = size * first[at] / (np.sqrt(second[at]) + least)


@compiled
def _activate(inputs: Singles, floor: float, out: Singles) -> None:
    """Raise the inputs to `floor`, and add a 1 for the biases."""
    least = np.float32(floor)
    for row in range(len(inputs)):
        given, own = inputs[row], out[row]
        for at in range(len(given)):
            own[unsigned(at)] = max(given[unsigned(at)], least)
        own[len(given)] = 1


@compiled
def _keep_active(inputs: Singles, gradients: Singles) -> None:
    for row in range(len(inputs)):
        given, own = inputs[row], gradients[row]
        for at in range(len(own)):
            own[unsigned(at)] *= np.float32(given[unsigned(at)] > 0)
