"""An agent in one of Gymnasium's vector envs."""

import copy
import weakref
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import create_empty_array

from vr_agents.hosts.sb3_policy import Agent, planner_for_rows
from vr_envs.core.vector_env import GameVectorEnv, rows_of
from vr_envs.support.batches import batch_of, row_of
from vr_envs.support.checks import InputError


class VectorRows:
    def __init__(self, agent: Agent, envs: Any) -> None:
        if not isinstance(envs, GameVectorEnv | gymnasium.vector.SyncVectorEnv):
            raise InputError(
                f"a planner must reach each env, which {type(envs).__name__} hides: "
                'use vectorization_mode="sync", '
                "and wrap each env and not the vector"
            )
        self.envs, self._agents = weakref.ref(envs), [copy.deepcopy(agent) for _ in range(envs.num_envs)]
        for row, twin in enumerate(self._agents):
            twin.reseed(agent.draw_seed(signed=True) + row)
        self._together = planner_for_rows(agent, envs) if isinstance(envs, GameVectorEnv) else None

    def act(self, observations: Any, infos: Any) -> Any:
        """A row whose episode has ended is about to be reset, and gets any action."""
        envs: Any = self.envs()
        ours, space = isinstance(envs, GameVectorEnv), envs.single_action_space
        over = rows_of(envs).over() if ours else envs._autoreset_envs
        if self._together is not None:
            seeds = [
                0 if ended else agent.draw_seed(signed=True)
                for agent, ended in zip(self._agents, over, strict=True)
            ]
            return self._together.act(seeds, ~over)
        actions, masks = [], (infos or {}).get("action_mask")
        for row, agent in enumerate(self._agents):
            if over[row]:
                actions.append(row_of(create_empty_array(space, 1, np.zeros), 0))
                continue
            env = envs.with_row_limit(envs.row_env(row), row) if ours else envs.envs[row]
            seen = None if observations is None else row_of(observations, row)
            actions.append(agent.act(env, seen, None if masks is None else {"action_mask": masks[row]}))
        return batch_of(space, actions)
