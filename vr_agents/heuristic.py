"""A game's named policies as agents."""

from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_envs.core.checks import InputError
from vr_envs.core.game import Reweighted, reweight
from vr_envs.core.hosting import MatchHost
from vr_envs.core.layers import find_match, layers
from vr_envs.core.match import Match
from vr_envs.core.stepping import consult


class Heuristic(Agent):
    """Plays one of a game's named policies; `vr list` shows them. "random" works in every env.

    `weights` replaces the policy's own numbers, which each game's page lists.
    """

    def __init__(self, name: str = "random", *, weights: Any = None, seed: int | None = None) -> None:
        if not isinstance(name, str):
            raise InputError(f"name must be a heuristic's name, such as 'random', not {name!r}")
        super().__init__(seed)
        self.heuristic_name = name if weights is None else reweight(name, weights)

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        match, _ = find_match(env)
        if match is not None:
            return self._consult(match, self._next_seed())
        from vr_agents.viewing import act_at_random, look  # The compiled path starts sooner without.

        if self.heuristic_name == "random" and not hasattr(self.heuristic_name, "weights"):
            return act_at_random(env, observation, info, self._next_seed(), self._cache)
        inner = layers(env)[-1]
        if not isinstance(inner, MatchHost):
            raise InputError(f"heuristic {self.heuristic_name!r} is unknown in this env, which has: random")
        action = self._consult(inner.match, self._next_seed())
        if inner.game.continuous:
            return action
        view = look(env, observation, info, self._cache)
        return view.actions.action(view.walker.outer_index(action))

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        stream = self._stream
        self.act(env, observation, info)
        self._stream = stream

    def _consult(self, match: Match, seed: int) -> Any:
        match.require_running()
        if self._cache.get("game") != match.identity:
            self._cache |= {
                "policy": match.bind_policy(self.heuristic_name, "heuristic"),
                "game": match.identity,
            }
        kernel, constants = self._cache["policy"]
        action = consult(kernel, match.frame, np.empty_like(match.frame), constants, seed)
        return np.array([action], np.float32) if match.game.continuous else int(action)

    def __repr__(self) -> str:
        name = self.heuristic_name
        shown = [
            repr(str(name)),
            *([f"weights={name.weights.tolist()}"] if isinstance(name, Reweighted) else []),
        ]
        return f"Heuristic({', '.join(shown + [f'seed={self.seed}'] * (self.seed is not None))})"
