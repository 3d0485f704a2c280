"""The search, written once: lessons, then the incumbent, then trials that descend and back up.

It reaches the env only through `operations`. numba drops the branches for a `memory` or `past` of None.
"""

from typing import Any

from vr_agents.search import forecast, habits, hindsight, learning
from vr_agents.search.backup import back_up
from vr_agents.search.graph import NONE
from vr_agents.search.hindsight import Hindsight
from vr_agents.search.learning import Memory
from vr_agents.search.operations import env, portable, write_gains
from vr_agents.search.root import (
    begin_decision,
    best_action,
    finish_simulation,
    next_root_edge,
    seat_incumbent,
    simulations_in_round,
)
from vr_agents.search.selection import enter_edge, select
from vr_agents.search.sharing import Scenario, consulting_scenario, scenario, tie_seed
from vr_agents.search.tree import NO_NODE, ROOT, Tree, add_edges, extend_history, find_node, foresee_node
from vr_envs.core.frame import GAME_OVER


@portable
def search(
    simulator: Any,
    tree: Tree,
    memory: Memory | None,
    past: Hindsight | None,
    seed: int,
    budget: int,
    done: int,
    count: int,
    forget: bool,
) -> int:
    """Add `count` simulations to the `done` of this decision, and return the best action so far.

    With several lanes this runs only the lessons.
    """
    control = tree.control[0]
    if done == 0:
        if begin_decision(tree, simulator.root_mask, seed, budget) == 1:
            return best_action(tree)
        env.begin(simulator, tree, budget, forget)
        if past is not None:
            hindsight.begin_decision(past, env.root_mover(simulator), forget)
        if memory is not None:
            key, visible = env.show_root(simulator, memory.features)
            learning.begin_lessons(memory, key, visible, forget)
    seating, steered = done == 0, False
    if memory is not None:
        seating = memory.notes[0].teaching != 0
        if seating:
            count -= _teach(simulator, tree, memory, budget, count)
        seating = seating and count > 0 and not learning.seat_advice(memory, tree, simulator.root_mask)
        steered = memory.notes[0].steerer != learning.NOBODY
    if seating and control.deference > 0:
        env.restart(simulator, tree, 0, consulting_scenario(tree))
        seat_incumbent(tree, env.choose(simulator, 0), control.deference)
    if past is not None and control.started == 0:
        hindsight.begin_trials(past, tree, steered)
    control.budget = budget - control.lessons
    if control.lanes == 1:
        run_trials(simulator, tree, memory, past, count)
    best = best_action(tree)
    if past is not None:
        best = hindsight.best_action(past, tree, best)
    return best


@portable
def _teach(simulator: Any, tree: Tree, memory: Memory, budget: int, count: int) -> int:
    """Run up to `count` lessons, and return how many."""
    notes, control = memory.notes[0], tree.control[0]
    for done in range(count):
        chance = learning.next_lesson(memory, tree, budget)
        if not notes.teaching:
            return done
        env.restart(simulator, tree, 0, chance)
        steps, key, default, mask = 0, 0, 0, simulator.root_mask
        mover = env.mover(simulator, 0)
        while mover != GAME_OVER and steps < control.horizon:
            if steps:
                env.look(simulator, 0)
                if learning.needs_features(notes):
                    env.show(simulator, 0, memory.features)
                key = env.key(simulator, 0) if notes.uses_graph else 0
                default, mask = env.choose(simulator, 0), simulator.mask
            env.step(simulator, 0, learning.lesson_action(memory, tree, key, mover, mask, default))
            write_gains(simulator, 0, control.players, memory.gains[0], memory.gains[1])
            steps, mover = steps + 1, env.mover(simulator, 0)
        learning.finish_lesson(memory, tree, env.calibrate(simulator, tree))
    return count


@portable
def run_trials(simulator: Any, tree: Tree, memory: Memory | None, past: Hindsight | None, count: int) -> None:
    """Simulations that count at the root, a batch at a time. They end early if the choice becomes clear."""
    control, slots = tree.control[0], env.slots(simulator)
    while count > 0 and not control.settled:
        batch = min(count, slots, simulations_in_round(tree)) if slots > 1 else 1
        chance = (0, 0, 0, False)
        for slot in range(batch):
            chance = _descend(simulator, tree, past, slot)
        _evaluate(simulator, tree, memory, past, batch)
        for slot in range(batch):
            env.calibrate(simulator, tree)
            path, leaf = simulator.paths[slot], simulator.leaves[slot]
            if leaf.unborn:
                find_node(tree, path[leaf.depth - 1].edge, leaf.unborn)
            back_up(tree, path, leaf.depth)
            if past is not None:  # There is then one slot.
                hindsight.finish_simulation(past, tree, path, leaf, env.drew(simulator, slot, chance))
            finish_simulation(tree)
        count -= batch


