"""Who deals a game's hidden part again: OpenSpiel, where that was tested, or else a dealer of ours.

Its resamplers crash in universal poker for three, never repeat a rank in Leduc with `suit_isomorphism`,
and in oh hell and euchre shuffle only the cards that were really dealt, which tells a planner those.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

Dealer = Callable[[Any, int, np.random.Generator], Any]
"""From a state and its mover, another state that looks the same to that player."""

# The games whose own resampler is trusted, each with the parameters that may differ from their defaults.
_TESTED = {
    "bargaining": {"discount", "max_num_instances", "max_turns"},
    "blackjack": set[str](),
    "bridge": set[str](),
    "colored_trails": set[str](),
    "gin_rummy": {
        "gin_bonus",
        "hand_size",
        "knock_card",
        "num_ranks",
        "num_suits",
        "oklahoma",
        "undercut_bonus",
    },
    "hearts": {
        "avoid_all_tricks_bonus",
        "jd_bonus",
        "pass_cards",
        "no_pts_on_first_trick",
        "must_break_hearts",
    }
    | {"can_lead_any_club", "can_lead_hearts_instead_of_qs", "qs_breaks_hearts"},
    "kuhn_poker": {"players"},
    "leduc_poker": {"action_mapping", "players", "starting_player"},
}
_SWAPS_OF_A_CARD = 12  # After so many tries each, a deal has all but forgotten the real one.
_EUCHRE_CARDS, _EUCHRE_DEALT, _EUCHRE_JACK, _EUCHRE_FIRST_TRUMP = 24, 20, 2, 25


def resample(state: Any, player: int, rng: np.random.Generator) -> Any:
    return state.resample_from_infostate(player, rng.random)


def find_dealer(game: Any, in_python: bool) -> Dealer | None:
    kind, given = game.get_type(), game.get_parameters()
    if in_python:  # Its author vouches for one of its own, and it cannot crash the process.
        own = type(game.new_initial_state()).resample_from_infostate
        return resample if hasattr(own, "__code__") else None
    changed = {name for name, value in given.items() if value != kind.parameter_specification.get(name)}
    if kind.short_name in _TESTED and changed <= _TESTED[kind.short_name]:
        return resample
    if kind.short_name == "leduc_poker" and changed <= {*_TESTED["leduc_poker"], "suit_isomorphism"}:
        return _poker_dealer(game, 1, 2)
    if kind.short_name == "universal_poker" and not changed & {
        "boardCards",
        "handReaches",
        "potSize",
        "gamedef",
    }:
        return _poker_dealer(game, given["numHoleCards"], 1)
    if kind.short_name == "oh_hell":
        return lambda state, player, rng: _deal_oh_hell(state, player, rng, given)
    return _deal_euchre if kind.short_name == "euchre" else None


def _replay(state: Any, history: list[int]) -> Any:
    twin = state.get_game().new_initial_state()
    for action in history:
        twin.apply_action(action)
    return twin


def _poker_dealer(game: Any, hole_cards: int, copies: int) -> Dealer:
    """Each player's hole cards come in a row, before all else. The deck has `copies` of each outcome."""
    deck = Counter({card: copies for card, _ in game.new_initial_state().chance_outcomes()})
    dealt = hole_cards * game.num_players()

    def deal(state: Any, player: int, rng: np.random.Generator) -> Any:
        history, moves = state.history(), state.full_history()
        hidden = [place for place in range(dealt) if place // hole_cards != player]
        seen = (move.action for place, move in enumerate(moves) if move.player < 0 and place not in hidden)
        unseen = sorted((deck - Counter(seen)).elements())
        for place, card in zip(hidden, rng.permutation(unseen).tolist(), strict=False):
            history[place] = card
        return _replay(state, history)

    return deal


def _shuffle_unseen(
    holders: dict[int, int], tricks: list[list[Any]], suit_of: Callable[[int], int], rng: np.random.Generator
) -> dict[int, int]:
    """Which card takes the place of each in `holders`. No player gets a suit that it has failed to follow.

    Swaps that keep to this leave every such deal equally likely.
    """
    voids = {
        (move.player, suit_of(lead.action))
        for lead, *others in tricks
        for move in others
        if suit_of(move.action) != suit_of(lead.action)
    }
    places = sorted(holders, key=lambda card: (holders[card], card))
    if not voids:
        return dict(zip(places, rng.permutation(sorted(places)).tolist(), strict=True))
    cards, suits = list(places), {card: suit_of(card) for card in places}
    owners = [holders[card] for card in places]
    for one, other in (rng.random((_SWAPS_OF_A_CARD * len(cards), 2)) * len(cards)).astype(int).tolist():
        if (owners[one], suits[cards[other]]) not in voids and (
            owners[other],
            suits[cards[one]],
        ) not in voids:
            cards[one], cards[other] = cards[other], cards[one]
    return dict(zip(places, cards, strict=True))


def _deal_tricks_again(
    state: Any,
    player: int,
    rng: np.random.Generator,
    holders: dict[int, int],
    plays: list[Any],
    width: int,
    suit_of: Callable[[int], int],
    first_card: int,
) -> Any:
    """`holders` has each card's player, or -1; `width` cards make a trick."""
    played = {move.action for move in plays}
    unseen = {card: holder for card, holder in holders.items() if holder != player and card not in played}
    tricks = [plays[start : start + width] for start in range(0, len(plays), width)]
    swapped, history = _shuffle_unseen(unseen, tricks, suit_of, rng), state.history()
    return _replay(state, history[:first_card] + [swapped.get(one, one) for one in history[first_card:]])


def _deal_oh_hell(state: Any, player: int, rng: np.random.Generator, given: dict[str, Any]) -> Any:
    """Chance gives the number of tricks, the dealer, the hands, and a card for trumps."""
    moves, players, suits = state.full_history(), given["players"], given["num_suits"]
    *hands, trump = [move.action for move in moves[2:] if move.player < 0]
    holders = dict.fromkeys(range(suits * given["num_cards_per_suit"]), -1) | {trump: player}
    holders |= {card: place % players for place, card in enumerate(hands)}
    plays = [move for move in moves if move.player >= 0 and move.action in holders]
    return _deal_tricks_again(state, player, rng, holders, plays, players, lambda card: card % suits, 2)


def _deal_euchre(state: Any, player: int, rng: np.random.Generator) -> Any:
    """Chance gives the dealer, the hands, and the card that is turned up."""
    moves = state.full_history()
    dealer, *hands, turned = [move.action for move in moves[: _EUCHRE_DEALT + 2]]
    holders = dict.fromkeys(range(_EUCHRE_CARDS), -1) | {turned: player}
    holders |= {card: (dealer + place) % 4 for place, card in enumerate(hands)}
    plays = [move for move in moves if move.player >= 0 and move.action < _EUCHRE_CARDS]
    if plays and plays[0].action == state.discard():  # It lies face down, and may be of any suit.
        holders[plays.pop(0).action] = player if player == dealer else -1
    called = [move.action - _EUCHRE_FIRST_TRUMP for move in moves if move.player >= 0]
    trumps = next((suit for suit in called if 0 <= suit < 4), -1)

    def suit_of(card: int) -> int:
        """The other jack of the trumps' colour is a trump."""
        return trumps if card == 4 * _EUCHRE_JACK + 3 - trumps and trumps >= 0 else card % 4

    width = max(sum(state.active_players()), 1)
    return _deal_tricks_again(state, player, rng, holders, plays, width, suit_of, 1)
