"""The cards as arrays, for compiled code. A set of cards is a mask with one bit a card."""

import numpy as np

from vr_envs.dominion.cards import BASIC, CARDS
from vr_envs.dominion.effects import BUY, END, TURN, Effect

NAMES = tuple(card.name for card in CARDS)
CARD_COUNT = PASS = len(CARDS)
BASIC_COUNT, KINGDOM_SIZE = len(BASIC), 10
COPPER, SILVER, GOLD, ESTATE, DUCHY, PROVINCE, CURSE = range(BASIC_COUNT)
NO_CARD = -1

COSTS = np.array([card.cost for card in CARDS])
COINS = np.array([card.coins for card in CARDS])
POINTS = np.array([card.points for card in CARDS])
POINTS_PER_TEN = np.array([card.points_per_ten_cards for card in CARDS])


def card_set(among: str) -> int:
    """The cards with any of these types or names, which are separated by "|"."""
    wanted = set(among.split("|"))
    return sum(
        1 << index for index, card in enumerate(CARDS) if wanted & {"any", card.name, *card.types.split()}
    )


ACTIONS, TREASURES, VICTORIES, REACTIONS = map(card_set, ("action", "treasure", "victory", "reaction"))
COSTING_UP_TO = np.array(
    [sum(1 << card for card in range(CARD_COUNT) if COSTS[card] <= cost) for cost in range(9)]
)

# All programs end to end: the turn's, then each card's.
PROGRAM: list[Effect] = [*TURN]
OWNERS = [NO_CARD] * len(TURN)
ENTRIES = np.zeros(CARD_COUNT, np.int64)
for _index, _card in enumerate(CARDS):
    ENTRIES[_index] = len(PROGRAM)
    PROGRAM += [*_card.effects, Effect(END)]
    OWNERS += [_index] * (len(_card.effects) + 1)
ACTION_PHASE, TREASURE_PHASE, BUY_PHASE, CLEAN_UP_PHASE = range(len(TURN))

_FIELDS = [field for field in Effect._fields if field != "prompt"]
EFFECTS = np.array(
    [
        tuple(card_set(e.among) if field == "among" else getattr(e, field) for field in _FIELDS)
        for e in PROGRAM
    ],
    [(field, np.int64) for field in _FIELDS],
)

# Numbers the effects that stop for a decision, for the observation.
DECISIONS = np.cumsum(EFFECTS["code"] <= BUY) - 1
DECISION_COUNT = int(DECISIONS[-1]) + 1


def full_supply(players: int) -> np.ndarray:
    """Every pile at the start. Solitaire uses the two-player supply."""
    seats = max(players, 2)
    piles = np.array([(8 if seats == 2 else 12) if "victory" in card.types else 10 for card in CARDS])
    piles[[COPPER, SILVER, GOLD, CURSE]] = 60 - 7 * seats, 40, 30, 10 * (seats - 1)
    return piles
