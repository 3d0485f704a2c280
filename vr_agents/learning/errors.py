"""Measures how far a search may trust a model. `About` defines the three figures."""

import math
from collections.abc import Sequence

import numpy as np

from vr_agents.learning.experience import Experience, Networks
from vr_agents.model.network import Perceptron, as_gap, forward
from vr_envs.core.frame import Floats
from vr_envs.jit import compiled

DRAWS = 8  # Of each action. For equal steps, many draws in few states tell error from noise best.


@compiled
def _write_gaps(network: Perceptron, experience: Experience, bend: float, out: Floats) -> None:
    for row in range(len(experience.states)):
        state, scores, outcomes = experience.states[row], network.work[0], experience.outcomes[row]
        if state.count > 1:
            forward(network, experience.features[row])
            out[0, row] = as_gap(scores[state.tried[1]] - scores[state.tried[0]], bend)
            out[1, row] = outcomes[1, state.mover] - outcomes[0, state.mover]


def gaps_in(networks: Networks, experience: Experience, bend: float) -> Floats:
    """(2, choices): the runner-up's lead over the best action, as expected and as found."""
    _write_gaps(networks[0], experience, bend, gaps := np.empty((2, len(experience.states))))
    return gaps[:, experience.states["count"] > 1]


def measure(tries: Sequence[Floats]) -> dict[str, float]:
    """From `gaps_in` the same episodes, under separate chance. What two tries agree on, the model missed.

    Those two are as a search would simulate. A third, if that may be biased, keeps the real hidden state.
    """
    expected = tries[0][0]
    if not len(expected) or any(one.shape != tries[0].shape for one in tries):  # Or episodes do not repeat.
        return {}
    close = expected >= np.median(expected)  # Elsewhere even a large error changes no choice.
    first, second, *real = ((found - expected)[close] for _, found in tries)
    agreed = max(float(np.mean(first * second)), 0.0)
    trust = np.clip(np.mean((first + second) / 2 * real[0]) / agreed, 0, 1) if real and agreed else 1.0
    noise = math.sqrt(DRAWS * np.mean((first - second) ** 2) / 2)
    return {"error": math.sqrt(agreed), "noise": noise, "trust": float(trust)}
