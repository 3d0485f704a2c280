"""An agent in one of Gymnasium's vector envs."""

import weakref
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import create_empty_array

from vr_agents.hosts.sb3_policy import Agent, RowPlanning
from vr_envs.core.vector_env import GameVectorEnv, rows_of
from vr_envs.support.batches import batch_of, row_of
from vr_envs.support.checks import InputError

Turn = tuple[Any, Any, Any, Any]
"""A row's own copy of the agent, and the env, observation and info that it is to act on."""


class VectorRows:
    """A row whose episode has ended is about to be reset. It has no turn, and gets any action."""

    def __init__(self, agent: Agent, envs: Any, twin: Callable[[], Agent]) -> None:
        if not isinstance(envs, GameVectorEnv | gymnasium.vector.SyncVectorEnv):
            raise InputError(
                f"a planner must reach each env, which {type(envs).__name__} hides: "
                'use vectorization_mode="sync", '
                "and wrap each env and not the vector"
            )
        self.envs: Callable[[], Any] = weakref.ref(envs)
        self._agents, self._planning = [twin() for _ in range(envs.num_envs)], RowPlanning()
        for row, own in enumerate(self._agents):
            own.reseed(agent.draw_seed(signed=True) + row)

    @property
    def planner(self) -> Any:
        """What plans for all rows at once, or None."""
        envs = self.envs()
        return self._planning.planner(self._agents[0], envs) if isinstance(envs, GameVectorEnv) else None

    def running(self) -> Any:
        envs = self.envs()
        return ~(rows_of(envs).over() if isinstance(envs, GameVectorEnv) else envs._autoreset_envs)

    def seeds(self) -> list[int]:
        """Each row's for the `planner`'s next decision."""
        rows = zip(self._agents, self.running().tolist(), strict=True)
        return [agent.draw_seed(signed=True) if runs else 0 for agent, runs in rows]

    def turns(self, observations: Any, infos: Any) -> list[Turn]:
        envs, masks, turns = self.envs(), (infos or {}).get("action_mask"), []
        for row in np.flatnonzero(self.running()).tolist():
            ours = isinstance(envs, GameVectorEnv)
            env = envs.with_row_limit(envs.row_env(row), row) if ours else envs.envs[row]
            seen = None if observations is None else row_of(observations, row)
            turns.append(
                (self._agents[row], env, seen, None if masks is None else {"action_mask": masks[row]})
            )
        return turns

    def by_row(self, results: list[Any], otherwise: Any = None) -> list[Any]:
        """`results` has one for each turn."""
        given = iter(results)
        return [next(given) if runs else otherwise for runs in self.running()]

    def act(self, observations: Any, infos: Any, act: Callable[[list[Turn]], list[Any]] | None = None) -> Any:
        """`act` takes all the turns, in place of each agent's own."""
        if (planner := self.planner) is not None:
            return planner.act(self.seeds(), self.running())
        turns, space = self.turns(observations, infos), self.envs().single_action_space
        actions = act(turns) if act else [agent.act(*shown) for agent, *shown in turns]
        return batch_of(space, self.by_row(actions, row_of(create_empty_array(space, 1, np.zeros), 0)))
