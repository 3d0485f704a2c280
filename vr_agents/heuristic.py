"""A game's named policies as agents."""

from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_envs.cloning.inspection.turns import act_at_random, look
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.game import Reweighted, reweight
from vr_envs.core.match import Match
from vr_envs.core.stepping import consult
from vr_envs.support.checks import InputError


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
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        view = EnvView(env)
        if view.match is not None:
            return self._consult(view.match, self._next_seed())
        if self.heuristic_name == "random" and not hasattr(self.heuristic_name, "weights"):
            return act_at_random(view, observation, info, self._next_seed(), self._cache)
        if view.game_inside is None:
            raise InputError(f"heuristic {self.heuristic_name!r} is unknown in this env, which has: random")
        action = self._consult(view.game_inside, self._next_seed())
        if view.game_inside.game.continuous:
            return action
        turn = look(view, observation, info, self._cache)
        return turn.actions.action(turn.stepper.outer_index(action))

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        stream = self._own_stream()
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
