"""Search on a learned model: simulations move its advantages, by their weight of evidence.

The best of a few sampled lookaheads is worse than the model, since their noise exceeds the gaps between actions.
So each action's lead over the model's choice starts as the model's own. A simulation plays the action and then
the model's moves, and reads the value at several depths. From one depth to the next the lead changes, and the
mean of each change is believed as far as it stands out from its noise.
"""

from typing import Any, NamedTuple

import numpy as np

from vr_agents.model.network import Perceptron, as_gap, best_action, best_output, forward, value_to
from vr_agents.search import operations as env
from vr_agents.search import root
from vr_agents.search.estimates import add_arm_sample, add_sample
from vr_agents.search.sharing import scenario
from vr_agents.search.tree import ROOT, Tree
from vr_envs.core.compiling import compiled, inlined, portable
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Mask, Observation, Records
from vr_envs.core.intrinsics import squared

DEPTHS = (1, 4, 16, 64, 256)

NOTES = np.dtype(
    [
        *((name, np.int64) for name in ("seats", "levels", "mover", "level", "steps")),
        *((name, np.float64) for name in ("gamma", "bend", "error", "noise", "trust", "weight", "total")),
        *((name, np.float64) for name in ("deep", "sigmas", "pseudo", "visits")),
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


@compiled
def _rank_arms(guide: Guide, tree: Tree, mask: Mask, mover: int) -> None:
    """The model's choice is the incumbent. As many of its next best as the budget can judge are rivals."""
    control, notes, scores, count = (
        tree.control[0],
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
    root.seat_incumbent(tree, best, 0.0)
    if control.root_rule == root.HALVING:
        control.arms_left = min(count, max(2, int(control.budget / notes.visits)))
    for place in range(1, control.arms_left):
        for other in range(place + 1, count):
            if guide.leads[tree.order[other]].prior > guide.leads[tree.order[place]].prior:
                tree.order[place], tree.order[other] = tree.order[other], tree.order[place]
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
        if over or notes.level == notes.levels:
            return -1
    legal = only = 0
    for action in range(len(mask)):
        legal, only = legal + (mask[action] != 0), action if mask[action] else only
    return only if legal == 1 else best_action(guide.advantages, guide.features, mask)


@inlined
def _believed_lead(guide: Guide, arm: int, count: int) -> float:
    notes, lead = guide.notes[0], guide.leads[arm]
    total = lead.prior
    for level in range(notes.levels):
        mean = lead.sums[level] / count
        spread = max(lead.squares[level] - mean * lead.sums[level], 0.0)
        # Few samples can miss a rare outcome, so their variance leans on what the model measured.
        usual = squared(notes.noise) * (DEPTHS[level] - DEPTHS[level - 1] if level else 1)
        usual = max(usual, squared(mean)) if level and count < 4 else usual
        variance = max((spread + notes.pseudo * usual) / (count - 1 + notes.pseudo), spread / count) / count
        expected = squared(notes.error) * (notes.deep if level else 1.0)
        signal = max(expected, squared(mean) - notes.sigmas * variance)
        total += notes.trust * mean * (signal / (signal + variance) if variance > 0 else 1.0)
    return total


@compiled
def _back_up(guide: Guide, tree: Tree, arm: int) -> None:
    notes, lead, edge = guide.notes[0], guide.leads[arm], tree.edges[arm]
    add_sample(edge.samples, notes.estimates[len(DEPTHS) - 1], 0.0)
    add_arm_sample(tree.arms[arm], edge.samples.count, False, notes.estimates[len(DEPTHS) - 1], 0.0)
    edge.visits += 1
    earlier = lead.prior
    for level in range(notes.levels):
        if arm == tree.control[0].incumbent:
            notes.incumbents[level] = notes.estimates[level]
        now = notes.estimates[level] - notes.incumbents[level]
        lead.sums[level] += now - earlier
        lead.squares[level] += squared(now - earlier)
        earlier = now
    edge.value = _believed_lead(guide, arm, edge.samples.count)
    root.finish_simulation(tree)
    notes.total, notes.weight, notes.steps, notes.level = 0.0, 1.0, 0, 0


@portable
def search(simulator: Any, tree: Tree, guide: Guide, seed: int, budget: int, done: int, count: int) -> int:
    """As `loop.search`. The root's edges then hold each action's lead over the model's choice."""
    notes, horizon = guide.notes[0], tree.control[0]["horizon"]
    if done == 0:
        if root.begin_decision(tree, simulator.root_mask, seed, budget) == 1:
            return root.best_action(tree)
        env.show_root(simulator, guide.features)
        _rank_arms(guide, tree, simulator.root_mask, env.root_mover(simulator))
    tree.control[0]["budget"] = budget
    notes["total"], notes["weight"], notes["steps"], notes["level"] = 0.0, 1.0, 0, 0
    for _ in range(count):
        arm = root.next_root_edge(tree, 0)
        env.restart(simulator, tree, 0, scenario(tree, arm, tree.edges[arm]["visits"]))
        action, mask = int(tree.edges[arm]["action"]), simulator.root_mask
        while action >= 0:
            env.step(simulator, 0, action)
            env.write_gains(simulator, 0, notes["rewards"], notes["luck"])
            mover = env.mover(simulator, 0)
            if mover != GAME_OVER:
                env.look(simulator, 0)
                env.show(simulator, 0, guide.features)
                mask = simulator.mask
            action = _follow(guide, mover, mask, horizon)
        _back_up(guide, tree, arm)
    return root.best_action(tree)