@portable
def _descend(simulator: Any, tree: Tree, past: Hindsight | None, slot: int) -> Scenario:
    """Play from the root to where the tree ends, and note the way in the slot's path and leaf."""
    control, path, leaf = tree.control[0], simulator.paths[slot], simulator.leaves[slot]
    deepest = 1 if control.flat else control.max_depth
    edge = NONE
    if past is not None:
        edge = hindsight.next_root_edge(past, tree)
    if edge == NONE:
        edge = next_root_edge(tree, env.root_mover(simulator))
    chance = scenario(tree, edge, tree.edges[edge].visits)
    env.restart(simulator, tree, slot, chance)
    if past is not None:
        hindsight.begin_simulation(past, chance)
    node, depth, history, mover, added = ROOT, 0, 0, env.mover(simulator, slot), NO_NODE
    unborn = 0
    while True:
        row = path[depth]
        row.node, row.edge, row.mover = node, edge, mover
        action = enter_edge(tree, node, edge)
        if past is not None and past.notes[0].forming_habits:
            env.look(simulator, slot)
            habits.choose(past.habits, mover, simulator.mask if depth else simulator.root_mask, action)
        env.step(simulator, slot, action)
        write_gains(simulator, slot, control.players, row.reward, row.luck)
        if past is not None:
            _record_step(simulator, tree, past, slot)
        depth, mover = depth + 1, env.mover(simulator, slot)
        if mover == GAME_OVER or depth == deepest:
            break
        history, identity = extend_history(tree, history, action, env.key(simulator, slot))
        if tree.edges[edge].visits == 1 and not (control.hidden | control.guided):  # So its node is new.
            foresee_node(tree, unborn := identity)
            break
        node, added = find_node(tree, edge, identity)
        if node == NO_NODE:
            break
        if tree.nodes[node].edges == 0:
            if control.has_prior:  # It gets its edges when it is evaluated.
                break
            env.look(simulator, slot)
            if not add_edges(tree, node, simulator.mask):
                break
        edge = NONE
        if past is not None:
            edge = hindsight.select(past, tree, node, mover, tie_seed(chance, depth))
        if edge == NONE:
            edge = select(tree, node, mover, tie_seed(chance, depth))
    leaf.depth, leaf.added, leaf.unborn = depth, added, unborn
    if past is not None:
        leaf.certain = mover == GAME_OVER and not env.drew(simulator, slot, chance)
    return chance


@portable
def _record_step(simulator: Any, tree: Tree, past: Hindsight, slot: int) -> None:
    if past.notes[0].forecasting:
        seat, mover = past.notes[0].seat, env.mover(simulator, slot)
        gain = env.reward(simulator, slot, seat) + tree.control[0].coefficient * env.luck(
            simulator, slot, seat
        )
        row = forecast.add_step(past.forecast, gain, mover, tree.control[0].gamma)
        if row != NONE:
            env.show(simulator, slot, past.forecast.rows[row])


@portable
def _evaluate(simulator: Any, tree: Tree, memory: Memory | None, past: Hindsight | None, batch: int) -> None:
    """A rollout that is steered or learned from goes step by step. The simulator runs any other."""
    if memory is not None or past is not None:
        stepwise = False
        if memory is not None:
            stepwise = memory.notes[0].steerer != learning.NOBODY
        if past is not None:
            stepwise = stepwise or past.notes[0].forming_habits != 0 or past.notes[0].forecasting != 0
        if stepwise:
            for slot in range(batch):
                _roll_out(simulator, tree, memory, past, slot)
            return
    env.evaluate(simulator, tree, batch)


@portable
def _roll_out(simulator: Any, tree: Tree, memory: Memory | None, past: Hindsight | None, slot: int) -> None:
    """By the steerer's advice, or else by habit, or else by the rollout policy."""
    control, row, weight = tree.control[0], simulator.paths[slot, simulator.leaves[slot].depth], 1.0
    for player in range(control.players):
        row.reward[player] = row.luck[player] = 0.0
    while env.mover(simulator, slot) != GAME_OVER and env.steps(simulator, slot) < control.horizon:
        env.look(simulator, slot)
        action = NONE
        if memory is not None:
            steerer = memory.notes[0].steerer
            if steerer == learning.REGRESSION:
                env.show(simulator, slot, memory.features)
            key = env.key(simulator, slot) if steerer == learning.GRAPH else 0
            action = learning.advise(memory, key, simulator.mask)
        if past is not None and past.notes[0].forming_habits:
            action = habits.choose(past.habits, env.mover(simulator, slot), simulator.mask, NONE)
        if action == NONE:
            env.step_by_policy(simulator, slot)
        else:
            env.step(simulator, slot, action)
        for player in range(control.players):
            row.reward[player] += weight * env.reward(simulator, slot, player)
            row.luck[player] += weight * env.luck(simulator, slot, player)
        if past is not None:
            _record_step(simulator, tree, past, slot)
        weight *= control.gamma
    control.cut_short += env.mover(simulator, slot) != GAME_OVER
