"""A tree as a policy, and how one is fitted to an agent's decisions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.explaining.features import Features
from vr_agents.explaining.trees import Leaf, Tree, fit_tree, outcome_at
from vr_envs.core.frame import Floats
from vr_envs.spaces.actions import ActionIndex, ActionParts, Actions, count_of, numbers_of, reported_mask

_BARE = Leaf(())


class Decision(NamedTuple):
    """What an agent chose at an observation's `numbers`. An action is an index, or a row of parts.

    `regrets` has what each listed action would cost beside that choice, or NaN if it is illegal. It is None
    for an action in parts. `valued` says whether those are the agent's own values, and not 1 for any other.
    """

    numbers: Floats
    action: Any
    regrets: Floats | None
    valued: bool
    rivals_action: Any


@dataclass(frozen=True)
class TreeRule:
    """A function `(observation[, mask]) -> action`.

    A leaf's outcome is a row of parts, or listed actions by preference: the first legal one is taken.
    """

    features: Features
    actions: Actions
    action_names: Sequence[str]
    tree: Tree = _BARE

    def __call__(self, observation: Any, mask: Any = None) -> Any:
        outcome = outcome_at(self.tree, self.features.of(self.features.numbers_in(observation)))
        mask = reported_mask(observation, None) if mask is None else mask
        if isinstance(self.actions, ActionParts):
            wanted = ActionParts(self.actions.space)
            wanted.default = np.array(outcome)
            if type(mask) is np.ndarray and mask.shape == (count_of(wanted.space),) != (wanted.count,):
                mask = ActionIndex(wanted.space).mask_by_part(
                    mask
                )  # `evaluate` lists more actions than a tree.
            return wanted.action(wanted.default if mask is None else wanted.rest(wanted.flatten_mask(mask)))
        if mask is None:
            return self.actions.action(outcome[0])
        legal = self.actions.flatten_mask(mask)
        return self.actions.action(next((one for one in outcome if legal[one]), int(legal.argmax())))

    def spell_action(self, action: Any) -> str:
        if isinstance(self.actions, ActionIndex):
            if self.action_names:
                return self.action_names[action]
            action = numbers_of(self.actions.space, self.actions.action(int(action)))
        numbers = ", ".join(f"{number:.15g}" for number in action)
        return f"action {numbers}" if len(action) == 1 else f"action [{numbers}]"

    def spell_leaf(self, outcome: Any) -> str:
        if isinstance(self.actions, ActionParts):
            return self.spell_action(outcome)
        return ", or if that is illegal ".join(map(self.spell_action, outcome[:2])) + "".join(
            f", or {self.spell_action(one)}" for one in outcome[2:]
        )

    def __repr__(self) -> str:
        return f"TreeRule({self.tree})"


def typical_parts(actions: ActionParts, rows: Floats) -> tuple[float, ...]:
    """Their mean, with whole parts rounded, and real ones shortened to what is printed."""
    widths = np.minimum(actions.highs - actions.lows, abs(rows).max(axis=0))
    digits = np.where(actions.levels > 0, 0, 3 - np.floor(np.log10(np.where(widths > 0, widths, 1))))
    mean = [round(one, int(places)) for one, places in zip(rows.mean(axis=0).tolist(), digits, strict=True)]
    return tuple(np.clip(mean, actions.lows, actions.highs).tolist())


def _preferences(regrets: Floats) -> tuple[int, ...]:
    """Each is the cheapest where it is legal and no earlier one is, until every row has an action."""
    order = []
    while len(regrets):
        legal = ~np.isnan(regrets)
        costs = np.where(
            legal.any(axis=0), np.nansum(regrets, axis=0) / np.maximum(legal.sum(axis=0), 1), np.inf
        )
        # Among equals, the one that is most often legal makes the shortest list.
        order.append(int(np.lexsort((-legal.sum(axis=0), costs))[0]))
        regrets = regrets[~legal[:, order[-1]]]
    return tuple(order)


def fit_rules(blank: TreeRule, decisions: Sequence[Decision], leaves: int) -> Iterator[TreeRule]:
    """Rules to choose among by their play."""
    features, actions = blank.features.of(np.array([one.numbers for one in decisions])), blank.actions
    chosen = np.array([one.action for one in decisions])
    if isinstance(actions, ActionParts):
        scaled = chosen / np.where(chosen.std(axis=0) > 0, chosen.std(axis=0), 1)
        tree = fit_tree(
            features, scaled, np.ones(len(chosen)), leaves, lambda rows: typical_parts(actions, chosen[rows])
        )
        yield replace(blank, tree=tree)
        return
    regrets, (used, counts) = (
        np.array([one.regrets for one in decisions]),
        np.unique(chosen, return_counts=True),
    )

    def outcome_of(rows: NDArray[Any]) -> tuple[int, ...]:
        return _preferences(regrets[rows])

    # VIPER's weight is what the worst action costs. Here it is what the agent's other usual actions do.
    usual = np.nan_to_num(regrets[:, used])
    weights = usual @ counts / np.maximum((usual > 0) @ counts, 1)
    weights = weights + 1e-9 * (weights.mean() or 1)
    yield replace(
        blank, tree=fit_tree(features, (chosen[:, None] == used) * 1.0, weights, leaves, outcome_of)
    )
    if any(one.valued for one in decisions):
        # Where several actions are nearly as good, a leaf need only find one that suits all of its rows.
        for scale in np.quantile(weights, [0.1, 0.5]):
            shares = np.nan_to_num(np.exp(-regrets[:, used] / scale))
            shares /= shares.sum(axis=1, keepdims=True)
            yield replace(blank, tree=fit_tree(features, shares, weights, leaves, outcome_of))
