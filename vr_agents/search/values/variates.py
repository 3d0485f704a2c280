"""The control variate's coefficient for an action's first visits."""

import numpy as np

from vr_agents.search.tree import ROOT, Tree
from vr_agents.search.values.estimates import estimate
from vr_envs.core.frame import Record
from vr_envs.jit import compiled, inlined

# It is given; or fitted in each search; or a wrapped game's own, in the wrapper's units.
GIVEN, FITTED, RESCALED = range(3)
_FEWEST_SAMPLES_FOR_A_SLOPE = 6  # It leaves out each action's first. With fewer, a wild slope adds noise.

COEFFICIENT = np.dtype(
    [("source", np.int64), *((name, np.float64) for name in ("given", "value", "last_slope"))]
)


@inlined
def begin_decision(coefficient: Record, config: Record, forget: bool) -> None:
    coefficient.value = coefficient.given if coefficient.source == GIVEN else 0.0
    if forget:
        coefficient.last_slope = config.reward_products = config.raw_squares = 0.0


@compiled
def _refit(coefficient: Record, tree: Tree, finished: int, config: Record) -> None:
    squares, products, spare = 0.0, 0.0, finished
    for arm in range(tree.nodes[ROOT].edges):
        samples = tree.edges[arm].samples
        squares, products = squares + samples.luck_squares, products + samples.cross_products
        spare -= samples.count > 0
    fits = coefficient.source == FITTED and spare >= _FEWEST_SAMPLES_FOR_A_SLOPE and squares > 0
    if fits or (coefficient.source == RESCALED and config.raw_squares > 0):
        coefficient.last_slope = -products / squares if fits else coefficient.last_slope
        coefficient.value = (
            coefficient.last_slope
            if fits
            else coefficient.given * (config.reward_products / config.raw_squares)
        )
        for index in range(tree.size[0].edges):
            tree.edges[index].value = estimate(tree.edges[index].samples, coefficient.value)


@inlined
def calibrate(coefficient: Record, tree: Tree, finished: int, config: Record) -> float:
    """Fits it at powers of two, since that revalues the tree. Returns the best one known."""
    if coefficient.source != GIVEN and (coefficient.value == 0 or finished & (finished - 1) == 0):
        _refit(coefficient, tree, finished, config)
    return coefficient.value if coefficient.value != 0 else coefficient.last_slope
