"""Search on a learned model: simulations move its advantages, by their weight of evidence.

The best of a few sampled lookaheads is worse than the model, since their noise exceeds the gaps between
actions. So each action's lead over the model's choice starts as the model's own. A simulation plays the
action and then the model's moves, and reads the value at two depths. At each the lead changes, and the mean
change is believed as far as it stands out from its noise.
"""

from typing import Any, NamedTuple

import numpy as np

from vr_agents.model.network import Perceptron, as_gap, best_action, best_output, forward, value_to
from vr_agents.search import root as roots
from vr_agents.search.estimates import add_arm_sample, add_sample
from vr_agents.search.root import Root
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT, Tree
from vr_agents.simulators.chance import scenario
from vr_agents.simulators.protocol import env, portable
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Mask, Observation, Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import squared

DEPTHS = (1, 4)  # In steps. A third reading, at 16, took three times as long and gained nothing.

_BEYOND_DOUBT = 5.0  # Standard errors, past which evidence overrules any model. Skewed draws often reach 3.5.
_USUAL_SAMPLES = 8  # Few samples can miss a rare outcome, so so many of the model's measured noise join them.
_FEWEST_SAMPLES = 4  # Fewer may all be one rare outcome, and then look certain.
_VALUES_RIGHT = 0.6  # Of a disagreement with the advantages. At 1, search in Omaha is worse than the model.
_VISITS_TO_JUDGE_AN_ARM = 12  # With fewer, simulations seldom move a lead.
_MANY_ACTIONS = 16  # Beyond so many, the model's next best are often just its choice's neighbours.

NOTES = np.dtype(
    [
        *((name, np.int64) for name in ("seats", "mover", "level", "steps")),
        *((name, np.float64) for name in ("gamma", "bend", "error", "noise", "trust", "weight", "total")),
        ("estimates", np.float64, len(DEPTHS)),  # The simulation's, at each depth.
        ("incumbents", np.float64, len(DEPTHS)),  # Those of the model's choice, in the same scenario.
        ("rewards", np.float64, MAX_PLAYERS),  # The last step's.
        ("luck", np.float64, MAX_PLAYERS),
    ]
)

# A root action: the model's lead for it, and the sums and squares of that lead's changes.
LEAD = np.dtype(
    [("prior", np.float64), ("sums", np.float64, len(DEPTHS)), ("squares", np.float64, len(DEPTHS))]
)


class Guide(NamedTuple):
    advantages: Perceptron
    values: Perceptron
    features: Observation
    notes: Records  # (1,)
    leads: Records  # (actions,)


@inlined
def _promote(root: Root, tree: Tree, arm: int, place: int) -> None:
    for other in range(place + 1, tree.nodes[ROOT].edges):
        if root.order[other] == arm:
            root.order[place], root.order[other] = arm, root.order[place]


