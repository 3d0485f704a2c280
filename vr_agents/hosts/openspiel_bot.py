"""An agent as a `pyspiel.Bot`, for OpenSpiel's own game loops."""

from typing import Any

import numpy as np
import pyspiel

from vr_envs.openspiel.envs import SpielAECEnv, SpielEngine
from vr_envs.openspiel.position import SpielPosition
from vr_envs.support.checks import InputError, check_int


class AgentBot(pyspiel.Bot):
    """What `agent.as_bot(game)` returns."""

    def __init__(self, agent: Any, game: Any, player: int | None) -> None:
        pyspiel.Bot.__init__(self)
        self._agent, self._env, self._history = agent, SpielAECEnv(game), list[int]()
        self._engine, self._episode, self._unused = SpielEngine(self._env), 0, np.random.default_rng(0)
        rules = self._engine.rules
        if player is None and rules.simultaneous and rules.players > 1:
            raise InputError(f"the players of {rules.name} move at once, so a bot needs player=, its seat")
        self._player = None if player is None else check_int("player", player, 0, rules.players - 1)

    def restart(self) -> None:
        self._episode += 1
        self._history = []

    def restart_at(self, state: Any) -> None:
        self.restart()

    def inform_action(self, state: Any, player: int, action: int) -> None:
        """Each state says all that is needed."""

    def inform_actions(self, state: Any, actions: list[int]) -> None:
        """Each state says all that is needed."""

    def provides_policy(self) -> bool:
        return True

    def get_policy(self, state: Any) -> list[tuple[int, float]]:
        return self.step_with_policy(state)[0]

    def step_with_policy(self, state: Any) -> tuple[list[tuple[int, float]], int]:
        chosen = self.step(state)
        return [(action, float(action == chosen)) for action in self._legal], chosen

    def step(self, state: Any) -> int:
        rules = self._engine.rules
        if not rules.has_state(state):
            raise InputError(f"state must be a state of this bot's game, {rules.label}")
        if state.is_terminal() or state.is_chance_node():
            raise InputError("state must be one in which a player is to move: not chance, and not the end")
        history = state.history()
        if history[: len(self._history)] != self._history:
            self.restart()
        position, self._history = SpielPosition(rules, state.clone(), self._unused), history
        position.steps = len(history)
        if self._player is not None and state.is_simultaneous_node():
            if not state.legal_actions(self._player):
                raise InputError(f"player {self._player} has no legal action in this state")
            position.give_turn_to(self._player)
        self._engine.stand_at(position, self._episode)
        self._legal = position.legal
        return int(self._agent.act(self._env))
