"""The mover's expected share of the pot, by weighted importance sampling of the cards it cannot see."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vr_agents.poker.opponent_model import grade_of
from vr_envs.core.chance import CHANCE, mix, seed_chance
from vr_envs.core.frame import MAX_PLAYERS, Floats, Record
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record
from vr_envs.omaha.betting import FLOP, PREFLOP, RIVER, STREET_COUNT, next_live
from vr_envs.omaha.cards import BOARD_CARDS, HOLE_CARDS, draw_cards
from vr_envs.omaha.ranking import pot_share
from vr_envs.omaha.strength import hand_strength

Samples: TypeAlias = tuple[NDArray[np.int64], Floats, NDArray[np.uint8]]
"""By slot: what was sampled for, each sample's share, and its rivals' grades on each street.

Samples do not depend on the betting, so one set serves a whole street, and the mirrored hand too.
"""

_SLOTS = 2 * STREET_COUNT
_RIVALS = np.dtype([("hands", np.int64, MAX_PLAYERS)])


def new_samples(count: int, players: int) -> Samples:
    grades = np.zeros((_SLOTS, count, players - 1, STREET_COUNT), np.uint8)
    return np.zeros(_SLOTS, np.int64), np.zeros((_SLOTS, count)), grades


@inlined
def sampling_seed(state: Record, seed: int) -> int:
    """The seed depends on the cards that the mover sees, and on no others."""
    seed = mix(mix(seed, state.live), state.hands[state.player])
    for street in range(FLOP, state.street + 1):
        seed = mix(seed, state.boards[street])
    return seed


@compiled
def _draw_samples(state: Record, seed: int, count: int, shares: Floats, grades: Any) -> None:
    chance, rivals = scratch_record(CHANCE), scratch_record(_RIVALS).hands[: state.live - 1]
    seed_chance(chance, seed, False, False)
    hand, shown = state.hands[state.player], state.boards[state.street]
    to_come = BOARD_CARDS if state.street == PREFLOP else RIVER - state.street
    for sample in range(count):
        board = shown | draw_cards(chance, to_come, hand | shown, sample, -1)
        gone = hand | board
        for rival in range(len(rivals)):
            rivals[rival] = draw_cards(chance, HOLE_CARDS, gone, sample, rival)
            gone |= rivals[rival]
            for street in range(state.street + 1):
                strength = hand_strength(rivals[rival], state.boards[street], street)
                grades[sample, rival, street] = grade_of(strength)
        shares[sample] = pot_share(hand, rivals, board)


@compiled
def expected_share(state: Record, reading: Record, seed: int, count: int, samples: Samples) -> float:
    """The mover's share of the pot if everyone checks to the showdown. `seed` is from `sampling_seed`."""
    tags, shares, grades = samples
    slot, tag = 2 * state.street + (state.player == state.button), mix(seed, count) | 1
    if tags[slot] != tag:
        _draw_samples(state, seed, count, shares[slot], grades[slot])
        tags[slot] = tag
    weighted = total = 0.0
    for sample in range(count):
        weight, player = 1.0, state.player
        for rival in range(state.live - 1):
            player = next_live(state, player)
            for street in range(state.street + 1):
                weight *= reading.likelihoods[player, street, grades[slot, sample, rival, street]]
        weighted += weight * shares[slot, sample]
        total += weight
    return weighted / total
