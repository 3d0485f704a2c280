"""How a `Model` acts by the value of each legal move's result."""

from typing import Any

import numpy as np

from vr_agents.model.learned import Model
from vr_agents.simulators import guided
from vr_agents.simulators.backend import Config, Needs
from vr_agents.simulators.choosing import choose_backend
from vr_envs.core.frame import MAX_PLAYERS


def act(model: Model, env: Any, observation: Any, info: Any) -> Any:
    """None where this env cannot show the results that the model learned to value."""
    about, cache = model._about, model._cache.setdefault("simulators", {})
    needs = Needs(model=model, encoder=model._encoder, most_listed=model._most_listed)
    key, make, where = choose_backend(needs, env, observation, info)
    if (simulator := cache.pop(key, None)) is None:
        (simulator := make()).configure(Config(rolls_out=False))
    action, traits = None, simulator.traits
    if traits.has_afterstates or not about.afterstates:
        simulator.attach(*where)
        networks, q_estimates = model._own_networks(), np.zeros(traits.actions + MAX_PLAYERS, np.float32)
        ending = (simulator.steps_left == 1, about.timeless)
        simulator.run(
            guided.choose_by_value, networks, (model._next_seed(), about.draws), ending, q_estimates
        )
        action = simulator.action_at(int(networks.numbers[0]))
    model._cache["simulators"] = {key: simulator}
    return action
