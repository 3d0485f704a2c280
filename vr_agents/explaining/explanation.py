"""`Explanation`: what `explain` found, as text and as an agent."""

import html
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from vr_agents.display.text import printable
from vr_agents.evaluation.comparison import Comparison
from vr_agents.evaluation.result import Estimate
from vr_agents.explaining.departures import Departure
from vr_agents.explaining.rules import TreeRule
from vr_agents.explaining.trees import leaves_in, spell_tree
from vr_agents.players import FunctionAgent
from vr_envs.core.frame import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Explanation(FunctionAgent):
    """A decision tree that plays as an agent does. Printing it gives its rules, and it is an agent itself.

    Attributes:
        rule: the tree, as a function `(observation[, mask]) -> action`.
        results: the "agent", the "tree" and any "rule", on episodes that neither fitted nor chose the tree.
        departures: with `against=`, the regions in which the agent departs most from that rule.
        notes: why it may mislead.
    """

    def __init__(
        self,
        rule: TreeRule,
        results: Comparison,
        departures: Sequence[Departure],
        notes: Sequence[str],
        visited: Floats,
    ) -> None:
        super().__init__(rule)
        self.made_with = ((), {})
        self.rule, self.results, self.departures, self.notes = rule, results, list(departures), list(notes)
        self._visited = visited

    @property
    def loss(self) -> Estimate:
        """The agent's return less the tree's, paired by episode."""
        return self.results.difference("agent", "tree")

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the tree's action over the two numbers that matter most, and save it if `path` is given."""
        from vr_agents.display.figures import saved
        from vr_agents.explaining.maps import plot_map

        return saved(plot_map(self.results.title, self.rule, self._visited), path)

    def __repr__(self) -> str:
        rule, results = self.rule, self.results
        scores = {name: Estimate.of(result.samples) for name, result in results.items()}
        lines = [
            f"{results.title}: a tree of {len(leaves_in(rule.tree))} leaves, with 95% intervals from "
            f"{len(results['agent'].episodes)} paired episodes",
            "",
            *spell_tree(rule.tree, rule.features.spell, rule.spell_leaf),
            "",
            f"The agent scores {scores['agent']} and the tree {scores['tree']}, which loses {self.loss}.",
        ]
        if "rule" in results:
            lead = results.difference("agent", "rule")
            lines += ["", f"The rule scores {scores['rule']}, so the agent leads it by {lead:+}."]
            lines += [
                f"- Where {one.where}, they differ in {one.share:.1%} of all decisions. Typically the agent "
                f"takes {one.agent_does} and the rule {one.rule_does}. To follow the agent there alone is "
                f"worth {one.worth:+}."
                for one in self.departures
            ] or ["They never differed."]
        return "\n".join(map(printable, [*lines, *[""] * bool(self.notes), *self.notes]))

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'
