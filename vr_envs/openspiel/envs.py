"""`VR/OpenSpiel-v0`, in Gymnasium's form and PettingZoo's."""

import copy
import operator
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv

from vr_envs.cloning.stepping.engines import PositionEngine, PositionHost
from vr_envs.core.frame import GAME_OVER, Mask, Observation
from vr_envs.core.opponents import own_copy_of
from vr_envs.core.rendering import RENDER_METADATA, Rendering
from vr_envs.openspiel.bots import as_player
from vr_envs.openspiel.position import SpielPosition, secret_of
from vr_envs.openspiel.rules import Rules, load_game
from vr_envs.support.checks import (
    InputError,
    NotRunningError,
    check_choice,
    check_int,
    check_seed,
    warn_of_options,
)
from vr_envs.support.seeds import as_generator, derive_seed, draw_seed, seed_or_entropy

if TYPE_CHECKING:
    from vr_envs.drawing.canvas import Canvas

__all__ = ["SpielAECEnv", "SpielEnv"]

_FIRST_GAME = "tic_tac_toe"
_MOST_NAMED = 12  # Legal actions, in an error.


def _generator_for(seed: int | None) -> np.random.Generator:
    """It differs from the generator of an agent or a script that has the same seed."""
    return np.random.default_rng(derive_seed("openspiel", seed_or_entropy(seed)) % 2**64)


class SpielEngine(PositionEngine):
    def __init__(self, env: "_SpielHost") -> None:
        self._env, self.position, self.episode = env, env._position, env._episode
        rules = self.rules = env._rules
        self.name, self.players, self.simultaneous = rules.name, rules.players, rules.simultaneous
        self.hides = rules.hides
        self.identity = (
            rules.label,
            getattr(env, "seat", None),
            getattr(env, "rival", None) is None,
            rules.identity,
        )

    def with_every_seat(self) -> Any:
        position = copy.deepcopy(self.position)
        position.seat = None
        (env := SpielAECEnv(self.rules))._show(position, self.episode)
        return env

    def past_turns(self) -> Iterator[tuple[Any, int]] | None:
        return None if self.rules.simultaneous or self.rules.sampled else self._replay()

    def _replay(self) -> Iterator[tuple[Any, int]]:
        state, rng = self.rules.game.new_initial_state(), self._env.np_random
        for move in self.position.state.full_history():
            if move.player >= 0:
                yield self.env_at(SpielPosition(self.rules, state.clone(), rng)), move.action
            state.apply_action(move.action)

    def require_running(self) -> None:
        self._env._running()

    def glance(self) -> tuple[Observation, Mask]:
        position = self._env._running()
        position.writer(seen := np.empty(self.rules.size, np.float32))(position)
        return seen, position.mask(self.rules.actions)

    def secret(self) -> str:
        return secret_of(self.rules)

    def settings(self) -> dict[str, Any]:
        return {"class": "OpenSpiel", "game": self.rules.label}

    def describe(self) -> str:
        return self._env._describe().rstrip()

    def env_at(self, position: SpielPosition) -> Any:
        twin = object.__new__(type(self._env))
        vars(twin).update(self._env.__getstate__(), _position=position)
        if isinstance(twin, SpielAECEnv):
            twin._show(position, self.episode)
        return twin

    def stand_at(self, position: SpielPosition, episode: int) -> None:
        """Move a PettingZoo env itself to a position that is under way."""
        assert isinstance(self._env, SpielAECEnv)
        self._env._show(position, episode)


