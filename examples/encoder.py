"""Kocsis and Szepesvári's 10-5-10 encoder: a network that must copy ten patterns, from noisy targets."""

import numpy as np
from scipy.special import expit

PATTERNS = np.eye(10)
WEIGHTS = 115


def first_weights(seed):
    return np.random.default_rng(seed).normal(0, 0.1, WEIGHTS)


def outputs(x):
    hidden = expit(x[:50].reshape(10, 5) + x[50:55])
    return expit(hidden @ x[55:105].reshape(5, 10) + x[105:])


def objective(x, rng):
    """Minus the summed squared error, with each target moved inwards by up to a half."""
    return -np.sum((outputs(x) - abs(PATTERNS - rng.uniform(0, 0.5, (10, 10)))) ** 2)


def excess_error(x):
    """The expected error above the floor of 100 / 48 that the noise sets."""
    return np.sum((outputs(x) - abs(PATTERNS - 0.25)) ** 2)


FLOOR = 100 / 48
