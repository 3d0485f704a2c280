"""The search, written once: select, expand, evaluate, back up.

It reaches the env only through the simulators' protocol, and what is learned online only through `hooks`.
"""

from vr_agents.search import evaluators
from vr_agents.search import root as roots
from vr_agents.search.evaluators import Evaluator
from vr_agents.search.online import hooks
from vr_agents.search.online.hooks import Online
from vr_agents.search.selection import enter_edge, reset_exploration, select, tie_seed
from vr_agents.search.state import FIRST_CANDIDATE, Search
from vr_agents.search.tree import ROOT, add_edges, extend_history, find_node, has_priors, prefetch_node
from vr_agents.search.values import variates
from vr_agents.search.values.backup import back_up
from vr_agents.simulators.chance import consulting_scenario, scenario
from vr_agents.simulators.protocol import (
    NONE,
    Handle,
    Scenario,
    env,
    portable,
    root_mover,
    slots,
    write_gains,
)
from vr_envs.core.frame import GAME_OVER


@portable
def decide(
    simulator: Handle,
    search: Search,
    evaluator: Evaluator | None,
    online: Online,
    seed: int,
    budget: int,
    done: int,
    count: int,
    forget: bool,
) -> int:
    """Add `count` simulations to the `done` of this decision, and return the best action so far.

    With `forget`, what was learned in earlier decisions is dropped.
    """
    tree, root, state = search.tree, search.root, search.root.state[0]
    if done == 0:
        if not begin(simulator, search, seed, budget, forget):
            return tree.edges[0].action
        evaluators.set_root_priors(simulator, search, evaluator)
        hooks.begin_decision(simulator, forget, *online)
    count -= prepare(simulator, search, online, budget, count)
    while count > 0 and not (state.settled | state.only_prepares):
        batch = min(count, slots(simulator), roots.left_in_round(state)) if slots(simulator) > 1 else 1
        _simulate(simulator, search, evaluator, online, batch)
        count -= batch
    return hooks.best_action(search, roots.best_action(root, tree), *online)


@portable
def begin(simulator: Handle, search: Search, seed: int, budget: int, forget: bool) -> bool:
    """Returns whether there is a choice to make."""
    mask = search.candidates if len(search.candidates) else simulator.root_mask
    if roots.begin_decision(search.root, search.tree, mask, seed, budget) == 1:
        return False
    simulator.config[0].cut_short = 0
    reset_exploration(search.ucb[0])
    variates.begin_decision(search.coefficient[0], simulator.config[0], forget)
    return True


@portable
def prepare(simulator: Handle, search: Search, online: Online, budget: int, count: int) -> int:
    """Fit a rollout policy, and then seat the default action. Returns how many of `count` that took."""
    state, spent = search.root.state[0], 0
    if not state.prepared:
        spent = hooks.prepare(simulator, search, budget, count, *online)
        if state.prepared and state.default == NONE and state.deference > 0:
            action = FIRST_CANDIDATE if len(search.candidates) else policys_choice(simulator, state.seed)
            roots.set_default(search.root, search.tree, action, state.deference)
        hooks.begin_simulations(search, *online)
    state.budget = budget - state.fitting
    return spent


@portable
def policys_choice(simulator: Handle, seed: int) -> int:
    env.restart(simulator, 0, consulting_scenario(seed))
    return env.choose(simulator, 0, 0)


@portable
def _simulate(
    simulator: Handle, search: Search, evaluator: Evaluator | None, online: Online, batch: int
) -> None:
    chance = (0, 0, 0, False)
    for slot in range(batch):
        chance = select_and_expand(simulator, search, evaluator, online, slot)
    evaluators.evaluate(simulator, search, evaluator, online, batch)
    for slot in range(batch):
        finish(simulator, search, evaluator, online, slot, chance)


@portable
def finish(
    simulator: Handle,
    search: Search,
    evaluator: Evaluator | None,
    online: Online,
    slot: int,
    chance: Scenario,
) -> None:
    """Back up a simulation whose tail is known."""
    leaf, finished = search.leaves[slot], search.root.state[0].finished
    variates.calibrate(search.coefficient[0], search.tree, finished, simulator.config[0])
    if leaf.deferred:
        find_node(search.tree, search.paths[slot, leaf.depth - 1].edge, leaf.deferred)
    back_up(search, slot, simulator.config[0])
    evaluators.after_backup(search, simulator.config[0], evaluator)
    hooks.after_backup(simulator, search, slot, chance, *online)
    roots.finish_simulation(search.root, search.tree)


@portable
def select_and_expand(
    simulator: Handle, search: Search, evaluator: Evaluator | None, online: Online, slot: int
) -> Scenario:
    """Play from the root to where the tree ends, and add a node there."""
    tree, ucb, state, size = search.tree, search.ucb[0], search.root.state[0], search.tree.size[0]
    edge = hooks.select_at_root(search, *online)
    if edge == NONE:
        edge = roots.next_edge(search.root, tree, ucb, root_mover(simulator))
    state.started += 1
    chance = scenario(simulator.config[0], state.seed, edge, tree.edges[edge].visits, state.worker)
    env.restart(simulator, slot, chance)
    hooks.begin_simulation(simulator, chance, *online)
    node, depth, history, mover, added, deferred = ROOT, 0, 0, env.status(simulator, slot).mover, NONE, 0
    while True:
        step = search.paths[slot, depth]
        step.node, step.edge, step.mover = node, edge, mover
        action = enter_edge(tree, node, edge)
        hooks.before_step(simulator, slot, action, *online)
        env.step(simulator, slot, action)
        write_gains(simulator, slot, step)
        hooks.after_step(simulator, slot, search, *online)
        depth, mover = depth + 1, env.status(simulator, slot).mover
        if mover == GAME_OVER or depth == size.max_depth or size.flat:
            break
        history, identity = extend_history(tree, history, action, env.key(simulator, slot))
        if tree.edges[edge].visits == 1 and not (size.hidden | ucb.guided):  # So its node is new.
            prefetch_node(tree, deferred := identity)
            break
        node, added = find_node(tree, edge, identity)
        if node == NONE:
            break
        if ucb.has_prior and not has_priors(tree, node):  # It gets them when it is evaluated.
            break
        if tree.nodes[node].edges == 0:
            env.look(simulator, slot)
            if not add_edges(tree, node, simulator.mask):
                break
            evaluators.after_expanding(simulator, search, evaluator, node)
        edge = hooks.select(search, node, mover, tie_seed(chance, depth), *online)
        if edge == NONE:
            edge = select(tree, ucb, node, mover, tie_seed(chance, depth))
    leaf = search.leaves[slot]
    leaf.depth, leaf.added, leaf.deferred, leaf.certain = depth, added, deferred, mover == GAME_OVER
    return chance
