"""Tables about the board. Squares count from each player's own start, and a set of them is a bit mask."""

import numpy as np

PIECES, SEATS = 4, 4
YARD, START, LAST_STAR, LANE, GOAL = 0, 1, 51, 52, 57
SEAT_GAP = 13
STARS = (5, 12, 18, 25, 31, 38, 44, 51)
GLOBES = (9, 22, 35, 48)
GLOBE_SET = sum(1 << square for square in GLOBES)


def _travel(square: int, die: int) -> tuple[int, list[int]]:
    """The square where a piece ends, and those on which it meets enemies."""
    landing = square + die
    if square == YARD:
        return (START, [START]) if die == 6 else (YARD, [])
    if square >= LANE:
        return (GOAL if square == GOAL else landing if landing <= GOAL else GOAL - die), []
    if landing == LAST_STAR:
        return GOAL, [landing]
    if landing in STARS:
        return (jump := STARS[STARS.index(landing) + 1]), [landing, jump]
    return landing, [landing] if landing <= LANE else []


def _seen_by(seats_on: int, square: int) -> int:
    """The squares, as an enemy numbers them, on which its pieces count as standing on `square`."""
    their_start = START + SEAT_GAP * seats_on
    if square == their_start:
        return 1 << START | 1 << LANE
    return 1 << (square - SEAT_GAP * seats_on + (LANE if square < their_start else 0))


ENDS = np.zeros((GOAL + 1, 7), np.uint8)
"""By square and die."""
MEETINGS = np.zeros((GOAL + 1, 7, 2), np.uint8)
"""By square and die: up to two squares, or YARD for none."""
ENEMY_SQUARES = np.zeros((SEATS, LANE + 1), np.int64)
"""By how many seats on the enemy sits, and square."""
REACH = np.zeros((GOAL + 1, 7, SEATS), np.int64)
"""By square, die and seats on: all the enemy's squares that the move meets."""

for _seats_on in range(1, SEATS):
    ENEMY_SQUARES[_seats_on, START:] = [_seen_by(_seats_on, square) for square in range(START, LANE + 1)]
for _square, _die in np.ndindex(GOAL + 1, 7):
    if _die:
        ENDS[_square, _die], _met = _travel(_square, _die)
        MEETINGS[_square, _die, : len(_met)] = _met
        REACH[_square, _die] = np.bitwise_or.reduce(ENEMY_SQUARES[:, MEETINGS[_square, _die]], axis=1)

WORTH = np.array(
    [0] + [12 + square + 8 * (square > LANE) + 8 * (square == GOAL) for square in range(1, GOAL + 1)], float
)
"""A cheap value of a piece, in squares: leaving the yard, reaching safety and finishing each count extra."""
