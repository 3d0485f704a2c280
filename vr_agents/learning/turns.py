"""Whose turn it is, as extra inputs in self-play.

Values are counted from the mover, but many boards show that only by a count of pieces, which gradient descent
is very slow to find. Least squares finds it at once. It is linear, so it folds into a model's first layer.
"""

import numpy as np

from vr_agents.learning.experience import Singles
from vr_agents.runs.tensors import Arrays

_MOST_NUMBERS, _MOST_ROWS = 1024, 20_000
_UNEXPLAINED = 0.05  # Of the variance. With more, the observation does not show the turn.
_SCALE = 8.0  # Beside the other inputs, so that it can switch units on and off.


class TurnInputs:
    """
    Attributes:
        weights: (numbers + 1, count), with the biases last. They are zero unless the turn shows.
    """

    def __init__(self, numbers: int, seats: int) -> None:
        self.count = (seats - 1) * (numbers <= _MOST_NUMBERS)
        self.weights = np.zeros((numbers + 1, self.count), np.float32)
        self._products = np.zeros((numbers + 1 + self.count,) * 2 if self.count else (0, 0))

    def take_in(self, features: Singles, movers: np.ndarray) -> None:
        if self.count and self._products[-1 - self.count, -1 - self.count] < _MOST_ROWS:
            turns = (movers[:, None] == np.arange(self.count)) - 1 / (self.count + 1)
            table = np.column_stack([features, np.ones(len(features)), turns])
            self._products += table.T @ table

    def update(self) -> None:
        if not self.count:
            return
        size, products = len(self.weights), self._products
        ridge = np.diag(1e-6 * products.diagonal()[:size] + 1e-9)
        weights = np.linalg.solve(products[:size, :size] + ridge, products[:size, size:])
        whole = products.diagonal()[size:]
        shows = whole - (weights * products[:size, size:]).sum(axis=0) < _UNEXPLAINED * whole
        self.weights[:] = _SCALE * weights * shows * (products[size - 1, size - 1] > 4 * size)

    def append_to(self, inputs: Singles, features: Singles) -> Singles:
        return np.hstack([inputs, features @ self.weights[:-1] + self.weights[-1]])

    def state(self) -> Arrays:
        return {"weights": self.weights, "products": self._products}

    def restore(self, arrays: Arrays) -> None:
        self.weights, self._products = arrays["weights"], arrays["products"]
