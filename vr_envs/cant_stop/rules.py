"""The rules of Can't Stop. Columns 2 to 12 are indexed 0 to 10."""

import itertools

import numpy as np

from vr_envs.cant_stop.dice import (
    ALL_COLUMNS,
    BUSTS,
    COLUMNS,
    DISTINCT_PAIRINGS,
    HEIGHTS,
    MEAN_WORTH,
    ORDERED_ROLLS,
    PACKED_ENDS,
    RANKED_ROLLS,
    RANKS_A_WORD,
    STEP_WORTH,
)
from vr_envs.core.chance import Chance, below, fold, mix
from vr_envs.core.frame import (
    EVENT,
    GAME_OVER,
    STAKE,
    Floats,
    Mask,
    Observation,
    Record,
    add_luck,
    pay,
    pay_winners,
)
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import count_ones, ones_if, signed, unsigned

MOST_PLAYERS = 4
MARKERS = 3
COLUMNS_TO_WIN = 3
POINTS_PER_COLUMN = 1000.0
POINTS, TURNS, RACE = range(3)

# After roll and stop, action s advances column s alone, and the rest advance a pair.
ROLL, STOP = 0, 1
NO_COLUMN = -1
_PAIRS = list(itertools.combinations_with_replacement(range(COLUMNS), 2))
MOVES = np.array([(NO_COLUMN, NO_COLUMN)] * 2 + [(column, NO_COLUMN) for column in range(COLUMNS)] + _PAIRS)
# A pairing's action and worth, by its columns and by which are played: neither, the low, the high or both.
_OFFERS, (_ACTION, _WORTH) = np.zeros((COLUMNS + 1, COLUMNS + 1, 4, 2), np.uint8), range(2)
for _action, (_low, _high) in enumerate(_PAIRS, 2 + COLUMNS):
    _OFFERS[_low, _high, :, _ACTION] = 0, 2 + _low, 2 + _high, _action
    _OFFERS[_low, _high, 1:, _WORTH] = *STEP_WORTH[[_low, _high]], STEP_WORTH[[_low, _high]].sum()
_CLIMBS = np.array([(first, max(first, second), second != NO_COLUMN) for first, second in MOVES], np.int8)
_SHARES = np.arange(16) / HEIGHTS[:, None]  # Each height is this share of its column.
_AT_TOP, _SHARES_BELOW_TOP = (_SHARES == 1).astype(float), _SHARES * (_SHARES < 1)
_IN_USE, _AS_FLOAT = np.tri(MARKERS + 1, MARKERS, -1), np.arange(2.0)
_BUST_CHANCES = BUSTS / ORDERED_ROLLS

STATE = np.dtype(
    [
        ("players", np.int64),
        ("objective", np.int64),
        ("turns", np.int64),  # It counts all players' together.
        ("turn", np.int64),
        ("rolls", np.int64),  # It counts within this turn, and with `turn` addresses the next roll.
        ("player", np.int64),
        ("over", np.int64),
        ("closed", np.int64),  # It is the set of columns that anyone has won.
        ("marked", np.int64),  # It is the set of columns that hold a marker.
        ("topped", np.int64),  # It is the set of columns whose marker is at the top.
        ("markers", np.int64),
        ("roll", np.int64),
        ("move_count", np.int64),  # Zero when the choice is to roll or stop.
        ("moves", np.uint8, 8),
        ("marker_columns", np.uint8, MARKERS),
        ("marker_heights", np.uint8, COLUMNS),
        ("won", np.uint8, MOST_PLAYERS),
        ("progress", np.uint8, (MOST_PLAYERS, COLUMNS)),
    ],
    align=True,
)

# What `table` holds: the weights of the stake variate's cheap value.
_TOPPED, _UNFINISHED, _TURN, _ROLL = range(4)


@inlined
def mover(state: Record) -> int:
    return GAME_OVER if state.over else state.player


@inlined
def usable_columns(state: Record) -> int:
    reachable = ALL_COLUMNS if state.markers < MARKERS else state.marked
    return reachable & ~(state.closed | state.topped)


