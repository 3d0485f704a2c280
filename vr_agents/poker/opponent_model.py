"""What the betting so far says about each rival's cards: equation 14 of Kocsis and Szepesvári."""

import math

import numpy as np

from vr_envs.core.frame import MAX_PLAYERS, Floats, Record
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import local_copy, signed
from vr_envs.omaha.betting import CALL, FOLD, RAISE, STREET_COUNT, allows, bet, owed, post_blinds

_CALL_BIAS, _CALL_SLOPE, _RAISE_BIAS, _RAISE_SLOPE, _PRICE, _PRESSURE = range(6)
DEFAULT_MODEL = (2.0, 4.0, 1.5, 12.0, 2.0, 1.0)
MODEL_SIZE = len(DEFAULT_MODEL)

GRADES = 32
"""Hand strengths are rounded to this many, so that the model runs once a grade and not once a sample."""

_MEMORY = 0.5  # The weight that a raise frequency keeps after each action.
_LEAST_PROBABILITY = 1e-6  # No model may rule out every sample.

READING = np.dtype(
    [
        # Each is known up to a constant factor.
        ("likelihoods", np.float64, (MAX_PLAYERS, STREET_COUNT, GRADES)),
        ("acted", np.int64, (MAX_PLAYERS, STREET_COUNT)),
        ("aggression", np.float64, MAX_PLAYERS),  # Discounted raise frequencies.
        ("probabilities", np.float64, GRADES),
    ]
)


@inlined
def grade_of(strength: float) -> int:
    return min(int(strength * GRADES), GRADES - 1)


@inlined
def pressure_on(state: Record, reading: Record) -> float:
    """The aggression of the mover's most aggressive rival."""
    most = 0.0
    for rival in range(state.players):
        if rival != state.player and not state.folded[rival]:
            most = max(most, reading.aggression[rival])
    return most


@inlined
def _weigh_action(state: Record, action: int, model: Floats, reading: Record) -> None:
    """Add q(action | grade) / q(action) to the mover's likelihoods. q(action) is the mean over grades."""
    price, pressure = owed(state, state.player), pressure_on(state, reading)
    deterrent = model[_PRICE] * price / (state.pot + price)
    folding, total = 0.0 if allows(state, FOLD) else -math.inf, 0.0
    for grade in range(GRADES):
        edge = (grade + 0.5) / GRADES - 0.5
        calling = model[_CALL_BIAS] + model[_CALL_SLOPE] * edge - deterrent
        raising = model[_RAISE_BIAS] + model[_RAISE_SLOPE] * edge - deterrent - model[_PRESSURE] * pressure
        raising = raising if allows(state, RAISE) else -math.inf
        chosen, other = (calling, raising) if action == CALL else (raising, calling)
        probability = 1 / (1 + math.exp(other - chosen) + math.exp(folding - chosen))
        reading.probabilities[grade] = max(probability, _LEAST_PROBABILITY)
        total += reading.probabilities[grade]
    for grade in range(GRADES):
        reading.likelihoods[state.player, state.street, grade] += (
            reading.probabilities[grade] * GRADES / total
        )


@compiled
def read_betting(state: Record, model: Floats, reading: Record) -> None:
    """Replay the hand, and fill in `reading` for the mover's live rivals."""
    for player in range(state.players):
        reading.aggression[player] = 0.0
        for street in range(state.street + 1):
            reading.acted[player, street] = False
            for grade in range(GRADES):
                reading.likelihoods[player, street, grade] = 1.0
    past = local_copy(state)
    post_blinds(past)
    for move in range(state.moves):
        player, action = past.player, signed(state.history[move])
        if player != state.player and not state.folded[player]:
            if not reading.acted[player, past.street]:
                reading.acted[player, past.street] = True
                for grade in range(GRADES):
                    reading.likelihoods[player, past.street, grade] = 0.0
            _weigh_action(past, action, model, reading)
        reading.aggression[player] += (1 - _MEMORY) * ((action == RAISE) - reading.aggression[player])
        bet(past, action)
