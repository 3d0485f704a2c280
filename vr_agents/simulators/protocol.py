"""All that compiled code may ask of a simulator, and how one function comes to serve every simulator.

A `portable` function calls `env.step(simulator, ...)` and the like. It is compiled once with `env` standing
for `compiled_operations`, and once for `hosted_operations`.
"""

import dis
import functools
import itertools
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from vr_envs.core.frame import MAX_PLAYERS, Floats, Observation, Record
from vr_envs.jit import Linked, inlined, large

F = TypeVar("F", bound=Callable[..., Any])
NONE = -1  # No action, node or edge. As a slot, the root.
SCRATCH = 0  # The row of `actions` that anyone may write.

Scenario = tuple[int, int, int, bool]
"""A simulation's chance. `chance.scenario` makes one."""

CONFIG = np.dtype(
    [
        *((name, np.int64) for name in ("players", "horizon", "crn", "crn_depth", "antithetic", "variate")),
        ("gamma", np.float64),
        ("constrained", np.int64),  # Whether `is_legal` has anything to say.
        *((name, np.int64) for name in ("redeals", "timed_seat", "clock")),  # For a compiled game's `RUN`.
        ("cut_short", np.int64),  # It counts the rollouts that met the horizon before the episode's end.
    ]
)
# What one step or a whole rollout brought each player. `node` and `edge` are the caller's to use.
GAINS = np.dtype(
    [
        *((name, np.int64) for name in ("node", "edge", "mover")),
        ("reward", np.float64, MAX_PLAYERS),
        ("luck", np.float64, MAX_PLAYERS),
    ]
)


class Operations(Protocol):
    """A simulator runs a batch of simulations from one root, each in a numbered slot.

    Compiled code also reads its `config` record, its `root_mask`, and the `mask` that `look` writes.
    Where actions are in parts, each row of `actions` holds one's numbers, and an action is a row's index.
    """

    CALLS_PYTHON: bool

    def slots(self, simulator: Any) -> int:
        """How many simulations can be under way at once."""

    def root_mover(self, simulator: Any) -> int: ...

    def begin(self, simulator: Any, seed: int, forget: bool) -> None:
        """A decision begins. With `forget`, it is in a new episode."""

    def show_root(self, simulator: Any, features: Observation) -> tuple[int, bool]:
        """The root's key, and whether it is visible. If so it writes `features`."""

    def restart(self, simulator: Any, slot: int, chance: Scenario) -> None:
        """A fresh copy of the root, with that chance."""

    def save(self, simulator: Any, states: Any, row: int) -> None:
        """Move slot 0's state to a row of `States.arrays`."""

    def load(self, simulator: Any, states: Any, row: int) -> None:
        """Slot 0 goes on from that row, which must be saved again after any step."""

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
        """The rollout policy's action, or `NONE` if it cannot be asked."""

    def is_legal(self, simulator: Any, slot: int) -> bool:
        """Whether the env's constraint allows the action `SCRATCH`."""

    def step(self, simulator: Any, slot: int, action: int) -> None: ...

    def timed_out(self, simulator: Any, slot: int) -> bool:
        """Whether the last step ended the episode only by truncating it. It can still be shown."""

    def step_by_policy(self, simulator: Any, slot: int) -> None: ...

    def play_out(self, simulator: Any) -> bool:
        """Play slot 0 to the horizon as one long step, if that is quicker. Returns whether it did."""

    def reward(self, simulator: Any, slot: int, player: int) -> float:
        """From the last step."""

    def luck(self, simulator: Any, slot: int, player: int) -> float:
        """The last step's control variate."""

    def reward_scale(self, simulator: Any) -> float:
        """What wrappers have multiplied a compiled game's rewards by; NaN while that is unknown."""

    def afterstate(self, simulator: Any, action: int, features: Observation) -> bool:
        """Write what the root's mover sees after this action and before any chance, unless that ends the
        episode. Returns whether it goes on. Slot 0 gets the reward. It needs `Traits.has_afterstates`.
        """

    def reset(self, simulator: Any, starts: Any, seed: int, seat: int) -> None:
        """After `Backend.enter`: the root begins a real episode. Slot 0 gets any reward."""

    def advance(self, simulator: Any, action: int) -> None:
        """The root takes a real step. Slot 0 gets its rewards, and `timed_out`. Call `begin` to go on."""

    def choose_at_root(self, simulator: Any, seed: int) -> int:
        """`choose`, in that real episode."""

    def call(self, simulator: Any, function: int, argument: int) -> int:
        """Call the Python function with this `id`. Only a simulator that calls Python can."""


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
    scope, steps = function.__globals__ | {"env": operations}, list(dis.get_instructions(function.__code__))
    members: dict[str, dict[str, Any]] = {}  # What it uses of each module that it names.

    def link(value: Any) -> Any:
        return linked(value, operations) if isinstance(value, _Portable) else value

    for step, following in itertools.pairwise(steps):
        if step.opname == "LOAD_GLOBAL" and step.argval in scope:
            value = scope[step.argval] = link(scope[step.argval])
            if isinstance(value, ModuleType) and value.__name__.startswith("vr_agents."):
                members.setdefault(step.argval, {})[following.argval] = link(getattr(value, following.argval))
    scope |= {name: Linked(**own) for name, own in members.items()}
    return large(FunctionType(function.__code__, scope), operations.CALLS_PYTHON)


@portable
def write_gains(simulator: Any, slot: int, gains: Record) -> None:
    for player in range(simulator.config[0].players):
        gains.reward[player] = env.reward(simulator, slot, player)
        gains.luck[player] = env.luck(simulator, slot, player)


@inlined
def as_action(simulator: Any, numbers: Floats) -> int:
    """An action's numbers as `step` takes them. A listed action's one number is its index."""
    if len(simulator.actions) == 0:
        return int(numbers[0])
    for part in range(len(numbers)):
        simulator.actions[SCRATCH, part] = numbers[part]
    return SCRATCH


@inlined
def write_numbers(simulator: Any, action: int, numbers: Floats) -> None:
    """The inverse of `as_action`."""
    for part in range(len(numbers)):
        numbers[part] = simulator.actions[action, part] if len(simulator.actions) else action
