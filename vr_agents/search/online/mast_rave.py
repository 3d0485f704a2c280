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

from vr_agents.simulators.chance import TURN
from vr_agents.simulators.protocol import NONE
from vr_envs.core.chance import mix
from vr_envs.core.frame import MAX_PLAYERS, Mask, Record, Records, clear
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import signed, unsigned

USES = 8  # Later uses share the last one's statistics.
MOST_STATISTICS = 2**19  # A table takes 24 bytes for each, and is swept once a decision.

_TRAIL = 2**14  # The legal actions along one simulation that it learns from.
_DOUBT = 30.0  # An advantage is shrunk as if so many choices had shown none.
_TEMPERATURE = 0.15  # It is in standard deviations of the return.
_STRONGEST = 4.0  # It bounds a logit, so that every action stays possible.
_KEPT_SHARE = 0.85  # This share of the evidence is kept from one decision to the next.
_UNPLAYED = 3.0  # Average simulations that join those in which an action was played.

# `lean` is an action's weight less 1. It follows the score only when the action is played, which is cheap.
ENTRY = np.dtype(
    [(name, np.float32) for name in ("score", "evidence", "lean", "plays")] + [("returns", float)]
)
CHOICE = np.dtype([("entry", np.int32), ("weight", np.float32)])  # A legal action in one step.
STEP = np.dtype([(name, np.int32) for name in ("end", "chosen", "mover")] + [("total", np.float32)])
STATE = np.dtype(
    [
        # These describe the simulation under way.
        *((name, np.int64) for name in ("seed", "turn", "place", "mover", "steps")),
        ("samples", np.int64),  # It counts within this decision.
        ("means", np.float64, MAX_PLAYERS),
        ("squares", np.float64),  # It sums the returns' squared deviations, through the episode.
        ("weight", np.float64),
    ]
)


class ActionStatistics(NamedTuple):
    state: Records  # (1,)
    table: Records  # (players * actions * USES,)
    uses: Mask  # (actions,), in this simulation
    trail: Records
    steps: Records  # The first only marks where the trail begins.


def allocate_action_statistics(players: int, actions: int) -> ActionStatistics:
    table, room = np.zeros(players * actions * USES, ENTRY), _TRAIL * (actions > 0)
    trail, steps = np.empty(room + actions, CHOICE), np.zeros(room // 2 + 1, STEP)
    return ActionStatistics(np.zeros(1, STATE), table, np.zeros(actions, np.int8), trail, steps)


@inlined
def _reweigh(entry: Record) -> None:
    logit = entry.score / (_TEMPERATURE * (entry.evidence + _DOUBT))
    entry.lean = math.exp(min(max(logit, -_STRONGEST), _STRONGEST)) - 1 if logit else 0.0


@inlined
def begin_decision(statistics: ActionStatistics, forget: bool) -> None:
    state, kept = statistics.state[0], 0.0 if forget else _KEPT_SHARE
    for entry in statistics.table:
        entry.score, entry.evidence = entry.score * kept, entry.evidence * kept
        entry.returns = entry.plays = 0.0
        _reweigh(entry)
    clear(statistics.uses)
    state.samples, state.squares, state.weight = 0, state.squares * kept, state.weight * kept
    for player in range(MAX_PLAYERS):
        state.means[player] = 0.0


@inlined
def begin_simulation(statistics: ActionStatistics, seed: int) -> None:
    state = statistics.state[0]
    state.seed, state.turn, state.place, state.mover, state.steps = seed, 0, 0, NONE, 0


@inlined
def _entry_of(statistics: ActionStatistics, mover: int, action: int) -> int:
    return (mover * USES + statistics.uses[action]) * len(statistics.uses) + action


@inlined
def lead_of(statistics: ActionStatistics, mover: int, action: int) -> float:
    """By how much this decision's simulations did better when the action was played, at its next use."""
    if len(statistics.uses) == 0:
        return 0.0
    entry = statistics.table[_entry_of(statistics, mover, action)]
    return (entry.returns - entry.plays * statistics.state[0].means[mover]) / (entry.plays + _UNPLAYED)


@compiled
def choose(statistics: ActionStatistics, mover: int, mask: Mask, given: int) -> int:
    """Draw an action, unless one is `given`, and note the choice.

    The coin is addressed by the turn, so that simulations that share their chance share it too.
    """
    state, trail = statistics.state[0], statistics.trail
    state.turn, state.place = (state.turn, state.place + 1) if mover == state.mover else (state.turn + 1, 0)
    first = end = signed(statistics.steps[state.steps].end)
    state.mover, total = mover, np.float32(0)
    for action in range(len(mask)):
        if mask[action]:
            choice = trail[unsigned(end)]
            choice.entry = _entry_of(statistics, mover, action)
            choice.weight = statistics.table[unsigned(choice.entry)].lean + np.float32(1)
            end, total = end + 1, total + choice.weight
    place = first
    if given == NONE:
        left = (mix(state.seed, state.turn * TURN + state.place) & (2**53 - 1)) * 2.0**-53 * total
        while place < end - 1 and left >= trail[unsigned(place)].weight:
            place, left = place + 1, left - trail[unsigned(place)].weight
    while given != NONE and place < end - 1 and trail[place].entry % len(mask) != given:
        place += 1
    if first + 1 < end <= _TRAIL:
        state.steps += 1
        step = statistics.steps[state.steps]
        step.end, step.chosen, step.mover, step.total = end, place, mover, total
    chosen = trail[place].entry % len(mask) if given == NONE else given
    statistics.uses[chosen] = min(statistics.uses[chosen] + 1, USES - 1)
    return chosen


@inlined
def learn(statistics: ActionStatistics, players: int, coefficient: float, first: Record) -> None:
    """`first` is the simulation's first step, after its backup."""
    state = statistics.state[0]
    for player in range(players):
        first.reward[player] += coefficient * first.luck[player]
        if state.samples:
            gap = first.reward[player] - state.means[player]
            state.squares, state.weight = state.squares + gap * gap, state.weight + 1
    informative = state.samples > 0 and state.squares > 0
    scale = math.sqrt(state.weight / state.squares) if informative else 0.0
    for index in range(state.steps):
        step = statistics.steps[index + 1]
        total, inverse = first.reward[step.mover], np.float32(1) / step.total
        surprise = np.float32(scale * (total - state.means[step.mover]))
        for place in range(statistics.steps[index].end, step.end if informative else 0):
            choice = statistics.trail[unsigned(place)]
            slope = np.float32(place == step.chosen) - choice.weight * inverse
            entry = statistics.table[unsigned(choice.entry)]
            entry.score += slope * surprise
            entry.evidence += slope * slope
        entry = statistics.table[statistics.trail[step.chosen].entry]
        entry.returns, entry.plays = entry.returns + total, entry.plays + 1
        _reweigh(entry)
    state.samples += 1
    for player in range(players):
        state.means[player] += (first.reward[player] - state.means[player]) / state.samples
    clear(statistics.uses)
