"""An OpenSpiel state as a position in which one player is to move."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pyspiel

from vr_envs.cloning.stepping.engines import Position
from vr_envs.core.frame import GAME_OVER, Observation
from vr_envs.openspiel.chance import CHANCE, SIMULTANEOUS, dealer_of, hides_after_all, redeal, resolve
from vr_envs.openspiel.rules import Rules


def secret_of(rules: Rules) -> str:
    """What a `redealt` copy knows and its mover does not, if anything."""
    if rules.hides:
        return "" if dealer_of(rules) else f"what {rules.name} hides, which cannot be dealt again here"
    if hides_after_all(rules):
        return f"chance that {rules.name} has drawn and not shown, though it claims perfect information"
    unseeded = rules.sampled and not rules.takes_seed
    return f"the generator that {rules.name} keeps, which no parameter seeds" if unseeded else ""


class SpielPosition(Position):
    """In a simultaneous game `state` is from before the joint move, and `pending` has the choices so far.

    If chance or rivals end a game before its first decision, it is `held` open for one forced step, which
    pays the reward: an env cannot end in `reset`. `origin` is any state that it was set to start from.
    """

    __slots__ = ("held", "origin", "paid", "pending", "rules", "state")

    def __init__(self, rules: Rules, state: Any, rng: np.random.Generator, seat: int | None = None) -> None:
        self.rules, self.state, self.seat, self.steps = rules, state, seat, 0
        self.pending: list[int] | None = None
        self.origin: Any = None
        self.rewards = self.paid = rules.nothing
        self.luck, self.counts_luck, self.held = None, False, False
        if rules.stepwise and (state.history() or not state.is_chance_node()):
            self.paid = state.returns()
        self._find_mover(rng)
        self._let_others_move(rng)
        self.hold_open(seat or 0)

    def hold_open(self, seat: int) -> None:
        if self.mover == GAME_OVER:
            self.mover, self.legal, self.held = seat, [0], True

    def step(self, action: int, rng: np.random.Generator) -> None:
        self.steps += 1
        if self.counts_luck:
            self.luck = np.zeros(self.rules.players)
        self._play(action, rng)
        if self.seat is not None:
            self._let_others_move(rng)
        if self.mover == GAME_OVER or self.rules.stepwise:
            returns = self.state.returns()
            self.rewards = [now - old for now, old in zip(returns, self.paid, strict=True)]
            self.paid = returns

    def after(self, action: int) -> tuple[Self | None, float]:
        if self.held:
            return None, 0.0
        twin, mover = object.__new__(type(self)), self.mover
        twin.state, twin.mover = self.state.child(action), mover
        over = twin.state.is_terminal()
        reward = twin.state.player_return(mover) - self.paid[mover] if over or self.rules.stepwise else 0.0
        return None if over else twin, reward

    def take_seat(self, seat: int, rng: np.random.Generator) -> None:
        self.seat = seat
        if not self.held:
            self._let_others_move(rng)
        self.mover = GAME_OVER if self.held else self.mover
        self.hold_open(seat)

    def _play(self, action: int, rng: np.random.Generator) -> None:
        if self.pending is not None:
            self.pending = [*self.pending, action]
            if self._next_to_choose():
                return
            self.state.apply_actions(self.pending)
            self.pending = None
        elif self.held:
            self.held = False
        else:
            self.state.apply_action(action)
        self._find_mover(rng)

    def _find_mover(self, rng: np.random.Generator) -> None:
        state = self.state
        if (player := state.current_player()) == CHANCE:
            player = resolve(self.rules, state, rng, self.luck)
        if player >= 0:
            self.mover, self.legal = player, state.legal_actions()
        elif player == SIMULTANEOUS:
            self.pending = []
            self._next_to_choose()
        else:
            self.mover, self.legal = GAME_OVER, []

    def _next_to_choose(self) -> bool:
        """Whether the joint move still lacks a choice. A player with no action is passed over."""
        pending = self.pending = list(self.pending or ())
        while len(pending) < self.rules.players:
            if legal := self.state.legal_actions(len(pending)):
                self.mover, self.legal = len(pending), legal
                return True
            pending.append(pyspiel.INVALID_ACTION)
        return False

    def _let_others_move(self, rng: np.random.Generator) -> None:
        while self.seat is not None and self.mover not in (self.seat, GAME_OVER):
            self._play(self.legal[int(rng.random() * len(self.legal))], rng)

    def give_turn_to(self, player: int) -> None:
        """Let this player choose in a joint move whose earlier choices are unknown.

        A `redealt` copy draws them.
        """
        while self.mover < player and self.pending is not None and len(self.pending) < self.rules.players:
            self.pending.append(self.legal[0])
            self._next_to_choose()

    def _with(self, state: Any) -> Self:
        twin = object.__new__(type(self))
        twin.rules, twin.state, twin.seat, twin.steps = self.rules, state, self.seat, self.steps
        twin.mover, twin.legal, twin.pending, twin.held = self.mover, self.legal, self.pending, self.held
        twin.rewards, twin.paid, twin.luck, twin.counts_luck = self.rewards, self.paid, None, self.counts_luck
        twin.origin = getattr(self, "origin", None)  # Those that 0.2.0 pickled have none.
        return twin

    def _own_state(self, seed: int) -> Any:
        """A game that draws as it goes shares its generator with every `clone`, so it is loaded again.

        A transform of such a game cannot be, and there clones draw on from the real generator.
        """
        if self.rules.sampled and not self.rules.hides and "game" not in self.rules.game.get_parameters():
            return self.rules.seeded(seed).deserialize_state(self.state.serialize())
        return self.state.clone()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = self._with(self._own_state(self.steps))
        twin.luck = copy.copy(self.luck)
        return twin

    def redealt(self, rng: np.random.Generator) -> Self:
        rules, state = self.rules, self.state
        if rules.hides and self.mover != GAME_OVER and not self.held:
            twin = self._with(redeal(rules, state, self.mover, rng))
        else:
            twin = self._with(self._own_state(int(rng.random() * 2**31)) if rules.sampled else state.clone())
        if self.pending:
            choices = (
                state.legal_actions(player) or [pyspiel.INVALID_ACTION] for player in range(self.mover)
            )
            twin.pending = [legal[int(rng.random() * len(legal))] for legal in choices]
        return twin

    def writer(self, out: Observation) -> Callable[[Self], None]:
        write = self.rules.writer(out)
        return lambda position: write(position.state, position.mover)

    def name_of(self, action: int) -> str:
        return "collect" if self.held else self.state.action_to_string(self.mover, action)
