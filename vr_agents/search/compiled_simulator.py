"""Simulates a compiled game, through `game_operations`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vr_agents.search import game_operations
from vr_agents.search.compiled_guides import compile_guides
from vr_agents.search.game_operations import Table
from vr_agents.search.hindsight import Hindsight
from vr_agents.search.learning import Memory
from vr_agents.search.operations import linked
from vr_agents.search.settings import Settings
from vr_agents.search.sharing import ALIGNED
from vr_agents.search.simulator import Simulator, allocate_slots
from vr_agents.search.traits import Traits
from vr_agents.search.tree import Tree
from vr_envs.cloning.subject import Subject
from vr_envs.core import kernel
from vr_envs.core.frame import RUN, Floats
from vr_envs.core.match import Match

_CACHE_LINES_APART = 32  # In elements. Threads would fight over a shared line.


def spaced(array: np.ndarray) -> np.ndarray:
    """Zeros like `array`, that share no cache line with anything else."""
    return np.zeros(len(array) + 2 * _CACHE_LINES_APART, array.dtype)[_CACHE_LINES_APART:-_CACHE_LINES_APART]


class CompiledSimulator(Simulator):
    path_name = "compiled"
    first_slice = 256
    default_horizon = 1_000_000  # Games end by their own rules. This only stops a broken one from hanging.

    def __init__(self, settings: Settings, match: Match) -> None:
        self._settings, self._match, self._position = settings, match, (-1, 0)
        self.traits, self.action_space = Traits.of(match), match.game.action_space()

    def serve(self, tree: Tree, memory: Memory | None, past: Hindsight | None) -> None:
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
        entries, (numbers, *weights) = self._game
        if match.game._memo_words:
            numbers = np.concatenate([numbers, np.zeros(match.game._memo_words)])
        constants = (numbers, weights[0], weights[1])
        return Table(entries, constants, match.frame, match.mask, frame, mask, paths, spaced(leaves), guides)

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
        return linked(function, game_operations)(self.table, *arguments)

    def sample(self, candidate: int, visits: range, actions: Sequence[Any]) -> Floats:
        returns = np.empty(len(visits))
        first = np.array([self._match.check_action(action) for action in actions], np.float64)
        game_operations.sample(self.table, self._tree, first, candidate, visits.start, returns)
        return returns

    def try_out(self, actions: Sequence[Any]) -> tuple[float, int, bool]:
        (total,) = self.sample(0, range(1), actions)
        return total, int(np.frombuffer(self.table.frame, RUN, 1)[0]["step"]), True

    def action_at(self, index: int) -> int:
        return index

    def name_of(self, index: int) -> str:
        return f"{index} {self._match.game.action_names[index]}"
