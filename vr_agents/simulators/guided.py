"""Playing by a model's networks, on any backend."""

import math
from typing import Any

import numpy as np

from vr_agents.model.greedy import Networks, choose_freely, draw_action, draw_legal, make_legal
from vr_agents.model.network import forward, value_to
from vr_agents.simulators.chance import scenario
from vr_agents.simulators.protocol import AT_ROOT, NONE, Handle, as_action, env, portable, root_mover
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Floats, Mask, Observation
from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import bits_of, signed, unsigned


@portable
def is_legal(context: Any, numbers: Floats) -> bool:
    """`context` is the simulator and the slot."""
    as_action(context[0], numbers)
    return env.is_legal(context[0], context[1])


@inlined
def only_action(simulator: Handle, mask: Mask) -> int:
    """The one legal action among listed ones, or `NONE`."""
    count = only = 0
    for action in range(len(mask) if len(simulator.actions) == 0 else 0):
        count, only = count + (mask[action] != 0), action if mask[action] else only
    return only if count == 1 else NONE


@portable
def choose(simulator: Handle, slot: int, networks: Networks) -> None:
    """Write in `networks.numbers` the legal action with the highest advantage, for `networks.features`."""
    if slot != AT_ROOT:
        env.look(simulator, slot)
    mask = simulator.root_mask if slot == AT_ROOT else simulator.mask
    only = only_action(simulator, mask)
    if only != NONE:
        networks.numbers[0] = only
        return
    choose_freely(networks, mask)
    if simulator.config[0].constrained:
        make_legal(networks, mask, is_legal, (simulator, slot))


@portable
def choose_at_random(simulator: Handle, networks: Networks, seed: int) -> None:
    """Write a random legal action of the root in `networks.numbers`."""
    if simulator.config[0].constrained:
        draw_legal(networks, simulator.root_mask, seed, is_legal, (simulator, AT_ROOT))
    else:
        draw_action(networks, simulator.root_mask, seed, 1.0)


@portable
def next_mover(simulator: Handle, slot: int, ends: bool, timeless: bool, last_mover: int) -> int:
    """Whose value follows a step, or `GAME_OVER`. With `ends`, the step has met the time limit.

    Where observations do not show the time, its end says nothing of a state, which is valued as any other.
    """
    status = env.status(simulator, slot)
    if timeless:
        return last_mover if status.timed_out else status.mover
    return GAME_OVER if ends else status.mover


@portable
def look_one_step(
    simulator: Handle,
    networks: Networks,
    action: int,
    chance: tuple[int, int],
    ending: tuple[bool, bool],
    out: Observation,
) -> int:
    """Each seat's mean reward plus value after a root action. Returns the steps that it took.

    `chance` is a seed and a number of draws, and `ending` is for `next_mover`.
    """
    metadata, player, valued, draws = networks.metadata[0], root_mover(simulator), 0, 0
    for seat in range(metadata.seats):
        out[seat] = 0
    while draws < chance[1]:
        own = scenario(simulator.config[0], chance[0], 0, draws, 0)
        env.restart(simulator, 0, own)
        env.step(simulator, 0, action)
        mover, draws = next_mover(simulator, 0, ending[0], ending[1], player), draws + 1
        key = draws if env.CALLS_PYTHON else mix(env.key(simulator, 0), mover)
        if mover != GAME_OVER and key != valued:  # Many steps have no chance.
            env.show(simulator, 0, networks.features)
            forward(networks.values, networks.features)
            valued = key
        for seat in range(metadata.seats):
            later = 0.0 if mover == GAME_OVER else value_to(networks.values, seat, mover, metadata.seats)
            reward = env.outcome(simulator, 0).reward[seat if metadata.seats > 1 else player]
            out[seat] += (reward + metadata.gamma * later - out[seat]) / draws
        if draws == 1 < chance[1] and not env.drew(simulator, 0, own):
            break
    return draws


@portable
def choose_by_value(
    simulator: Handle,
    networks: Networks,
    chance: tuple[int, int],
    ending: tuple[bool, bool],
    q_estimates: Observation,
) -> int:
    """Write in `numbers` the root's listed action whose result is worth most. Returns the steps that it took.

    `q_estimates` gets each legal action's, and needs room for each seat after those.
    """
    metadata, mask, player = networks.metadata[0], simulator.root_mask, root_mover(simulator)
    steps, highest, seats = 0, -math.inf, q_estimates[len(mask) :]
    for action in range(len(mask)):
        if not mask[action]:
            continue
        if metadata.afterstates:
            goes_on = env.afterstate(simulator, action, networks.features)
            steps, q_estimates[action] = steps + 1, env.outcome(simulator, 0).reward[player]
            if goes_on:
                forward(networks.values, networks.features)
                q_estimates[action] += networks.values.work[0, metadata.seats]
        else:
            steps += look_one_step(simulator, networks, action, chance, ending, seats)
            q_estimates[action] = seats[player % metadata.seats]
        if not q_estimates[action] <= highest:
            networks.numbers[0], highest = action, q_estimates[action]
    return steps


