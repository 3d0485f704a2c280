"""The rules of Ludo. Players sit in neighbouring seats."""

from typing import Any

import numpy as np

from vr_envs.core.chance import Chance, below, fold
from vr_envs.core.frame import GAME_OVER, OUTCOME, STAKE, Floats, Mask, Observation, Record, add_luck, pay
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import local_copy, ones_if, scratch_record, signed, unsigned
from vr_envs.ludo.board import (
    ENDS,
    ENEMY_SQUARES,
    GLOBE_SET,
    GOAL,
    LANE,
    MEETINGS,
    PIECES,
    REACH,
    SEAT_GAP,
    SEATS,
    START,
    WORTH,
    YARD,
)

OPENING_ROLLS = 4
PIECE_FEATURES = 7

STATE = np.dtype(
    [
        ("players", np.int64),
        ("turn", np.int64),  # Counts every player's turns; the first round is over once it reaches `players`.
        ("rolls", np.int64),  # It counts within this turn, and with `turn` addresses the next roll.
        ("over", np.int64),
        ("player", np.uint32),
        ("die", np.uint32),
        ("movable", np.uint32),  # Each piece has a bit.
        # Kept beside `pieces`, for speed: each player's squares, worth, and pieces on board and in yard.
        ("squares", np.int64, SEATS),
        ("worth", np.float64, SEATS),
        ("on_board", np.uint8, SEATS),
        ("in_yard", np.uint8, SEATS),
        ("pieces", np.uint8, (SEATS, PIECES)),
    ],
    align=True,
)

# The stake variate's cheap value: each die's progress less its mean, and the worth of a six's extra roll.
_GAINS = WORTH[ENDS] - WORTH[:, None]


def _by_die(table: Any) -> Any:
    """From [square, die] to [die, square], with rows so long that indexing needs no multiplication."""
    return np.ascontiguousarray(np.pad(table, ((0, 63 - GOAL), (0, 1))).T)


_ENDS, _GAIN_LUCK = _by_die(ENDS), _by_die(_GAINS - _GAINS[:, 1:].mean(axis=1, keepdims=True))
_GAINS, _REACH = _by_die(_GAINS), np.array([_by_die(REACH[..., gap]) for gap in range(SEATS)])
_EXTRA_ROLL = 6.0
_CAPTURE = 14.0
_CLOSE_RACE = 70.0
_BITS_SET = np.array([bits.bit_count() for bits in range(128)], np.uint8)
# It is indexed by the set of dice that would capture, and the die.
_DIE_LUCK = _CAPTURE * ((np.arange(128)[:, None] >> np.arange(8) & 1) - _BITS_SET[:, None] / 6)
_DIE_LUCK += _EXTRA_ROLL * ((np.arange(8) == 6) - 1 / 6)
_SHARES = 1 / np.maximum(_BITS_SET[: 2**PIECES], 1)
_PER_PLAYER, _PER_RIVAL = (1 / np.maximum(np.arange(SEATS + 1) - less, 1) for less in (0, 1))
_SHIFTS = np.array([63, *range(1, GOAL + 1)], np.uint8)  # A piece in the yard captures nothing.
_TRACK = 2**LANE - 2
_LATENESS = _CLOSE_RACE**2 * _PER_PLAYER / (PIECES * WORTH[GOAL])


@inlined
def mover(state: Record) -> int:
    return GAME_OVER if state.over else signed(state.player)


@inlined
def legal(state: Record, mask: Mask) -> None:
    for piece in range(PIECES):
        mask[piece] = (state.movable >> piece) & 1


@inlined
def squares_of(state: Record, player: int) -> int:
    squares = 0
    for piece in range(PIECES):
        squares |= 1 << signed(state.pieces[player, piece])
    return squares


@compiled
def take_stock(state: Record) -> None:
    for player in range(state.players):
        state.squares[player] = squares_of(state, player)
        state.on_board[player] = state.in_yard[player] = state.worth[player] = 0
        for piece in range(PIECES):
            state.on_board[player] |= (YARD < state.pieces[player, piece] < GOAL) << piece
            state.worth[player] += WORTH[state.pieces[player, piece]]
            state.in_yard[player] |= (state.pieces[player, piece] == YARD) << piece


@inlined
def find_movable(state: Record) -> int:
    return signed(state.on_board[state.player]) | (state.in_yard[state.player] & ones_if(state.die == 6))


@inlined
def seats_on(player: int, enemy: int) -> int:
    return (signed(enemy) - signed(player)) & (SEATS - 1)


@compiled
def _meet(state: Record, piece: int, square: int) -> None:
    """The first enemy in order of play decides. A lone, unprotected piece goes home; else the mover does."""
    player = signed(state.player)
    for gap in range(1, SEATS):
        enemy, count, victim = (player + gap) % SEATS, 0, 0
        for index in range(PIECES):
            if (ENEMY_SQUARES[gap, square] >> signed(state.pieces[enemy, index])) & 1:
                count, victim = count + 1, index
        if count:
            if count > 1 or (GLOBE_SET >> square) & 1 or square == START + SEAT_GAP * gap:
                state.pieces[player, piece] = YARD
            else:
                state.pieces[enemy, victim] = YARD
            return


@inlined
def _enemy_gap(player: int, players: int, enemy: int) -> int:
    """How many seats on each enemy sits, counted from 1. A seat that is empty has no squares."""
    return 1 + 2 * signed(player) if players == 2 else enemy


@inlined
def _enemy_squares(state: Record, players: int, gap: int) -> int:
    return state.squares[unsigned(state.player ^ 1 if players == 2 else (state.player + gap) & (SEATS - 1))]


