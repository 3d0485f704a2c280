"""Which parts of an action lie on a scale, so that near values can share what is learned of them."""

import warnings
from typing import Any

import numpy as np

from vr_agents.model.contents import MOST_OUTPUTS
from vr_agents.model.encoding import Encoder
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.steppers import Stepper, stepper_for
from vr_envs.core.frame import GAME_OVER
from vr_envs.spaces.actions import ActionParts

KNOTS = 14
_FEWEST_LEVELS = 24  # With fewer, an output for each level learns as quickly.
_TRIALS, _MOST_TRIED_PARTS = 24, 8
_NEARER = 0.25  # On a scale, neighbours' results are at most so far apart, beside those of any two values.


def choose_knots(env: Any, conventions: Conventions, encoder: Encoder, started: tuple[Any, Any]) -> list[int]:
    """Choose the knots that `lay_out` takes.

    A `Box` says that it is a scale. Of other parts, one step from the start shows it.
    """
    actions = conventions.indexes[0]
    if isinstance(actions, ActionParts):
        levels, quantities, separable = actions.levels, actions.quantities, True
    else:
        levels, quantities, separable = np.array([actions.count]), np.zeros(1, bool), len(actions.sizes) == 1
    smooth = (levels == 0) | ((levels >= _FEWEST_LEVELS) & quantities)
    doubtful = np.flatnonzero(~smooth & (levels >= _FEWEST_LEVELS) & separable)
    for place, part in enumerate(doubtful.tolist()):
        if place >= _MOST_TRIED_PARTS:
            smooth[part] = smooth[doubtful[:_MOST_TRIED_PARTS]].all()
        else:
            smooth[part] = _is_a_scale(
                Cloner(env), stepper_for(env, conventions, *started), encoder, part, int(levels[part])
            )
    if np.any(~smooth & (levels > MOST_OUTPUTS)):
        warnings.warn(
            f"with more than {MOST_OUTPUTS:,} values, an action is learned as if near numbers did much "
            "the same, which they do not seem to here. If it encodes several choices, "
            "make it a MultiDiscrete.",
            stacklevel=4,
        )
    smooth |= levels > MOST_OUTPUTS
    return (smooth * KNOTS).tolist() if smooth.any() else []


def _is_a_scale(cloner: Cloner, root: Stepper, encoder: Encoder, part: int, levels: int) -> bool:
    conventions, rng, results = root.conventions, np.random.default_rng(part), []
    for trial in range(_TRIALS):
        first, far = rng.integers(levels - 1, size=2).tolist()
        tried: list[Any] = [first, first + 1, far]
        if isinstance(actions := conventions.indexes[0], ActionParts):
            tried = list(np.tile(root.draw(rng), (3, 1)))
            for numbers, level in zip(tried, (first, first + 1, far), strict=True):
                numbers[part] = actions.lows[part] + level
        if all(map(root.allows, tried)):
            for action in tried:
                stepper = stepper_for(cloner.fork(np.random.default_rng(trial)).env, conventions)
                stepper.step(action)
                seen = (
                    np.zeros(encoder.numbers)
                    if stepper.mover == GAME_OVER
                    else encoder.read(stepper.observation)
                )
                results.append(np.append(seen, stepper.rewards))
    if len(results) < _TRIALS:
        return False
    table = np.reshape(results, (-1, 3, len(results[0])))
    table /= np.maximum(table.std(axis=(0, 1)), 1e-300)
    near, far = (np.abs(table[:, other] - table[:, 0]).sum(axis=1) for other in (1, 2))
    return bool(np.quantile(near, 0.9) <= _NEARER * far.mean() > 0)