@portable
def greedy_at_root(simulator: Handle, networks: Networks) -> None:
    env.show(simulator, AT_ROOT, networks.features)
    choose(simulator, AT_ROOT, networks)


@inlined
def _key_of(networks: Networks, mask: Mask, actions: int, salt: int) -> int:
    """A multilinear hash of the features, and of so many of the mask's entries."""
    total, words, factors = np.uint64(0), bits_of(networks.features), networks.factors
    for at in range(len(words)):
        word = unsigned(words[unsigned(at)])
        total += (word ^ word >> unsigned(16)) * factors[unsigned(at)]  # Most floats end in zeros.
    for at in range(actions):
        total += unsigned(mask[unsigned(at)]) * factors[unsigned(len(words) + at)]
    return mix(signed(total), salt) | 1


@inlined
def _value_to(networks: Networks, player: int, mover: int) -> float:
    """For `networks.features`."""
    seats = networks.metadata[0].seats
    if len(networks.memo) == 0:
        forward(networks.values, networks.features)
        return value_to(networks.values, player, mover, seats)
    key = _key_of(networks, networks.refusals, 0, (player - mover + seats) % seats)
    entry = networks.memo[key >> 1 & len(networks.memo) - 1]
    if entry.key != key:
        forward(networks.values, networks.features)
        entry.key, entry.number = key, value_to(networks.values, player, mover, seats)
    return entry.number


@portable
def _choose_again(simulator: Handle, networks: Networks) -> None:
    """`choose` in slot 0. The memo serves where actions are listed, and the mask alone forbids any."""
    if len(networks.memo) == 0 or len(simulator.actions) or simulator.config[0].constrained:
        choose(simulator, 0, networks)
        return
    env.look(simulator, 0)
    only = only_action(simulator, simulator.mask)
    if only != NONE:
        networks.numbers[0] = only
        return
    key = _key_of(networks, simulator.mask, min(len(simulator.mask), len(networks.refusals)), -1)
    entry = networks.memo[key >> 1 & len(networks.memo) - 1]
    if entry.key != key:
        choose_freely(networks, simulator.mask)
        entry.key, entry.number = key, networks.numbers[0]
    networks.numbers[0] = entry.number


@portable
def unroll(
    simulator: Handle,
    networks: Networks,
    player: int,
    depth: int,
    gamma: float,
    so_far: tuple[float, float, int],
) -> tuple[tuple[float, float, int], float, bool]:
    """Play slot 0 by the model until it has taken `depth` steps in all, and then read the model's value.

    `so_far` is `player`'s discounted rewards, the next reward's weight, and the steps taken. It returns those
    three again, then the rewards with the value added, and whether the episode or the horizon has ended.
    """
    (total, weight, steps), seats = so_far, networks.metadata[0].seats
    while env.status(simulator, 0).mover != GAME_OVER and steps < simulator.config[0].horizon:
        mover = env.status(simulator, 0).mover
        env.show(simulator, 0, networks.features)
        # A model with one value knows it only on its own turn.
        if steps >= depth and (seats > 1 or mover == player):
            return (total, weight, steps), total + weight * _value_to(networks, player, mover), False
        _choose_again(simulator, networks)
        env.step(simulator, 0, as_action(simulator, networks.numbers))
        total = total + weight * env.outcome(simulator, 0).reward[player]
        weight = weight * gamma
        steps = steps + 1
    return (total, weight, steps), total, True


@portable
def sample(simulator: Handle, networks: Networks, actions: Floats, depth: int, seed: int, out: Floats) -> int:
    """The root mover's returns: `actions`, then `depth` of the model's own moves, and then its value.

    Returns the steps that it took.
    """
    config, player, spent = simulator.config[0], root_mover(simulator), 0
    gamma = min(networks.metadata[0].gamma, config.gamma)
    for visit in range(len(out)):
        env.restart(simulator, 0, scenario(config, seed, 0, visit, 0))
        total, weight, steps = 0.0, 1.0, 0
        while steps < min(len(actions), config.horizon) and env.status(simulator, 0).mover != GAME_OVER:
            env.step(simulator, 0, as_action(simulator, actions[steps]))
            total = total + weight * env.outcome(simulator, 0).reward[player]
            weight = weight * gamma
            steps = steps + 1
        so_far, out[visit], _ = unroll(
            simulator, networks, player, len(actions) + depth, gamma, (total, weight, steps)
        )
        spent += so_far[2]
    return spent
