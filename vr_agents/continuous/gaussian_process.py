"""Ordinary kriging with a Gaussian kernel (Liu et al., equations 1 and 2)."""

import math

import numpy as np

from vr_envs.core.frame import Floats

NUGGET = 1e-8
"""Added to the correlation matrix's diagonal, so that repeated points leave it invertible."""

_FIRST_THETAS = (0.3, 1.5, 8.0, 40.0, 200.0)
_THETA_RANGE = (0.01, 2000.0)


class GaussianProcess:
    """A process over points of about unit range, with correlation exp(-Σ θ (x - y)²).

    It keeps the inverse of the correlation matrix's Cholesky factor, so `add` costs a square, not a cube.
    """

    def __init__(self, points: Floats, values: Floats, theta: Floats) -> None:
        self.theta, self.points = theta, points
        # Standardised, so that values near 1e9 lose no digits.
        self._offset, self._scale = float(values.mean()), float(values.std()) or 1.0
        factor = np.linalg.cholesky(self._correlate(points) + NUGGET * np.eye(len(points)))
        self._inverse = np.linalg.inv(factor)
        self._ones = self._inverse.sum(axis=1)
        self._values = self._inverse @ ((values - self._offset) / self._scale)

    @classmethod
    def fit(cls, points: Floats, values: Floats) -> "GaussianProcess":
        """The likeliest common θ on a grid, then one pass that stretches each dimension alone."""
        dimensions = points.shape[1]
        best = max(
            (cls(points, values, np.full(dimensions, theta)) for theta in _FIRST_THETAS), key=cls.likelihood
        )
        for stretch in np.eye(dimensions) if dimensions < len(points) else ():
            trials = [
                cls(points, values, np.clip(best.theta * by**stretch, *_THETA_RANGE)) for by in (1 / 3, 3)
            ]
            best = max([best, *trials], key=cls.likelihood)
        return best

    def _correlate(self, others: Floats) -> Floats:
        gaps = others[:, None, :] - self.points
        return np.exp(-(gaps * gaps) @ self.theta)

    def _estimates(self) -> tuple[float, Floats, float]:
        """The process mean, the whitened residuals, and the process variance."""
        mean = self._ones @ self._values / (self._ones @ self._ones)
        residuals = self._values - mean * self._ones
        return mean, residuals, residuals @ residuals / len(residuals)

    def likelihood(self) -> float:
        """The logarithm, up to a constant, with the mean and variance at their best."""
        variance = max(self._estimates()[2], 1e-300)
        return float(np.log(np.diag(self._inverse)).sum()) - len(self.points) / 2 * math.log(variance)

    def add(self, point: Floats, value: float) -> None:
        row = self._inverse @ self._correlate(point[None])[0]
        pivot = math.sqrt(max(1 + NUGGET - row @ row, NUGGET))
        inverse = np.zeros((len(row) + 1, len(row) + 1))
        inverse[:-1, :-1], inverse[-1, :-1], inverse[-1, -1] = (
            self._inverse,
            -(row @ self._inverse) / pivot,
            1 / pivot,
        )
        self._ones = np.append(self._ones, (1 - row @ self._ones) / pivot)
        self._values = np.append(
            self._values, ((value - self._offset) / self._scale - row @ self._values) / pivot
        )
        self._inverse, self.points = inverse, np.vstack([self.points, point])

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation at each point."""
        mean, residuals, variance = self._estimates()
        rows = self._correlate(points) @ self._inverse.T
        unexplained = 1 - (rows * rows).sum(axis=1) + (1 - rows @ self._ones) ** 2 / (self._ones @ self._ones)
        deviations = self._scale * np.sqrt(variance * np.maximum(unexplained, 0))
        return self._offset + self._scale * (mean + rows @ residuals), deviations

    def expected_improvement(self, points: Floats, best: float) -> Floats:
        from scipy.special import ndtr  # Slow to import, and discrete planning does not need it.

        means, deviations = self.predict(points)
        deviations = np.maximum(deviations, 1e-12 * self._scale)
        z = np.clip((means - best) / deviations, -35, 1e12)
        return deviations * (z * ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi))