@inlined
def _usable_of(usable: int, low: int, high: int) -> int:
    return (usable >> low) & 1 | ((usable >> high) & 1) << 1


@inlined
def list_moves(state: Record) -> None:
    """Both sums of a pairing must be played if they can be. With one marker left for two, either one."""
    usable, count = usable_columns(state), unsigned(0)
    unmarked = ~state.marked & ones_if(state.markers == MARKERS - 1)
    for pairing in range(3):
        low = DISTINCT_PAIRINGS[unsigned(state.roll), pairing, 0]
        high = DISTINCT_PAIRINGS[unsigned(state.roll), pairing, 1]
        low_ok, high_ok = (usable >> low) & 1, (usable >> high) & 1
        split = (low != high) & (unmarked >> low) & (unmarked >> high) & low_ok & high_ok
        state.moves[count] = _OFFERS[low, high, unsigned(_usable_of(usable, low, high) ^ split << 1), _ACTION]
        count += unsigned(low_ok | high_ok)
        state.moves[count] = 2 + high
        count += unsigned(split)
    state.move_count = count


@inlined
def legal(state: Record, mask: Mask) -> None:
    mask[ROLL] = mask[STOP] = state.move_count == 0
    for index in range(state.move_count):
        mask[state.moves[index]] = 1


@inlined
def advance(state: Record, index: int, steps: int) -> None:
    """It has no branch. `steps` may be 0 if the column has a marker."""
    column, slot = unsigned(index), unsigned(min(state.markers, MARKERS - 1))
    new = ones_if((state.marked >> index) & 1 == 0)
    state.marker_columns[slot] = (index & new) | (state.marker_columns[slot] & ~new)
    start = (state.progress[unsigned(state.player), column] & new) | (state.marker_heights[column] & ~new)
    height = state.marker_heights[column] = min(start + steps, HEIGHTS[column])
    state.marked, state.markers = state.marked | 1 << index, state.markers - new
    state.topped |= (height == HEIGHTS[column]) << index


@inlined
def _bank(state: Record, outcome: Record) -> None:
    player = unsigned(state.player)
    won_before = signed(state.won[player])
    for marker in range(state.markers):
        column = state.marker_columns[marker]
        if (state.topped >> column) & 1:
            state.won[player] += 1
            for other in range(MOST_PLAYERS):
                state.progress[other, column] = 0
        state.progress[player, column] = state.marker_heights[column]
    state.closed |= state.topped
    state.over = state.won[player] >= COLUMNS_TO_WIN
    if state.objective == POINTS:
        pay(outcome, player, POINTS_PER_COLUMN * (min(state.won[player], COLUMNS_TO_WIN) - won_before))
    elif state.objective == RACE and state.over:
        pay_winners(outcome, state.players, 1 << state.player)


@inlined
def _end_turn(state: Record, outcome: Record) -> None:
    if state.objective == TURNS:
        pay(outcome, 0, -1.0)
    state.marked = state.topped = state.markers = state.rolls = 0
    state.turn += 1
    state.over |= state.turn == state.turns
    state.player = state.player + 1 if state.player + 1 < state.players else 0


@inlined
def _throw(state: Record, usable: int, chance: Chance) -> bool:
    """Roll the dice by their rank for these columns. Returns whether it is a bust."""
    rank = below(chance, ORDERED_ROLLS, state.turn, state.rolls, 0)
    state.rolls += 1
    row = unsigned(usable)
    if rank < BUSTS[row]:
        return True
    word = unsigned(rank) // unsigned(RANKS_A_WORD)
    ends, within = PACKED_ENDS[row, word], rank - signed(word) * RANKS_A_WORD
    place = (ends >> RANKS_A_WORD) + count_ones(ends << 63 - within)
    state.roll = RANKED_ROLLS[row, unsigned(place)]
    return False


