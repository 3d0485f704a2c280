"""How a `Model` acts by the value of each legal move's result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vr_agents.model.core import ModelCore
from vr_agents.simulators import guided
from vr_agents.simulators.backend import Config, Needs
from vr_agents.simulators.choosing import choose_backend
from vr_envs.core.frame import MAX_PLAYERS


def act(model: ModelCore, draw_seed: Callable[[], int], env: Any, observation: Any, info: Any) -> Any:
    """It gives None where this env cannot show the results that the model learned to value."""
    metadata, cache = model.metadata, model.cache.setdefault("simulators", {})
    key, make, where = choose_backend(
        Needs(encoder=model.encoder, most_listed=model.most_listed), env, observation, info
    )
    if (simulator := cache.pop(key, None)) is None:
        (simulator := make()).configure(Config(rolls_out=False))
    action, spec = None, simulator.spec
    if spec.has_afterstates or not metadata.afterstates:
        simulator.attach(*where)
        networks, q_estimates = model.own_networks(), np.zeros(spec.actions + MAX_PLAYERS, np.float32)
        ending = (simulator.steps_left == 1, metadata.timeless)
        simulator.run(guided.choose_by_value, networks, (draw_seed(), metadata.draws), ending, q_estimates)
        action = simulator.action_at(int(networks.numbers[0]))
    model.cache["simulators"] = {key: simulator}
    return action
