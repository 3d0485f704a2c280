"""A compiled game as a PettingZoo AEC env."""

from typing import Any, Self

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv

from vr_envs.core.frame import GAME_OVER
from vr_envs.core.game import Game, build_game
from vr_envs.core.hosting import MatchHost
from vr_envs.core.match import Match
from vr_envs.core.rendering import RENDER_METADATA
from vr_envs.support.checks import NotRunningError, check_seed


class GameAECEnv(MatchHost, AECEnv):
    """Agents are "player_0", "player_1" and so on. A masked action raises."""

    def __init__(
        self, game: str | type[Game] | Match, render_mode: str | None = None, **settings: Any
    ) -> None:
        super().__init__()
        self._host(game if isinstance(game, Match) else Match(build_game(game, settings)), render_mode)
        name = type(self.game).__name__
        self.metadata = {"name": name, "is_parallelizable": False, **RENDER_METADATA}
        self.possible_agents = [f"player_{player}" for player in range(self.game.players)]
        self.agents: list[str] = []
        self.action_spaces = {agent: self.game.action_space() for agent in self.possible_agents}
        self.observation_spaces = {agent: self._new_observation_space() for agent in self.possible_agents}

    def _new_observation_space(self) -> spaces.Dict:
        mask = spaces.Box(0, 1, self.match.mask.shape, np.int8)
        return spaces.Dict(observation=self.game.observation_space(), action_mask=mask)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        self.match.reset(check_seed(seed), options)
        self._join()
        self._refresh_window()

    @classmethod
    def viewing(cls, match: Match) -> Self:
        """A match that is under way, with every seat to be played."""
        env = cls(match)
        env._join()
        return env

    def _join(self) -> None:
        self.agents = list(self.possible_agents)
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos: dict[str, dict[str, Any]] = {agent: {} for agent in self.agents}
        self.agent_selection = self.agents[self.match.mover]
        self._skip_agent_selection = None

    def observe(self, agent: str) -> dict[str, Any]:
        player = self.possible_agents.index(agent)
        mask = self.match.mask.copy() if player == self.match.mover else np.zeros_like(self.match.mask)
        return {"observation": self.match.observe(player), "action_mask": mask}

    def step(self, action: Any) -> None:
        if not self.agents:
            self.match.require_running()
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            if action is not None:
                raise NotRunningError(f"the episode is over for {agent}: its only action is None")
            self._was_dead_step(action)
            return
        self.match.step(action, strict=True)
        self._cumulative_rewards[agent] = 0.0
        self.rewards = dict(zip(self.possible_agents, self.match.rewards.tolist(), strict=False))
        self._accumulate_rewards()
        if self.match.mover == GAME_OVER:
            self.terminations = dict.fromkeys(self.agents, True)
        else:
            self.agent_selection = self.possible_agents[self.match.mover]
        self._refresh_window()

    def _constant_parts(self) -> list[Any]:
        return [self.observation_spaces, self.metadata]
