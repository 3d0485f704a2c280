"""Resolves a state's chance nodes from their exact distributions, and deals its hidden part again."""

import contextlib
import warnings
from typing import Any

import numpy as np
import pyspiel

from vr_envs.cloning.errors import PeekingWarning
from vr_envs.openspiel.dealers import Dealer, find_dealer
from vr_envs.openspiel.observers import silenced
from vr_envs.openspiel.rules import Rules

CHANCE, SIMULTANEOUS, TERMINAL = map(
    int, (pyspiel.PlayerId.CHANCE, pyspiel.PlayerId.SIMULTANEOUS, pyspiel.PlayerId.TERMINAL)
)

_MOST_LISTED = 2000  # To list so many outcomes for Python takes ten times as long as `_resolve_unlisted`.
_MOST_WEIGHED = 64  # The control variate plays each outcome of a node. A wider node adds nothing to it.
_SURVEYED_MOVES, _MOVES_BETWEEN_TRIES = 120, 4

_dealers: dict[Any, Dealer | None] = {}
_hiding: dict[Any, bool] = {}


class _PlayerReachedError(Exception):
    pass


class _Stopper(pyspiel.Bot):
    def __init__(self) -> None:
        pyspiel.Bot.__init__(self)

    def restart_at(self, state: Any) -> None:
        """It has no memory."""

    def step(self, state: Any) -> int:
        raise _PlayerReachedError


_STOPPER = _Stopper()


def _resolve_unlisted(rules: Rules, state: Any, rng: np.random.Generator) -> None:
    """OpenSpiel's own game loop draws in C++, in place. It is stopped at the first decision."""
    with contextlib.suppress(_PlayerReachedError):
        pyspiel.evaluate_bots(state, [_STOPPER] * rules.players, int(rng.random() * 2**31))


def resolve(rules: Rules, state: Any, rng: np.random.Generator, luck: Any = None) -> int:
    """Play chance nodes until there is none, and return OpenSpiel's next player.

    `luck` gains what each outcome paid beyond its expectation.
    """
    if rules.most_outcomes > _MOST_LISTED:
        _resolve_unlisted(rules, state, rng)
        return state.current_player()
    while True:
        outcomes = state.chance_outcomes()
        left = rng.random() if len(outcomes) > 1 else 0.0
        for outcome, probability in outcomes:  # noqa: B007
            left -= probability
            if left < 0:
                break
        else:  # Rounding left the sum short of 1.
            outcome = max(outcomes, key=lambda pair: pair[1])[0]
        if luck is not None and 1 < len(outcomes) <= _MOST_WEIGHED:
            possible = [pair for pair in outcomes if pair[1] > 0]
            paid = np.array([state.child(other).returns() for other, _ in possible])
            own = paid[[other for other, _ in possible].index(outcome)]
            luck += np.array([pair[1] for pair in possible]) @ (own - paid)
        state.apply_action(outcome)
        if (player := state.current_player()) != CHANCE:
            return player


def redeal(rules: Rules, state: Any, player: int, rng: np.random.Generator) -> Any:
    """A copy of a state that hides something, with that dealt again if it can be."""
    if deal := dealer_of(rules):
        try:
            return deal(state, player, rng)
        except RuntimeError as error:
            _dealers[rules.identity] = None
            message = (
                f"OpenSpiel could not deal {rules.name} again here, so planners now peek: {error!s:.200}"
            )
            warnings.warn(message, PeekingWarning, stacklevel=2)
    return state.clone()


def dealer_of(rules: Rules) -> Dealer | None:
    """Some work only in part of an episode, so each is tried along a few."""
    if rules.identity not in _dealers:
        deal = None if rules.simultaneous or rules.sampled else find_dealer(rules.game, rules.in_python)
        try:
            with silenced():
                _dealers[rules.identity] = deal if deal and _deals_throughout(rules, deal) else None
        except (RuntimeError, LookupError, ValueError):
            _dealers[rules.identity] = None
    return _dealers[rules.identity]


def _deals_throughout(rules: Rules, deal: Dealer) -> bool:
    state, rng, changes = rules.game.new_initial_state(), np.random.default_rng(0), False
    for move in range(_SURVEYED_MOVES):
        player = resolve(rules, state, rng) if state.is_chance_node() else state.current_player()
        if player == TERMINAL:
            state = rules.game.new_initial_state()
            continue
        if move < _MOVES_BETWEEN_TRIES or rng.integers(_MOVES_BETWEEN_TRIES) == 0:
            one, other = (deal(state, player, np.random.default_rng(move)) for _ in range(2))
            if one.current_player() != player or one.legal_actions() != state.legal_actions():
                return False
            if str(one) != str(other) or (rules.observe(one, player) != rules.observe(state, player)).any():
                return False
            changes |= (str(one), one.history()) != (str(state), state.history())
        state.apply_action(rng.choice(state.legal_actions()))
    return changes or not rules.in_python


def hides_after_all(rules: Rules) -> bool:
    """Whether a game in Python has outcomes that differ and look alike. Nobody has checked its label."""
    if rules.in_python and rules.has_chance and rules.identity not in _hiding:
        state, rng, found = rules.game.new_initial_state(), np.random.default_rng(0), False
        for _ in range(_SURVEYED_MOVES):
            if found or state.is_terminal() or state.is_simultaneous_node():
                break
            if state.is_chance_node():
                children = map(state.child, state.legal_actions()[:_MOST_WEIGHED])
                views = {
                    str(one): (one.current_player(), rules.observe(one, one.current_player()).tobytes())
                    for one in children
                    if one.current_player() >= 0
                }
                found = len(set(views.values())) < len(views)
            state.apply_action(rng.choice(state.legal_actions()))
        _hiding[rules.identity] = found
    return _hiding.get(rules.identity, False)
