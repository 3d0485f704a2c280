"""An env as it stands now, and what can be done with it. An agent looks once, and passes the view on."""

import contextlib
import math
from typing import Any

import gymnasium

from vr_envs.cloning import adapters
from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.stepping import gymnasium_wrappers, pettingzoo_wrappers
from vr_envs.cloning.stepping.engines import Engine, Position, PositionEngine, engine_of
from vr_envs.cloning.stepping.layers import is_passive, layers
from vr_envs.cloning.stepping.legacy import LegacyEnv
from vr_envs.core.aec_env import GameAECEnv
from vr_envs.core.frame import GAME_OVER
from vr_envs.core.hosting import MatchHost
from vr_envs.core.match import Match
from vr_envs.support.checks import NotRunningError
from vr_envs.support.process import held_warnings


class EnvView:
    """
    Attributes:
        layers: its wrappers from the outside in, and then `inner`, the env itself.
        gym: whether it is a Gymnasium env, and not PettingZoo's.
        game_inside: the compiled game at its heart, if there is one.
        match: that game, if to play it is to play the env: no wrapper does more than limit time.
        steps_left: what time limits leave.
    """

    __slots__ = ("env", "game_inside", "gym", "inner", "layers", "match", "steps_left")

    def __init__(self, env: Any) -> None:
        self.layers = layers(env)
        self.env, self.inner = self.layers[0], self.layers[-1]
        self.gym = isinstance(self.env, gymnasium.Env)
        self.game_inside: Match | None = self.inner.match if isinstance(self.inner, MatchHost) else None
        self.steps_left = math.inf
        bare = self.game_inside is not None and type(self.inner).step.__module__.startswith("vr_envs.core")
        for wrapper in self.layers[:-1]:
            remaining = gymnasium_wrappers.steps_left(wrapper)
            self.steps_left = min(self.steps_left, remaining)
            bare = bare and (remaining < math.inf or is_passive(wrapper))
        self.match = self.game_inside if bare else None

    @property
    def engine(self) -> Engine | None:
        """The rules at its heart, if they can be played without it."""
        return engine_of(self.inner)

    @property
    def position(self) -> Position | None:
        """Its whole state, if that is one light object and no wrapper matters."""
        engine, wrappers = self.engine, self.layers[:-1]
        if not isinstance(engine, PositionEngine) or not self.inner.step.__module__.startswith("vr_envs."):
            return None
        # A rival's moves are steps to the search, but not to a time limit.
        timed = not self.has_rival
        passive = all(
            is_passive(one) or (timed and gymnasium_wrappers.steps_left(one) < math.inf) for one in wrappers
        )
        return engine.position if passive and (not wrappers or self.shows_raw_observations) else None

    @property
    def plays_as_its_engine(self) -> bool:
        """Whether a step of its engine is a step of the env, but for a time limit."""
        return self.match is not None or self.position is not None

    @property
    def can_glance(self) -> bool:
        """Whether its engine's `glance` gives what the env shows."""
        return self.plays_as_its_engine and self.shows_raw_observations

    @property
    def has_rival(self) -> bool:
        """Whether its engine asks an agent in Python for the opponents' moves."""
        return getattr(self.inner, "rival", None) is not None and self.engine is not None

    @property
    def engine_plays_episodes(self) -> bool:
        """Whether its engine can play whole episodes as the env would, from the reset on."""
        return not (self.has_rival or self.wrappers_choose_the_start)

    @property
    def compiled_episodes(self) -> Match | None:
        """The game in which compiled code can play this env's whole episodes, if there is one."""
        return self.match if self.match and self.engine_plays_episodes else None

    @property
    def players(self) -> int:
        """It counts any opponents that the env plays itself, as far as those are known."""
        return self.engine.players if self.engine else len(self.agents)

    def declared(self, name: str) -> Any:
        """The attribute of the outermost layer that has it, in a parallel env too; or None."""
        stack = [*self.layers, *pettingzoo_wrappers.parallel_layers(self.inner)]
        return next((getattr(layer, name) for layer in stack if name in dir(layer)), None)

    @property
    def name(self) -> str:
        if self.engine:
            return self.engine.name
        return type([self.inner, *pettingzoo_wrappers.parallel_layers(self.inner)][-1]).__name__

    @property
    def identity(self) -> Any:
        """The user's own object: the env, or the one of another API whose form it is."""
        if isinstance(self.env, LegacyEnv):
            return self.layers[1]
        return self.env if self.gym else next(iter(pettingzoo_wrappers.parallel_layers(self.env)), self.env)

    @property
    def agents(self) -> list[Any]:
        """Gymnasium's one player is None."""
        return [None] if self.gym else list(self.env.possible_agents)

    @property
    def action_spaces(self) -> list[Any]:
        return [self.env.action_space] if self.gym else list(map(self.env.action_space, self.agents))

    @property
    def kind(self) -> tuple[Any, ...]:
        """Envs of one kind can share what was found by trying one."""
        game = self.engine and self.engine.identity
        parallel = () if self.gym else pettingzoo_wrappers.parallel_layers(self.inner)
        return *map(type, (*self.layers, *parallel)), *map(repr, self.action_spaces), game

    @property
    def observation_spaces(self) -> list[Any]:
        """A planner needs none, so each may be None."""
        with held_warnings(), contextlib.suppress(AttributeError, NotImplementedError):
            return (
                [self.env.observation_space]
                if self.gym
                else list(map(self.env.observation_space, self.agents))
            )
        return [None] * len(self.agents)

    @property
    def shows_raw_observations(self) -> bool:
        """Whether no wrapper changes what the env itself shows."""
        return not any(
            map(
                gymnasium_wrappers.changes_observations if self.gym else pettingzoo_wrappers.has_own_observe,
                self.layers[:-1],
            )
        )

    @property
    def wrappers_choose_the_start(self) -> bool:
        """Whether one has a `reset` of its own, which may."""
        return not all(map(adapters.resets_passively, self.layers[:-1]))

    @property
    def seat(self) -> int | None:
        """In one of our Gymnasium envs, the player whose steps and rewards it shows."""
        return self.inner.seat if self.gym and self.game_inside else None

    def for_the_mover(self) -> "EnvView":
        """If the env has asked its opponent to move, the same game with every seat to be played.

        To step the env itself would ask the opponent again, without end.
        """
        asking = self.env is self.inner and self.seat is not None
        if asking and self.inner.match.mover not in (self.seat, GAME_OVER):
            return EnvView(GameAECEnv.viewing(self.inner.match))
        return self

    def require_running(self) -> None:
        """Refuse an env that has not begun or has ended, as far as that can be told from outside."""
        env = self.env
        if self.engine:
            self.engine.require_running()
        unready = not self.gym and "_cumulative_rewards" not in dir(self.inner)
        if unready or any(vars(layer).get("_has_reset") is False for layer in self.layers):
            raise NotRunningError("the env has not been reset: call env.reset() first")
        if self.gym:
            over = self.steps_left <= 0 or adapter_for(self.inner).has_ended(self.inner)
        else:
            agent = getattr(env, "agent_selection", None)
            over = (
                agent not in getattr(env, "agents", ()) or env.terminations[agent] or env.truncations[agent]
            )
        if over:
            raise NotRunningError("the episode is over: call env.reset() first")
