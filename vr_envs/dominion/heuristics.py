"""Dominion's named policies. They differ in what they buy, and share one way of playing cards."""

import numpy as np

from vr_envs.core.chance import Chance, below
from vr_envs.core.frame import Floats, Record
from vr_envs.dominion.cards import CARDS
from vr_envs.dominion.effects import BUY, DECK, DISCARD, IN_PLAY, PLAY_CHOICE, SET_ASIDE, SUPPLY, TRASH
from vr_envs.dominion.rules import effect_of, top_task
from vr_envs.dominion.tables import (
    ACTIONS,
    CARD_COUNT,
    COINS,
    COPPER,
    COSTING_UP_TO,
    COSTS,
    CURSE,
    ESTATE,
    GOLD,
    NAMES,
    PASS,
    PROVINCE,
    SILVER,
    TREASURES,
    VICTORIES,
)
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import ones_if, trailing_zeros

_SMITHY = NAMES.index("Smithy")
_DEAD = VICTORIES | 1 << CURSE
_EXTRA_ACTIONS = np.array([sum(effect.actions for effect in card.effects) for card in CARDS])
_PLAYS_ANOTHER = np.array(
    [any(e.code == PLAY_CHOICE and e.amount > 1 for e in card.effects) for card in CARDS]
)
_IS_TERMINAL = np.array(
    [ACTIONS >> card & 1 and not _EXTRA_ACTIONS[card] for card in range(CARD_COUNT)], bool
)
_TERMINALS = sum(1 << card for card in np.flatnonzero(_IS_TERMINAL).tolist())
_CARDS_PER_TERMINAL = 8
_COSTING = np.diff(COSTING_UP_TO, prepend=0)
_ACTIONS_SPARED = (_EXTRA_ACTIONS > 1).astype(np.int8) - _IS_TERMINAL

# Orders of preference, highest first: for playing an action, and for keeping a card in hand.
_PLAY_RANK = 100 * (_EXTRA_ACTIONS > 0) + 50 * _PLAYS_ANOTHER + COSTS
_KEEP_RANK = np.array([0 if _DEAD >> card & 1 else 1 + COSTS[card] for card in range(CARD_COUNT)])
_TRASH_RANK = np.array([{CURSE: 99, ESTATE: 98}.get(card, 9 - COSTS[card]) for card in range(CARD_COUNT)])


@inlined
def _extreme(options: int, ranks: Record, sign: int) -> int:
    """The option with the highest rank; with a `sign` of -1, the lowest."""
    best, highest = PASS, -1000
    while options:
        card = trailing_zeros(options)
        options &= options - 1
        rank = sign * ranks[card]
        best, highest = best + ((card - best) & ones_if(rank > highest)), max(rank, highest)
    return best


@inlined
def _is_early(state: Record) -> bool:
    return state.supply[PROVINCE] > 4 and state.turns - state.turn > 4 * state.players


@compiled
def _handle_cards(state: Record) -> int:
    """Make any decision but a gain."""
    task = top_task(state)
    effect, seat, options = effect_of(task), state.seats[task.player], state.options & ~(1 << PASS)
    if effect.target == IN_PLAY:
        return _extreme(options, _PLAY_RANK, 1)
    if effect.target == SET_ASIDE:
        return trailing_zeros(options) if state.actions == 0 else PASS
    if effect.target == TRASH:
        if effect.optional and effect.among & ~TREASURES == 0:  # It is an exchange for something better.
            options &= ~(1 << GOLD)
        elif effect.optional:
            coins = 0
            for index in range(seat.owned):
                coins += COINS[seat.cards[index]]
            options &= 1 << CURSE | _is_early(state) << ESTATE | (coins > 10) << COPPER
        return _extreme(options, _TRASH_RANK, 1)
    if effect.target == DECK and effect.optional:
        return _extreme(options & ~_DEAD & ~(1 << COPPER), _KEEP_RANK, 1)
    if effect.target == DISCARD and effect.optional:
        options &= _DEAD
    return _extreme(options, _KEEP_RANK, -1)


@inlined
def _dearest(cards: int) -> int:
    cost = 0
    for cheaper in range(len(COSTING_UP_TO) - 1):
        cost += cards & ~COSTING_UP_TO[cheaper] != 0
    return cards & _COSTING[np.uint64(cost)]


@inlined
def _costliest_useful(state: Record, chance: Chance) -> int:
    """One of the dearest cards on offer, leaving out early points and actions that the deck cannot play."""
    task = top_task(state)
    seat, options = state.seats[task.player], state.options & ~(1 << PASS)
    useful = options & ~(1 << CURSE | 1 << COPPER)
    if _is_early(state):
        useful &= ~VICTORIES | 1 << PROVINCE
    dearest = _dearest(useful)
    if dearest & _TERMINALS:
        spare = seat.owned // _CARDS_PER_TERMINAL
        for index in range(seat.owned):
            spare += _ACTIONS_SPARED[seat.cards[index]]
        dearest = _dearest(useful & ~(_TERMINALS & ones_if(spare <= 0)))
    useful = dearest
    if useful == 0:
        return PASS if state.options >> PASS else _extreme(options, _KEEP_RANK, 1)
    if useful & (useful - 1) == 0:
        below(chance, 1, 0, 0, 0)  # A stream moves on as if it had drawn its lot.
        return trailing_zeros(useful)
    # Each card draws its own lot, so lines of play with slightly different offers mostly pick alike.
    best, highest = PASS, -1
    while useful:
        card = trailing_zeros(useful)
        useful &= useful - 1
        lot = below(chance, 2**30, state.turn, seat.next_tag if state.depth > 1 else -state.buys, card)
        best, highest = best + ((card - best) & ones_if(lot > highest)), max(lot, highest)
    return best


@compiled
def buy_costliest(state: Record, weights: Floats, chance: Chance) -> int:
    if effect_of(top_task(state)).source == SUPPLY:
        return _costliest_useful(state, chance)
    return _handle_cards(state)


@compiled
def big_money(state: Record, weights: Floats, chance: Chance) -> int:
    """Province, Gold or Silver; if `weights[0]` is set, Smithy at exactly four coins."""
    effect = effect_of(top_task(state))
    if effect.source != SUPPLY:
        return _handle_cards(state)
    wanted = 1 << PROVINCE | 1 << GOLD | 1 << SILVER
    if weights[0] and effect.code == BUY and state.coins == 4:
        wanted |= 1 << _SMITHY
    if state.options & wanted or effect.optional:
        return _extreme(state.options & wanted, COSTS, 1)
    return _extreme(state.options, _KEEP_RANK, 1)
