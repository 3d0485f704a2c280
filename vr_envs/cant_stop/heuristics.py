"""Can't Stop's named policies."""

from vr_envs.cant_stop.dice import COLUMNS
from vr_envs.cant_stop.rules import COLUMNS_TO_WIN, MARKERS, MOVES, NO_COLUMN, ROLL, STOP, advance
from vr_envs.core.chance import Chance, below, happens
from vr_envs.core.frame import Floats, Record
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import local_copy, signed

# The weights of a rule of the Rule of 28's form. Two runs of six weigh columns by their distance from 7.
_FOR_STOPPING, _FOR_MOVING = 0, 6
_ODD, _EVEN, _LOW, _HIGH, _MARKER, _THRESHOLD = range(12, 18)
GLENNS_RULE = (1, 2, 3, 4, 5, 6, 6, 5, 4, 3, 2, 1, 2, -2, 4, 4, 6, 28)
# This one moves by the weights for stopping, and so to the outer columns. Released episodes rest on it.
RULE_OF_28 = GLENNS_RULE[:_FOR_MOVING] * 2 + GLENNS_RULE[_ODD:]

_TIE_BREAK = 1e-9  # The rule is silent on ties. They go to the higher columns.
_SEVEN = 5
_ODD_COLUMNS = sum(1 << column for column in range(1, COLUMNS, 2))
_LOW_COLUMNS = 2 ** (_SEVEN + 1) - 1
_HIGH_COLUMNS = _LOW_COLUMNS << _SEVEN


@inlined
def roll_at_random(state: Record, weights: Floats, chance: Chance) -> int:
    """Any move; then roll with probability `weights[0]`. With `weights[1]`, stop on topping a column."""
    if state.move_count > 0:
        return state.moves[below(chance, state.move_count, state.turn, state.rolls, 0)]
    if state.topped and weights[1]:
        return STOP
    return ROLL if happens(chance, weights[0], state.turn, state.rolls, 1) else STOP


@inlined
def _progress_score(state: Record, weights: Floats, first: int) -> float:
    score = 0.0
    for marker in range(state.markers):
        column = signed(state.marker_columns[marker])
        steps = signed(state.marker_heights[column]) - signed(state.progress[state.player, column])
        score += (steps + 1) * weights[first + abs(column - _SEVEN)]
    return score


@inlined
def _difficulty(state: Record, weights: Floats) -> float:
    if state.markers < MARKERS:
        return 0.0
    score = weights[_ODD] * (state.marked & ~_ODD_COLUMNS == 0) + weights[_EVEN] * (
        state.marked & _ODD_COLUMNS == 0
    )
    score += weights[_LOW] * (state.marked & ~_LOW_COLUMNS == 0)
    return score + weights[_HIGH] * (state.marked & ~_HIGH_COLUMNS == 0)


@compiled
def threshold_rule(state: Record, weights: Floats, chance: Chance) -> int:
    """The Rule of 28, with its numbers as `weights`."""
    if state.move_count == 0:
        won = signed(state.won[state.player])
        for marker in range(state.markers):
            won += (state.topped >> state.marker_columns[marker]) & 1
        score = _progress_score(state, weights, _FOR_STOPPING) + _difficulty(state, weights)
        enough = state.markers == MARKERS and score >= weights[_THRESHOLD]
        return STOP if won >= COLUMNS_TO_WIN or enough else ROLL
    best, highest = signed(state.moves[0]), -1e300
    for index in range(state.move_count):
        after = local_copy(state)
        for column in MOVES[state.moves[index]]:
            if column != NO_COLUMN:
                advance(after, column, 1)
        score = _progress_score(after, weights, _FOR_MOVING) - weights[_MARKER] * after.markers
        score += _TIE_BREAK * (MOVES[state.moves[index], 0] + MOVES[state.moves[index], 1])
        if score > highest:
            best, highest = signed(state.moves[index]), score
    return best
