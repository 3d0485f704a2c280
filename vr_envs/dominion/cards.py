"""The cards. Each is one entry here; its place in the list is its action number."""

from typing import NamedTuple

from vr_envs.dominion.effects import (
    ANY_NUMBER,
    DECK,
    DISCARD,
    DOWN_TO_THREE,
    HAND,
    IN_PLAY,
    LOOKING,
    PER_EMPTY_PILE,
    SET_ASIDE,
    TRASH,
    Effect,
    choose,
    draw_one_per_choice,
    each_other_player,
    first_silver_pays_one_more,
    gain,
    gain_up_to,
    look_at,
    move_all,
    play_choice,
    plus,
    repeat_until_holding,
    show_hand_unless_chose,
    stop_unless_chose,
)


class Card(NamedTuple):
    name: str
    cost: int
    types: str
    effects: tuple[Effect, ...] = ()
    coins: int = 0
    points: int = 0
    points_per_ten_cards: int = 0


def action(name: str, cost: int, *effects: Effect, types: str = "action") -> Card:
    return Card(name, cost, types, effects)


BASIC = (
    Card("Copper", 0, "treasure", coins=1),
    Card("Silver", 3, "treasure", coins=2),
    Card("Gold", 6, "treasure", coins=3),
    Card("Estate", 2, "victory", points=1),
    Card("Duchy", 5, "victory", points=3),
    Card("Province", 8, "victory", points=6),
    Card("Curse", 0, "curse", points=-1),
)

KINGDOM = (
    action(
        "Cellar",
        2,
        plus(actions=1),
        choose("discard a card, to draw another", HAND, DISCARD, ANY_NUMBER, optional=True),
        draw_one_per_choice,
    ),
    action("Chapel", 2, choose("trash a card", HAND, TRASH, 4, optional=True)),
    action("Moat", 2, plus(cards=2), types="action reaction"),
    action(
        "Harbinger",
        3,
        plus(cards=1, actions=1),
        choose("put a discarded card on the deck", DISCARD, DECK, optional=True),
    ),
    action("Merchant", 3, plus(cards=1, actions=1), first_silver_pays_one_more),
    action(
        "Vassal",
        3,
        plus(coins=2),
        look_at(1),
        choose("play the discarded action", LOOKING, IN_PLAY, among="action", optional=True),
        move_all(LOOKING, DISCARD),
        play_choice(1),
    ),
    action("Village", 3, plus(cards=1, actions=2)),
    action("Workshop", 3, gain_up_to(4)),
    action(
        "Bureaucrat",
        4,
        gain("Silver", DECK),
        each_other_player(attack=True),
        choose("put a victory card on the deck", HAND, DECK, among="victory"),
        show_hand_unless_chose,
    ),
    Card("Gardens", 4, "victory", points_per_ten_cards=1),
    action(
        "Militia",
        4,
        plus(coins=2),
        each_other_player(attack=True),
        choose("discard down to three cards", HAND, DISCARD, DOWN_TO_THREE),
    ),
    action(
        "Moneylender",
        4,
        choose("trash a Copper, for three coins", HAND, TRASH, among="Copper", optional=True),
        stop_unless_chose,
        plus(coins=3),
    ),
    action(
        "Poacher",
        4,
        plus(cards=1, actions=1, coins=1),
        choose("discard a card", HAND, DISCARD, PER_EMPTY_PILE),
    ),
    action(
        "Remodel", 4, choose("trash a card", HAND, TRASH), stop_unless_chose, gain_up_to(2, above_choice=True)
    ),
    action("Smithy", 4, plus(cards=3)),
    action(
        "Throne Room",
        4,
        choose("play an action twice", HAND, IN_PLAY, among="action", optional=True),
        play_choice(2),
    ),
    action(
        "Bandit",
        5,
        gain("Gold"),
        each_other_player(attack=True),
        look_at(2),
        choose("trash a revealed treasure", LOOKING, TRASH, among="Silver|Gold"),
        move_all(LOOKING, DISCARD),
    ),
    action("Council Room", 5, plus(cards=4, buys=1), each_other_player(attack=False), plus(cards=1)),
    action("Festival", 5, plus(actions=2, buys=1, coins=2)),
    action("Laboratory", 5, plus(cards=2, actions=1)),
    action(
        "Library",
        5,
        *repeat_until_holding(
            7,
            look_at(1),
            choose("set the drawn action aside", LOOKING, SET_ASIDE, among="action", optional=True),
            move_all(LOOKING, HAND),
        ),
        move_all(SET_ASIDE, DISCARD),
    ),
    action("Market", 5, plus(cards=1, actions=1, buys=1, coins=1)),
    action(
        "Mine",
        5,
        choose("trash a treasure, for a better one", HAND, TRASH, among="treasure", optional=True),
        stop_unless_chose,
        gain_up_to(3, HAND, "treasure", above_choice=True),
    ),
    action(
        "Sentry",
        5,
        plus(cards=1, actions=1),
        look_at(2),
        choose("trash a card from the top of the deck", LOOKING, TRASH, 2, optional=True),
        choose("discard a card from the top of the deck", LOOKING, DISCARD, 2, optional=True),
        choose("put a card back, the last on top", LOOKING, DECK, 2, public=False),
    ),
    action("Witch", 5, plus(cards=2), each_other_player(attack=True), gain("Curse")),
    action("Artisan", 6, gain_up_to(5, HAND), choose("put a card on the deck", HAND, DECK, public=False)),
)

CARDS = BASIC + KINGDOM

FIRST_GAME = (
    "Cellar",
    "Market",
    "Merchant",
    "Militia",
    "Mine",
    "Moat",
    "Remodel",
    "Smithy",
    "Village",
    "Workshop",
)
