"""Episodes in which each state's actions were tried under the same chance, and the targets from them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.model.network import Perceptron, best_output, forward, value_to
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Floats, Mask, Observation, Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record

Singles = NDArray[np.float32]
Networks = tuple[Perceptron, Perceptron]
"""The advantages', and the values'."""

MOST_TRIED = 16

STATE = np.dtype(
    [
        *((name, np.int32) for name in ("mover", "taken", "last", "count", "draws")),
        ("tried", np.int32, MOST_TRIED),  # The first `count` are in use.
    ]
)

ORDERS = np.dtype(
    [
        ("seed", np.int64),  # Of the episodes.
        ("trial_seed", np.int64),  # Of the chance under which actions are tried.
        ("most_tried", np.int64),  # With 0, episodes are only played.
        ("most_steps", np.int64),  # Tried from one state, as draws times actions.
        ("nearest", np.int64),  # Whether the second of two actions tried is the runner-up, and not any.
        ("redeals", np.int64),
        ("longest", np.int64),  # An episode is cut here.
        ("timeless", np.int64),  # Whether a truncation is ignored, since observations do not show the time.
        ("gamma", np.float64),
        ("wildness", np.float64),  # The share of random moves in the wildest episodes. Half have none.
        ("temperature", np.float64),  # In units of reward.
    ]
)

_SEATS = np.dtype([("values", np.float64, MAX_PLAYERS)])
_AS_IF_RANDOM = 1000.0  # Times the temperature.
_MOST_DRAWS = 8  # More would mostly repeat outcomes, and new states teach more.


class Experience(NamedTuple):
    """A row for each decision of whole episodes. `returns` and `steps` have one for each episode."""

    features: Singles
    states: Records
    outcomes: Singles  # (rows, MOST_TRIED, seats): each tried action's mean reward plus the value after it
    returns: Floats
    steps: NDArray[np.int64]  # The env's, tried ones included.


class Successors(NamedTuple):
    """Where tried actions led, kept so that a Python env's costly steps can be valued again and again."""

    features: Singles
    rewards: Singles  # (successors, seats)
    places: NDArray[np.int32]  # (successors, 4): the row, the tried action's place, its draws, the next mover


Round = tuple[Experience, Successors | None]


@inlined
def _unit(seed: int, index: int) -> float:
    return ((mix(seed, index) & 0xFFFFFFFF) + 0.5) / 2.0**32


@inlined
def _episode_temperature(orders: Records, episode_seed: int) -> float:
    """Most episodes explore little, so that the states of good play are seen, and a few explore much."""
    share = _unit(episode_seed, -1)
    return orders[0].temperature * share * share


@compiled
def choose_actions(
    network: Perceptron,
    features: Observation,
    mask: Mask,
    orders: Records,
    episode_seed: int,
    step: int,
    repeats: int,
    states: Records,
) -> int:
    """Fill in `states[0]` with the actions to try, and return the one to take.

    `repeats` is how often the episode has been here before. A policy that goes in circles must explore.
    """
    state, order, seed = states[0], orders[0], mix(episode_seed, step)
    legal = 0
    for action in range(len(mask)):
        if mask[action]:
            legal, state.taken = legal + 1, action
    best = state.taken
    if legal > 1:
        forward(network, features)
        best = state.taken = best_output(network, mask)
        temperature, highest = _episode_temperature(orders, episode_seed), -math.inf
        wildness = order.wildness * max(2 * _unit(episode_seed, -2) - 1, 0)
        if order.wildness > 0 and _unit(seed, 2**40) < max(wildness, repeats / (repeats + 2)):
            temperature *= _AS_IF_RANDOM
        for action in range(len(mask) if temperature > 0 else 0):
            if mask[action]:
                score = network.work[0, action] - temperature * math.log(-math.log(_unit(seed, action)))
                if score > highest:
                    state.taken, highest = action, score
    state.last, state.count = False, min(legal, order.most_tried)
    state.draws = min(max(order.most_steps // max(state.count, 2), 1), _MOST_DRAWS)
    # The best, and an even sample of the rest.
    state.tried[0], placed, left = best, 1, legal - 1
    for action in range(len(mask)):
        if mask[action] and action != best:
            if order.nearest:
                if placed == 1 or network.work[0, action] > network.work[0, state.tried[1]]:
                    state.tried[1], placed = action, 2
            elif _unit(seed, -1 - action) * left < state.count - placed:
                state.tried[placed], placed = action, placed + 1
            left -= 1
    return state.taken


@compiled
def _value_successors(network: Perceptron, successors: Successors, gamma: float, outcomes: Singles) -> None:
    """Add to `outcomes`, which starts as zeros."""
    seats = outcomes.shape[2]
    for index in range(len(successors.places)):
        row, place = successors.places[index, 0], successors.places[index, 1]
        draws, mover = successors.places[index, 2], successors.places[index, 3]
        if mover != GAME_OVER:
            forward(network, successors.features[index])
        for seat in range(seats):
            later = 0.0 if mover == GAME_OVER else gamma * value_to(network, seat, mover, seats)
            outcomes[row, place, seat] += (successors.rewards[index, seat] + later) / draws


@compiled
def write_targets(
    networks: Networks,
    experience: Experience,
    gamma: float,
    decay: float,
    stale: bool,
    values: Singles,
    gains: Singles,
) -> None:
    """`gains` gets the mover's outcomes, and `values` a λ-return for each seat, the mover's first.

    A state is worth its best action's mean outcome, plus `decay` times the surprise at the next state if that
    action was taken. The mean over draws stands in for the real step, which cancels its luck. If `stale`, the
    best action is chosen again.
    """
    seats, surprise = values.shape[1], scratch_record(_SEATS).values
    for row in range(len(values) - 1, -1, -1):
        state, best = experience.states[row], 0
        if stale and state.count > 1:
            forward(networks[0], experience.features[row])
            for place in range(state.count):
                if networks[0].work[0, state.tried[place]] > networks[0].work[0, state.tried[best]]:
                    best = place
        for place in range(MOST_TRIED):
            gains[row, place] = experience.outcomes[row, place, state.mover] if place < state.count else 0
        carried = gamma * decay * (state.tried[best] == state.taken and not state.last)
        forward(networks[1], experience.features[row])
        for seat in range(seats):
            target = experience.outcomes[row, best, seat] + carried * surprise[seat]
            values[row, (seat - state.mover + seats) % seats] = target
            surprise[seat] = target - value_to(networks[1], seat, state.mover, seats)


def valued(networks: Networks, played: Round, gamma: float) -> Experience:
    """With the outcomes of `successors` by these networks. A compiled game's come valued."""
    experience, successors = played
    if successors is None:
        return experience
    outcomes = np.zeros((len(experience.states), MOST_TRIED, successors.rewards.shape[1]), np.float32)
    _value_successors(networks[1], successors, gamma, outcomes)
    return experience._replace(outcomes=outcomes)


def join(parts: list[Experience]) -> Experience:
    return parts[0] if len(parts) == 1 else Experience(*map(np.concatenate, zip(*parts, strict=True)))
