"""Simulates a compiled game without returning to Python. `operations` says what each function does."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vr_agents.search import learning
from vr_agents.search.graph import NONE
from vr_agents.search.learning import Memory
from vr_agents.search.settings import Settings, Traits
from vr_agents.search.sharing import ALIGNED, Scenario, scenario, seed_frame
from vr_agents.search.simulator import Simulator, allocate_slots
from vr_agents.search.tree import Tree
from vr_envs.cloning.subject import Subject
from vr_envs.core import kernel
from vr_envs.core.compiling import compiled, compiled_form, inlined
from vr_envs.core.frame import (
    GAME_OVER,
    NO_ACTION,
    RUN,
    Floats,
    Frame,
    Mask,
    Observation,
    Record,
    Records,
    copy_frame,
    run_of,
)
from vr_envs.core.intrinsics import signed
from vr_envs.core.linking import Constants
from vr_envs.core.match import Match

_CACHE_LINES_APART = 32  # In elements. Threads would fight over a shared line.


class Table(NamedTuple):
    """The simulator as compiled code sees it. It has one slot, whose game is `frame`."""

    kernel: kernel.Kernel
    constants: Constants
    real: Frame
    root_mask: Mask  # Part of `real`.
    frame: Frame
    mask: Mask  # Part of `frame`.
    paths: Records
    leaves: Records


@inlined
def slots(table: Table) -> int:
    return 1


@inlined
def root_mover(table: Table) -> int:
    return run_of(table.real).mover


@inlined
def begin(table: Table, budget: int, forget: bool) -> None:
    """A game needs nothing."""


@inlined
def show_root(table: Table, features: Observation) -> tuple[int, bool]:
    if len(features):
        kernel.observe(table.kernel, table.real, run_of(table.real).mover, features)
    return run_of(table.real).key, True


@inlined
def restart(table: Table, tree: Tree, slot: int, chance: Scenario) -> None:
    copy_frame(table.frame, table.real)
    seed_frame(tree.control[0], table.kernel, table.frame, chance)


@inlined
def mover(table: Table, slot: int) -> int:
    return run_of(table.frame).mover


@inlined
def key(table: Table, slot: int) -> int:
    return run_of(table.frame).key


@inlined
def look(table: Table, slot: int) -> None:
    kernel.refresh_mask(table.kernel, table.frame)


@inlined
def show(table: Table, slot: int, features: Observation) -> None:
    kernel.observe(table.kernel, table.frame, run_of(table.frame).mover, features)


@inlined
def choose(table: Table, slot: int) -> int:
    return signed(kernel.choose(table.kernel, table.frame, table.constants))


@inlined
def step(table: Table, slot: int, action: float) -> None:
    kernel.play(table.kernel, table.frame, table.constants, action, 1)


@inlined
def write_gains(table: Table, slot: int, rewards: Floats, luck: Floats) -> None:
    run = run_of(table.frame)
    for player in range(run.players):
        rewards[player], luck[player] = run.outcome.reward[player], run.outcome.luck[player]


@inlined
def evaluate(table: Table, tree: Tree, memory: Memory | None, batch: int) -> None:
    control, depth = tree.control[0], table.leaves[0].depth
    rollout = table.paths[0, depth]
    if memory is not None and memory.notes[0].steerer != learning.NOBODY:
        _steer(table, memory, control, rollout)
    else:
        kernel.play(table.kernel, table.frame, table.constants, NO_ACTION, control.horizon - depth)
        write_gains(table, 0, rollout.reward, rollout.luck)
    control.cut_short += run_of(table.frame).mover != GAME_OVER


@compiled
def _steer(table: Table, memory: Memory, control: Record, rollout: Record) -> None:
    """A rollout that takes the steerer's advice."""
    run, weight = run_of(table.frame), 1.0
    for player in range(run.players):
        rollout.reward[player] = rollout.luck[player] = 0.0
    while run.mover != GAME_OVER and run.step < control.horizon:
        look(table, 0)
        if learning.needs_features(memory.notes[0]):
            show(table, 0, memory.features)
        action = learning.advise(memory, run.key, table.mask)
        step(table, 0, NO_ACTION if action == NONE else action)
        for player in range(run.players):
            rollout.reward[player] += weight * run.outcome.reward[player]
            rollout.luck[player] += weight * run.outcome.luck[player]
        weight *= control.gamma


