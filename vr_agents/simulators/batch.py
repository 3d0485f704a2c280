"""The loops over many copies behind `Simulator`. Each copy is loaded into slot 0, used, and saved again.

`states` is what a backend's `new_states` gave. `movers` has each copy's, or `GAME_OVER`. Every function
handles the rows from `first` up to `last`, so that its caller can hear Ctrl-C in between.
"""

from typing import Any

from vr_agents.simulators import rollouts
from vr_agents.simulators.chance import numbered_scenario
from vr_agents.simulators.protocol import Handle, as_action, env, portable
from vr_envs.core.frame import GAME_OVER, Floats, Frame, Mask, Records


@portable
def _save(simulator: Handle, states: Any, movers: Frame, row: int, limit: int) -> None:
    movers[row] = env.status(simulator, 0).mover if env.status(simulator, 0).steps < limit else GAME_OVER
    env.save(simulator, states, row)


@portable
def restart(
    simulator: Handle, states: Any, movers: Frame, first: int, last: int, seed: int, scenarios: Frame
) -> None:
    for row in range(first, last):
        env.restart(simulator, 0, numbered_scenario(seed, scenarios[row]))
        _save(simulator, states, movers, row, 1)


@portable
def look(simulator: Handle, states: Any, movers: Frame, first: int, last: int, masks: Mask) -> None:
    """Write the masks of copies that have taken a step. Until then, their mask is the root's."""
    for row in range(first, last):
        if movers[row] != GAME_OVER:
            env.load(simulator, states, row)
            env.look(simulator, 0)
            for action in range(masks.shape[1]):
                masks[row, action] = simulator.mask[action]


@portable
def ask_constraint(
    simulator: Handle, states: Any, movers: Frame, first: int, last: int, actions: Floats, legal: Mask
) -> None:
    for row in range(first, last):
        if movers[row] != GAME_OVER:
            env.load(simulator, states, row)
            as_action(simulator, actions[row])
            legal[row] = env.is_legal(simulator, 0)


@portable
def step(
    simulator: Handle,
    states: Any,
    movers: Frame,
    first: int,
    last: int,
    limit: int,
    actions: Floats,
    rewards: Floats,
) -> None:
    """`limit` is the steps that the env's time limit left at the root."""
    for row in range(first, last):
        if movers[row] != GAME_OVER:
            env.load(simulator, states, row)
            env.step(simulator, 0, as_action(simulator, actions[row]))
            for player in range(rewards.shape[1]):
                rewards[row, player] = env.outcome(simulator, 0).reward[player]
            _save(simulator, states, movers, row, limit)


@portable
def play_out(
    simulator: Handle,
    states: Any,
    movers: Frame,
    first: int,
    last: int,
    limit: int,
    horizon: int,
    gains: Records,
    returns: Floats,
) -> None:
    for row in range(first, last):
        if movers[row] != GAME_OVER:
            env.load(simulator, states, row)
            simulator.config[0].horizon = min(env.status(simulator, 0).steps + horizon, limit)
            rollouts.roll_out(simulator, 1, gains)
            for player in range(returns.shape[1]):
                returns[row, player] = gains[0].reward[player]
            _save(simulator, states, movers, row, limit)