class _SpielHost(PositionHost, Rendering):
    """It has what both forms offer."""

    np_random: Any
    _position: Any = None

    def _host(self, game: Any, parameters: dict[str, Any], render_mode: str | None) -> None:
        self._rules = (
            game if isinstance(game, Rules) else Rules(load_game(game, parameters), isinstance(game, str))
        )
        if self._rules.sampled and not self._rules.takes_seed and not isinstance(game, Rules):
            message = (
                f"{self._rules.name} keeps a generator and takes no rng_seed, so no seed fixes its episodes"
            )
            warnings.warn(message, stacklevel=3)
        self._set_render_mode(render_mode)
        self._episode = 0

    def _engine(self) -> SpielEngine:
        return SpielEngine(self)

    @property
    def game(self) -> Any:
        """The `pyspiel.Game`."""
        return self._rules.game

    @property
    def spiel_state(self) -> Any:
        """A copy of the `pyspiel.State`, hidden parts and all."""
        return copy.deepcopy(self._started()).state

    @property
    def action_names(self) -> list[str]:
        """OpenSpiel's names depend on the state, so only the legal actions have one."""
        position, names = self._started(), [""] * self._rules.actions
        for action in position.legal:
            names[action] = position.name_of(action)
        return names

    def action_masks(self) -> Mask:
        """A fresh array with 1 for each action that the mover may take."""
        return self._started().mask(self._rules.actions)

    def clone_with_rng(self, rng: int | np.random.Generator) -> Self:
        """An independent env at the same point, with all chance that the mover has not seen from `rng`."""
        twin = object.__new__(type(self))
        vars(twin).update(self.__getstate__())
        twin.np_random = as_generator(rng)
        if self._position is not None:
            twin._position = self._position.redealt(twin.np_random)
        return twin

    def _started(self) -> SpielPosition:
        if self._position is None:
            raise NotRunningError("the env has not been reset: call env.reset() first")
        return self._position

    def _running(self) -> SpielPosition:
        if (position := self._started()).mover == GAME_OVER:
            raise NotRunningError("the episode is over: call env.reset() first")
        return position

    def _begin(self, options: Any, seat: int | None) -> None:
        warn_of_options(options, ["state"])
        rules, given = self._rules, (options or {}).get("state")
        if given is None:
            state = rules.seeded(draw_seed(self.np_random)).new_initial_state()
        elif rules.has_state(given) and not given.is_terminal():
            state = given.clone()
        else:
            raise InputError(
                f'options["state"] must be an unfinished state of {rules.label}, not {given!r:.80}'
            )
        self._position, self._episode = SpielPosition(rules, state, self.np_random, seat), self._episode + 1
        self._position.origin = given and given.clone()
        self._position.counts_luck = rules.stepwise and rules.has_chance and not rules.sampled

    def _checked(self, action: Any, strict: bool) -> tuple[int, bool]:
        """The action to play, and whether the given one was masked."""
        position = self._running()
        try:
            number = operator.index(action.item() if hasattr(action, "item") else action)
        except (TypeError, ValueError, RuntimeError):
            number = -1
        if not 0 <= number < self._rules.actions:
            raise InputError(
                f"action must be a whole number from 0 to {self._rules.actions - 1}, not {action!r}"
            )
        if number in position.legal:
            return number, False
        if strict:
            legal = ", ".join(map(str, position.legal[:_MOST_NAMED])) + ", ..." * (
                len(position.legal) > _MOST_NAMED
            )
            raise InputError(f"action {number} is illegal here; the legal ones are {legal}")
        return max(position.legal), True

    def _observation_space(self) -> Any:
        return spaces.Box(-np.inf, np.inf, (self._rules.size,), np.float32)

    def _viewer(self) -> int:
        return max(self._started().mover, 0)

    def _describe(self) -> str:
        return self._rules.text(self._started().state, self._viewer())

    def _draw(self, canvas: "Canvas") -> None:
        canvas.page(self._describe())


class SpielAECEnv(_SpielHost, AECEnv):
    """Agents are "player_0", "player_1" and so on. A masked action raises."""

    def __init__(self, game: Any = _FIRST_GAME, render_mode: str | None = None, **parameters: Any) -> None:
        super().__init__()
        self._host(game, parameters, render_mode)
        self.metadata = {"name": self._rules.name, "is_parallelizable": False, **RENDER_METADATA}
        self.possible_agents = [f"player_{player}" for player in range(self._rules.players)]
        self.agents: list[str] = []
        self.np_random, count = _generator_for(None), self._rules.actions
        self.action_spaces = {agent: spaces.Discrete(count) for agent in self.possible_agents}
        self.observation_spaces = {
            agent: spaces.Dict(
                observation=self._observation_space(), action_mask=spaces.Box(0, 1, (count,), np.int8)
            )
            for agent in self.possible_agents
        }

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        if check_seed(seed) is not None:
            self.np_random = _generator_for(seed)
        self._begin(options, None)
        self._show(self._position, self._episode)
        self._refresh_window()

    def _show(self, position: SpielPosition, episode: Any) -> None:
        """Stand at a position that is under way, with every seat to be played."""
        self._position, self._episode, self.agents = position, episode, list(self.possible_agents)
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos: dict[str, dict[str, Any]] = {agent: {} for agent in self.agents}
        self.agent_selection, self._skip_agent_selection = self.agents[position.mover], None

    def observe(self, agent: str) -> dict[str, Any]:
        player, position = self.possible_agents.index(agent), self._started()
        mask = self.action_masks() if player == position.mover else np.zeros(self._rules.actions, np.int8)
        return {"observation": self._rules.observe(position.state, player), "action_mask": mask}

    def step(self, action: Any) -> None:
        position = self._started()
        if self.agents and self.terminations[self.agent_selection]:
            if action is not None:
                raise NotRunningError(
                    f"the episode is over for {self.agent_selection}: its only action is None"
                )
            self._was_dead_step(action)
            return
        position.step(self._checked(action, strict=True)[0], self.np_random)
        self._cumulative_rewards[self.agent_selection] = 0.0
        self.rewards = dict(zip(self.agents, position.rewards, strict=True))
        self._accumulate_rewards()
        if position.counts_luck:
            self.infos = {
                agent: {"control_variate": luck}
                for agent, luck in zip(self.agents, position.luck.tolist(), strict=True)
            }
        if position.mover == GAME_OVER:
            self.terminations = dict.fromkeys(self.agents, True)
        else:
            self.agent_selection = self.possible_agents[position.mover]
        self._refresh_window()

    def clone_with_rng(self, rng: int | np.random.Generator) -> Self:
        twin = super().clone_with_rng(rng)
        if self._position is not None:
            for name in ("agents", "rewards", "_cumulative_rewards", "terminations", "truncations"):
                setattr(twin, name, vars(self)[name].copy())
            twin.infos = {agent: dict(info) for agent, info in self.infos.items()}
        return twin


