"""Runs simulations of a compiled game without returning to Python."""

from vr_agents.search import learning
from vr_agents.search.backup import back_up
from vr_agents.search.graph import NONE
from vr_agents.search.learning import Memory
from vr_agents.search.root import begin_decision, best_action, next_root_edge, seat_incumbent
from vr_agents.search.selection import enter_edge, select_by_ucb
from vr_agents.search.sharing import Scenario, consulting_scenario, scenario, seed_frame, tie_seed
from vr_agents.search.tree import NO_NODE, ROOT, Records, Tree, add_edges, extend_history, find_node
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import GAME_OVER, NO_ACTION, Floats, Frame, Record, copy_frame, mask_of, run_of
from vr_envs.core.kernel import Kernel, choose, observe, play, refresh_mask
from vr_envs.core.linking import Constants

Bound = tuple[Kernel, Constants, Frame]
"""A game's kernel, its constants, and the real frame."""


@inlined
def _restart(tree: Tree, game: Bound, frame: Frame, chance: Scenario) -> None:
    kernel, _, real = game
    copy_frame(frame, real)
    seed_frame(tree, kernel, frame, chance)


@inlined
def _record_outcome(step: Record, run: Record) -> None:
    for player in range(run.players):
        step.reward[player] = run.outcome.reward[player]
        step.luck[player] = run.outcome.luck[player]


@inlined
def _look(memory: Memory, kernel: Kernel, frame: Frame) -> None:
    refresh_mask(kernel, frame)
    if learning.needs_features(memory):
        observe(kernel, frame, run_of(frame).mover, memory.features)


@compiled
def _teach(memory: Memory, tree: Tree, game: Bound, frame: Frame, budget: int, count: int) -> int:
    """Run up to `count` lessons, and return how many."""
    (kernel, constants, _), control, run = game, tree.control[0], run_of(frame)
    for done in range(count):
        chance = learning.next_lesson(memory, tree, budget)
        if not memory.notes[0].teaching:
            return done
        _restart(tree, game, frame, chance)
        while run.mover != GAME_OVER and run.step < control.horizon:
            _look(memory, kernel, frame)
            default = int(choose(kernel, frame, constants)) if run.step else 0
            action = learning.lesson_action(memory, tree, run.key, run.mover, mask_of(frame), default)
            play(kernel, frame, constants, action, 1)
            for player in range(run.players):
                memory.gains[0, player] = run.outcome.reward[player]
                memory.gains[1, player] = run.outcome.luck[player]
        learning.finish_lesson(memory, tree, control.coefficient)
    return count


@compiled
def _steer(memory: Memory, control: Record, game: Bound, frame: Frame, rollout: Record) -> None:
    """A rollout that takes the steerer's advice."""
    (kernel, constants, _), run, weight = game, run_of(frame), 1.0
    for player in range(run.players):
        rollout.reward[player] = rollout.luck[player] = 0.0
    while run.mover != GAME_OVER and run.step < control.horizon:
        _look(memory, kernel, frame)
        action = learning.advise(memory, run.key, mask_of(frame))
        play(kernel, frame, constants, NO_ACTION if action == NONE else action, 1)
        for player in range(run.players):
            rollout.reward[player] += weight * run.outcome.reward[player]
            rollout.luck[player] += weight * run.outcome.luck[player]
        weight *= control.gamma


@compiled
def run_trials(
    tree: Tree, path: Records, memory: Memory | None, game: Bound, frame: Frame, count: int
) -> None:
    """Simulations that count at the root. One ends the decision if it makes the choice clear."""
    (kernel, constants, real), control, run = game, tree.control[0], run_of(frame)
    deepest = 1 if control.flat else control.max_depth
    for _ in range(count):
        node, depth, history = ROOT, 0, 0
        edge = next_root_edge(tree, run_of(real).mover, False)
        chance = scenario(tree, edge, tree.edges[edge].visits)
        _restart(tree, game, frame, chance)
        while True:
            step = path[depth]
            step.edge, step.mover = edge, run.mover
            action = enter_edge(tree, node, edge)
            play(kernel, frame, constants, action, 1)
            _record_outcome(step, run)
            depth += 1
            if run.mover == GAME_OVER or depth == deepest:
                break
            history, identity = extend_history(tree, history, action, run.key)
            node = find_node(tree, identity)
            if node == NO_NODE:
                break
            if tree.nodes[node].edges == 0:
                refresh_mask(kernel, frame)
                if not add_edges(tree, node, mask_of(frame)):
                    break
            edge = select_by_ucb(tree, node, run.mover, tie_seed(chance, depth))
        if memory is not None and memory.notes[0].steerer != learning.NOBODY:
            _steer(memory, control, game, frame, path[depth])
        else:
            play(kernel, frame, constants, NO_ACTION, control.horizon - depth)
            _record_outcome(path[depth], run)
        control.cut_short += run.mover != GAME_OVER
        back_up(tree, path, depth)
        if control.settled:
            return


@compiled
def search(
    tree: Tree,
    path: Records,
    memory: Memory | None,
    game: Bound,
    frame: Frame,
    seed: int,
    budget: int,
    done: int,
    count: int,
    forget: bool,
) -> int:
    """Add `count` simulations to the `done` of this decision, and return the best action so far.

    With several lanes this runs only the lessons. numba drops the branches for a `memory` of None.
    """
    (kernel, constants, real), control = game, tree.control[0]
    if done == 0:
        if begin_decision(tree, mask_of(real), seed, budget) == 1:
            return best_action(tree)
        if memory is not None:
            if len(memory.features):
                observe(kernel, real, run_of(real).mover, memory.features)
            learning.begin_lessons(memory, run_of(real).key, True, forget)
    seating = done == 0
    if memory is not None:
        seating = memory.notes[0].teaching != 0
        count -= _teach(memory, tree, game, frame, budget, count) if seating else 0
        seating = seating and count > 0 and not learning.seat_advice(memory, tree, mask_of(real))
    if seating and control.deference > 0:
        _restart(tree, game, frame, consulting_scenario(tree))
        seat_incumbent(tree, int(choose(kernel, frame, constants)), control.deference)
    control.budget = budget - control.lessons
    if control.lanes == 1:
        run_trials(tree, path, memory, game, frame, count)
    return best_action(tree)


@compiled
def sample_returns(
    tree: Tree, game: Bound, frame: Frame, actions: Floats, candidate: int, first_visit: int, out: Floats
) -> None:
    """Fill `out` with the mover's returns from playing `actions`, and then the policy."""
    (kernel, constants, real), control, run = game, tree.control[0], run_of(frame)
    mover, given = run_of(real).mover, min(len(actions), control.horizon)
    for index in range(len(out)):
        _restart(tree, game, frame, scenario(tree, candidate, first_visit + index))
        out[index], weight = 0.0, 1.0
        for step in range(given + 1):
            if step < given:
                play(kernel, frame, constants, actions[step], 1)
            else:
                play(kernel, frame, constants, NO_ACTION, control.horizon - given)
            out[index] += weight * (run.outcome.reward[mover] + control.coefficient * run.outcome.luck[mover])
            weight *= control.gamma
        control.cut_short += run.mover != GAME_OVER
