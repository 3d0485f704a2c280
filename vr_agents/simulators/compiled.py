"""Simulates a compiled game, through `compiled_operations`."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.model.heads import Head, can_compile, compile_head
from vr_agents.simulators import compiled_operations
from vr_agents.simulators.backend import STRONGEST, Backend, Episode, Needs, Shown, States
from vr_agents.simulators.chance import ALIGNED
from vr_agents.simulators.compiled_operations import GameHandle
from vr_envs.cloning.inspection.spec import spec_of_game
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core import kernel
from vr_envs.core.aec_env import GameAECEnv
from vr_envs.core.frame import GAME_OVER, RUN, Frame, Mask, Observation, run_of
from vr_envs.core.game import internals_of
from vr_envs.core.gym_env import info_of
from vr_envs.core.match import Match
from vr_envs.jit import compiled
from vr_envs.spaces.actions import index_actions
from vr_envs.support.checks import InputError

_CACHE_LINES_APART = 32  # It counts elements. Threads would fight over a shared line.


def spaced(array: np.ndarray) -> np.ndarray:
    """Zeros like `array`, that share no cache line with anything else."""
    return np.zeros(len(array) + 2 * _CACHE_LINES_APART, array.dtype)[_CACHE_LINES_APART:-_CACHE_LINES_APART]


@compiled
def _observe_all(entries: kernel.Kernel, frames: Frame, out: Observation) -> None:
    for row in range(len(frames)):
        run = run_of(frames[row])
        kernel.observe(
            entries, frames[row], max(run.seat, 0) if run.mover == GAME_OVER else run.mover, out[row]
        )


class CompiledBackend(Backend):
    operations = compiled_operations
    first_slice = 256
    default_horizon = 1_000_000  # Games end by their own rules. This only stops a broken one from hanging.
    handle: GameHandle

    def __init__(self, needs: Needs, match: Match) -> None:
        self.spec, self.actions = spec_of_game(match), index_actions(match.game.action_space())
        if needs.opponent is not None:
            name = match.game.heuristic_names()[-1] if needs.opponent == STRONGEST else needs.opponent
            match = Match(match.game, 0, name)
        self._needs, self._match, self._position, self._timed = needs, match, (-1, 0), False

    def _open(self) -> None:
        match, config, policy = self._match, self.record[0], self._needs.policy
        mode = kernel.playout_mode(
            config["gamma"], config["antithetic"], config["crn"] != ALIGNED, config["variate"]
        )
        name = policy if isinstance(policy, str) else match.game.rollout_policy
        entries, (numbers, weights, opponents) = match.bind_policy(name, self._needs.policy_name, mode)
        if memo_words := internals_of(match.game).memo_words:
            numbers = np.concatenate([numbers, np.zeros(memo_words)])
        frame = spaced(match.frame)
        games = (match.blank, match.frame, match.mask, frame, self._mask_in(frame))
        self.handle = GameHandle(
            self.record, entries, (numbers, weights, opponents), *games, self._action_rows(), self._network()
        )

    def _mask_in(self, frame: Frame) -> Mask:
        return frame[self._match.run["mask_offset"] :].view(np.int8)[: len(self._match.mask)]

    def enter(self, episode: Episode) -> None:
        if episode.state is None:
            episode.state = spaced(self._match.blank)
        self.handle = self.handle._replace(real=episode.state, root_mask=self._mask_in(episode.state))

    def _network(self) -> Head | None:
        policy = self._needs.policy
        if isinstance(policy, str | None):
            return None
        return compile_head(policy, False, self.spec.features, self.spec.actions)

    def _move_to(self, view: EnvView, observation: Any, info: Any) -> tuple[float, bool]:
        match, steps_left = view.inner.match, view.steps_left
        position = match.episodes, match.steps
        continues = match is self._match and position[0] == self._position[0] and position > self._position
        if match is not self._match:
            self.handle = self.handle._replace(real=match.frame, root_mask=match.mask)
        self._match, self._position = match, position
        self._as_pettingzoo = bool(self._needs.guides) and match.mover != view.seat
        if not isinstance(self._needs.policy, str | None):  # It may have trained since.
            self.handle = self.handle._replace(network=self._network())
        # An agent's moves as opponent are decisions to the search, but not steps to the time limit.
        timed = steps_left < math.inf and view.has_rival
        if timed or self._timed:
            clock = (view.seat, min(steps_left, 2**62) + 1) if timed else (0, 0)
            (self.record["timed_seat"], self.record["clock"]), self._timed = clock, timed
        return math.inf if timed else steps_left, continues

    def snapshot(self, view: EnvView) -> EnvView:
        twin, inner = copy.copy(view), copy.copy(view.inner)
        twin.inner, inner.match = inner, copy.deepcopy(inner.match)
        return twin

    def use_policy(self, policy: Any) -> bool:
        if not (isinstance(policy, str | None) or can_compile(policy)):
            return False
        if policy is not None or self._needs.policy is not None:
            earlier, self._needs = self._needs, dataclasses.replace(self._needs, policy=policy)
            try:
                self._open()
            except InputError:
                self._needs = earlier
                raise
        return True

    def new_states(self, count: int) -> States:
        return States(np.empty((count, len(self.handle.frame)), np.int64), [])

    def fork(self, states: States, rows: NDArray[np.intp]) -> States:
        return States(states.arrays[rows], [])

    def observations(self, states: States) -> Observation:
        out = np.empty((len(states.arrays), self.spec.features), np.float32)
        _observe_all(self.handle.kernel, states.arrays, out)
        return out

    def shown(self, slots: NDArray[np.int64], features: Observation, masks: Mask) -> Shown:
        return Shown(
            features[: len(slots)], masks[: len(slots)], self.spec.players, None, self._as_pettingzoo
        )

    def env_of(self, states: States, row: int, root: EnvView) -> Any:
        match = copy.deepcopy(self._match)
        match.frame[:] = states.arrays[row]
        kernel.refresh_mask(match.kernel, match.frame)
        if not root.gym:
            return GameAECEnv.viewing(match)
        env = copy.copy(root.inner)
        env.match = match
        return env

    def info_of(self, states: States, row: int, root: EnvView) -> Any:
        return info_of(self.env_of(states, row, root).match) if root.gym else {}

    def _encode(self, actions: Sequence[Any]) -> Any:
        return np.array([self._match.check_action(action) for action in actions], np.float64).reshape(-1, 1)

    def last_run(self) -> tuple[int, bool]:
        return int(np.frombuffer(self.handle.frame, RUN, 1)[0]["step"]), True

    def name_of(self, index: int) -> str:
        return f"{index} {self._match.game.action_names[index]}"
