"""Lessons: a decision's first simulations, which teach the rest to play better than the rollout policy.

Without them, search measures the rollout policy, and levels off where that is weak. What is learned only
steers later simulations. The root still compares their real returns, so a wrong model cannot report a
wrong value.

The loop runs a lesson by calling `next_lesson`, then `lesson_action` at each step, then `finish_lesson`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search import graph as graphs
from vr_agents.search import regression
from vr_agents.search.graph import NONE, Graph
from vr_agents.search.regression import Regression
from vr_agents.search.root import seat_incumbent
from vr_agents.search.sharing import FOR_LESSONS, FOR_PARTING, FOR_THE_OTHER_ACTION, LANE_BITS, Scenario
from vr_agents.search.tree import ROOT, Tree
from vr_envs.core.chance import mix
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import Floats, Mask, Observation, Record, Records, luck_against_rivals

# Who steers, and the kinds of lesson. The regression's come in pairs that part at one step.
NOBODY, GRAPH, REGRESSION, REGRESSION_PARTNER = range(4)

# Shares of the budget, as divisors. Trials must keep half, since only they can correct a wrong lesson.
_ALL_LESSONS, _REGRESSION_SHARE, _FRUITLESS_SHARE = 2, 4, 16
# Past these counts a learner gains little from more, and gets only a small share.
_MANY_GRAPH_LESSONS, _MANY_REGRESSION_LESSONS, _LATE_SHARE = 8192, 512, 32
_LESSONS_TO_SEE_THE_LENGTH = 4  # If so many all end after one step, there is nothing to steer.

# States must repeat within the graph's trial: a share of one decision, and at least these lessons and steps.
_TRIAL_SHARE, _TRIAL_LESSONS, _TRIAL_STEPS = 8, 8, 64
# Steps for each state: below which the graph is given up, and from which it steers. Where there is chance, a
# regression that fits generalises better until the graph has far more data.
_SPARSE_REPEATS, _USEFUL_REPEATS, _REPEATS_TO_BEAT_A_FIT = 1.5, 2, 100
_FRUITLESS_LESSONS = 64  # For each weight. A regression that has found nothing by then seldom will.

_SWEEP_WORK, _MOST_SWEEPS = 2, 50  # Of value iteration: backups for each step of the lessons, and passes.
# The graph discounts by the time left. Without a clock it looks at least this far, and with one, this.
_UNTIMED_FORESIGHT, _LEAST_FORESIGHT = 100, 4
_LONGEST_TRAIL = 1024  # The steps of a lesson that the graph records, which bounds a backup's time.
_KEPT_SHARE = 0.95  # Of the regression's evidence, from one decision to the next, as the policy drifts.
_NEWEST_LENGTH = 0.25  # The last lesson's weight in their mean length, which shrinks as an episode goes on.

# By how many standard errors another root action must lead the one that each steerer advises. A graph
# knows each state, and so deserves more than a linear fit.
_DEFERENCE = (0.0, 2.0, 1.0)

NOTES = np.dtype(
    [
        *((name, np.int64) for name in ("uses_graph", "uses_regression", "steerer", "teaching")),
        *((name, np.int64) for name in ("root_key", "root_visible", "graph_lessons", "regression_lessons")),
        ("episode_lessons", np.int64),
        ("last_steps", np.int64),  # Of this decision's last lesson.
        ("earlier_steps", np.int64),  # The graph's, before this decision.
        ("length", np.float64),  # Of recent lessons.
        # The lesson under way.
        *((name, np.int64) for name in ("kind", "seed", "first_action", "steps", "edge", "parting_step")),
        *((name, np.int64) for name in ("parted", "mover", "action", "other")),  # At the parting step.
        *((name, np.float64) for name in ("weight", "reward", "luck")),  # The pair's difference from there.
    ]
)


class Memory(NamedTuple):
    """The loop writes each step's `features`, if `needs_features`, and then its `gains`."""

    notes: Records  # (1,)
    features: Observation
    gains: Floats  # (reward and luck, players)
    kept_features: Observation  # (root and parting step, features)
    trail: NDArray[np.int32]
    graph: Graph
    model: Regression


