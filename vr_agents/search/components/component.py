"""What a component is, and the parts of a search that it may set up."""

from collections.abc import Iterator
from typing import Any

from vr_agents.search.auto.situation import Resolution, Situation
from vr_agents.search.components.guides import Guides
from vr_agents.search.evaluators import Evaluator
from vr_agents.search.on_model.lookahead import Lookahead
from vr_agents.search.online.hooks import Online
from vr_agents.search.settings import Settings
from vr_agents.search.state import Search
from vr_agents.simulators.backend import Backend
from vr_envs.core.frame import Records


class Parts:
    """These are what `loop.decide` takes, and what they were made from.

    Attributes:
        lookahead: a model's readings of the root's actions, under chance.
        guides: what answers for `prior` and `leaf_value`, unless those run compiled.
        needs_compiling: whether some part cannot run in the interpreter.
    """

    settings: Settings
    resolution: Resolution
    simulator: Backend
    search: Search
    online: Online = (None, None)
    evaluator: Evaluator | None = None
    lookahead: Lookahead | None = None
    guides: Guides | None = None
    needs_compiling = False


class Component:
    """Its constructor sets up its own share of the `Parts`. To keep those would delay their being freed."""

    @staticmethod
    def unmet_needs(case: Situation, root: str) -> Iterator[tuple[str, str]]:
        """Each of its techniques that cannot work here, with what it needs. To name one is an error."""
        return iter(())

    def attach(self, parts: Parts, judged: bool) -> None:
        """The search has come to a new position. `judged` is whether its verdict on peeking is known."""

    def explain(self, parts: Parts, techniques: dict[str, Any], reasons: dict[str, str]) -> None:
        """Amend a plan's techniques and reasons, where its decision went otherwise than they say."""


def fill(record: Records, **values: Any) -> None:
    for name, value in values.items():
        record[name] = value
