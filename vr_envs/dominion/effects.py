"""The small language in which cards are written. `rules.py` runs it."""

from typing import NamedTuple

# Zones. A player holds the first six as counts. SHOWN is the part of the hand that all have seen.
HAND, DISCARD, IN_PLAY, LOOKING, SET_ASIDE, SHOWN, DECK, SUPPLY, TRASH = range(9)
COUNTED_ZONES = 6

# Codes. Those up to BUY stop for a decision.
(
    CHOOSE,
    PLAY_ACTION,
    BUY,
    PLAY_TREASURES,
    CLEAN_UP,
    PLUS,
    GAIN,
    LOOK,
    MOVE_ALL,
    DRAW_PER_CHOICE,
    PLAY_CHOICE,
    STOP_UNLESS_CHOSE,
    SHOW_HAND_UNLESS_CHOSE,
    EACH_OTHER,
    SILVER_BONUS,
    SKIP_ONCE_HOLDING,
    GO_BACK,
    END,
) = range(18)

# How many cards a choice takes, besides a plain number.
ANY_NUMBER = 400
PER_EMPTY_PILE, DOWN_TO_THREE = -1, -2
NO_LIMIT = 99


class Effect(NamedTuple):
    code: int
    amount: int = 0
    source: int = 0
    target: int = 0
    among: str = "any"  # Card types or names, separated by "|".
    optional: bool = False
    public: bool = True  # Whether the others see a card that goes onto the deck or into the hand.
    cost: int = NO_LIMIT
    above_choice: bool = False  # Whether `cost` is added to that of the card last chosen.
    actions: int = 0
    buys: int = 0
    coins: int = 0
    prompt: str = ""


def plus(cards: int = 0, actions: int = 0, buys: int = 0, coins: int = 0) -> Effect:
    return Effect(PLUS, cards, actions=actions, buys=buys, coins=coins)


def choose(
    prompt: str,
    source: int,
    target: int,
    count: int = 1,
    among: str = "any",
    *,
    optional: bool = False,
    public: bool = True,
) -> Effect:
    """The player moves cards, one decision each."""
    return Effect(CHOOSE, count, source, target, among, optional, public, prompt=prompt)


def gain_up_to(cost: int, target: int = DISCARD, among: str = "any", *, above_choice: bool = False) -> Effect:
    return Effect(
        CHOOSE, 1, SUPPLY, target, among, cost=cost, above_choice=above_choice, prompt="gain a card"
    )


def gain(card: str, target: int = DISCARD) -> Effect:
    return Effect(GAIN, source=SUPPLY, target=target, among=card)


def look_at(count: int) -> Effect:
    """Move the top of the deck to LOOKING."""
    return Effect(LOOK, count)


def move_all(source: int, target: int) -> Effect:
    return Effect(MOVE_ALL, source=source, target=target)


def play_choice(times: int) -> Effect:
    return Effect(PLAY_CHOICE, times)


def each_other_player(*, attack: bool) -> Effect:
    """The other players, in turn, carry out the rest of the card. A reaction in hand blocks an attack."""
    return Effect(EACH_OTHER, amount=attack)


def repeat_until_holding(cards: int, *body: Effect) -> tuple[Effect, ...]:
    """Also ends when there is nothing left to draw."""
    return Effect(SKIP_ONCE_HOLDING, len(body) + 2, cost=cards), *body, Effect(GO_BACK, len(body) + 1)


draw_one_per_choice = Effect(DRAW_PER_CHOICE)
stop_unless_chose = Effect(STOP_UNLESS_CHOSE)
show_hand_unless_chose = Effect(SHOW_HAND_UNLESS_CHOSE)
first_silver_pays_one_more = Effect(SILVER_BONUS)

TURN = (
    Effect(PLAY_ACTION, source=HAND, target=IN_PLAY, among="action", optional=True, prompt="play an action"),
    Effect(PLAY_TREASURES),
    Effect(BUY, source=SUPPLY, target=DISCARD, optional=True, prompt="buy a card"),
    Effect(CLEAN_UP),
)
