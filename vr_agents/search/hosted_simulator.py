"""What the simulators of Python's envs share: the `Host` through which the compiled search reaches them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vr_agents.search import host_operations
from vr_agents.search.dice import Dice
from vr_agents.search.host_operations import FITTED, GIVEN, NOTES, REQUESTS, RESCALED, SLOT, Host
from vr_agents.search.operations import linked
from vr_agents.search.pacing import Pacer
from vr_agents.search.settings import Settings
from vr_agents.search.simulator import Simulator, allocate_slots
from vr_agents.search.tree import Tree
from vr_envs.core.frame import MAX_PLAYERS, NO_VARIATE, Mask

Requests = dict[str, Callable[[int], int]]


class HostedSimulator(Simulator):
    path_name = "python"
    first_slice = 2**62  # Python hears Ctrl-C by itself.
    default_horizon = 1000  # Many envs never end.

    _settings: Settings
    _pacer: Pacer

    def _open_host(
        self, tree: Tree, slots: int, features: int, remembers: bool, of_a_game: bool = False
    ) -> None:
        """`of_a_game` is for a compiled game under wrappers."""
        self._tree, self._control, self._dice = tree, tree.control[0], Dice()
        self.host = Host(
            np.zeros(len(REQUESTS), np.int64),
            np.zeros(1, NOTES),
            np.zeros(slots, SLOT),
            self._dice.state,
            self._dice.spare,
            np.ones(self.traits.actions, np.int8),
            np.ones(self.traits.actions, np.int8),
            np.zeros(features, np.float32),
            np.zeros(features, np.float32),
            *allocate_slots(slots),
        )
        notes, given = self.host.notes[0], self._settings.coefficient
        self._notes, words = notes, self.host.slots.view(np.float64).reshape(slots, -1)
        self._gains: list[Any] = [slot[: 2 * MAX_PLAYERS].data for slot in words]
        notes["in_place"], notes["remembers"] = self._dice.in_place, remembers
        notes["crn"], notes["crn_depth"] = self._control["crn"], self._control["crn_depth"]
        notes["given"], notes["games_own"] = given or 0.0, self._control["coefficient"]
        wanted = given is None and self._control["variate"] != NO_VARIATE
        notes["calibration"] = GIVEN if not wanted else RESCALED if of_a_game else FITTED

    def _answer_with(self, requests: Requests, direct: bool) -> None:
        self._requests = {"seed": self._seed_dice} | requests  # Compiled code holds only their addresses.
        self.host.requests[:] = [id(self._requests.get(name)) for name in REQUESTS]
        self._notes["direct"] = direct

    def _seed_dice(self, seed: int) -> int:
        self._dice.seed(seed)
        return 0

    def _stand_at(self, mover: int, mask: Mask, key: int, steps_left: float) -> None:
        self.host.root_mask[: len(mask)], self.host.root_mask[len(mask) :] = mask, 0
        notes = self._notes
        notes["root_mover"], notes["root_key"], notes["steps_left"] = mover, key, min(steps_left, 2**62)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return linked(function, host_operations)(self.host, *arguments)