@inlined
def calibrate(table: Table, tree: Tree) -> float:
    """The game's own constant stands."""
    return tree.control[0].coefficient


@compiled
def _sample(table: Table, tree: Tree, actions: Floats, candidate: int, first_visit: int, out: Floats) -> None:
    control, run = tree.control[0], run_of(table.frame)
    player, given = root_mover(table), min(len(actions), control.horizon)
    for index in range(len(out)):
        restart(table, tree, 0, scenario(tree, candidate, first_visit + index))
        out[index], weight = 0.0, 1.0
        for turn in range(given + 1):
            if turn < given:
                step(table, 0, actions[turn])
            else:
                kernel.play(table.kernel, table.frame, table.constants, NO_ACTION, control.horizon - given)
            out[index] += weight * (
                run.outcome.reward[player] + control.coefficient * run.outcome.luck[player]
            )
            weight *= control.gamma
        control.cut_short += run.mover != GAME_OVER


def spaced(array: np.ndarray) -> np.ndarray:
    """Zeros like `array`, that share no cache line with anything else."""
    return np.zeros(len(array) + 2 * _CACHE_LINES_APART, array.dtype)[_CACHE_LINES_APART:-_CACHE_LINES_APART]


class CompiledSimulator(Simulator):
    path_name = "compiled"
    first_slice = 256
    default_horizon = 1_000_000  # Games end by their own rules. This only stops a broken one from hanging.

    def __init__(self, settings: Settings, match: Match) -> None:
        self._settings, self._match, self._position = settings, match, (-1, 0)
        self.traits, self.action_space = Traits.of(match.game), match.game.action_space()

    def serve(self, tree: Tree, memory: Memory | None) -> None:
        self._tree, self._control, match = tree, tree.control[0], self._match
        control, policy = self._control, self._settings.rollout_policy or match.game.rollout_policy
        mode = kernel.playout_mode(
            control["gamma"], control["antithetic"], control["crn"] != ALIGNED, control["variate"]
        )
        self._game, self._timed = match.bind_policy(policy, "rollout_policy", mode), False
        self.table = self.new_table()

    def new_table(self) -> Table:
        """Each thread needs its own."""
        match, frame = self._match, spaced(self._match.frame)
        mask = frame[match.run["mask_offset"] :].view(np.int8)[: len(match.mask)]
        paths, leaves = allocate_slots(1)
        return Table(*self._game, match.frame, match.mask, frame, mask, paths, spaced(leaves))

    def attach(self, subject: Subject, observation: Any, info: Any) -> tuple[float, bool]:
        match, steps_left = subject.inner.match, subject.steps_left
        position = match.episodes, match.steps
        continues = match is self._match and position[0] == self._position[0] and position > self._position
        if match is not self._match:
            self.table = self.table._replace(real=match.frame, root_mask=match.mask)
        self._match, self._position = match, position
        # An agent's moves as opponent are decisions to the search, but not steps to the time limit.
        timed = steps_left < math.inf and subject.gym and subject.inner.rival is not None
        if timed or self._timed:
            clock = (subject.seat, min(steps_left, 2**62) + 1) if timed else (0, 0)
            (self._control["timed_seat"], self._control["clock"]), self._timed = clock, timed
        return math.inf if timed else steps_left, continues

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return compiled_form(function)(self.table, *arguments)

    def sample(self, candidate: int, visits: range, actions: Sequence[Any]) -> Floats:
        returns = np.empty(len(visits))
        first = np.array([self._match.check_action(action) for action in actions], np.float64)
        _sample(self.table, self._tree, first, candidate, visits.start, returns)
        return returns

    def try_out(self, actions: Sequence[Any]) -> tuple[float, int, bool]:
        (total,) = self.sample(0, range(1), actions)
        return total, int(np.frombuffer(self.table.frame, RUN, 1)[0]["step"]), True

    def action_at(self, index: int) -> int:
        return index

    def name_of(self, index: int) -> str:
        return f"{index} {self._match.game.action_names[index]}"
