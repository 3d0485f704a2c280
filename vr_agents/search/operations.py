"""All that the search may ask of a simulator, and how one function comes to serve every simulator.

A `portable` function calls `env.step(simulator, ...)` and the like. It is compiled once with `env` standing
for `game_operations`, and once for `host_operations`.
"""

import functools
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, Protocol, TypeVar, cast

from vr_agents.search.sharing import Scenario
from vr_agents.search.tree import Tree
from vr_envs.core.compiling import large
from vr_envs.core.frame import Floats, Observation

F = TypeVar("F", bound=Callable[..., Any])


class Operations(Protocol):
    """The search also reads a simulator's `root_mask`, `mask`, `paths` and `leaves`."""

    CALLS_PYTHON: bool

    def slots(self, simulator: Any) -> int:
        """How many simulations can be under way at once."""

    def root_mover(self, simulator: Any) -> int: ...

    def begin(self, simulator: Any, tree: Tree, budget: int, forget: bool) -> None:
        """A decision begins, and the root has its edges."""

    def show_root(self, simulator: Any, features: Observation) -> tuple[int, bool]:
        """The root's key, and whether it is visible. If so it writes `features`."""

    def restart(self, simulator: Any, tree: Tree, slot: int, chance: Scenario) -> None:
        """A fresh copy of the real env, with that chance."""

    def mover(self, simulator: Any, slot: int) -> int:
        """Who is to move, or `GAME_OVER`."""

    def steps(self, simulator: Any, slot: int) -> int:
        """Since `restart`."""

    def drew(self, simulator: Any, slot: int, chance: Scenario) -> bool:
        """False only if no number has been drawn since `restart` began."""

    def key(self, simulator: Any, slot: int) -> int:
        """A hash of what the mover knows."""

    def look(self, simulator: Any, slot: int) -> None:
        """Bring `mask` up to date."""

    def show(self, simulator: Any, slot: int, features: Observation) -> None:
        """Write the mover's observation."""

    def choose(self, simulator: Any, slot: int) -> int:
        """The rollout policy's action, or -1 if it cannot be asked."""

    def step(self, simulator: Any, slot: int, action: int) -> None: ...

    def step_by_policy(self, simulator: Any, slot: int) -> None: ...

    def reward(self, simulator: Any, slot: int, player: int) -> float:
        """From the last step."""

    def luck(self, simulator: Any, slot: int, player: int) -> float:
        """From the last step."""

    def evaluate(self, simulator: Any, tree: Tree, batch: int) -> None:
        """Fill in the row after each slot's last decision, from the policy's rollout or from a value."""

    def calibrate(self, simulator: Any, tree: Tree) -> float:
        """Refit the control variate's coefficient if need be, and return the one for lessons."""


env = cast(Operations, None)


class _Portable:
    def __init__(self, function: FunctionType) -> None:
        self.function = function


def portable(function: F) -> F:
    """Marks a function that calls `env`. Only `linked` makes it callable."""
    return cast(F, _Portable(cast(FunctionType, function)))


@functools.cache
def linked(marked: Any, operations: ModuleType) -> Any:
    """A `portable` function compiled with these operations, as are those that it calls."""
    function = marked.function
    scope = function.__globals__ | {"env": operations}
    for name in function.__code__.co_names:
        if isinstance(scope.get(name), _Portable):
            scope[name] = linked(scope[name], operations)
    return large(FunctionType(function.__code__, scope), operations.CALLS_PYTHON)


@portable
def write_gains(simulator: Any, slot: int, players: int, rewards: Floats, luck: Floats) -> None:
    for player in range(players):
        rewards[player], luck[player] = env.reward(simulator, slot, player), env.luck(simulator, slot, player)
