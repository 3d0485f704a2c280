"""Many episodes of a compiled game side by side, with every seat to be played."""

import copy

import numpy as np

from vr_envs.core.aec_env import GameAECEnv
from vr_envs.core.frame import GAME_OVER, Floats, Frame, Mask, Observation, mask_of, run_of
from vr_envs.core.kernel import Kernel, observe
from vr_envs.core.linking import Constants
from vr_envs.core.match import Match
from vr_envs.core.stepping import take_action
from vr_envs.core.vector_env import NO_LIMIT, Flags, Rows
from vr_envs.jit import compiled


@compiled
def _step_rows(
    kernel: Kernel, frames: Frame, constants: Constants, actions: Frame, movers: Frame, rewards: Floats
) -> None:
    for row in range(len(frames)):
        run = run_of(frames[row])
        if run.mover != GAME_OVER:
            take_action(kernel, frames[row], constants, np.float64(actions[row]))
            for player in range(rewards.shape[1]):
                rewards[row, player] = run.outcome.reward[player]
            movers[row] = movers[row] if run.mover == GAME_OVER else run.mover


@compiled
def _look_at_rows(
    kernel: Kernel, frames: Frame, movers: Frame, seen: Observation, masks: Mask, over: Flags
) -> None:
    for row in range(len(frames)):
        observe(kernel, frames[row], movers[row], seen[row])
        mask, over[row] = mask_of(frames[row]), run_of(frames[row]).mover == GAME_OVER
        for action in range(len(mask)):
            masks[row, action] = mask[action] and not over[row]


class SelfPlay:
    """Row i plays as the game's PettingZoo env does after `reset(seed=seeds[i])`, and then stays ended.

    Attributes:
        movers: each row's, or the last one's.
        observations: those movers', as the env gives them.
    """

    truncated = False

    def __init__(self, match: Match, seeds: list[int]) -> None:
        self._match, self._frames = copy.deepcopy(match), np.tile(match.blank, (len(seeds), 1))
        self.movers = np.zeros(len(seeds), np.int64)
        for row, seed in enumerate(seeds):
            self._match.reset(seed, None)
            self._frames[row], self.movers[row] = self._match.frame, self._match.mover
        self._look()
        counts = np.array(seeds), np.zeros(len(seeds), np.int64), NO_LIMIT
        self.rows = Rows(self._env_at(0), self._env_at, self._frames, *counts, lambda: self.over)

    def step(self, actions: Frame) -> Floats:
        """The actions must be in the game's range. Returns each player's reward."""
        match, self.movers = self._match, self.movers.copy()
        rewards = np.zeros((len(actions), match.game.players))
        _step_rows(match.kernel, self._frames, match.constants, actions, self.movers, rewards)
        self._look()
        return rewards

    def _look(self) -> None:
        match, count = self._match, len(self._frames)
        seen = np.empty((count, match.observation_size), np.float32)
        masks, self.over = np.empty((count, len(match.mask)), np.int8), np.empty(count, bool)
        _look_at_rows(match.kernel, self._frames, self.movers, seen, masks, self.over)
        self.observations, self.masks = {"action_mask": masks, "observation": seen}, masks

    def _env_at(self, row: int) -> GameAECEnv:
        (match := copy.deepcopy(self._match)).frame[:] = self._frames[row]
        return GameAECEnv.viewing(match)
