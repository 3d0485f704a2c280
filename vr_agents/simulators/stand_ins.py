"""A `Simulator`'s copies in the form that Python's rollout policies take, whatever their backend."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.simulators import batch
from vr_agents.simulators.backend import Backend, States
from vr_envs.cloning.stepping import gymnasium_wrappers
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.chance import mix
from vr_envs.core.frame import Mask
from vr_envs.spaces.actions import allows


class Source(NamedTuple):
    """`root` is the simulator's env, and `steps_left` is what its time limit now leaves the copies."""

    backend: Backend
    root: EnvView
    states: States
    steps_left: float


class _StandIn:
    """It has what `policies.follow` reads of a `Simulation`, and of that one's stepper."""

    def __init__(self, source: Source, row: int, mover: int, mask: Mask, coin: int) -> None:
        (self._backend, self._root, self._states, self._steps_left), self._row, self._coin = (
            source,
            row,
            coin,
        )
        self.mover, self.actions = mover, self._backend.actions_of(mover)
        self._mask = mask[: self.actions.count] if len(mask) else np.ones(1, np.int8)
        self.is_legal = self._is_legal if self._backend.spec.constrained else None
        self.observation: Any = None
        self.conventions = self._root  # It has the `agents`.

    @property
    def stepper(self) -> "_StandIn":
        return self

    @functools.cached_property
    def env(self) -> Any:
        env = self._backend.env_of(self._states, self._row, self._root)
        # A backend may keep the time limit itself, and an agent that plans must know of it.
        lost = self._steps_left < EnvView(env).steps_left
        return gymnasium_wrappers.limited(env, int(self._steps_left)) if lost else env

    @property
    def info(self) -> Any:
        info = self._backend.info_of(self._states, self._row, self._root)
        return {"action_mask": self._mask} if info is None else info

    def mask(self) -> Mask:
        return self._mask

    def coin(self) -> int:
        return self._coin

    def coins(self) -> np.random.Generator:
        return np.random.default_rng(self._coin)

    def allows(self, index: Any) -> bool:
        return allows(self.actions, index, self._mask, self.is_legal)

    def _is_legal(self, action: Any) -> bool:
        row, count = self._row, self._row + 1
        numbers, legal = np.empty((count, self._backend.spec.parts)), np.zeros(count, np.int8)
        numbers[row] = self.actions.index(action)
        self._backend.hold(self._states)
        movers = np.zeros(count, np.int64)
        self._backend.run(batch.ask_constraint, self._states.arrays, movers, row, count, numbers, legal)
        return bool(legal[row])


def stand_ins(
    source: Source,
    rows: NDArray[np.intp],
    observations: Any,
    masks: Mask,
    movers: NDArray[np.int64],
    scenarios: NDArray[np.int64],
    seed: int,
) -> list[Any]:
    """Copies of one scenario get the same coin."""
    found = []
    for row in rows.tolist():
        coin = mix(seed, int(scenarios[row])) % 2**64
        one = _StandIn(source, row, int(movers[row]), masks[row], coin)
        one.observation = observations[row]
        if isinstance(observations, np.ndarray) and not source.root.gym:
            one.observation = {"observation": observations[row], "action_mask": masks[row].copy()}
        found.append(one)
    return found