@inlined
def move_piece(state: Record, piece: Any, players: int) -> None:
    player, die = state.player, state.die
    square = state.pieces[player, piece]
    end = state.pieces[player, piece] = _ENDS[die, square]
    state.squares[player] = squares_of(state, player)
    state.on_board[player] = (state.on_board[player] | 1 << piece) ^ (end == GOAL) << piece
    state.worth[player] += _GAINS[die, square]
    state.in_yard[player] &= ~(1 << piece)
    met = 0
    for enemy in range(1, 2 if players == 2 else SEATS):
        gap = _enemy_gap(player, players, enemy)
        met |= _enemy_squares(state, players, gap) & _REACH[unsigned(gap), die, square]
    if met:
        for index in range(2):
            if MEETINGS[square, die, index] != YARD:
                _meet(state, piece, signed(MEETINGS[square, die, index]))
        take_stock(state)


@inlined
def _pass_die(state: Record, players: int) -> None:
    again = ones_if(state.die == 6)
    if state.turn < players:
        again = ones_if(state.squares[state.player] == 1 << YARD and state.rolls < OPENING_ROLLS)
    state.rolls &= again
    state.turn += 1 + again
    following = signed(state.player) + 1 + again
    state.player = following & (1 if players == 2 else ones_if(following != players))


@inlined
def _stake_luck(state: Record, players: int) -> float:
    """This die's progress and captures less the mean die's."""
    player, die = state.player, state.die
    enemies = 0  # It marks their squares, as the mover numbers them.
    for enemy in range(1, 2 if players == 2 else SEATS):
        gap = _enemy_gap(player, players, enemy)
        track = _enemy_squares(state, players, gap) & _TRACK
        enemies |= track << SEAT_GAP * gap | track >> LANE - SEAT_GAP * gap
    enemies &= _TRACK & ~GLOBE_SET
    gains, capturing_dice = (0.0, 0.0), 0
    for piece in range(PIECES):
        square = state.pieces[player, piece]
        gains = (gains[1], gains[0] + _GAIN_LUCK[die, square] if piece > 1 else _GAIN_LUCK[die, square])
        capturing_dice |= enemies >> _SHIFTS[square]
    progress = (gains[0] + gains[1]) * _SHARES[state.on_board[player] | state.in_yard[player]]
    return progress + _DIE_LUCK[unsigned(capturing_dice & 0b1111110), die]


@inlined
def _weight_of_luck(state: Record, players: int) -> float:
    """It is greater in a close or late race."""
    everyone, lead = state.worth[0] + state.worth[1], state.worth[0] - state.worth[1]
    if players > 2:
        everyone += state.worth[2] + state.worth[3]
        lead = (state.worth[state.player] * players - everyone) * _PER_RIVAL[players]
    return _CLOSE_RACE / (1.15 * _CLOSE_RACE**2 + lead * lead - everyone * _LATENESS[players])


@inlined
def _roll_until_movable(state: Record, players: int, chance: Chance, outcome: Record, staked: bool) -> None:
    while True:
        state.die = 1 + below(chance, 6, state.turn, state.rolls, 0)
        state.rolls += 1
        if staked:
            add_luck(outcome, state.player, _stake_luck(state, players) * _weight_of_luck(state, players))
        state.movable = find_movable(state)
        if state.movable:
            return
        _pass_die(state, players)


@compiled
def start(state: Record, table: Floats, chance: Chance) -> None:
    take_stock(state)
    _roll_until_movable(state, state.players, chance, scratch_record(OUTCOME), False)


@inlined
def _step(state: Record, players: int, action: int, chance: Chance, outcome: Record) -> None:
    move_piece(state, np.uint8(action), players)
    if state.squares[state.player] == 1 << GOAL:
        state.over = True
        pay(outcome, state.player, 1.0)
        return
    _pass_die(state, players)
    _roll_until_movable(state, players, chance, outcome, outcome.variate == STAKE)


@inlined
def step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    _step(state, state.players, action, chance, outcome)


@inlined
def _has_two_players(state: Record) -> bool:
    return state.players == 2


@inlined
def _step_for_two(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    _step(state, 2, action, chance, outcome)


SHORTCUTS = ((_has_two_players, _step_for_two),)


@inlined
def key(state: Record) -> int:
    digest = fold(fold(state.player, state.die), state.rolls if state.turn < state.players else 0)
    for player in range(state.players):
        squares = 0
        for piece in range(PIECES):
            squares = squares * 64 + signed(state.pieces[player, piece])
        digest = fold(digest, squares)
    return digest


@compiled
def observe(state: Record, player: int, out: Observation) -> None:
    """See docs/envs/ludo.md for the layout."""
    out[state.die - 1] = 1.0
    out[6], out[7] = state.turn < state.players, state.player == player
    for offset in range(state.players):
        owner = (player + offset) % state.players
        for piece in range(PIECES):
            square = signed(state.pieces[owner, piece])
            features = out[8 + (offset * PIECES + piece) * PIECE_FEATURES :]
            features[0], features[1], features[2] = square / GOAL, square == YARD, square == GOAL
            features[3] = square > LANE or square == START or (GLOBE_SET >> square) & 1
            if YARD < square <= LANE:
                features[4] = ((square - 1 + SEAT_GAP * seats_on(player, owner)) % LANE + 1) / LANE
    if not state.over and state.player == player:
        for piece in range(PIECES):
            if (state.movable >> piece) & 1:
                after = local_copy(state)
                move_piece(after, np.uint8(piece), state.players)
                features = out[8 + piece * PIECE_FEATURES :]
                features[5] = after.pieces[player, piece] / GOAL
                for enemy in range(state.players):
                    if enemy != player and after.in_yard[enemy] != state.in_yard[enemy]:
                        features[6] = 1.0
