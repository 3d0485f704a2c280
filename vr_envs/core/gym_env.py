"""A compiled game as a Gymnasium env."""

from typing import Any

import gymnasium
import numpy as np

from vr_envs.core.frame import EVERY_SEAT, GAME_OVER, Observation
from vr_envs.core.game import Game, build_game
from vr_envs.core.hosting import MatchHost
from vr_envs.core.match import Match
from vr_envs.core.opponents import own_copy_of
from vr_envs.core.rendering import RENDER_METADATA
from vr_envs.core.stepping import hold_open
from vr_envs.support.checks import InputError, check_choice, check_int, check_seed
from vr_envs.support.seeds import derive_seed, draw_seed


def info_of(match: Match, masked: bool = False) -> dict[str, Any]:
    """`masked` is whether the last action was illegal."""
    info = {name: match.state[name].item() for name in match.game.info_fields}
    if match.game.continuous:
        return info
    return {"action_mask": match.mask.copy(), "illegal_action": masked, **info}


def _match_against(game: Game, seat: int, opponent: Any) -> tuple[Match, Any]:
    """The match, and the agent that Python must ask for the other seats' moves, if any."""
    if opponent is not None and game.players == 1:
        raise InputError("opponent= needs a game of several players: also pass players=2 or more")
    # A `Heuristic` agent is its name, so that it runs compiled.
    opponent = getattr(opponent, "heuristic_name", "random" if opponent is None else opponent)
    if isinstance(opponent, str):
        return Match(game, seat if game.players > 1 else EVERY_SEAT, opponent), None
    for member in opponent if isinstance(opponent, list | tuple) else ():
        if isinstance(member, str):
            game.find_policy(member, "opponent")
    return Match(game), own_copy_of(opponent)


class GameEnv(MatchHost, gymnasium.Env[Observation, Any]):
    """One player's view of a game. Opponents' moves are part of `step`.

    Args:
        opponent: who plays the other seats: a heuristic's name, an agent, a trained model or a function.
            The env plays a copy of it, reseeded every episode. From a list, each episode draws one.
        seat: the learner's place in the order of play; by default the first, or the game's own choice.
        illegal_action: "fallback" replaces a masked action by the highest-numbered legal one and sets
            `info["illegal_action"]`; "raise" raises.
        settings: the game's own.
    """

    metadata = RENDER_METADATA.copy()

    def __init__(
        self,
        game: str | type[Game],
        opponent: Any = None,
        seat: int | None = None,
        illegal_action: str = "fallback",
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        built = build_game(game, settings)
        self.seat = check_int("seat", built.default_seat if seat is None else seat, 0, built.players - 1)
        self.strict = check_choice("illegal_action", illegal_action, ["fallback", "raise"]) == "raise"
        match, self.rival = _match_against(built, self.seat, opponent)
        self._host(match, render_mode)
        self.action_space = built.action_space()
        self.observation_space = built.observation_space()
        self._opening_reward = 0.0

    @property
    def opponent(self) -> Any:
        """Assign anything that `opponent=` takes. It plays from the next step on."""
        index = self.match.opponent_index
        return self.rival if index is None else self.game.heuristic_names()[index]

    @opponent.setter
    def opponent(self, opponent: Any) -> None:
        match, self.rival = _match_against(self.game, self.seat, opponent)
        self.match = match.taking_over_from(self.match)
        reseed_rival(self)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        seed = check_seed(seed)
        self.match.reset(seed, options)
        super().reset(seed=seed)
        reseed_rival(self)
        # Gymnasium has no reward at reset, so what opponents' opening moves pay is added to the first step.
        self._opening_reward = self.match.rewards.item(self.seat) + self._let_rival_move()
        if self.rival is not None:
            hold_open(self.match.frame, self.seat)
        self._refresh_window()
        return self.match.observe(self.seat), info_of(self.match)

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        match = self.match
        masked = match.step(action, self.strict)
        reward = match.rewards.item(self.seat) + self._opening_reward
        self._opening_reward = 0.0
        if self.rival is not None:
            reward += self._let_rival_move()
        self._refresh_window()
        return match.observe(self.seat), reward, match.mover == GAME_OVER, False, info_of(match, masked)

    def _get_obs(self) -> Observation:
        """The mover's observation, under the name by which agents look for it."""
        return self.match.observe(self.seat if self.match.mover == GAME_OVER else self.match.mover)

    def _viewer(self) -> int:
        return self.seat

    def _let_rival_move(self) -> float:
        reward = 0.0
        while self.rival is not None and self.match.mover not in (self.seat, GAME_OVER):
            self.match.step(self.rival.act(self), strict=True)
            reward += self.match.rewards.item(self.seat)
        return reward

    @property
    def np_random(self) -> np.random.Generator:
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        """Assigning a generator replaces the chance to come, as in an env that draws from it."""
        self._take_chance_from(generator)

    def _constant_parts(self) -> list[Any]:
        generators = [part for part in vars(self).values() if isinstance(part, np.random.Generator)]
        return [self.observation_space, self.spec, *generators]

    def _take_chance_from(self, generator: np.random.Generator) -> None:
        gymnasium.Env.np_random.fset(self, generator)  # type: ignore[attr-defined]
        self.match.replace_future(draw_seed(generator))
        reseed_rival(self)


def reseed_rival(env: GameEnv) -> None:
    if hasattr(env.rival, "reseed"):
        env.rival.reseed(abs(derive_seed("opponent", env.match.seed or 0)))


def reward_owed(env: GameEnv) -> float:
    """What the opponents' opening moves paid, until the first step."""
    return env._opening_reward
