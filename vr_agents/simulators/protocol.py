"""All that compiled code may ask of a backend, and how one function comes to serve every backend.

A `portable` function calls `env.step(simulator, ...)` and the like. It is compiled once with `env` standing
for `compiled_operations`, and once for `hosted_operations`.
"""

import dis
import functools
import itertools
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from vr_envs.core.frame import MAX_PLAYERS, Floats, Mask, Observation, Record, Records
from vr_envs.jit import Linked, inlined, large

F = TypeVar("F", bound=Callable[..., Any])
NONE = -1  # It stands for no action, node or edge.
AT_ROOT = -1  # This slot is the position from which simulations start.
# In place of an action, these leave one step to the rollout policy, or as many as the backend likes.
BY_POLICY, PLAY_OUT = NONE, -2
SCRATCH = 0  # The row of `actions` that anyone may write.

Scenario = tuple[int, int, int, bool]
"""A simulation's chance. `chance.scenario` makes one."""

CONFIG = np.dtype(
    [
        *((name, np.int64) for name in ("players", "horizon", "crn", "crn_depth", "antithetic", "variate")),
        ("slots", np.int64),
        ("gamma", np.float64),
        ("constrained", np.int64),  # Whether `is_legal` has anything to say.
        # A compiled game's `RUN` takes these.
        *((name, np.int64) for name in ("redeals", "timed_seat", "clock")),
        ("cut_short", np.int64),  # It counts the rollouts that met the horizon before the episode's end.
        # Their ratio is the factor by which wrappers have changed the rewards of a compiled game.
        *((name, np.float64) for name in ("reward_products", "raw_squares")),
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


class Handle(Protocol):
    """A backend as compiled code sees it. It runs simulations from one root, each in a numbered slot."""

    @property
    def config(self) -> Records:
        """It has one `CONFIG` record."""

    @property
    def root_mask(self) -> Mask: ...

    @property
    def mask(self) -> Mask:
        """`look` writes it."""

    @property
    def actions(self) -> Floats:
        """Where actions are in parts, each row holds one's numbers, and an action is a row's index."""


class Status(NamedTuple):
    """It says where a slot stands.

    Attributes:
        mover: who is to move, or `GAME_OVER`.
        steps: how many it has taken since `restart`.
        timed_out: whether the last step only truncated the episode, whose last state can then be shown.
    """

    mover: int
    steps: int
    timed_out: bool


class Operations(Protocol):
    """Every backend can copy, step and observe."""

    CALLS_PYTHON: bool

    def restart(self, simulator: Handle, slot: int, chance: Scenario) -> None:
        """Put a fresh copy of the root in the slot, with that chance."""

    def save(self, simulator: Handle, states: Any, row: int) -> None:
        """Move slot 0's state to a row of `States.arrays`."""

    def load(self, simulator: Handle, states: Any, row: int) -> None:
        """Slot 0 goes on from that row, which must be saved again after any step."""

    def reset(self, simulator: Handle, seed: int, seat: int) -> None:
        """The root begins a real episode. It needs `Backend.enter`."""

    def step(self, simulator: Handle, slot: int, action: int) -> None:
        """With `PLAY_OUT` it may go on as far as the horizon, as one long step. The root takes a real one."""

    def choose(self, simulator: Handle, slot: int, seed: int) -> int:
        """The rollout policy's action, or `NONE` if it cannot be asked. Only the root needs the `seed`."""

    def status(self, simulator: Handle, slot: int) -> Status: ...

    def outcome(self, simulator: Handle, slot: int) -> Record:
        """It has each player's `reward` and `luck` from the last step."""

    def show(self, simulator: Handle, slot: int, features: Observation) -> bool:
        """Write the mover's observation. Returns False at a root whose observation is unknown."""

    def look(self, simulator: Handle, slot: int) -> None:
        """Bring `mask` up to date."""

    def key(self, simulator: Handle, slot: int) -> int:
        """A hash of what the mover knows."""

    def drew(self, simulator: Handle, slot: int, chance: Scenario) -> bool:
        """It is False only if no number has been drawn since `restart` began."""


class OptionalOperations(Operations, Protocol):
    """A backend leaves these out unless it can do them, which its `EnvSpec` tells their callers."""

    def is_legal(self, simulator: Handle, slot: int) -> bool:
        """Whether the env's constraint allows the action `SCRATCH`. It needs `constrained`."""

    def afterstate(self, simulator: Handle, action: int, features: Observation) -> bool:
        """Write what the root's mover sees after this action and before any chance, unless that ends the
        episode. Returns whether it goes on. Slot 0 gets the reward. It needs `has_afterstates`.
        """


env = cast(OptionalOperations, None)


@inlined
def _left_out(simulator: Handle, *arguments: Any) -> bool:
    if len(simulator.config):  # It always holds, but numba needs a result to give the call a type.
        raise NotImplementedError("this backend lacks an operation, which its EnvSpec should have said")
    return False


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

    def member(module: ModuleType, name: str) -> Any:
        optional = module is operations and name in vars(OptionalOperations)
        return link(getattr(module, name, _left_out) if optional else getattr(module, name))

    for step, following in itertools.pairwise(steps):
        if step.opname == "LOAD_GLOBAL" and step.argval in scope:
            value = scope[step.argval] = link(scope[step.argval])
            if isinstance(value, ModuleType) and value.__name__.startswith("vr_agents."):
                members.setdefault(step.argval, {})[following.argval] = member(value, following.argval)
    scope |= {name: Linked(**own) for name, own in members.items()}
    return large(FunctionType(function.__code__, scope), operations.CALLS_PYTHON)


@portable
def slots(simulator: Handle) -> int:
    """How many simulations can be under way at once. Only calls to Python gain from more than one."""
    return simulator.config[0].slots if env.CALLS_PYTHON else 1


@portable
def root_mover(simulator: Handle) -> int:
    return env.status(simulator, AT_ROOT).mover


@portable
def write_gains(simulator: Handle, slot: int, gains: Record) -> None:
    outcome = env.outcome(simulator, slot)
    for player in range(simulator.config[0].players):
        gains.reward[player], gains.luck[player] = outcome.reward[player], outcome.luck[player]


@inlined
def as_action(simulator: Handle, numbers: Floats) -> int:
    """An action's numbers as `step` takes them. A listed action's one number is its index."""
    if len(simulator.actions) == 0:
        return int(numbers[0])
    for part in range(len(numbers)):
        simulator.actions[SCRATCH, part] = numbers[part]
    return SCRATCH


@inlined
def write_numbers(simulator: Handle, action: int, numbers: Floats) -> None:
    """The inverse of `as_action`."""
    for part in range(len(numbers)):
        numbers[part] = simulator.actions[action, part] if len(simulator.actions) else action
