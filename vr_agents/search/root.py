"""Sharing the budget between root actions.

Shared chance cancels luck only on visits that every action has had. So besides UCB the root can visit
its actions in sweeps, and drop the worse half at intervals (sequential halving; Karnin et al., 2013).
"""

import math

from vr_agents.search.selection import select
from vr_agents.search.sharing import FOR_SHUFFLING, FOR_TIES
from vr_agents.search.tree import ROOT, Tree, add_edges, clear_moments, clear_tree
from vr_envs.core.chance import mix
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import Frame, Mask, Record
from vr_envs.core.intrinsics import squared

ROOT_RULES = ("ucb", "equal", "halving")
UCB, EQUAL, HALVING = range(3)

_NEVER = 2**62
_FEWEST_SWEEPS = 16  # Before a standard error is trusted to end a search.
_VISITS_TO_JUDGE_AN_ARM = 4  # With fewer, halving would undo a prior on noise alone.


@inlined
def _thin_arms(tree: Tree) -> None:
    """If the budget cannot give every arm `visits_per_action`, keep evenly spaced ones, with both ends."""
    control = tree.control[0]
    count, wanted = control.arms_left, max(control.budget // control.visits_per_action, 2)
    if control.visits_per_action == 1 or wanted >= count:
        return
    control.arms_left = 0
    for place in range(count):
        arm = tree.order[place]
        nearest = round(arm * (wanted - 1) / (count - 1))
        if round(nearest * (count - 1) / (wanted - 1)) == arm:
            tree.order[place], tree.order[control.arms_left] = tree.order[control.arms_left], arm
            control.arms_left += 1


@compiled
def begin_decision(tree: Tree, mask: Mask, seed: int, budget: int) -> int:
    """Empty the tree and give the root its actions. Returns how many there are."""
    control = tree.control[0]
    clear_tree(tree)
    add_edges(tree, ROOT, mask)
    control.seed, control.budget = seed, budget
    control.started = control.finished = control.round_start = control.sweeps = 0
    control.lessons = control.flat = control.deep = control.settled = control.cut_short = 0
    control.incumbent = -1
    control.arms_left = tree.nodes[ROOT].edges
    for player in range(control.players):
        control.lowest_return[player], control.highest_return[player] = math.inf, -math.inf
        control.scale[player] = 1.0 if math.isnan(control.exploration) else control.exploration
    for index in range(control.arms_left):
        arm = tree.arms[index]
        clear_moments(arm.samples)
        arm.return_squares = arm.lead_sum = arm.lead_squares = arm.adjustment = 0.0
        arm.rank_value, arm.lessons = -math.inf, 0
        # A shuffled order breaks ties, and picks the actions to try when the budget cannot cover them all.
        other = (mix(mix(seed, FOR_SHUFFLING), index) & 0x7FFFFFFFFFFFFFFF) % (index + 1)
        tree.order[index] = tree.order[other]
        tree.order[other] = index
    _thin_arms(tree)
    return tree.nodes[ROOT].edges


@inlined
def seat_incumbent(tree: Tree, action: int, margin: float) -> None:
    """The action goes first, is never dropped, and must be beaten by `margin` standard errors."""
    control = tree.control[0]
    control.margin = margin
    for place in range(tree.nodes[ROOT].edges):
        if tree.edges[tree.order[place]].action == action:
            arm = control.incumbent = tree.order[place]
            if place >= control.arms_left:  # It was thinned out, so it joins the others.
                tree.order[place] = tree.order[control.arms_left]
                place = control.arms_left
                control.arms_left += 1
            tree.order[place] = tree.order[0]
            tree.order[0] = arm
            return


@inlined
def round_end(control: Record) -> int:
    """The number of simulations after which the worse half of the arms is dropped."""
    if control.root_rule != HALVING or control.arms_left <= 2:
        return _NEVER
    rounds_left = math.ceil(math.log2(control.arms_left))
    sweeps = max(1, (control.budget - control.round_start) // (rounds_left * control.arms_left))
    if control.antithetic and sweeps > 1:
        sweeps -= sweeps % 2
    return control.round_start + sweeps * control.arms_left


@inlined
def next_root_edge(tree: Tree, mover: int) -> int:
    control = tree.control[0]
    if control.root_rule == UCB:
        edge = select(tree, ROOT, mover, mix(mix(control.seed, FOR_TIES), control.started))
    else:
        edge = tree.order[(control.started - control.round_start) % control.arms_left]
    control.started += 1
    return edge


@compiled
def _sort_best_first(tree: Tree, order: Frame, ties_by_number: bool) -> None:
    """Shellsort on `rank_value`: numba's own sorts allocate."""
    gap = len(order) // 2
    while gap > 0:
        for end in range(gap, len(order)):
            moving, place = order[end], end
            while place >= gap:
                theirs, own = tree.arms[order[place - gap]].rank_value, tree.arms[moving].rank_value
                if not (theirs < own or (ties_by_number and theirs == own and order[place - gap] > moving)):
                    break
                order[place] = order[place - gap]
                place -= gap
            order[place] = moving
        gap //= 2


@compiled
def drop_worse_half(tree: Tree) -> None:
    """An arm that ties with one that stays, stays too, unless there is an incumbent.

    To beat that takes many sweeps, which more arms would leave too few of.
    """
    control = tree.control[0]
    order = tree.order[control.incumbent >= 0 : control.arms_left]
    _sort_best_first(tree, order, False)
    kept = (control.arms_left + 1) // 2
    if control.incumbent < 0:
        last = tree.arms[tree.order[kept - 1]].rank_value
        while kept < control.arms_left and tree.arms[tree.order[kept]].rank_value == last:
            kept += 1
    control.arms_left = kept
    control.round_start = control.finished
    if control.incumbent < 0 and control.clear_lead > 0:  # The leads were over an arm that may have gone.
        control.sweeps = 0
        for index in order:
            tree.arms[index].lead_sum = tree.arms[index].lead_squares = 0.0


@compiled
def favour_likely_arms(tree: Tree, budget: int) -> None:
    """Put the arms in order of their priors. Halving considers as many as the budget can judge."""
    count = tree.nodes[ROOT].edges
    for arm in range(count):
        tree.order[arm], tree.arms[arm].rank_value = arm, tree.edges[arm].prior
    _sort_best_first(tree, tree.order[:count], True)
    for arm in range(count):
        tree.arms[arm].rank_value = -math.inf
    if tree.control[0].root_rule == HALVING:
        tree.control[0].arms_left = min(count, max(2, budget // _VISITS_TO_JUDGE_AN_ARM))


@compiled
def simulations_in_round(tree: Tree) -> int:
    """How many more may begin before the arms are next ranked and halved."""
    control = tree.control[0]
    sweep_end = (
        control.started + control.arms_left - (control.started - control.round_start) % control.arms_left
    )
    return max(round_end(control), sweep_end) - control.started


@inlined
def _lead_error(control: Record, arm: Record) -> float:
    """The standard error of this arm's paired lead over the first."""
    if control.sweeps < 2:
        return abs(arm.lead_sum)
    variance = max(arm.lead_squares - squared(arm.lead_sum) / control.sweeps, 0.0) / (control.sweeps - 1)
    return math.sqrt(variance / control.sweeps)


@inlined
def _is_settled(tree: Tree) -> bool:
    """Whether the first arm clearly beats every other, or the only other clearly beats it."""
    control = tree.control[0]
    for place in range(1, control.arms_left):
        arm = tree.arms[tree.order[place]]
        lead, error = arm.lead_sum / control.sweeps, _lead_error(control, arm)
        if (abs(lead) if control.arms_left == 2 else -lead) <= control.clear_lead * error:
            return False
    return True


@inlined
def ends_a_sweep(control: Record, finished: int) -> bool:
    sweeping = control.root_rule != UCB and not control.deep
    return sweeping and (finished - control.round_start) % control.arms_left == 0


@inlined
def finish_simulation(tree: Tree) -> None:
    control = tree.control[0]
    control.finished += 1
    if ends_a_sweep(control, control.finished):
        for place in range(control.arms_left):
            arm = tree.arms[tree.order[place]]
            arm.rank_value = tree.edges[tree.order[place]].value + arm.adjustment
            lead = arm.latest - tree.arms[tree.order[0]].latest
            arm.lead_sum += lead
            arm.lead_squares += lead * lead
        control.sweeps += 1
        if control.clear_lead > 0 and control.sweeps >= _FEWEST_SWEEPS:
            control.settled = _is_settled(tree)
        if control.finished >= round_end(control) and not control.settled:
            drop_worse_half(tree)


@compiled
def best_action(tree: Tree) -> int:
    """The remaining action with the highest value, compared on whole sweeps if there were any."""
    best, highest = tree.order[0], -math.inf
    for place in range(tree.control[0].arms_left):
        index = tree.order[place]
        value = tree.arms[index].rank_value
        if value == -math.inf and tree.edges[index].samples.count > 0:
            value = tree.edges[index].value
        if tree.control[0].incumbent >= 0:
            value -= tree.control[0].margin * _lead_error(tree.control[0], tree.arms[index])
        if value > highest:
            best, highest = index, value
    return tree.edges[best].action