def allocate_memory(nodes: int, features: int, actions: int, players: int) -> Memory:
    """With no `nodes` there is no graph, and with no `features` no regression."""
    memory = Memory(
        np.zeros(1, NOTES),
        np.zeros(features, np.float32),
        np.zeros((2, players)),
        np.zeros((2, features), np.float32),
        np.empty(_LONGEST_TRAIL, np.int32),
        graphs.allocate_graph(max(nodes, 1), players),
        regression.allocate_regression(regression.weight_count(actions, features) if features else 0),
    )
    memory.notes["uses_graph"], memory.notes["uses_regression"] = nodes > 0, features > 0
    return memory


@compiled
def begin_lessons(memory: Memory, key: int, visible: bool, forget: bool) -> None:
    """Start a decision in the state `key`. If it is `visible`, its features have been written."""
    notes, counts = memory.notes[0], memory.graph.counts[0]
    if forget or (graphs.is_full(memory.graph) and notes.steerer != GRAPH):
        graphs.clear_graph(memory.graph)
    regression.fade(memory.model, 0.0 if forget else _KEPT_SHARE)
    if forget:
        notes.length, notes.episode_lessons = 0.0, 0
    notes.last_steps = 0
    notes.root_key, notes.root_visible, notes.earlier_steps = key, visible, counts.steps
    notes.teaching, notes.kind, notes.graph_lessons, notes.regression_lessons = True, NOBODY, 0, 0
    for index in range(len(memory.features)):
        memory.kept_features[0, index] = memory.features[index]


@inlined
def _choose_steerer(memory: Memory, tree: Tree) -> int:
    """The graph needs states to repeat.

    Under chance they must do so once for each action, or the luckiest of those tried would seem best.
    """
    counts, fitted = memory.graph.counts[0], memory.model.fit[0].significant
    needed = _USEFUL_REPEATS
    if counts.forks:
        needed = max(_REPEATS_TO_BEAT_A_FIT if fitted else needed, tree.nodes[ROOT].edges)
    if counts.steps >= needed * max(counts.nodes, 1):
        return GRAPH
    return REGRESSION if fitted else NOBODY


