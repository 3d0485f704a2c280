"""What the search needs of an env. A simulator runs a batch of simulations, each in a numbered slot."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vr_agents.search.hindsight import Hindsight
from vr_agents.search.learning import Memory
from vr_agents.search.traits import Traits
from vr_agents.search.tree import DEEPEST_TREE, LEAF, STEP, Tree
from vr_envs.cloning.peeking import Verdict
from vr_envs.cloning.subject import Subject
from vr_envs.cloning.verdicts import verdict_on
from vr_envs.core.frame import Floats, Records


def allocate_slots(count: int) -> tuple[Records, Records]:
    """A path and a leaf for each."""
    return np.zeros((count, DEEPEST_TREE + 1), STEP), np.zeros(count, LEAF)


class Simulator(ABC):
    """The part that a `Searcher` calls. `operations` has the part that the loop calls.

    Attributes:
        first_slice: the simulations to run before the searcher first looks at the clock.
        default_horizon: the most steps in a simulation, unless the user says.
        doubts: why its simulations may be wrong.
    """

    path_name: str
    first_slice: int
    default_horizon: int
    traits: Traits
    action_space: Any
    doubts: tuple[str, ...] = ()

    @abstractmethod
    def serve(self, tree: Tree, memory: Memory | None, past: Hindsight | None) -> None:
        """Meet what was made for its `traits`."""

    @abstractmethod
    def attach(self, subject: Subject, observation: Any, info: Any) -> tuple[float, bool]:
        """Simulate from here. Returns the most decisions left, and whether the last episode goes on."""

    @abstractmethod
    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a `portable` function, with this simulator as its first argument."""

    @abstractmethod
    def sample(self, candidate: int, visits: range, actions: Sequence[Any]) -> Floats:
        """The mover's returns, with no tree: after `actions`, the rollout policy plays."""

    @abstractmethod
    def try_out(self, actions: Sequence[Any]) -> tuple[float, int, bool]:
        """One `sample`: its return, its steps, and whether the env may have drawn chance."""

    @abstractmethod
    def action_at(self, index: int) -> Any:
        """The env's action for an index."""

    def check_peeking(self, subject: Subject) -> Verdict:
        return verdict_on(subject)

    def upholds(self, actions: Sequence[int]) -> bool:
        """Whether the proofs of these root actions may stand. If not, it allows no more."""
        return True

    def has_new_doubts(self) -> bool:
        """Whether the verdict on peeking may have changed since `check_peeking`."""
        return False

    def name_of(self, index: int) -> str:
        return str(self.action_at(index))