@compiled
def _rank_arms(guide: Guide, root: Root, tree: Tree, mask: Mask, mover: int) -> None:
    """The model's choice is the incumbent. As many of its next best as the budget can judge are rivals."""
    control, notes, scores, count = (
        root.state[0],
        guide.notes[0],
        guide.advantages.work[0],
        tree.nodes[ROOT].edges,
    )
    forward(guide.advantages, guide.features)
    best = best_output(guide.advantages, mask)
    for arm in range(count):
        lead = guide.leads[arm]
        lead.prior = tree.edges[arm].value = as_gap(scores[tree.edges[arm].action] - scores[best], notes.bend)
        for level in range(len(DEPTHS)):
            lead.sums[level] = lead.squares[level] = 0.0
    roots.set_default(root, tree, best, 0.0)
    if control.rule == roots.HALVING:
        control.arms_left = min(count, max(2, control.budget // _VISITS_TO_JUDGE_AN_ARM))
    for place in range(1, control.arms_left):
        for other in range(place + 1, count):
            if guide.leads[root.order[other]].prior > guide.leads[root.order[place]].prior:
                root.order[place], root.order[other] = root.order[other], root.order[place]
    if count > _MANY_ACTIONS and control.arms_left > 3:  # They may lie on a scale, so its ends are tried too.
        _promote(root, tree, 0, control.arms_left - 1)
        _promote(root, tree, count - 1, control.arms_left - 2)
    notes.mover = mover


@compiled
def _follow(guide: Guide, mover: int, mask: Mask, horizon: int) -> int:
    """Take in a step, after which `features` are the mover's. Returns the next action, or -1 to stop."""
    notes = guide.notes[0]
    notes.total += notes.weight * notes.rewards[notes.mover]
    notes.weight, notes.steps = notes.weight * notes.gamma, notes.steps + 1
    over = mover == GAME_OVER or notes.steps >= horizon
    # A model with one value knows it only on its own turn.
    if over or (notes.steps >= DEPTHS[notes.level] and (notes.seats > 1 or mover == notes.mover)):
        estimate = notes.total
        if not over:
            forward(guide.values, guide.features)
            estimate += notes.weight * value_to(guide.values, notes.mover, mover, notes.seats)
        for level in range(notes.level, len(DEPTHS)):
            notes.estimates[level] = estimate
        notes.level += 1
        if over or notes.level == len(DEPTHS):
            return -1
    legal = only = 0
    for action in range(len(mask)):
        legal, only = legal + (mask[action] != 0), action if mask[action] else only
    return only if legal == 1 else best_action(guide.advantages, guide.features, mask)


@inlined
def _believed_change(guide: Guide, arm: int, level: int, count: int, expected: float, doubt: float) -> float:
    """Between `expected`, whose variance is `doubt`, and the mean of what simulations found."""
    lead = guide.leads[arm]
    mean = lead.sums[level] / count
    spread, surprise = max(lead.squares[level] - mean * lead.sums[level], 0.0), mean - expected
    usual = squared(guide.notes[0].noise) * (DEPTHS[level] - DEPTHS[level - 1] if level else 1)
    usual = max(usual, squared(mean)) if count < _FEWEST_SAMPLES else usual
    variance = max((spread + _USUAL_SAMPLES * usual) / (count - 1 + _USUAL_SAMPLES), spread / count) / count
    signal = max(doubt, squared(surprise) - squared(_BEYOND_DOUBT) * variance)
    return expected + surprise * (signal / (signal + variance) if variance > 0 else 1.0)


@inlined
def _believed_lead(guide: Guide, arm: int, count: int) -> float:
    notes = guide.notes[0]
    first = _believed_change(guide, arm, 0, count, 0.0, squared(notes.error))
    # Where the values disagree with the advantages either may be wrong, and the deeper reading tells which.
    doubt = _VALUES_RIGHT * (1 - _VALUES_RIGHT) * squared(first) + squared(notes.error) / 2
    second = _believed_change(guide, arm, 1, count, (_VALUES_RIGHT - 1) * first, doubt)
    return guide.leads[arm].prior + notes.trust * (first + second)


@compiled
def _back_up(guide: Guide, root: Root, tree: Tree, arm: int) -> None:
    notes, lead, edge = guide.notes[0], guide.leads[arm], tree.edges[arm]
    add_sample(edge.samples, notes.estimates[len(DEPTHS) - 1], 0.0)
    add_arm_sample(root.arms[arm], edge.samples.count, False, notes.estimates[len(DEPTHS) - 1], 0.0)
    edge.visits += 1
    earlier = lead.prior
    for level in range(len(DEPTHS)):
        if arm == root.state[0].default:
            notes.incumbents[level] = notes.estimates[level]
        now = notes.estimates[level] - notes.incumbents[level]
        lead.sums[level] += now - earlier
        lead.squares[level] += squared(now - earlier)
        earlier = now
    edge.value = _believed_lead(guide, arm, edge.samples.count)
    root.arms[arm].latest = notes.estimates[len(DEPTHS) - 1]
    roots.finish_simulation(root, tree)
    notes.total, notes.weight, notes.steps, notes.level = 0.0, 1.0, 0, 0


@compiled
def revalue_root(guide: Guide, root: Root, edges: Records) -> None:
    for arm in range(len(edges)):
        count = edges[arm].samples.count
        edges[arm].value = _believed_lead(guide, arm, count) if count else guide.leads[arm].prior
        root.arms[arm].rank_value = edges[arm].value if count else -np.inf


@portable
def decide(
    simulator: Any, search: Search, guide: Guide, seed: int, budget: int, done: int, count: int
) -> int:
    """As `loop.decide`. The root's edges then hold each action's lead over the model's choice."""
    notes, config, tree, root = guide.notes[0], simulator.config[0], search.tree, search.root
    state = root.state[0]
    if done == 0:
        if roots.begin_decision(root, tree, simulator.root_mask, seed, budget) == 1:
            return roots.best_action(root, tree)
        env.show_root(simulator, guide.features)
        _rank_arms(guide, root, tree, simulator.root_mask, env.root_mover(simulator))
    state.budget, state.prepared = budget, True
    notes.total, notes.weight, notes.steps, notes.level = 0.0, 1.0, 0, 0
    for _ in range(0 if state.only_prepares else count):
        arm = roots.next_edge(root, tree, search.ucb[0], 0)
        state.started += 1
        env.restart(simulator, 0, scenario(config, state.seed, arm, tree.edges[arm].visits, state.worker))
        action, mask = int(tree.edges[arm].action), simulator.root_mask
        while action >= 0:
            env.step(simulator, 0, action)
            notes.rewards[notes.mover] = env.reward(simulator, 0, notes.mover)
            mover = env.mover(simulator, 0)
            if mover != GAME_OVER:
                env.look(simulator, 0)
                env.show(simulator, 0, guide.features)
                mask = simulator.mask
            action = _follow(guide, mover, mask, config.horizon)
        _back_up(guide, root, tree, arm)
    return roots.best_action(root, tree)
