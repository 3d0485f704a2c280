"""A model under chance: simulations move its advantages, by their weight of evidence.

The best of a few sampled lookaheads is worse than the model, since their noise exceeds the gaps between
actions. So each action's lead over the model's choice starts as the model's own. A simulation plays the
action and then the model's moves, and reads the value at several depths. At each the lead changes, and the
mean change is believed as far as it stands out from its noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from vr_agents.search import root as roots
from vr_agents.search.root import Root
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT, Tree
from vr_agents.simulators import guided
from vr_agents.simulators.protocol import Handle, portable
from vr_envs.core.frame import Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import squared

DEPTHS = (1, 4, 16, 64)  # The model's value is read after so many steps.
_BUDGETS = (0, 0, 512, 2048)  # Each depth is read from this budget on. With less, its noise drowns it.
UNSEEN_REVERSAL = (1.0, 1.0, 0.5, 0.0)  # How much of `Metadata.reversal` is still to come after each.

_BEYOND_DOUBT = 5.0  # Standard errors, past which evidence overrules any model. Skewed draws often reach 3.5.
_USUAL_SAMPLES = 8  # Few samples can miss a rare outcome, so so many of the model's measured noise join them.
_FEWEST_SAMPLES = 4  # Fewer may all be one rare outcome, and then look certain.
# The values are right in this share of a disagreement with the advantages. At 1, search in Omaha is worse
# than the model.
_VALUES_RIGHT = 0.6
_VISITS_TO_JUDGE_AN_ARM = 12  # With fewer, simulations seldom move a lead.
_MANY_ACTIONS = 16  # Beyond so many, the model's next best are often just its choice's neighbours.

STATE = np.dtype(
    [
        ("levels", np.int64),  # How many of `DEPTHS` are read.
        *((name, np.float64) for name in ("gamma", "error", "noise", "trust")),  # `Metadata` describes these.
        ("estimates", np.float64, len(DEPTHS)),  # They are this simulation's, at each depth.
        # They are those of the model's choice, in the same scenario.
        ("incumbents", np.float64, len(DEPTHS)),
    ]
)
# A root action: the model's lead for it, the sums and squares of that lead's changes, and its error now.
LEAD = np.dtype(
    [
        *((name, np.float64) for name in ("prior", "stderr")),
        *((name, np.float64, len(DEPTHS)) for name in ("sums", "squares")),
    ]
)


class Lookahead(NamedTuple):
    state: Records  # (1,)
    leads: Records  # (actions,)


def levels_for(simulations: int) -> int:
    return sum(simulations >= least for least in _BUDGETS)


@inlined
def _promote(root: Root, tree: Tree, arm: int, place: int) -> None:
    for other in range(place + 1, tree.nodes[ROOT].edges):
        if root.order[other] == arm:
            root.order[place], root.order[other] = arm, root.order[place]


@compiled
def rank_arms(lookahead: Lookahead, root: Root, tree: Tree, choice: int, listed: bool) -> None:
    """The model's `choice` is the default. As many of its next best as the budget can judge are rivals."""
    state, count, leads = root.state[0], tree.nodes[ROOT].edges, lookahead.leads
    for arm in range(count):
        lead = leads[arm]
        lead.prior = tree.edges[arm].value = root.arms[arm].lead = tree.edges[arm].prior
        lead.stderr = lookahead.state[0].error
        for level in range(len(DEPTHS)):
            lead.sums[level] = lead.squares[level] = 0.0
    roots.set_default(root, tree, choice, 0.0)
    if state.rule == roots.HALVING:
        state.arms_left = min(count, max(2, state.budget // _VISITS_TO_JUDGE_AN_ARM))
    for place in range(1, state.arms_left):
        for other in range(place + 1, count):
            if leads[root.order[other]].prior > leads[root.order[place]].prior:
                root.order[place], root.order[other] = root.order[other], root.order[place]
    if listed and count > _MANY_ACTIONS and state.arms_left > 3:  # On a scale, its ends may be best.
        _promote(root, tree, 0, state.arms_left - 1)
        _promote(root, tree, count - 1, state.arms_left - 2)


@portable
def read_values(simulator: Handle, search: Search, lookahead: Lookahead, networks: Any) -> None:
    """After a root action, play on by the model. The tail gets what the deepest reading adds."""
    state, config, player = lookahead.state[0], simulator.config[0], search.paths[0, 0].mover
    first = estimate = search.paths[0, 0].reward[player]
    so_far = (first, state.gamma, 1)
    for level in range(state.levels):
        depth = max(DEPTHS[level], so_far[2] + min(level, 1))
        so_far, estimate, over = guided.unroll(simulator, networks, player, depth, state.gamma, so_far)
        for later in range(level, len(DEPTHS)):
            state.estimates[later] = estimate
        if over:
            break
    for other in range(config.players):
        search.tails[0].reward[other] = search.tails[0].luck[other] = 0.0
    search.tails[0].reward[player] = (estimate - first) / config.gamma if config.gamma > 0 else 0.0


@inlined
def _believed_change(
    lookahead: Lookahead, arm: int, level: int, count: int, expected: float, doubt: float
) -> tuple[float, float]:
    """A value between the mean that was found and `expected`, of variance `doubt`; and its variance."""
    lead = lookahead.leads[arm]
    mean = lead.sums[level] / count
    spread, surprise = max(lead.squares[level] - mean * lead.sums[level], 0.0), mean - expected
    usual = squared(lookahead.state[0].noise) * (DEPTHS[level] - DEPTHS[level - 1] if level else 1)
    usual = max(usual, squared(mean)) if count < _FEWEST_SAMPLES else usual
    variance = max((spread + _USUAL_SAMPLES * usual) / (count - 1 + _USUAL_SAMPLES), spread / count) / count
    signal = max(doubt, squared(surprise) - squared(_BEYOND_DOUBT) * variance)
    share = signal / (signal + variance) if variance > 0 else 1.0
    return expected + surprise * share, share * variance


@inlined
def _believed_lead(lookahead: Lookahead, arm: int, count: int) -> float:
    state, lead = lookahead.state[0], lookahead.leads[arm]
    total, variance = _believed_change(lookahead, arm, 0, count, 0.0, squared(state.error))
    # Where the values disagree with the advantages either may be wrong, and the next reading tells which.
    expected, doubt = (_VALUES_RIGHT - 1) * total, _VALUES_RIGHT * (1 - _VALUES_RIGHT) * squared(total)
    for level in range(1, state.levels):
        change, more = _believed_change(
            lookahead, arm, level, count, expected, doubt + squared(state.error) / 2
        )
        total, variance, expected, doubt = total + change, variance + more, 0.0, 0.0
    lead.stderr = state.trust * math.sqrt(variance)
    return lead.prior + state.trust * total


@compiled
def revalue_arm(lookahead: Lookahead, root: Root, tree: Tree, arm: int) -> None:
    """After a backup, the edge's value becomes its lead over the model's choice."""
    state, lead, edge = lookahead.state[0], lookahead.leads[arm], tree.edges[arm]
    earlier = lead.prior
    for level in range(state.levels):
        if arm == root.state[0].default:
            state.incumbents[level] = state.estimates[level]
        now = state.estimates[level] - state.incumbents[level]
        lead.sums[level] += now - earlier
        lead.squares[level] += squared(now - earlier)
        earlier = now
    edge.value = _believed_lead(lookahead, arm, edge.samples.count)


@compiled
def revalue_root(lookahead: Lookahead, root: Root, edges: Records) -> None:
    """Revalue every arm, once workers' leads have been pooled."""
    for arm in range(len(edges)):
        count = edges[arm].samples.count
        edges[arm].value = _believed_lead(lookahead, arm, count) if count else lookahead.leads[arm].prior
        root.arms[arm].rank_value = edges[arm].value if count else -np.inf
