"""Dominion's state, and the moving, shuffling and drawing of cards."""

import numpy as np

from vr_envs.core.chance import Chance, draw_if, scale_draw
from vr_envs.core.frame import Mask, Record, clear
from vr_envs.dominion.effects import COUNTED_ZONES, DECK, DISCARD, HAND, SHOWN, SUPPLY, TRASH
from vr_envs.dominion.tables import CARD_COUNT, NO_CARD, POINTS, POINTS_PER_TEN
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import LANES, add_lanes, count_ones, places_below, signed, unset_record, unsigned

MOST_PLAYERS = 4
MOST_CARDS = 320  # More than a four-player game holds.
DEEPEST_STACK = 80

# A card in a deck is its number plus who knows that it is there. Known cards are always the top ones.
CARD_BITS, OWNER_KNOWS, ALL_KNOW = 63, 64, 128

PLAYER = np.dtype(
    [
        ("deck_size", np.int16),
        ("owned", np.int16),
        ("points", np.int16),
        ("points_per_ten", np.int16),
        ("shuffles", np.int32),
        ("next_tag", np.int32),
        ("zones", np.int8, (COUNTED_ZONES, CARD_COUNT)),
        ("deck", np.uint8, MOST_CARDS),  # The top is last.
        # Every card owned, with a tag that says when it was gained. See `shuffle_into`.
        ("cards", np.uint8, MOST_CARDS),
        ("tags", np.int16, MOST_CARDS),
    ],
    align=True,
)

# A card, or the turn itself, part-way through its effects.
TASK = np.dtype(
    [
        ("effect", np.int16),
        ("player", np.int16),
        ("left", np.int16),  # Cards still to choose, or UNSTARTED.
        ("chosen", np.int16),
        ("choice", np.int16),
        ("others_at", np.int16),  # The effect that passed the card on to the other players, or 0.
    ]
)
UNSTARTED = -1

STATE = np.dtype(
    [
        ("players", np.int64),
        ("turns", np.int64),  # It counts all players' together.
        ("kingdom", np.int64),  # It is the set of cards in this game.
        ("available", np.int64),  # It is the set of cards left in the supply.
        ("options", np.int64),  # It is the set of legal actions.
        ("turn", np.int64),
        ("player", np.int64),
        ("over", np.int64),
        ("actions", np.int64),
        ("buys", np.int64),
        ("coins", np.int64),
        ("silver_bonus", np.int64),
        ("empty_piles", np.int64),
        ("paid", np.int64),  # In solitaire, so many points have been given as reward.
        ("known_look", np.int64),  # The last card looked at, if all knew that it was on top; else NO_CARD.
        ("depth", np.int64),
        ("supply", np.int8, CARD_COUNT),
        ("trash", np.int8, CARD_COUNT),
        ("stack", TASK, DEEPEST_STACK),
        ("seats", PLAYER, MOST_PLAYERS),
    ],
    align=True,
)

_SHUFFLE_SPACE = np.dtype([("keys", np.int32, MOST_CARDS + LANES), ("cards", np.uint8, MOST_CARDS)])
_INDEX_BITS = 9
_TAGS_PER_TURN = 4


@inlined
def size_of(counts: Mask) -> int:
    total = 0
    for card in range(CARD_COUNT):
        total += counts[card]
    return total


@inlined
def set_of(counts: Mask) -> int:
    cards = places_below(counts, 0, 1) ^ (2**LANES - 1)
    for card in range(LANES, CARD_COUNT):
        cards |= (counts[card] > 0) << card
    return cards


@inlined
def move_all(seat: Record, source: int, target: int) -> None:
    add_lanes(seat.zones[target], seat.zones[source])
    for card in range(LANES, CARD_COUNT):
        seat.zones[target, card] += seat.zones[source, card]
    clear(seat.zones[source])


@inlined
def score(seat: Record) -> int:
    return seat.points + seat.points_per_ten * signed(np.uint16(seat.owned) // np.uint16(10))


@inlined
def own(seat: Record, card: int, turn: int) -> None:
    tag = max(seat.next_tag, 10 + _TAGS_PER_TURN * turn if turn >= 0 else 0)
    seat.cards[seat.owned], seat.tags[seat.owned] = card, tag
    seat.next_tag = tag + 1
    seat.owned += 1
    seat.points += POINTS[card]
    seat.points_per_ten += POINTS_PER_TEN[card]


@inlined
def _disown(seat: Record, card: int) -> None:
    seat.owned -= 1
    place = seat.owned
    while place > 0 and seat.cards[place] != card:
        place -= 1
    for later in range(place, seat.owned):
        seat.cards[later], seat.tags[later] = seat.cards[later + 1], seat.tags[later + 1]
    seat.points -= POINTS[card]
    seat.points_per_ten -= POINTS_PER_TEN[card]


@compiled
def move(state: Record, player: int, card: int, source: int, target: int, public: int) -> None:
    seat = state.seats[unsigned(player)]
    if source == SUPPLY:
        state.supply[card] -= 1
        if state.supply[card] == 0:
            state.available &= ~(1 << card)
            state.empty_piles += 1
        own(seat, card, state.turn if state.players == 1 else state.turn // state.players)
    else:
        seat.zones[source, card] -= 1
        if source == HAND and public:
            seat.zones[SHOWN, card] = max(seat.zones[SHOWN, card] - 1, 0)
        elif source == HAND:  # It may have been any of the cards that the others saw.
            seat.zones[SHOWN, :] = 0
    if target == TRASH:
        state.trash[card] += 1
        _disown(seat, card)
    elif target == DECK:
        seat.deck[seat.deck_size] = card | OWNER_KNOWS | (ALL_KNOW if public else 0)
        seat.deck_size += 1
    else:
        seat.zones[target, card] += 1
        seat.zones[SHOWN, card] += target == HAND and public


@compiled
def shuffle_into(out: Mask, counts: Mask, seat: Record, chance: Chance, player: int, number: int) -> int:
    """Write the cards in `counts`, which this empties, to `out` in random order. Returns how many.

    A card's place is drawn at the address of its tag. So if one line of play bought a Silver where another
    bought a Smithy, the two cards fall in the same place, and all the others in the same order.
    """
    space, size = unset_record(_SHUFFLE_SPACE), 0
    for index in range(seat.owned):
        card = seat.cards[index]
        present = counts[card] > 0
        counts[card] -= present
        space.cards[size] = card
        bits = draw_if(chance, -signed(present), player, number, seat.tags[index])
        space.keys[size] = scale_draw(bits, 1 << (31 - _INDEX_BITS)) << _INDEX_BITS | size
        size += present
    for index in range(LANES):
        space.keys[size + index] = 2**31 - 1
    for index in range(size):  # Counting smaller keys is quadratic, but has no branch to mispredict.
        place = first = 0
        while first < size:
            place = place + count_ones(places_below(space.keys, first, space.keys[index]))
            first = first + LANES
        out[place] = space.cards[index]
    return size


@inlined
def take_top(seat: Record, chance: Chance, player: int) -> int:
    """The top card with its knowledge bits, shuffling the discard pile if need be; or `NO_CARD`."""
    if seat.deck_size == 0:
        seat.deck_size = shuffle_into(seat.deck, seat.zones[DISCARD], seat, chance, player, seat.shuffles)
        seat.shuffles += 1
        if seat.deck_size == 0:
            return NO_CARD
    seat.deck_size -= 1
    return seat.deck[np.uint16(seat.deck_size)]