@inlined
def _stake_luck(state: Record, usable: int, bust: bool, table: Floats) -> float:
    turns_left = state.turns - state.turn - 1
    # Progress short of the top is worth something only while there are turns to finish it in.
    patience = turns_left / (turns_left + 2.0) if state.objective == POINTS else 1.0
    at_stake, worth = table[_TURN], table[_UNFINISHED] * patience
    for marker in range(MARKERS):  # Tables stand for conditions, which the compiler would make branches.
        column = state.marker_columns[marker]
        height, banked = state.marker_heights[column], state.progress[unsigned(state.player), column]
        share, before = _SHARES_BELOW_TOP[column, height], _SHARES[column, banked]
        now = table[_TOPPED] * _AT_TOP[column, height] + worth * share * share
        at_stake += (now - worth * before * before) * _IN_USE[unsigned(state.markers), marker]
    best, roll = 0, unsigned(state.roll)
    for pairing in range(3):
        low, high = DISTINCT_PAIRINGS[roll, pairing, 0], DISTINCT_PAIRINGS[roll, pairing, 1]
        best = max(best, signed(_OFFERS[low, high, unsigned(_usable_of(usable, low, high)), _WORTH]))
    gain = table[_ROLL] * ((best & ones_if(not bust)) - MEAN_WORTH[unsigned(usable)])
    return gain - at_stake * (_AS_FLOAT[np.uint8(bust)] - _BUST_CHANCES[unsigned(usable)])


@compiled
def start(state: Record, table: Floats, chance: Chance) -> None:
    _throw(state, ALL_COLUMNS, chance)
    list_moves(state)


@inlined
def step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    if action > STOP:
        advance(state, signed(_CLIMBS[action, 0]), 1)
        advance(state, signed(_CLIMBS[action, 1]), signed(_CLIMBS[action, 2]))
        state.move_count = 0
        return
    if action == STOP:
        _bank(state, outcome)
        _end_turn(state, outcome)
    while not state.over:  # A turn opens with a roll, and even that can bust on closed columns.
        usable = usable_columns(state)
        bust = _throw(state, usable, chance)
        if outcome.variate == EVENT:
            add_luck(outcome, state.player, bust - _BUST_CHANCES[usable])
        elif outcome.variate == STAKE:
            add_luck(outcome, unsigned(state.player), _stake_luck(state, usable, bust, table))
        if not bust:
            list_moves(state)
            return
        _end_turn(state, outcome)


@compiled
def key(state: Record) -> int:
    digest = fold(state.turn, state.marked)
    for index in range(state.move_count):  # Rolls that offer the same moves are the same.
        digest ^= mix(0, state.moves[index])
    for column in range(COLUMNS):
        heights = np.int64(state.marker_heights[column]) * ((state.marked >> column) & 1)
        for player in range(MOST_PLAYERS):  # A constant count unrolls.
            heights = heights * 16 + state.progress[player, column]
        digest = fold(digest, heights >> 4 * (MOST_PLAYERS - state.players))
    return digest


@compiled
def observe(state: Record, player: int, out: Observation) -> None:
    """The share of turns gone, free markers and the chance of a bust; then rows of 11 columns.

    The rows: closed, the markers' heights, the sums that the dice offer, and each player's progress with
    the observer's first.
    """
    out[0] = state.turn / state.turns
    out[1] = (MARKERS - state.markers) / MARKERS
    out[2] = BUSTS[usable_columns(state)] / ORDERED_ROLLS
    rows = out[3:]
    for index in range(state.move_count):
        for column in MOVES[state.moves[index]]:
            if column != NO_COLUMN:
                rows[2 * COLUMNS + column] = 1.0
    for column in range(COLUMNS):
        rows[column] = (state.closed >> column) & 1
        rows[COLUMNS + column] = (
            ((state.marked >> column) & 1) * state.marker_heights[column] / HEIGHTS[column]
        )
        for offset in range(state.players):
            progress = state.progress[(player + offset) % state.players, column]
            rows[(3 + offset) * COLUMNS + column] = progress / HEIGHTS[column]
