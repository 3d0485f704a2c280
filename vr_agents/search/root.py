"""Sharing the budget between root actions.

Shared chance cancels luck only on visits that every action has had. So besides UCB the root can visit
its actions in sweeps, and drop the worse half at intervals (sequential halving; Karnin et al., 2013).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search.selection import select
from vr_agents.search.tree import MOMENTS, ROOT, Tree, add_edges, clear_moments, clear_tree
from vr_agents.simulators.chance import FOR_SHUFFLING, FOR_TIES
from vr_agents.simulators.protocol import NONE
from vr_envs.core.chance import mix
from vr_envs.core.frame import Frame, Mask, Record, Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import squared

ROOT_RULES = ("ucb", "equal", "halving")
UCB, EQUAL, HALVING = range(3)

_NEVER = 2**62
_FEWEST_SWEEPS = 16  # A standard error is trusted to end a search only after so many.
_VISITS_TO_JUDGE_AN_ARM = 4  # With fewer, halving would undo a prior on noise alone.


STATE = np.dtype(
    [
        # Settings.
        *((name, np.int64) for name in ("rule", "paired", "visits_per_action", "worker", "only_prepares")),
        ("deference", np.float64),
        ("noise", np.float64),  # Its share in the root's priors.
        ("clear_lead", np.float64),  # In standard errors, at which the search stops early; 0 for never.
        # These hold for one decision.
        *((name, np.int64) for name in ("seed", "prepared")),
        ("fitting", np.int64),  # Rollouts spent on fitting a policy. The counts below leave them out.
        *(
            (name, np.int64)
            for name in ("budget", "started", "finished", "arms_left", "round_start", "sweeps")
        ),
        ("default", np.int64),  # The arm that the rollout policy would play, or `NONE`.
        ("margin", np.float64),  # Another action must lead it by so many standard errors.
        ("deep", np.int64),  # Whether the root is a node like any other, since no chance has been met.
        ("settled", np.int64),
        # With `Queries`, the simulations that wait for their answers, and those still to begin.
        *((name, np.int64) for name in ("waiting", "left")),
    ]
)
# An arm is a root action. Its samples are those of the edge, with each antithetic pair averaged into one.
ARM = np.dtype(
    [
        ("samples", MOMENTS),
        ("return_squares", np.float64),
        ("held_return", np.float64),
        ("held_luck", np.float64),
        ("latest", np.float64),  # The last sample, with its state variate.
        ("lead_sum", np.float64),  # It sums its samples minus the first arm's in the same sweep.
        ("lead_squares", np.float64),
        ("sweeps", np.int64),  # That sum covers so many sweeps.
        ("lead", np.float64),  # Once it is dropped: over the default arm, or else the best, at that time.
        ("fitting", np.int64),  # Such rollouts that began with this action.
        ("adjustment", np.float64),  # What a learned value adds to its own, for ranking alone.
        ("rank_value", np.float64),  # The value when all remaining arms last had equal visits.
    ]
)


class Root(NamedTuple):
    """Its `arms` share their indexes with the tree's first edges."""

    state: Records  # (1,)
    arms: Records
    order: NDArray[np.int64]  # Arms in the order of their turns, those still in play first.


def allocate_root(actions: int) -> Root:
    return Root(np.zeros(1, STATE), np.empty(actions, ARM), np.empty(actions, np.int64))