@inlined
def _next_kind(memory: Memory, tree: Tree, budget: int) -> int:
    notes, counts, done = memory.notes[0], memory.graph.counts[0], tree.control[0].lessons
    if notes.kind == REGRESSION and notes.other != NONE:
        return REGRESSION_PARTNER
    # A pair must fit, and leave each root action two trials.
    spent = done + 2 > min(budget // _ALL_LESSONS, budget - 2 * tree.nodes[ROOT].edges)
    if spent or (done >= _LESSONS_TO_SEE_THE_LENGTH and notes.length == 1):
        return NOBODY
    steerer = _choose_steerer(memory, tree)
    tried = counts.steps >= _TRIAL_STEPS and notes.episode_lessons >= max(
        budget // _TRIAL_SHARE, _TRIAL_LESSONS
    )
    sparse = tried and counts.steps < _SPARSE_REPEATS * counts.nodes
    graph_wants = (
        notes.uses_graph
        and not sparse
        and notes.graph_lessons < max(_MANY_GRAPH_LESSONS, budget // _LATE_SHARE)
    )
    # A regression that finds nothing in many samples goes on with few.
    fit, weights = memory.model.fit[0], memory.model.vectors.shape[1]
    fruitless = not fit.significant and notes.episode_lessons > _FRUITLESS_LESSONS * weights
    share = max(budget // (_FRUITLESS_SHARE if fruitless else _REGRESSION_SHARE), 2)
    quota = min(share, max(_MANY_REGRESSION_LESSONS, budget // _LATE_SHARE))
    regression_wants = notes.uses_regression and steerer != GRAPH and notes.regression_lessons + 2 <= quota
    if (
        graph_wants
        and steerer != REGRESSION
        and not (regression_wants and notes.graph_lessons > notes.regression_lessons)
    ):
        return GRAPH
    return REGRESSION if regression_wants else NOBODY


@compiled
def _end_lessons(memory: Memory, tree: Tree) -> None:
    notes, counts = memory.notes[0], memory.graph.counts[0]
    if notes.uses_regression:
        regression.refit(memory.model, len(memory.features))
    notes.teaching, notes.steerer = False, _choose_steerer(memory, tree)
    # A tree's exploration would only spoil the returns of a policy that generalises.
    tree.control[0].flat = notes.steerer == REGRESSION
    if notes.steerer == GRAPH:  # Value iteration, for no longer than the lessons took.
        for _ in range(min(_SWEEP_WORK * (counts.steps - notes.earlier_steps) // counts.nodes, _MOST_SWEEPS)):
            for node in range(counts.nodes - 1, -1, -1):
                graphs.revalue(memory.graph, node)


@compiled
def next_lesson(memory: Memory, tree: Tree, budget: int) -> Scenario:
    """The next lesson's chance. If there is none, `teaching` ends instead."""
    notes, control = memory.notes[0], tree.control[0]
    notes.kind = _next_kind(memory, tree, budget)
    if notes.kind == NOBODY:
        _end_lessons(memory, tree)
        return 0, 0, 0, False
    if notes.kind != REGRESSION_PARTNER:
        notes.seed = mix(mix(control.seed, FOR_LESSONS), control.lessons + (control.lane << LANE_BITS))
        # The root's actions take turns, and the root compares them anyway, so pairs part later.
        notes.first_action = tree.order[0]
        for arm in tree.order[: control.arms_left]:
            if tree.arms[arm].lessons < tree.arms[notes.first_action].lessons:
                notes.first_action = arm
        notes.parting_step = 1 + int(
            (mix(notes.seed, FOR_PARTING) & 0xFFFF) / 0x10000 * max(notes.length - 1, 0.0)
        )
        notes.other, notes.reward, notes.luck = NONE, 0.0, 0.0
    if notes.kind == REGRESSION and notes.regression_lessons & (notes.regression_lessons - 1) == 0:
        regression.refit(memory.model, len(memory.features))
    notes.graph_lessons += notes.kind == GRAPH
    notes.regression_lessons += notes.kind != GRAPH
    tree.arms[notes.first_action].lessons += 1
    control.lessons += 1
    notes.episode_lessons += 1
    notes.steps, notes.edge, notes.weight, notes.parted = 0, NONE, 0.0, False
    notes.steerer = REGRESSION if notes.kind != GRAPH and memory.model.fit[0].significant else NOBODY
    return notes.seed, notes.seed, notes.seed, False


@inlined
def needs_features(notes: Record) -> bool:
    return notes.steerer == REGRESSION or (notes.kind == REGRESSION and notes.other == NONE)


@inlined
def advise(memory: Memory, key: int, mask: Mask) -> int:
    """The steerer's action, or `NONE` to leave the choice to the rollout policy."""
    if memory.notes[0].steerer == GRAPH:
        return graphs.best_known_action(memory.graph, key, mask)
    if memory.notes[0].steerer == REGRESSION:
        return regression.best_fitted_action(memory.model, memory.features, mask)
    return NONE


@inlined
def _take_in_step(memory: Memory, tree: Tree, child: int, recordable: bool) -> None:
    notes, gains = memory.notes[0], memory.gains
    if notes.weight != 0:
        notes.reward += notes.weight * gains[0, notes.mover]
        notes.luck += notes.weight * luck_against_rivals(gains[1], notes.mover, gains.shape[1])
        notes.weight *= tree.control[0].gamma
    if notes.edge != NONE and recordable:
        cut = child == NONE and notes.steps >= tree.control[0].horizon
        graphs.add_outcome(memory.graph, notes.edge, child, cut, gains)


@inlined
def _another_action(mask: Mask, action: int, seed: int) -> int:
    others = -1
    for allowed in mask:
        others += allowed
    skip = (seed & 0x7FFFFFFF) * others >> 31
    for other in range(len(mask)):
        if mask[other] and other != action:
            if skip == 0:
                return other
            skip -= 1
    return NONE


@compiled
def lesson_action(memory: Memory, tree: Tree, key: int, mover: int, mask: Mask, default: int) -> int:
    """What the lesson plays here, where the rollout policy would play `default`."""
    notes, graph = memory.notes[0], memory.graph
    recording = notes.uses_graph and notes.steps < len(memory.trail)
    node = graphs.enter_state(graph, key if notes.steps else notes.root_key, mover) if recording else NONE
    _take_in_step(memory, tree, node, node != NONE)
    if notes.steps == 0:
        action = tree.edges[notes.first_action].action
    elif notes.kind == GRAPH:
        action = default if node == NONE else graphs.explore(graph, node, mask, default)
    else:
        advice = advise(memory, key, mask)
        action = default if advice == NONE else advice
    if notes.kind == REGRESSION and notes.other == NONE and notes.steps >= notes.parting_step:
        notes.other = _another_action(mask, action, mix(notes.seed, FOR_THE_OTHER_ACTION))
        if notes.other != NONE:
            notes.parting_step, notes.mover, notes.action, notes.weight = notes.steps, mover, action, 1.0
            for index in range(len(memory.features)):
                memory.kept_features[1, index] = memory.features[index]
    # An env whose chance is not all ours may have gone elsewhere, and that pair is then lost.
    arrived = notes.steps == notes.parting_step and mover == notes.mover
    if notes.kind == REGRESSION_PARTNER and arrived and mask[notes.other]:
        action, notes.weight, notes.parted = notes.other, -1.0, True
    notes.edge = NONE if node == NONE else graphs.take_edge(graph, node, action)
    if notes.steps < len(memory.trail):
        memory.trail[notes.steps] = node
    notes.steps += 1
    return action


@compiled
def finish_lesson(memory: Memory, tree: Tree, coefficient: float) -> None:
    notes, control, counts = memory.notes[0], tree.control[0], memory.graph.counts[0]
    if counts.clocked and notes.last_steps not in (0, notes.steps):
        counts.clocked = counts.timeless = False
    notes.last_steps = notes.steps
    _take_in_step(memory, tree, NONE, True)
    if notes.parted:
        lead = notes.reward + coefficient * notes.luck
        regression.add_difference(memory.model, memory.kept_features[1], notes.action, notes.other, lead)
    # The time left discounts too, which bounds the values of cycles.
    time_left = (
        (notes.steps if counts.clocked else control.horizon)
        if counts.timeless
        else max(control.horizon, _UNTIMED_FORESIGHT)
    )
    counts.gamma, counts.coefficient = (
        min(control.gamma, 1 - 1 / max(time_left, _LEAST_FORESIGHT)),
        coefficient,
    )
    for step in range(min(notes.steps, len(memory.trail)) - 1, -1, -1):
        if memory.trail[step] != NONE:
            graphs.revalue(memory.graph, memory.trail[step])
    notes.length += (notes.steps - notes.length) * (_NEWEST_LENGTH if notes.length else 1.0)


@compiled
def seat_advice(memory: Memory, tree: Tree, mask: Mask) -> bool:
    """Make the steerer's choice the root's incumbent, if it has one."""
    notes, control = memory.notes[0], tree.control[0]
    for index in range(len(memory.features)):
        memory.features[index] = memory.kept_features[0, index]
    action = advise(memory, notes.root_key, mask) if notes.root_visible or notes.steerer == GRAPH else NONE
    if action != NONE and control.defers_to_steerer:
        seat_incumbent(tree, action, _DEFERENCE[notes.steerer])
    return control.incumbent >= 0
