"""Statistics shared by equal actions, wherever in a simulation they are played.

Rollouts lean to the actions that have done better than the other legal ones (as in MAST, but by the policy
gradient, so that an action gets no credit for the positions in which it is legal). The tree starts from the
mean return of this decision's simulations in which an action was played (as in RAVE). An action's first use
in a simulation, its second and so on are kept apart, since they often mean different things: in connect four,
the cells of a column.
"""

import math
from typing import NamedTuple

import numpy as np

from vr_agents.search.graph import NONE
from vr_agents.search.sharing import TURN
from vr_envs.core.chance import mix
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import MAX_PLAYERS, Mask, Record, Records, clear

USES = 8  # Later uses share the last one's statistics.
MOST_HABITS = 2**19  # A table takes 32 bytes for each, and is swept once a decision.

_TRAIL = 2**14  # The legal actions along one simulation that it learns from.
_DOUBT = 30.0  # An advantage is shrunk as if so many choices had shown none.
_TEMPERATURE = 0.15  # In standard deviations of the return.
_STRONGEST = 4.0  # Of a logit, so that every action stays possible.
_KEPT_SHARE = 0.85  # Of the evidence, from one decision to the next.
_UNPLAYED = 3.0  # Average simulations that join those in which an action was played.

HABIT = np.dtype([(name, np.float64) for name in ("score", "evidence", "returns", "plays")])
CHOICE = np.dtype(
    [
        ("habit", np.int32),
        ("action", np.int32),
        ("mover", np.int32),
        ("chosen", np.int32),
        ("share", np.float64),
    ]
)
NOTES = np.dtype(
    [
        *((name, np.int64) for name in ("seed", "turn", "place", "mover", "length")),  # Of the simulation.
        ("samples", np.int64),  # Of this decision.
        ("means", np.float64, MAX_PLAYERS),
        ("squares", np.float64),  # Of the returns' deviations from those, through the episode.
        ("weight", np.float64),
    ]
)


class Habits(NamedTuple):
    notes: Records  # (1,)
    table: Records  # (players * actions * USES,)
    uses: Mask  # (actions,), in this simulation
    trail: Records


def allocate_habits(players: int, actions: int) -> Habits:
    table, trail = (
        np.zeros(players * actions * USES, HABIT),
        np.empty(_TRAIL * (actions > 0) + actions, CHOICE),
    )
    return Habits(np.zeros(1, NOTES), table, np.zeros(actions, np.int8), trail)


@inlined
def begin_decision(habits: Habits, forget: bool) -> None:
    notes, kept = habits.notes[0], 0.0 if forget else _KEPT_SHARE
    for habit in habits.table:
        habit.score, habit.evidence = habit.score * kept, habit.evidence * kept
        habit.returns = habit.plays = 0.0
    clear(habits.uses)
    notes.samples, notes.squares, notes.weight = 0, notes.squares * kept, notes.weight * kept
    for player in range(MAX_PLAYERS):
        notes.means[player] = 0.0


@inlined
def begin_simulation(habits: Habits, seed: int) -> None:
    notes = habits.notes[0]
    notes.seed, notes.turn, notes.place, notes.mover, notes.length = seed, 0, 0, NONE, 0


@inlined
def _habit_of(habits: Habits, mover: int, action: int) -> int:
    return (mover * USES + habits.uses[action]) * len(habits.uses) + action


@inlined
def lead_of(habits: Habits, mover: int, action: int) -> float:
    """By how much this decision's simulations did better when the action was played, at its next use."""
    if len(habits.uses) == 0:
        return 0.0
    habit = habits.table[_habit_of(habits, mover, action)]
    return (habit.returns - habit.plays * habits.notes[0].means[mover]) / (habit.plays + _UNPLAYED)


@compiled
def choose(habits: Habits, mover: int, mask: Mask, given: int) -> int:
    """Draw an action, unless one is `given`, and note the choice.

    The coin is addressed by the turn, so that simulations that share their chance share it too.
    """
    notes, trail = habits.notes[0], habits.trail
    notes.turn, notes.place = (notes.turn, notes.place + 1) if mover == notes.mover else (notes.turn + 1, 0)
    notes.mover, end, total = mover, notes.length, 0.0
    for action in range(len(mask)):
        if mask[action]:
            choice = trail[end]
            choice.habit, choice.action, choice.mover = _habit_of(habits, mover, action), action, mover
            habit = habits.table[choice.habit]
            logit = habit.score / (_TEMPERATURE * (habit.evidence + _DOUBT))
            choice.share = math.exp(min(max(logit, -_STRONGEST), _STRONGEST))
            end, total = end + 1, total + choice.share
    left, chosen = (mix(notes.seed, notes.turn * TURN + notes.place) & (2**53 - 1)) * 2.0**-53, given
    for place in range(notes.length, end):
        choice = trail[place]
        choice.share /= total
        left -= choice.share
        if chosen == NONE and (left < 0 or place == end - 1):
            chosen = choice.action
        choice.chosen = choice.action == chosen
    if notes.length + 1 < end <= _TRAIL:
        notes.length = end
    habits.uses[chosen] = min(habits.uses[chosen] + 1, USES - 1)
    return chosen


@inlined
def learn(habits: Habits, control: Record, first: Record) -> None:
    """`first` is the simulation's first step, after its backup."""
    notes = habits.notes[0]
    for player in range(control.players):
        first.reward[player] += control.coefficient * first.luck[player]
        if notes.samples:
            gap = first.reward[player] - notes.means[player]
            notes.squares, notes.weight = notes.squares + gap * gap, notes.weight + 1
    informative = notes.samples > 0 and notes.squares > 0
    scale = math.sqrt(notes.weight / notes.squares) if informative else 0.0
    for place in range(notes.length):
        choice = habits.trail[place]
        habit, slope, total = (
            habits.table[choice.habit],
            choice.chosen - choice.share,
            first.reward[choice.mover],
        )
        habit.score += slope * scale * (total - notes.means[choice.mover])
        habit.evidence += slope * slope * informative
        habit.returns += choice.chosen * total
        habit.plays += choice.chosen
    notes.samples += 1
    for player in range(control.players):
        notes.means[player] += (first.reward[player] - notes.means[player]) / notes.samples
    clear(habits.uses)