@inlined
def _thin_arms(root: Root) -> None:
    """If the budget cannot give every arm `visits_per_action`, keep evenly spaced ones, with both ends."""
    state = root.state[0]
    count, wanted = state.arms_left, max(state.budget // state.visits_per_action, 2)
    if state.visits_per_action == 1 or wanted >= count:
        return
    state.arms_left = 0
    for place in range(count):
        arm = root.order[place]
        nearest = round(arm * (wanted - 1) / (count - 1))
        if round(nearest * (count - 1) / (wanted - 1)) == arm:
            root.order[place], root.order[state.arms_left] = root.order[state.arms_left], arm
            state.arms_left += 1


@compiled
def begin_decision(root: Root, tree: Tree, mask: Mask, seed: int, budget: int) -> int:
    """Empty the tree and give the root its actions. Returns how many there are."""
    state = root.state[0]
    clear_tree(tree)
    add_edges(tree, ROOT, mask)
    state.seed, state.budget = seed, budget
    state.started = state.finished = state.round_start = state.sweeps = 0
    state.fitting = state.prepared = state.deep = state.settled = 0
    state.default = NONE
    state.arms_left = tree.nodes[ROOT].edges
    for index in range(state.arms_left):
        arm = root.arms[index]
        clear_moments(arm.samples)
        arm.return_squares = arm.lead_sum = arm.lead_squares = arm.adjustment = 0.0
        arm.rank_value, arm.fitting, arm.sweeps, arm.lead = -math.inf, 0, 0, math.nan
        # A shuffled order breaks ties, and picks the actions to try when the budget cannot cover them all.
        other = (mix(mix(seed, FOR_SHUFFLING), index) & 0x7FFFFFFFFFFFFFFF) % (index + 1)
        root.order[index] = root.order[other]
        root.order[other] = index
    _thin_arms(root)
    return tree.nodes[ROOT].edges


@inlined
def set_default(root: Root, tree: Tree, action: int, margin: float) -> None:
    """The action goes first, is never dropped, and must be beaten by `margin` standard errors."""
    state = root.state[0]
    state.margin = margin
    for place in range(tree.nodes[ROOT].edges):
        if tree.edges[root.order[place]].action == action:
            arm = state.default = root.order[place]
            if place >= state.arms_left:  # It was thinned out, so it joins the others.
                root.order[place] = root.order[state.arms_left]
                place = state.arms_left
                state.arms_left += 1
            root.order[place] = root.order[0]
            root.order[0] = arm
            # Otherwise no arm would be compared with it at all.
            if margin > 0 and state.arms_left > state.budget:
                state.arms_left = max(2, state.budget // _VISITS_TO_JUDGE_AN_ARM)
            return


@inlined
def round_end(state: Record) -> int:
    """The number of simulations after which the worse half of the arms is dropped."""
    if state.rule != HALVING or state.arms_left <= 2:
        return _NEVER
    rounds_left = math.ceil(math.log2(state.arms_left))
    sweeps = max(1, (state.budget - state.round_start) // (rounds_left * state.arms_left))
    if state.paired and sweeps > 1:
        sweeps -= sweeps % 2
    return state.round_start + sweeps * state.arms_left


@inlined
def next_edge(root: Root, tree: Tree, ucb: Record, mover: int) -> int:
    state = root.state[0]
    if state.rule == UCB and not state.deep:
        return select(tree, ucb, ROOT, mover, mix(mix(state.seed, FOR_TIES), state.started))
    return root.order[(state.started - state.round_start) % state.arms_left]


@compiled
def _sort_best_first(root: Root, order: Frame, ties_by_number: bool) -> None:
    """Shellsort on `rank_value`: numba's own sorts allocate."""
    gap = len(order) // 2
    while gap > 0:
        for end in range(gap, len(order)):
            moving, place = order[end], end
            while place >= gap:
                theirs, own = root.arms[order[place - gap]].rank_value, root.arms[moving].rank_value
                if not (theirs < own or (ties_by_number and theirs == own and order[place - gap] > moving)):
                    break
                order[place] = order[place - gap]
                place -= gap
            order[place] = moving
        gap //= 2


@compiled
def drop_worse_half(root: Root) -> None:
    """An arm that ties with one that stays, stays too, unless there is a default action.

    To beat that takes many sweeps, which more arms would leave too few of.
    """
    state = root.state[0]
    order = root.order[state.default >= 0 : state.arms_left]
    _sort_best_first(root, order, False)
    kept = (state.arms_left + 1) // 2
    if state.default < 0:
        last = root.arms[root.order[kept - 1]].rank_value
        while kept < state.arms_left and root.arms[root.order[kept]].rank_value == last:
            kept += 1
    for index in root.order[kept : state.arms_left]:
        root.arms[index].lead = root.arms[index].rank_value - root.arms[root.order[0]].rank_value
    state.arms_left, state.round_start = kept, state.finished
    if state.default < 0 and state.finished < state.budget:  # The leads were over an arm that may have gone.
        state.sweeps *= state.clear_lead == 0
        for index in root.order[:kept]:
            root.arms[index].lead_sum = root.arms[index].lead_squares = root.arms[index].sweeps = 0


@compiled
def favour_likely_arms(root: Root, tree: Tree) -> None:
    """Put the arms in order of their priors. Halving considers as many as the budget can judge."""
    count = tree.nodes[ROOT].edges
    for arm in range(count):
        root.order[arm], root.arms[arm].rank_value = arm, tree.edges[arm].prior
    _sort_best_first(root, root.order[:count], True)
    for arm in range(count):
        root.arms[arm].rank_value = -math.inf
    if root.state[0].rule == HALVING:
        root.state[0].arms_left = min(count, max(2, root.state[0].budget // _VISITS_TO_JUDGE_AN_ARM))


@compiled
def left_in_round(state: Record) -> int:
    """How many more simulations may begin before the arms are next ranked and halved."""
    sweep_end = state.started + state.arms_left - (state.started - state.round_start) % state.arms_left
    return max(round_end(state), sweep_end) - state.started


@inlined
def lead_error(arm: Record) -> float:
    """The standard error of this arm's paired lead over the first."""
    if arm.sweeps < 2:
        return abs(arm.lead_sum)
    variance = max(arm.lead_squares - squared(arm.lead_sum) / arm.sweeps, 0.0) / (arm.sweeps - 1)
    return math.sqrt(variance / arm.sweeps)


@inlined
def _needed_lead(margin: float, arm: Record) -> float:
    """An error from few sweeps may be far too small. This approaches Student's correction for that."""
    freedom = max(arm.sweeps - 1, 1)
    return margin * lead_error(arm) * (1 + (margin > 1) * (1.3 / freedom + 3 / squared(freedom)))


@inlined
def _is_settled(root: Root) -> bool:
    """Whether the first arm clearly beats every other, or the only other clearly beats it."""
    state = root.state[0]
    for place in range(1, state.arms_left):
        arm = root.arms[root.order[place]]
        lead, error = arm.lead_sum / state.sweeps, lead_error(arm)
        if (abs(lead) if state.arms_left == 2 else -lead) <= state.clear_lead * error:
            return False
    return True


@inlined
def ends_a_sweep(state: Record, finished: int) -> bool:
    sweeping = state.rule != UCB and not state.deep
    return sweeping and (finished - state.round_start) % state.arms_left == 0


@inlined
def finish_simulation(root: Root, tree: Tree) -> None:
    state = root.state[0]
    state.finished += 1
    if ends_a_sweep(state, state.finished):
        for place in range(state.arms_left):
            arm = root.arms[root.order[place]]
            arm.rank_value = tree.edges[root.order[place]].value + arm.adjustment
            lead = arm.latest - root.arms[root.order[0]].latest
            arm.lead_sum += lead
            arm.lead_squares += lead * lead
            arm.sweeps += 1
        state.sweeps += 1
        if state.clear_lead > 0 and state.sweeps >= _FEWEST_SWEEPS:
            state.settled = _is_settled(root)
        if state.finished >= round_end(state) and not state.settled:
            drop_worse_half(root)


@compiled
def best_action(root: Root, tree: Tree) -> int:
    """The remaining action with the highest value, compared on whole sweeps if there were any."""
    best, highest = root.order[0], -math.inf
    for place in range(root.state[0].arms_left):
        index = root.order[place]
        value = root.arms[index].rank_value
        if value == -math.inf and tree.edges[index].samples.count > 0:
            value = tree.edges[index].value
        if root.state[0].default >= 0 and root.state[0].margin > 0 and place > 0:
            arm = root.arms[index]
            value = value - _needed_lead(root.state[0].margin, arm) if arm.sweeps else -math.inf
        if value > highest:
            best, highest = index, value
    return tree.edges[best].action
