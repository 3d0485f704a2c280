"""Dominion's settings, traits and text."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vr_envs.core.chance import Chance
from vr_envs.core.frame import Record
from vr_envs.core.game import Game, Policy, Rules
from vr_envs.dominion import heuristics, position, rules, view, zones
from vr_envs.dominion.cards import FIRST_GAME
from vr_envs.dominion.luck import MEMO_WORDS
from vr_envs.dominion.tables import COSTS, NAMES, NO_CARD, OWNERS, PASS, PROGRAM, full_supply
from vr_envs.support.checks import InputError, check_int

_MOST_TURNS = 1000


def _choose_kingdom(kingdom: Any) -> int:
    """A set of cards, or 0 for a new one in every episode."""
    if isinstance(kingdom, str):
        named = kingdom.strip().lower()
        if named == "random":
            return 0
        kingdom = FIRST_GAME if named == "first-game" else kingdom.split(",") if "," in kingdom else kingdom
    if isinstance(kingdom, str) or not isinstance(kingdom, Iterable):
        raise InputError(f"kingdom must be 'first-game', 'random' or ten card names, not {kingdom!r}")
    return position.parse_kingdom("kingdom", kingdom)


def _tally(names: list[str]) -> str:
    return (
        ", ".join(name if count == 1 else f"{count} {name}" for name, count in Counter(names).items()) or "-"
    )


def pending_decision(state: Record) -> str:
    """What the mover is asked, and by which card."""
    effect = state["stack"][state["depth"] - 1]["effect"]
    return ("" if OWNERS[effect] == NO_CARD else f"{NAMES[OWNERS[effect]]}: ") + PROGRAM[effect].prompt


class Dominion(Game):
    """Solitaire for points, or 2 to 4 players for the win.

    Args:
        kingdom: ten card names, "first-game", or "random" for a new kingdom in every episode.
        turns: each player's. 20 in solitaire; otherwise 100, after which the points decide.
    """

    _measured = True
    rules = Rules(
        state_dtype=zones.STATE,
        start=rules.start,
        mover=rules.mover,
        legal=rules.legal,
        step=rules.step,
        observe=view.observe,
        key=view.key,
        redeal=view.redeal,
        policies=(heuristics.buy_costliest, heuristics.big_money),
    )
    action_names = (*NAMES, "pass")
    rollout_policy = "paper"
    drawing = "vr_envs.dominion.drawing:draw"
    _memo_words = MEMO_WORDS

    def __init__(
        self, players: int = 1, kingdom: str | Iterable[str] = "first-game", turns: int | None = None
    ) -> None:
        self.players = check_int("players", players, 1, zones.MOST_PLAYERS)
        self.kingdom = _choose_kingdom(kingdom)
        default_turns = 20 if self.players == 1 else 100
        self.turns = check_int("turns", default_turns if turns is None else turns, 1, _MOST_TURNS)
        self.table = full_supply(self.players)
        limits = np.full(view.observation_size(self.players), view.OBSERVATION_LIMIT)
        self.observation_bounds = (-limits, limits)
        # Fitted by regression on the paper's rollout policy.
        point = 1.0 if self.players == 1 else 0.023
        self.control_variates = {"event": -1.6 * point, "stake": -0.33 * point}
        self.best = {
            "crn": "aligned",
            "control_variates": "stake",
            "deference": 1.5,
            "expand_after": 128,
            "graph": False,
            "regression": False,
        }

    def heuristics(self) -> dict[str, Policy]:
        return {
            "paper": Policy(heuristics.buy_costliest),
            "big-money": Policy(heuristics.big_money, [False]),
            "big-money-smithy": Policy(heuristics.big_money, [True]),
        }

    def configure(self, state: Record) -> None:
        state["players"], state["turns"], state["kingdom"] = (
            self.players,
            self.turns * self.players,
            self.kingdom,
        )

    def read_position(self, state: Record) -> dict[str, Any]:
        return position.read(state)

    def write_position(self, state: Record, given: Mapping[str, Any]) -> None:
        position.write(state, given, self.kingdom != 0)

    def report(self, state: Record, action: int, chance: Chance) -> tuple[str, Mapping[str, Any]]:
        if action == PASS:  # That a player was asked at all can give a card away.
            return "", {}
        public = PROGRAM[state["stack"][state["depth"] - 1]["effect"]].public
        return pending_decision(state) + (f" ({NAMES[action]})" if public else ""), {}

    def describe(self, state: Record) -> str:
        """What the mover can see."""
        now, mover = position.read(state), rules.mover(state)
        status = "game over" if state["over"] else f"turn {now['turn'] + 1} of {self.turns}"
        piles = [f"{name} ${COSTS[NAMES.index(name)]} x{count}" for name, count in now["supply"].items()]
        lines = [
            f"Dominion | {status}",
            *(" ".join(f"{p:20}" for p in piles[at : at + 4]).rstrip() for at in range(0, 17, 4)),
        ]
        for player, seat in enumerate(now["players"]):
            sizes = ", ".join(f"{zone} {len(seat[zone])}" for zone in ("hand", "deck", "discard"))
            points = zones.score(state["seats"][player])
            lines.append(f"{'>' if player == mover else ' '} player_{player}: {points} points; {sizes}")
            visible = ("hand", "in_play", "looking") if player == mover else ("in_play",)
            lines += [f"    {zone.replace('_', ' ')}: {_tally(seat[zone])}" for zone in visible if seat[zone]]
        if not state["over"]:
            counters = f"actions {now['actions']}, buys {now['buys']}, coins {now['coins']}"
            lines.append(f"{counters} | {pending_decision(state)}")
        return "\n".join(lines)
