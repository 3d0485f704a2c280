"""Runs simulations of a compiled game without returning to Python."""

from vr_agents.search.backup import back_up
from vr_agents.search.root import begin_decision, best_action, next_root_edge
from vr_agents.search.selection import enter_edge, select_by_ucb
from vr_agents.search.sharing import ALIGNED, OFF, STATE, STREAM, scenario
from vr_agents.search.tree import NO_NODE, ROOT, Records, Tree, add_edges, extend_history, find_node
from vr_envs.core.chance import mix, seed_chance
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import GAME_OVER, NO_ACTION, Frame, Record, copy_frame, mask_of, run_of, seed_run
from vr_envs.core.kernel import Constants, Kernel, play, redeal, refresh_mask


@inlined
def _restart(control: Record, kernel: Kernel, frame: Frame, chance: tuple[int, int, int, bool]) -> None:
    """Replace all that the real env knows of the future, in a fresh copy of its frame."""
    opening, shared, own, mirrored = chance
    run = run_of(frame)
    if control.hidden:
        redeal(kernel, frame, opening, mirrored)
    # Veness et al. share only the game's chance, not the rollout policy's.
    run.own_coins = control.crn == STREAM
    seed_chance(run.coins, mix(own, 3), mirrored, True)
    seed_run(run, opening, mirrored, control.crn != ALIGNED)
    run.step, run.gamma, run.outcome.variate = 0, control.gamma, control.variate
    run.shared_seed, run.keyed_by_state = shared, control.crn == STATE
    switches = control.crn == STATE or (control.crn != OFF and control.crn_depth > 0)
    run.shared_from = control.crn_depth if switches else -1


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
    if done == 0 and begin_decision(tree, mask_of(real), seed, budget) == 1:
        return best_action(tree)
    control.budget = budget
    for _ in range(count):
        copy_frame(frame, real)
        run.policy = policy
        node, depth, history = ROOT, 0, 0
        edge = next_root_edge(tree, run.mover)
        chance = scenario(tree, edge)
        _restart(control, kernel, frame, chance)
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
            edge = select_by_ucb(tree, node, run.mover, mix(chance[0], -3 - depth))
        play(kernel, frame, constants, NO_ACTION, control.horizon - depth)
        _record_outcome(path[depth], run)
        back_up(tree, path, depth)
    return best_action(tree)
