"""Simulates a compiled game without returning to Python. `operations` says what each function does."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vr_agents.model.network import best_output
from vr_agents.search import learning
from vr_agents.search.compiled_guides import Guides, compile_guides, consult, is_filled, set_priors, value_of
from vr_agents.search.graph import NONE
from vr_agents.search.learning import Memory
from vr_agents.search.root import favour_likely_arms
from vr_agents.search.settings import Settings, Traits
from vr_agents.search.sharing import ALIGNED, Scenario, scenario, seed_frame
from vr_agents.search.simulator import Simulator, allocate_slots
from vr_agents.search.tree import NO_NODE, ROOT, Tree, add_edges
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
    guides: Guides | None  # numba drops the branches for None in a function that takes it as an argument.


@inlined
def slots(table: Table) -> int:
    return 1


@inlined
def root_mover(table: Table) -> int:
    return run_of(table.real).mover


@inlined
def begin(table: Table, tree: Tree, budget: int, forget: bool) -> None:
    _begin(table, table.guides, tree, budget)


@inlined
def _begin(table: Table, guides: Guides | None, tree: Tree, budget: int) -> None:
    if guides is not None and is_filled(guides.prior):
        show_root(table, guides.features[0])
        set_priors(guides.prior, guides.features, table.root_mask, tree, ROOT)
        favour_likely_arms(tree, budget)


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
    return _choose(table, table.guides)


@inlined
def _choose(table: Table, guides: Guides | None) -> int:
    if guides is not None and is_filled(guides.policy):
        look(table, 0)
        show(table, 0, guides.features[0])
        consult(guides.policy, guides.features)
        return best_output(guides.policy.network, table.mask)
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
    _evaluate(table, table.guides, tree, memory, table.paths[0, table.leaves[0].depth])


@inlined
def _evaluate(table: Table, guides: Guides | None, tree: Tree, memory: Memory | None, row: Record) -> None:
    control, run = tree.control[0], run_of(table.frame)
    if guides is None:
        _roll_out(table, guides, memory, control, row)
        return
    player, value = run.mover, 0.0
    if player != GAME_OVER and (is_filled(guides.prior) or is_filled(guides.value)):
        look(table, 0)
        show(table, 0, guides.features[0])
        added = table.leaves[0].added
        if is_filled(guides.prior) and added != NO_NODE and add_edges(tree, added, table.mask):
            set_priors(guides.prior, guides.features, table.mask, tree, added)
        if is_filled(guides.value):
            value = (1 - guides.rollout_share) * value_of(guides.value, guides.features, table.mask)
    if guides.rollout_share > 0:
        _roll_out(table, guides, memory, control, row)
    for seat in range(run.players):  # With several players, what the mover gains the others lose.
        rolled = (row.reward[seat], row.luck[seat]) if guides.rollout_share > 0 else (0.0, 0.0)
        row.reward[seat] = guides.rollout_share * rolled[0] + (
            value if seat == player else -value / max(run.players - 1, 1)
        )
        row.luck[seat] = guides.rollout_share * rolled[1]


@inlined
def _roll_out(
    table: Table, guides: Guides | None, memory: Memory | None, control: Record, row: Record
) -> None:
    run, stepwise = run_of(table.frame), False
    if memory is not None:
        stepwise = memory.notes[0].steerer != learning.NOBODY
    if guides is not None:
        stepwise = stepwise or is_filled(guides.policy)
    if stepwise:
        _roll_out_stepwise(table, guides, memory, control, row)
    else:
        kernel.play(table.kernel, table.frame, table.constants, NO_ACTION, control.horizon - run.step)
        write_gains(table, 0, row.reward, row.luck)
    control.cut_short += run.mover != GAME_OVER


@compiled
def _roll_out_stepwise(
    table: Table, guides: Guides | None, memory: Memory | None, control: Record, row: Record
) -> None:
    """By the steerer's advice, or else a network's choice, or else the kernel's policy."""
    run, weight = run_of(table.frame), 1.0
    for player in range(run.players):
        row.reward[player] = row.luck[player] = 0.0
    while run.mover != GAME_OVER and run.step < control.horizon:
        action = NONE
        if memory is not None:
            look(table, 0)
            if learning.needs_features(memory.notes[0]):
                show(table, 0, memory.features)
            action = learning.advise(memory, run.key, table.mask)
        if guides is not None and action == NONE and is_filled(guides.policy):
            action = choose(table, 0)
        step(table, 0, NO_ACTION if action == NONE else action)
        for player in range(run.players):
            row.reward[player] += weight * run.outcome.reward[player]
            row.luck[player] += weight * run.outcome.luck[player]
        weight *= control.gamma


@inlined
def calibrate(table: Table, tree: Tree) -> float:
    """The game's own constant stands."""
    return tree.control[0].coefficient


@compiled
def _sample(table: Table, tree: Tree, actions: Floats, candidate: int, first_visit: int, out: Floats) -> None:
    control, row = tree.control[0], table.paths[0, 0]
    player, given = root_mover(table), min(len(actions), control.horizon)
    for index in range(len(out)):
        restart(table, tree, 0, scenario(tree, candidate, first_visit + index))
        out[index], weight = 0.0, 1.0
        for turn in range(given + 1):
            if turn < given:
                step(table, 0, actions[turn])
                write_gains(table, 0, row.reward, row.luck)
            else:
                _roll_out(table, table.guides, None, control, row)
            out[index] += weight * (row.reward[player] + control.coefficient * row.luck[player])
            weight *= control.gamma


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
        control, policy = self._control, self._settings.rollout_policy
        policy = policy if isinstance(policy, str) else match.game.rollout_policy
        mode = kernel.playout_mode(
            control["gamma"], control["antithetic"], control["crn"] != ALIGNED, control["variate"]
        )
        self._game, self._timed = match.bind_policy(policy, "rollout_policy", mode), False
        self.table = self.new_table()

    def new_table(self) -> Table:
        """Each thread needs its own."""
        match, frame = self._match, spaced(self._match.frame)
        mask = frame[match.run["mask_offset"] :].view(np.int8)[: len(match.mask)]
        (paths, leaves), guides = allocate_slots(1), compile_guides(self._settings, self.traits)
        return Table(*self._game, match.frame, match.mask, frame, mask, paths, spaced(leaves), guides)

    def attach(self, subject: Subject, observation: Any, info: Any) -> tuple[float, bool]:
        match, steps_left = subject.inner.match, subject.steps_left
        position = match.episodes, match.steps
        continues = match is self._match and position[0] == self._position[0] and position > self._position
        if match is not self._match:
            self.table = self.table._replace(real=match.frame, root_mask=match.mask)
        self._match, self._position = match, position
        if self.table.guides is not None:  # A model may have trained since.
            self.table = self.table._replace(guides=compile_guides(self._settings, self.traits))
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
