"""Dominion's state as plain values, and back. docs/envs/dominion.md lists the keys."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vr_envs.core.frame import Record
from vr_envs.dominion import effects, rules, zones
from vr_envs.dominion.effects import DISCARD, HAND, IN_PLAY, LOOKING, SET_ASIDE, SHOWN
from vr_envs.dominion.tables import (
    ACTION_PHASE,
    BASIC_COUNT,
    BUY_PHASE,
    CARD_COUNT,
    COPPER,
    ENTRIES,
    ESTATE,
    KINGDOM_SIZE,
    NAMES,
    NO_CARD,
    OWNERS,
    PASS,
    PROGRAM,
    PROVINCE,
    full_supply,
)
from vr_envs.support.checks import InputError, check_choice, check_int, check_keys, check_list

_ZONES = {"hand": HAND, "discard": DISCARD, "in_play": IN_PLAY, "looking": LOOKING, "set_aside": SET_ASIDE}
_KNOWLEDGE = {"owner": zones.OWNER_KNOWS, "all": zones.OWNER_KNOWS | zones.ALL_KNOW}
_COUNTERS = {"actions": 1, "buys": 1, "coins": 0, "silver_bonus": 0}
_NUMBERS = {name.lower().replace(" ", ""): number for number, name in enumerate(NAMES)}
_LONGEST_PENDING = 32


def find_card(argument: str, name: Any) -> int:
    """A card's number from its name, in any letter case and spacing."""
    plain = "".join(filter(str.isalpha, name.lower())) if isinstance(name, str) else None
    if plain not in _NUMBERS:
        raise InputError(f"{argument} has the unknown card {name!r}; the cards are {', '.join(NAMES)}")
    return _NUMBERS[plain]


def parse_kingdom(argument: str, names: Iterable[Any]) -> int:
    """Ten kingdom cards as a set."""
    cards = [find_card(argument, name) for name in names]
    for card in cards:
        if card < BASIC_COUNT:
            raise InputError(f"{argument} cannot name {NAMES[card]}, which is in every game")
        if cards.count(card) > 1:
            raise InputError(f"{argument} names {NAMES[card]} twice")
    if len(cards) != KINGDOM_SIZE:
        raise InputError(f"{argument} must name {KINGDOM_SIZE} cards, not {len(cards)}")
    return sum(1 << card for card in cards)


def _names(counts: np.ndarray) -> list[str]:
    return [name for name, count in zip(NAMES, counts.tolist(), strict=True) for _ in range(count)]


def _cards(argument: str, names: Any) -> list[int]:
    return [find_card(f"position's {argument}", name) for name in check_list(f"position's {argument}", names)]


def _counts(cards: list[int]) -> np.ndarray:
    return np.bincount(np.array(cards, int), minlength=CARD_COUNT)


