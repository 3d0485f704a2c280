"""Cards, and sets of them.

A card's number is 4 * rank + suit, from 0 for "2c" to 51 for "As". A set of cards is one integer, with a
lane of 16 bits for each suit and a bit in it for each rank.
"""

from typing import Any

import numpy as np

from vr_envs.core.chance import Chance, below
from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import unsigned
from vr_envs.support.checks import InputError, check_list

RANKS, SUITS, DECK = 13, 4, 52
ACE = 12
HOLE_CARDS, BOARD_CARDS = 4, 5
LANE = 16

NAMES = tuple(rank + suit for rank in "23456789TJQKA" for suit in "cdhs")
BITS = np.array([1 << (card % SUITS * LANE + card // SUITS) for card in range(DECK)])
BIT_OF: dict[Any, int] = {key: int(BITS[card]) for card, name in enumerate(NAMES) for key in (card, name)}


@inlined
def in_suit(cards: int, suit: int) -> int:
    """A bit for each rank held in `suit`."""
    return (cards >> (LANE * suit)) & (2**RANKS - 1)


@inlined
def ranks_of(cards: int) -> int:
    return in_suit(cards, 0) | in_suit(cards, 1) | in_suit(cards, 2) | in_suit(cards, 3)


@inlined
def lows_of(cards: int) -> int:
    """A bit for each low rank held, from the ace in bit 0 to the eight in bit 7."""
    ranks = ranks_of(cards)
    return (ranks & 127) << 1 | ranks >> ACE


@inlined
def without_first(bits: int) -> int:
    return bits & (bits - 1)


@inlined
def draw_cards(chance: Chance, count: int, gone: int, a: int, b: int) -> int:
    """`count` cards that are not in `gone`, from the addresses (a, b, 0), (a, b, 1) and so on.

    Drawing again after a clash keeps most cards the same when `gone` differs a little.
    """
    cards = attempt = 0
    while count > 0:
        card = BITS[unsigned(below(chance, DECK, a, b, attempt))] & ~(gone | cards)
        cards |= card
        count -= card != 0
        attempt += 1
    return cards


def parse_cards(name: str, cards: Any, counts: tuple[int, ...]) -> list[int]:
    """The bit of each card in a list of names or numbers, or in a string such as "As 2d"."""
    listed = check_list(name, cards.split() if isinstance(cards, str) else cards)
    if len(listed) not in counts:
        raise InputError(f"{name} must have {' or '.join(map(str, counts))} cards, not {cards!r}")
    for card in listed:
        if not isinstance(card, str | int | np.integer) or card not in BIT_OF:
            raise InputError(f"{name} must hold names such as 'As' and 'Td', or 0 to 51, not {card!r}")
    return [BIT_OF[card] for card in listed]


def require_distinct(name: str, bits: list[int]) -> None:
    for bit in bits:
        if bits.count(bit) > 1:
            raise InputError(f"{name} must not repeat a card, but {card_names(bit)[0]} is there twice")


def card_names(cards: int) -> list[str]:
    """Highest first."""
    return [name for name in reversed(NAMES) if cards & BIT_OF[name]]
