"""A game's named policies as agents."""

from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_envs.core.checks import InputError
from vr_envs.core.layers import find_match
from vr_envs.core.match import Match
from vr_envs.core.stepping import consult


class Heuristic(Agent):
    """Plays one of a game's named policies; `vr list` shows them. "random" works in every env."""

    def __init__(self, name: str = "random", *, seed: int | None = None) -> None:
        if not isinstance(name, str):
            raise InputError(f"name must be a heuristic's name, such as 'random', not {name!r}")
        super().__init__(seed)
        self.heuristic_name = name

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        match, _ = find_match(env)
        if match is None:
            raise InputError("this env is not a compiled game")
        return self._consult(match, self._next_seed())

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        stream = self._stream
        self.act(env, observation, info)
        self._stream = stream

    def _consult(self, match: Match, seed: int) -> Any:
        match.require_running()
        bound = self._cache.get(match.identity)
        if bound is None:
            bound = match.bind_policy(self.heuristic_name, "heuristic")
            self._cache = {match.identity: bound}
        policy, constants = bound
        action = consult(match.kernel, match.frame, np.empty_like(match.frame), constants, policy, seed)
        return np.array([action], np.float32) if match.game.continuous else int(action)

    def __repr__(self) -> str:
        return f"Heuristic({self.heuristic_name!r})"