def read(state: Record) -> dict[str, Any]:
    cards = [card for card in range(CARD_COUNT) if state["kingdom"] >> card & 1]
    return {
        "turn": int(state["turn"] // state["players"]),
        "player": int(state["player"]),
        "phase": "action" if state["stack"][0]["effect"] == ACTION_PHASE else "buy",
        **{name: int(state[name]) for name in _COUNTERS},
        "players": [_read_seat(seat) for seat in state["seats"][: state["players"]]],
        "kingdom": [NAMES[card] for card in cards[BASIC_COUNT:]],
        "supply": {NAMES[card]: int(state["supply"][card]) for card in cards},
        "trash": _names(state["trash"]),
        "pending": [_read_task(task) for task in state["stack"][1 : state["depth"]]],
        "paid": int(state["paid"]),
    }


def _read_seat(seat: Record) -> dict[str, Any]:
    deck = seat["deck"][: seat["deck_size"]][::-1].tolist()
    return {
        **{name: _names(seat["zones"][zone]) for name, zone in _ZONES.items()},
        "deck": [NAMES[card & zones.CARD_BITS] for card in deck],
        "known": ["all" if card & zones.ALL_KNOW else "owner" for card in deck if card & zones.OWNER_KNOWS],
        "shown": _names(seat["zones"][SHOWN]),
    }


def _read_task(task: Record) -> dict[str, Any]:
    card = OWNERS[task["effect"]]
    return {
        "card": NAMES[card],
        "effect": int(task["effect"] - ENTRIES[card]),
        **{name: int(task[name]) for name in ("player", "left", "chosen")},
        "choice": None if task["choice"] == NO_CARD else NAMES[task["choice"]],
    }


def write(state: Record, position: Mapping[str, Any], fixed_kingdom: bool) -> None:
    optional = ["turn", "player", "phase", *_COUNTERS, "kingdom", "supply", "trash", "pending", "paid"]
    check_keys("position", position, ["players"], optional)
    players = int(state["players"])
    player = state["player"] = check_int("position's player", position.get("player", 0), 0, players - 1)
    last_turn = int(state["turns"]) // players - 1
    state["turn"] = check_int("position's turn", position.get("turn", 0), 0, last_turn) * players + player
    for name, default in _COUNTERS.items():
        state[name] = check_int(f"position's {name}", position.get(name, default), 0, 1000)
    if "kingdom" in position:
        kingdom = parse_kingdom("position's kingdom", check_list("position's kingdom", position["kingdom"]))
        kingdom |= 2**BASIC_COUNT - 1
        if fixed_kingdom and kingdom != state["kingdom"]:
            raise InputError("position's kingdom must be the env's, unless that is 'random'")
        state["kingdom"] = kingdom
    seats = check_list("position's players", position["players"], players)
    for seat in seats:
        check_keys("each of a position's players", seat, ["hand"], [*_ZONES, "deck", "known", "shown"])
    _write_supply(state, position, seats)
    for number, seat in enumerate(seats):
        _write_seat(state["seats"], number, seat)
    points = zones.score(state["seats"][0]) if players == 1 else 0
    state["paid"] = check_int("position's paid", position.get("paid", points), -1000, 1000)
    state["known_look"] = NO_CARD
    _write_stack(state, position)
    # The game ends at the end of a turn, so the last card must have left the supply in this one.
    ending = state["supply"][PROVINCE] == 0 or state["empty_piles"] >= 3
    if ending and not state["seats"][player]["zones"][IN_PLAY].any():
        raise InputError("position's supply is exhausted, so the game ended before this turn")


def _write_supply(state: Record, position: Mapping[str, Any], seats: list[Any]) -> None:
    """The supply is whatever is nowhere else."""
    in_game = [card for card in range(CARD_COUNT) if state["kingdom"] >> card & 1]
    supply = full_supply(len(seats)) * _counts(in_game)
    supply[[COPPER, ESTATE]] += [7 * len(seats), 3 * len(seats)]
    trash = _counts(_cards("trash", position.get("trash", [])))
    supply -= trash + sum(
        _counts(_cards(zone, seat.get(zone, []))) for seat in seats for zone in [*_ZONES, "deck"]
    )
    if supply.min() < 0 and supply.argmin() not in in_game:
        raise InputError(f"position holds {NAMES[supply.argmin()]}, which is not in this episode's kingdom")
    if supply.min() < 0:
        raise InputError(f"position holds more of {NAMES[supply.argmin()]} than this game has")
    derived = {NAMES[card]: int(supply[card]) for card in in_game}
    check_keys("position's supply", position.get("supply", {}), [], derived)
    for name, count in position.get("supply", {}).items():
        if check_int(f"position's supply of {name}", count, 0) != derived[name]:
            raise InputError(
                f"position's supply of {name} must be {derived[name]}, the copies held nowhere else"
            )
    state["supply"], state["trash"] = supply, trash
    state["available"] = sum(1 << card for card in in_game if supply[card])
    state["empty_piles"] = list(derived.values()).count(0)


def _write_seat(seats: np.ndarray, number: int, given: Mapping[str, Any]) -> None:
    shuffles = seats[number]["shuffles"]  # Their addresses are used.
    seats[number] = np.zeros((), zones.PLAYER)
    seat, deck = seats[number], _cards("deck", given.get("deck", []))
    seat["shuffles"] = shuffles
    for name, zone in _ZONES.items():
        seat["zones"][zone] = _counts(_cards(name, given.get(name, [])))
    for card in np.repeat(range(CARD_COUNT), seat["zones"].sum(axis=0) + _counts(deck)).tolist():
        zones.own(seat, card, -1)
    shown = _counts(_cards("shown", given.get("shown", [])))
    known = check_list("position's known", given.get("known", []))
    if np.any(shown > seat["zones"][HAND]) or len(known) > len(deck):
        raise InputError("position's shown must be part of the hand, and its known no longer than the deck")
    for depth, who in enumerate(known):
        deck[depth] |= _KNOWLEDGE[check_choice("position's known", who, _KNOWLEDGE)]
    seat["zones"][SHOWN], seat["deck_size"] = shown, len(deck)
    seat["deck"][: len(deck)] = deck[::-1]


def _write_stack(state: Record, position: Mapping[str, Any]) -> None:
    phase = check_choice("position's phase", position.get("phase", "action"), ["action", "buy"])
    pending = check_list("position's pending", position.get("pending", []))
    if len(pending) > (_LONGEST_PENDING if phase == "action" else 0):
        raise InputError(
            f"position's pending holds at most {_LONGEST_PENDING} cards, in the action phase only"
        )
    state["stack"][0] = (ACTION_PHASE, state["player"], zones.UNSTARTED, 0, NO_CARD, 0)
    for depth, task in enumerate(pending, 1):
        state["stack"][depth] = _parse_task(state, task)
    state["depth"] = 1 + len(pending)
    if not pending and (phase == "buy" or not rules.find_options(state)):
        rules.play_treasures(state)
        state["stack"][0]["effect"] = BUY_PHASE
    top = state["stack"][state["depth"] - 1]
    effect = PROGRAM[top["effect"]]
    options = rules.find_options(state) if effect.code <= effects.BUY else 0
    if not options:
        raise InputError("position must stop at a decision, with a card to choose")
    for number, seat in enumerate(state["seats"]):
        if seat["zones"][[LOOKING, SET_ASIDE]].any() and (
            number != top["player"] or effect.source != LOOKING
        ):
            raise InputError(
                "position has cards in looking or set_aside, but no pending card is handling them"
            )
    state["options"] = options | effect.optional << PASS


def _parse_task(state: Record, task: Any) -> tuple[int, ...]:
    check_keys("each of a position's pending", task, ["card", "effect", "player", "left", "chosen", "choice"])
    entry = int(ENTRIES[card := find_card("position's pending", task["card"])])
    effect = entry + check_int("position's pending effect", task["effect"], 0, OWNERS.count(card) - 1)
    player = check_int("position's pending player", task["player"], 0, int(state["players"]) - 1)
    others_at = next((at for at in range(entry, effect) if PROGRAM[at].code == effects.EACH_OTHER), 0)
    if (player != state["player"]) != bool(others_at):
        raise InputError(f"position's pending {task['card']} is with the wrong player for that effect")
    left = check_int("position's pending left", task["left"], zones.UNSTARTED, effects.ANY_NUMBER)
    chosen = check_int("position's pending chosen", task["chosen"], 0, effects.ANY_NUMBER)
    choice = (
        NO_CARD if task["choice"] is None and not chosen else find_card("position's pending", task["choice"])
    )
    return effect, player, left, chosen, choice, others_at
