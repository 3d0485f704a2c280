"""Runs simulations of a compiled game without returning to Python."""

from vr_agents.search.backup import back_up
from vr_agents.search.root import begin_decision, best_action, next_root_edge, seat_incumbent
from vr_agents.search.selection import enter_edge, select_by_ucb
from vr_agents.search.sharing import consulting_scenario, scenario, seed_frame, tie_seed
from vr_agents.search.tree import NO_NODE, ROOT, Records, Tree, add_edges, extend_history, find_node
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import GAME_OVER, NO_ACTION, Floats, Frame, Record, copy_frame, mask_of, run_of
from vr_envs.core.kernel import Constants, Kernel, choose, play, refresh_mask


@inlined
def _record_outcome(step: Record, run: Record) -> None:
    for player in range(run.players):
        step.reward[player] = run.outcome.reward[player]
        step.luck[player] = run.outcome.luck[player]


@compiled
def search(
    tree: Tree,
    path: Records,
    kernel: Kernel,
    constants: Constants,
    policy: int,
    real: Frame,
    frame: Frame,
    seed: int,
    budget: int,
    done: int,
    count: int,
) -> int:
    """Add `count` simulations to the `done` of this decision, and return the best action so far."""
    control, run = tree.control[0], run_of(frame)
    if done == 0:
        if begin_decision(tree, mask_of(real), seed, budget) == 1:
            return best_action(tree)
        if control.deference > 0:
            copy_frame(frame, real)
            run.policy = policy
            seed_frame(tree, kernel, frame, consulting_scenario(tree))
            seat_incumbent(tree, int(choose(kernel, frame, constants)))
    control.budget = budget
    for _ in range(count):
        copy_frame(frame, real)
        run.policy = policy
        node, depth, history = ROOT, 0, 0
        edge = next_root_edge(tree, run.mover, False)
        chance = scenario(tree, edge, tree.edges[edge].visits)
        seed_frame(tree, kernel, frame, chance)
        while True:
            step = path[depth]
            step.edge, step.mover = edge, run.mover
            action = enter_edge(tree, node, edge)
            play(kernel, frame, constants, action, 1)
            _record_outcome(step, run)
            depth += 1
            if run.mover == GAME_OVER or depth == control.max_depth:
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
        play(kernel, frame, constants, NO_ACTION, control.horizon - depth)
        _record_outcome(path[depth], run)
        back_up(tree, path, depth)
    return best_action(tree)


@compiled
def sample_returns(
    tree: Tree,
    kernel: Kernel,
    constants: Constants,
    policy: int,
    real: Frame,
    frame: Frame,
    actions: Floats,
    candidate: int,
    first_visit: int,
    out: Floats,
) -> None:
    """Fill `out` with the mover's returns from playing `actions`, and then the policy."""
    control, run = tree.control[0], run_of(frame)
    mover, given = run_of(real).mover, min(len(actions), control.horizon)
    for index in range(len(out)):
        copy_frame(frame, real)
        run.policy = policy
        seed_frame(tree, kernel, frame, scenario(tree, candidate, first_visit + index))
        out[index], weight = 0.0, 1.0
        for step in range(given + 1):
            if step < given:
                play(kernel, frame, constants, actions[step], 1)
            else:
                play(kernel, frame, constants, NO_ACTION, control.horizon - given)
            out[index] += weight * (run.outcome.reward[mover] + control.coefficient * run.outcome.luck[mover])
            weight *= control.gamma
