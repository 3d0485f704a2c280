"""One decision of McRaise: by one-ply search, by the value network, or by the action network."""

import math
from typing import TypeAlias

import numpy as np

from vr_agents.poker.networks import INPUTS, run_network
from vr_agents.poker.opponent_model import MODEL_SIZE, READING, pressure_on, read_betting
from vr_agents.poker.sampling import Samples, expected_share, sampling_seed
from vr_envs.core.chance import CHANCE, seed_chance, uniform
from vr_envs.core.frame import Floats, Record
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record
from vr_envs.omaha.betting import ACTIONS, CALL, FOLD, MOST_BETS, RAISE, RIVER, allows, bet_size, next_live
from vr_envs.omaha.strength import hand_strength

NO_NETWORK, VALUE_NETWORK, ACTION_NETWORK = range(3)

Player: TypeAlias = tuple[int, int, int, Floats]
"""The kind of network, the number of samples, the seed, and the parameters."""

# Its arrays are by action. `stakes` and `pots` are what they come to if everyone then checks or calls.
DECISION = np.dtype(
    [
        ("action", np.int64),
        ("share", np.float64),
        ("stakes", np.float64, len(ACTIONS)),
        ("pots", np.float64, len(ACTIONS)),
        ("values", np.float64, len(ACTIONS)),  # The net result expected, or a score. -inf if illegal.
        ("inputs", np.float64, (len(ACTIONS), INPUTS)),
    ]
)


@inlined
def _check_down(state: Record, decision: Record) -> None:
    """Equation 13."""
    abandoned = 0.0
    for player in range(state.players):
        abandoned += state.stakes[player] * state.folded[player]
    decision.stakes[FOLD], decision.pots[FOLD] = state.stakes[state.player], 0.0
    for action in (RAISE, CALL):
        decision.stakes[action] = state.level + (action == RAISE) * bet_size(state)
        decision.pots[action] = abandoned + state.live * decision.stakes[action]
    for action in (FOLD, RAISE, CALL):
        decision.values[action] = decision.share * decision.pots[action] - decision.stakes[action]


@inlined
def _write_inputs(state: Record, reading: Record, decision: Record) -> None:
    """The situation just after a raise and after a call, in numbers that are mostly within ±1."""
    player, rivals = state.player, state.live - 1
    strength = hand_strength(state.hands[player], state.boards[state.street], state.street)
    ahead, raises, recent_raises, seat = 0, 0, 0, next_live(state, state.button)
    for place in range(state.live):
        if seat == player:
            ahead = place
        else:
            recent_raises += state.raises[seat, state.street]
            for street in range(state.street + 1):
                raises += state.raises[seat, street]
        seat = next_live(state, seat)
    for action in (RAISE, CALL):
        pot, inputs = decision.pots[action], decision.inputs[action]
        inputs[0] = 4 * (decision.share - 1 / state.live)
        inputs[1] = 4 * (strength - 0.5)
        inputs[2] = 2 * ahead / rivals - 1
        inputs[3] = 2 * state.street / RIVER - 1
        inputs[4] = math.log2(pot / 8) / 2
        inputs[5] = 2 * (state.bets + (action == RAISE)) / MOST_BETS - 1
        inputs[6] = 4 * (decision.stakes[action] - state.stakes[player]) / pot
        inputs[7] = 1.0 if action == RAISE else (state.waiting - 1) / rivals
        inputs[8] = 2 * pressure_on(state, reading) - 1
        inputs[9] = 2 * reading.aggression[player] - 1
        inputs[10] = recent_raises / rivals
        inputs[11] = raises / (4 * rivals)


@inlined
def _sample_action(scores: Floats, best: int, seed: int, address: int) -> int:
    """Draw an action from the softmax of `scores`."""
    chance = scratch_record(CHANCE)
    seed_chance(chance, seed, False, False)
    total = 0.0
    for score in scores:
        total += math.exp(score - scores[best])
    left = total * uniform(chance, address, -2, 0)
    for action in (FOLD, RAISE):
        left -= math.exp(scores[action] - scores[best])
        if left < 0:
            return action
    return CALL


@compiled
def decide(state: Record, player: Player, samples: Samples, decision: Record) -> None:
    """Fill in `decision` for the mover."""
    network, count, own_seed, parameters = player
    reading, seed, values = scratch_record(READING), sampling_seed(state, own_seed), decision.values
    read_betting(state, parameters, reading)
    decision.share = expected_share(state, reading, seed, count, samples)
    _check_down(state, decision)
    _write_inputs(state, reading, decision)
    if network == ACTION_NETWORK:
        run_network(parameters[MODEL_SIZE:], decision.inputs[CALL], values)
    best = CALL
    for action in (CALL, RAISE, FOLD):
        if not allows(state, action):
            values[action] = -math.inf
        elif network == VALUE_NETWORK and action != FOLD:
            run_network(parameters[MODEL_SIZE:], decision.inputs[action], values[action : action + 1])
            values[action] = values[action] * decision.pots[action] - decision.stakes[action]
        best = action if values[action] > values[best] else best
    decision.action = _sample_action(values, best, seed, state.digest) if network == ACTION_NETWORK else best
