"""Each action's advantage as a linear function of the observation, fitted to paired differences.

A sample is one state, two actions, and the difference between their returns under the same chance. The
first action's weights are fixed at zero, since only differences matter.
"""

import math
from typing import NamedTuple

import numpy as np

from vr_envs.core.frame import Floats, Mask, Observation, Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import squared

FIT = np.dtype([("samples", np.float64), ("squares", np.float64), ("significant", np.int64)])

_SUMS, _SQUARES, _PRODUCTS, _WEIGHTS, _ROW = range(5)

_LEAST_RIDGE, _LEAST_RELATIVE_RIDGE = 1e-30, 1e-6  # These serve a feature that is zero, or constant.
# A fit must beat noise by so many standard deviations. It is tested often, so to start takes more.
_SIGMAS_TO_START, _SIGMAS_TO_STAY = 4, 2


class Regression(NamedTuple):
    fit: Records  # (1,)
    matrices: Floats  # (2, weights, weights): the normal equations, and their Cholesky factor
    vectors: Floats  # (5, weights): the features' sums and squares, products with targets, weights, scratch


def weight_count(actions: int, features: int) -> int:
    return max(actions - 1, 0) * (features + 1)


def allocate_regression(weights: int) -> Regression:
    return Regression(np.zeros(1, FIT), np.zeros((2, weights, weights)), np.zeros((5, weights)))


@inlined
def fade(model: Regression, share: float) -> None:
    """Keep `share` of the evidence. Older samples measured a worse policy."""
    fit, size = model.fit[0], model.vectors.shape[1]
    fit.samples = fit.samples * share
    fit.squares = fit.squares * share
    fit.significant = fit.significant * (share > 0)
    for row in range(size):
        for column in range(size):
            model.matrices[0, row, column] *= share
        for vector in range(_WEIGHTS):
            model.vectors[vector, row] *= share


@compiled
def add_difference(model: Regression, features: Observation, first: int, second: int, lead: float) -> None:
    """Action `first` returned `lead` more than action `second`."""
    vectors, width = model.vectors, len(features) + 1
    for feature in features:
        if not math.isfinite(feature):
            return
    vectors[_ROW, :] = 0.0
    for place in range(width):
        feature = float(features[place - 1]) if place else 1.0
        vectors[_SUMS, place] += feature
        vectors[_SQUARES, place] += feature * feature
        if first > 0:
            vectors[_ROW, (first - 1) * width + place] = feature
        if second > 0:
            vectors[_ROW, (second - 1) * width + place] = -feature
    for row in range(vectors.shape[1]):
        vectors[_PRODUCTS, row] += vectors[_ROW, row] * lead
        for column in range(row + 1):
            model.matrices[0, row, column] += vectors[_ROW, row] * vectors[_ROW, column]
    model.fit[0].samples += 1
    model.fit[0].squares += lead * lead


@compiled
def refit(model: Regression, features: int) -> None:
    """Ridge regression, in each feature's own units. It is significant if it explains more than noise."""
    fit, vectors, factor, size = model.fit[0], model.vectors, model.matrices[1], model.vectors.shape[1]
    if fit.samples < size + 2:
        fit.significant = 0
        return
    explained = 0.0
    for row in range(size):
        place = row % (features + 1)
        square = vectors[_SQUARES, place] / fit.samples
        ridge = max(
            square - squared(vectors[_SUMS, place] / fit.samples),
            _LEAST_RELATIVE_RIDGE * square,
            _LEAST_RIDGE,
        )
        for column in range(row + 1):
            rest = model.matrices[0, row, column]
            for earlier in range(column):
                rest -= factor[row, earlier] * factor[column, earlier]
            factor[row, column] = (
                math.sqrt(max(rest, 0.0) + ridge) if column == row else rest / factor[column, column]
            )
        rest = vectors[_PRODUCTS, row]
        for earlier in range(row):
            rest -= factor[row, earlier] * vectors[_WEIGHTS, earlier]
        vectors[_WEIGHTS, row] = rest / factor[row, row]
        explained += squared(vectors[_WEIGHTS, row])
    for row in range(size - 1, -1, -1):
        for later in range(row + 1, size):
            vectors[_WEIGHTS, row] -= factor[later, row] * vectors[_WEIGHTS, later]
        vectors[_WEIGHTS, row] /= factor[row, row]
    # Noise explains `size` times its variance, give or take the root of twice that.
    noise = max(fit.squares - explained, 0.0) / (fit.samples - size)
    sigmas = _SIGMAS_TO_STAY if fit.significant else _SIGMAS_TO_START
    fit.significant = explained > noise * (size + sigmas * math.sqrt(2 * size))


@inlined
def best_fitted_action(model: Regression, features: Observation, mask: Mask) -> int:
    """The legal action with the highest fitted advantage; -1 if the features are not numbers."""
    best, highest, width = (0, 0.0, len(features) + 1) if mask[0] else (-1, -math.inf, len(features) + 1)
    for action in range(1, len(mask)):
        if mask[action]:
            first = (action - 1) * width
            advantage = model.vectors[_WEIGHTS, first]
            for place in range(len(features)):
                advantage += model.vectors[_WEIGHTS, first + 1 + place] * features[place]
            best = action if advantage > highest else best
            highest = max(advantage, highest)
    return best
