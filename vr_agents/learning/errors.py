"""Measures how far a search may trust a model. `About` defines the three figures."""

import math
from collections.abc import Sequence

import numpy as np

from vr_agents.learning.experience import Experience, Networks
from vr_agents.model.network import Perceptron, as_gap, forward
from vr_envs.core.compiling import compiled
from vr_envs.core.frame import Floats


@compiled
def _write_misses(network: Perceptron, experience: Experience, bend: float, out: Floats) -> None:
    """How far the nearest rival's outcome, less the best action's, was from what the model expects."""
    for row in range(len(out)):
        state, scores, rival = experience.states[row], network.work[0], 1
        if state.count > 1:
            forward(network, experience.features[row])
            for place in range(2, state.count):
                rival = place if scores[state.tried[place]] > scores[state.tried[rival]] else rival
            found = experience.outcomes[row, rival, state.mover] - experience.outcomes[row, 0, state.mover]
            out[row] = found - as_gap(scores[state.tried[rival]] - scores[state.tried[0]], bend)


def misses_in(networks: Networks, experience: Experience, bend: float) -> Floats:
    _write_misses(networks[0], experience, bend, misses := np.empty(len(experience.states)))
    return misses[experience.states["count"] > 1]


def measure(networks: Networks, tries: Sequence[Experience], bend: float) -> dict[str, float]:
    """From the same episodes, tried under separate chance. What two tries agree on, the model missed.

    Those two are as a search would simulate. A third, if that may be biased, keeps the real hidden state.
    """
    first, second, *real = misses = [misses_in(networks, one, bend) for one in tries]
    if not len(first) or any(len(one) != len(first) for one in misses):  # Or its episodes do not repeat.
        return {}
    products, draws = first * second, tries[0].states["draws"][tries[0].states["count"] > 1]
    # Where noise hides the error, it is taken to be as large as could be hidden.
    agreed = float(max(products.mean(), products.std() / math.sqrt(len(products))))
    trust = np.clip(np.mean((first + second) / 2 * real[0]) / agreed, 0, 1) if real and agreed else 1.0
    noise = math.sqrt(np.mean(draws * (first - second) ** 2) / 2)
    return {"error": math.sqrt(agreed), "noise": noise, "trust": float(trust)}
