"""OpenSpiel's bots as players in `VR/OpenSpiel-v0`."""

import contextlib
from collections.abc import Callable
from typing import Any

import pyspiel

from vr_envs.openspiel.observers import silenced
from vr_envs.openspiel.position import SpielPosition, secret_of
from vr_envs.support.checks import InputError, check_int, check_real


def as_player(candidate: Any) -> Any:
    """A bot, or a list with one for each seat, as something with `act(env)`. Anything else is left alone."""
    bots = candidate if isinstance(candidate, list | tuple) and candidate else [candidate]
    return BotPlayer(candidate) if all(isinstance(bot, pyspiel.Bot) for bot in bots) else candidate


def _position_in(env: Any) -> SpielPosition:
    position = getattr(getattr(env, "unwrapped", None), "_position", None)
    if not isinstance(position, SpielPosition):
        raise InputError(f"an OpenSpiel bot plays only in VR/OpenSpiel-v0, after a reset; not in {env}")
    return position


def _restart(bot: Any, origin: Any) -> None:
    """A bot that cannot start from a position is told of the moves that led there, if any did."""
    if origin is not None:
        with contextlib.suppress(RuntimeError), silenced():
            bot.restart_at(origin.clone())
            return
    bot.restart()
    if origin is not None:
        state, path = origin.get_game().new_initial_state(), []
        for action in origin.history():
            if action not in state.legal_actions():
                return
            path.append((state, action))
            state = state.child(action)
        for earlier, action in path if str(state) == str(origin) else ():
            bot.inform_action(earlier, earlier.current_player(), action)


class BotPlayer:
    """A bot cannot be copied or reseeded, so copies share it, and its episodes repeat only from a new bot."""

    def __init__(self, bots: Any) -> None:
        self._bots = bots
        self._told: dict[int, list[int]] = {}  # Each bot knows this history.
        self._origins: dict[int, Any] = {}  # Each bot's history began from this set position.

    def act(self, env: Any) -> int:
        position = _position_in(env)
        if position.held:
            return 0
        listed = isinstance(self._bots, list | tuple)
        if listed and len(self._bots) != position.rules.players:
            raise InputError(f"a list of bots needs one for each of the {position.rules.players} players")
        if position.rules.simultaneous and not listed and position.rules.players > 1:
            raise InputError(
                "in a simultaneous game a bot is made for one seat: pass a list, with one for each"
            )
        bot = self._bots[position.mover] if listed else self._bots
        if not (position.rules.simultaneous or position.rules.sampled):
            self._catch_up(bot, position)
        action = bot.step(position.state.clone())
        self._told[id(bot)] = [*position.state.history(), action]
        return action

    def _catch_up(self, bot: Any, position: SpielPosition) -> None:
        """Tell it of the moves since its last, as OpenSpiel's own loop would have."""
        history, told = position.state.history(), self._told.get(id(bot))
        origin = getattr(position, "origin", None)
        state = position.rules.game.new_initial_state() if origin is None else origin.clone()
        if told is None or history[: len(told)] != told or origin is not self._origins.get(id(bot)):
            self._origins[id(bot)], told = origin, []
            _restart(bot, origin)
        for place, action in list(enumerate(history))[len(state.history()) :]:
            if place >= len(told):
                bot.inform_action(state, state.current_player(), action)
            state.apply_action(action)

    def __deepcopy__(self, memo: dict[int, Any]) -> "BotPlayer":
        return self

    def __reduce__(self) -> Any:
        raise InputError("an OpenSpiel bot cannot be pickled or sent to another process: use workers=1")

    def __repr__(self) -> str:
        bots = self._bots if isinstance(self._bots, list | tuple) else [self._bots]
        return ", ".join(f"{type(bot).__name__}()" for bot in bots)


class SearchBot:
    """OpenSpiel's C++ search with one random rollout a leaf, made anew for each episode.

    That is `MCTSBot` with its solver, or `ISMCTSBot` where the game hides something.
    """

    def __init__(self, simulations: int = 100, exploration: float = 1.0) -> None:
        self.simulations = check_int("simulations", simulations, 2, 2**31 - 1)
        self.exploration = check_real("exploration", exploration, 0)
        self._step: Any = None
        self.reseed(0)

    def reseed(self, episode: int) -> None:
        self._seed, self._step = episode % (2**31 - 1), None

    def act(self, env: Any) -> int:
        position = _position_in(env)
        self._step = self._step or self._new_bot(position)
        return position.legal[0] if len(position.legal) == 1 else self._step(position.state)

    def _new_bot(self, position: SpielPosition) -> Callable[[Any], int]:
        rules, seed, memory = position.rules, self._seed, 1000
        if rules.simultaneous or rules.sampled or secret_of(rules) or (rules.stepwise and not rules.hides):
            raise InputError(
                "OpenSpiel's search needs turns, rewards at the end alone, and no hidden state that it "
                f"cannot deal again; {rules.name} is not such a game"
            )
        rollouts = pyspiel.RandomRolloutEvaluator(1, seed)
        if rules.hides:
            most_visited = pyspiel.ISMCTSFinalPolicyType.MAX_VISIT_COUNT
            recalls = rules.game.get_type().provides_information_state_string
            return pyspiel.ISMCTSBot(
                seed, rollouts, self.exploration, self.simulations, -1, most_visited, not recalls, not recalls
            ).step
        return pyspiel.MCTSBot(
            rules.game, rollouts, self.exploration, self.simulations, memory, True, seed, False
        ).step

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_step": None}

    def __repr__(self) -> str:
        return f"SearchBot(simulations={self.simulations}, exploration={self.exploration})"
