"""The search, written once: lessons, then the incumbent, then trials that descend and back up.

Each function is `portable`. It runs compiled with a compiled game's simulator, and interpreted with a Python
env's. So it must read records as `control["field"]`, and reach the env only through `operations`.
"""

from typing import Any

from vr_agents.search import learning
from vr_agents.search import operations as env
from vr_agents.search.backup import back_up
from vr_agents.search.learning import Memory
from vr_agents.search.root import (
    begin_decision,
    best_action,
    next_root_edge,
    seat_incumbent,
    simulations_in_round,
)
from vr_agents.search.selection import enter_edge, select
from vr_agents.search.sharing import consulting_scenario, scenario, tie_seed
from vr_agents.search.tree import NO_NODE, ROOT, Tree, add_edges, extend_history, find_node
from vr_envs.core.compiling import portable
from vr_envs.core.frame import GAME_OVER


@portable
def search(
    simulator: Any,
    tree: Tree,
    memory: Memory | None,
    seed: int,
    budget: int,
    done: int,
    count: int,
    forget: bool,
) -> int:
    """Add `count` simulations to the `done` of this decision, and return the best action so far.

    With several lanes this runs only the lessons. numba drops the branches for a `memory` of None.
    """
    control = tree.control[0]
    if done == 0:
        if begin_decision(tree, simulator.root_mask, seed, budget) == 1:
            return best_action(tree)
        env.begin(simulator, tree, budget, forget)
        if memory is not None:
            key, visible = env.show_root(simulator, memory.features)
            learning.begin_lessons(memory, key, visible, forget)
    seating = done == 0
    if memory is not None:
        seating = memory.notes[0]["teaching"] != 0
        if seating:
            count -= _teach(simulator, tree, memory, budget, count)
        seating = seating and count > 0 and not learning.seat_advice(memory, tree, simulator.root_mask)
    if seating and control["deference"] > 0:
        env.restart(simulator, tree, 0, consulting_scenario(tree))
        seat_incumbent(tree, env.choose(simulator, 0), control["deference"])
    control["budget"] = budget - control["lessons"]
    if control["lanes"] == 1:
        run_trials(simulator, tree, memory, count)
    return best_action(tree)


@portable
def _teach(simulator: Any, tree: Tree, memory: Memory, budget: int, count: int) -> int:
    """Run up to `count` lessons, and return how many."""
    notes, horizon = memory.notes[0], tree.control[0]["horizon"]
    for done in range(count):
        chance = learning.next_lesson(memory, tree, budget)
        if not notes["teaching"]:
            return done
        env.restart(simulator, tree, 0, chance)
        steps, key, default, mask = 0, 0, 0, simulator.root_mask
        mover = env.mover(simulator, 0)
        while mover != GAME_OVER and steps < horizon:
            if steps:
                env.look(simulator, 0)
                if learning.needs_features(notes):
                    env.show(simulator, 0, memory.features)
                key = env.key(simulator, 0) if notes["uses_graph"] else 0
                default, mask = env.choose(simulator, 0), simulator.mask
            env.step(simulator, 0, learning.lesson_action(memory, tree, key, mover, mask, default))
            env.write_gains(simulator, 0, memory.gains[0], memory.gains[1])
            steps, mover = steps + 1, env.mover(simulator, 0)
        learning.finish_lesson(memory, tree, env.calibrate(simulator, tree))
    return count


@portable
def run_trials(simulator: Any, tree: Tree, memory: Memory | None, count: int) -> None:
    """Simulations that count at the root, a batch at a time. They end early if the choice becomes clear."""
    control, slots = tree.control[0], env.slots(simulator)
    while count > 0 and not control["settled"]:
        batch = min(count, slots, simulations_in_round(tree)) if slots > 1 else 1
        for slot in range(batch):
            _descend(simulator, tree, slot)
        env.evaluate(simulator, tree, memory, batch)
        for slot in range(batch):
            env.calibrate(simulator, tree)
            back_up(tree, simulator.paths[slot], simulator.leaves[slot]["depth"])
        count -= batch


@portable
def _descend(simulator: Any, tree: Tree, slot: int) -> None:
    """Play from the root to where the tree ends, and note the way in the slot's path and leaf."""
    control, path, leaf = tree.control[0], simulator.paths[slot], simulator.leaves[slot]
    deepest = 1 if control["flat"] else control["max_depth"]
    edge = next_root_edge(tree, env.root_mover(simulator))
    chance = scenario(tree, edge, tree.edges[edge]["visits"])
    env.restart(simulator, tree, slot, chance)
    node, depth, history, mover, added = ROOT, 0, 0, env.mover(simulator, slot), NO_NODE
    while True:
        row = path[depth]
        row["edge"], row["mover"] = edge, mover
        action = enter_edge(tree, node, edge)
        env.step(simulator, slot, action)
        env.write_gains(simulator, slot, row["reward"], row["luck"])
        depth, mover = depth + 1, env.mover(simulator, slot)
        if mover == GAME_OVER or depth == deepest:
            break
        history, identity = extend_history(tree, history, action, env.key(simulator, slot))
        node, added = find_node(tree, identity)
        if node == NO_NODE:
            break
        if tree.nodes[node]["edges"] == 0:
            if control["has_prior"]:  # It gets its edges when it is evaluated.
                break
            env.look(simulator, slot)
            if not add_edges(tree, node, simulator.mask):
                break
        edge = select(tree, node, mover, tie_seed(chance, depth))
    leaf["depth"], leaf["added"] = depth, added
