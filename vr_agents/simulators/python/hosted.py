"""What the simulators of Python's envs share: the `Host` through which compiled code reaches them."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.simulators.backend import Backend, Needs, States
from vr_agents.simulators.protocol import AT_ROOT
from vr_agents.simulators.python import hosted_operations
from vr_agents.simulators.python.dice import Dice
from vr_agents.simulators.python.hosted_operations import HOST, REQUESTS, SLOT, Host
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Mask
from vr_envs.jit.self_check import require_sound_intrinsics
from vr_envs.support.checks import InputError

Requests = dict[str, Callable[..., Any]]
"""Those of `REQUESTS` take an int and give one. "take" gives slot 0's objects, and "put" sets them."""


class HostedBackend(Backend):
    operations = hosted_operations
    first_slice = 2**62  # Python hears Ctrl-C by itself.
    default_horizon = 1000  # Many envs never end.
    handle: Host
    _requests: Requests = {}  # noqa: RUF012

    def __init__(self, needs: Needs, players: int) -> None:
        if players > MAX_PLAYERS:
            raise InputError(f"env has {players} agents; a planner takes at most {MAX_PLAYERS}")
        require_sound_intrinsics()
        self._needs = needs

    def _open_host(self, features: int) -> None:
        rows = self._action_rows()
        self._dice, slots, masks = Dice(), self.config.slots, np.ones((2, self.spec.actions), np.int8)
        requests, about = np.zeros(len(REQUESTS), np.int64), np.zeros(1, HOST)
        dice, seen = (self._dice.state, self._dice.spare), np.zeros((2, features), np.float32)
        self.handle = Host._make(
            [
                self.record,
                requests,
                about,
                np.zeros(slots + 1, SLOT),
                *dice,
                *masks,
                rows,
                *seen,
                np.zeros((len(REQUESTS), 2), np.int64),
                np.zeros(2, np.int64),
            ]
        )
        self._about, words = about[0], self.handle.slots.view(np.float64).reshape(slots + 1, -1)
        self._paid: list[Any] = [slot[: 2 * MAX_PLAYERS].data for slot in words]
        self._root_slot = self.handle.slots[AT_ROOT]
        self._about["in_place"] = self._dice.in_place

    def _answer_with(self, requests: Requests, direct: Requests, masked: bool = True) -> None:
        """`direct` has quicker answers, if the env allows them."""
        own: Requests = {"seed": self._seed_dice} | direct if direct else {}
        own |= {"save": self._save, "load": self._load}
        # Compiled code holds only their addresses, and may be within one of the earlier ones.
        self._earlier, self._requests = self._requests, requests | own
        self.handle.requests[:] = [id(self._requests.get(name)) for name in REQUESTS]
        about = self._about
        about["direct"], about["masked"] = bool(direct), bool(direct) and masked
        about["at_random"] = bool(direct) and "choose" not in direct

    def _seed_dice(self, slot: int) -> int:
        self._dice.seed(int(self.handle.slots[slot]["seed"]))
        return 0

    def _save(self, row: int) -> int:
        self._held[row] = self._requests["take"]()
        return 0

    def _load(self, row: int) -> int:
        self._requests["put"](self._held[row])
        return 0

    def new_states(self, count: int) -> States:
        return States(
            (np.zeros(count, SLOT), np.zeros((count, len(self.handle.mask)), np.int8)), [None] * count
        )

    def fork(self, states: States, rows: NDArray[np.intp]) -> States:
        slots, masks = (array[rows] for array in states.arrays)
        sources = zip(rows.tolist(), slots["mirrored"].tolist(), slots["mover"].tolist(), strict=True)
        objects = [
            states.objects[row] if mover == GAME_OVER else self._fork(states.objects[row], mirrored)
            for row, mirrored, mover in sources
        ]
        return States((slots, masks), objects)

    @abstractmethod
    def _fork(self, state: Any, mirrored: int) -> Any:
        """An exact copy of what "take" gave."""

    def _stand_at(self, mover: int, mask: Mask, key: int, steps_left: float) -> None:
        self.handle.root_mask[: len(mask)], self.handle.root_mask[len(mask) :] = mask, 0
        about = self._about
        self._root_slot["mover"], about["root_key"], about["steps_left"] = mover, key, min(steps_left, 2**62)

    def last_run(self) -> tuple[int, bool]:
        return int(self.handle.slots[0]["steps"]), True