class SpielEnv(_SpielHost, gymnasium.Env[Observation, Any]):
    """One player's view of a game. Opponents' moves are part of `step`.

    Args:
        game: a name, with any parameters as OpenSpiel writes them, or a `pyspiel.Game`.
        opponent: "random", an agent, a trained model, a function or a `pyspiel.Bot`. The env plays a copy of
            it, reseeded every episode.
        seat: the learner's player number.
        illegal_action: "fallback" replaces a masked action by the highest-numbered legal one and sets
            `info["illegal_action"]`; "raise" raises.
        parameters: the game's own.
    """

    metadata = RENDER_METADATA.copy()

    def __init__(
        self,
        game: Any = _FIRST_GAME,
        opponent: Any = None,
        seat: int = 0,
        illegal_action: str = "fallback",
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self._host(game, parameters, render_mode)
        self.seat = check_int("seat", seat, 0, self._rules.players - 1)
        self.strict = check_choice("illegal_action", illegal_action, ["fallback", "raise"]) == "raise"
        if opponent is not None and self._rules.players == 1:
            raise InputError(f"opponent= needs a game of several players, unlike {self._rules.label}")
        self.rival: Any = None
        if (opponent := getattr(opponent, "heuristic_name", opponent)) not in (None, "random"):
            if isinstance(opponent, str):
                raise InputError(f'opponent must be "random", an agent or a pyspiel.Bot, not {opponent!r}')
            self.rival = own_copy_of(as_player(opponent))
        self.action_space = spaces.Discrete(self._rules.actions)
        self.observation_space = self._observation_space()
        self._rivals_view: SpielAECEnv | None = None
        self._owed, self._rival_is_stale = 0.0, False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=check_seed(seed))
        if seed is not None:
            self._np_random = _generator_for(seed)
        self._begin(options, self.seat if self.rival is None and self._rules.players > 1 else None)
        if self._position.held:
            self._position.mover = self.seat
        self._rival_is_stale = True
        # Gymnasium has no reward at reset, so what opponents' opening moves pay is added to the first step.
        self._owed = self._let_rival_move()[0]
        self._position.hold_open(self.seat)
        self._refresh_window()
        return self._get_obs(), {"action_mask": self.action_masks(), "illegal_action": False}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        number, masked = self._checked(action, self.strict)
        own, theirs = self._play(number), self._let_rival_move()
        reward, self._owed = self._owed + own[0] + theirs[0], 0.0
        info = {"action_mask": self.action_masks(), "illegal_action": masked}
        if self._position.counts_luck:
            info["control_variate"] = own[1] + theirs[1]
        self._refresh_window()
        return self._get_obs(), reward, self._position.mover == GAME_OVER, False, info

    def _play(self, action: int) -> tuple[float, float]:
        """The learner's reward and luck."""
        position = self._position
        position.step(action, self.np_random)
        return position.rewards[self.seat], float(position.luck[self.seat]) if position.counts_luck else 0.0

    def _let_rival_move(self) -> tuple[float, float]:
        reward = luck = 0.0
        while self._position.mover not in (self.seat, GAME_OVER):
            if self._rival_is_stale and hasattr(self.rival, "reseed"):
                self.rival.reseed(draw_seed(self.np_random))
            self._rival_is_stale, view = False, self._rivals_view or SpielAECEnv(self._rules)
            view._show(self._position, self._episode)
            self._rivals_view = view
            gains = self._play(self._checked(self.rival.act(view), strict=True)[0])
            reward, luck = reward + gains[0], luck + gains[1]
        return reward, luck

    def _get_obs(self) -> Observation:
        """Agents look for the observation under this name."""
        return self._rules.observe(self._started().state, self.seat)

    def _viewer(self) -> int:
        return self.seat

    def clone_with_rng(self, rng: int | np.random.Generator) -> Self:
        twin = super().clone_with_rng(rng)
        twin.rival, twin._rival_is_stale = copy.deepcopy(self.rival), True
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rivals_view": None}
