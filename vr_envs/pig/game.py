"""Pig's settings, traits, positions and text."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from vr_envs.core.chance import Chance, below
from vr_envs.core.frame import MAX_PLAYERS, Record
from vr_envs.core.game import Game, Policy, Rules
from vr_envs.pig import heuristics, rules
from vr_envs.pig.solver import MAX_TURNS, solve
from vr_envs.support.checks import InputError, check_int, check_keys, check_list

_MAX_POINTS = 1_000_000

# It has each roll's faces in the order of `rules.GAINS`, by the number of dice.
_FACES = {
    dice: sorted(itertools.product(range(1, 7), repeat=dice), key=lambda faces: (-faces.count(1), sum(faces)))
    for dice in (1, 2)
}


class Pig(Game):
    """Solitaire Pig, or with several players a race to `goal`.

    Args:
        turns: each player's. 10 in solitaire; in a race 1000, after which it is a draw.
        dice: 2 in solitaire, 1 in a race.
        goal: the score that wins a race, 100 by default.
    """

    _measured = True
    rules = Rules(
        state_dtype=rules.STATE,
        start=rules.start,
        mover=rules.mover,
        legal=rules.legal,
        step=rules.step,
        observe=rules.observe,
        key=rules.key,
        shortcuts=rules.SHORTCUTS,
        policies=(
            heuristics.roll_at_random,
            heuristics.hold_at,
            heuristics.hold_by_rule,
            heuristics.hold_by_table,
        ),
    )
    action_names = ("roll", "stop")
    rollout_policy = "paper"
    antithetic = True
    drawing = "vr_envs.pig.drawing:draw"

    def __init__(
        self, players: int = 1, turns: int | None = None, dice: int | None = None, goal: int | None = None
    ) -> None:
        self.players = check_int("players", players, 1, MAX_PLAYERS)
        race = self.players > 1
        if goal is not None and not race:
            raise InputError("goal= belongs to a race: also pass players=2 or more")
        default_turns, default_dice = (MAX_TURNS, 1) if race else (10, 2)
        self.turns = check_int("turns", default_turns if turns is None else turns, 1, MAX_TURNS)
        self.dice = check_int("dice", default_dice if dice is None else dice, 1, 2)
        self.goal = (
            check_int("goal", 100 if goal is None else goal, 1, _MAX_POINTS) if race else rules.NO_GOAL
        )
        high = [1.0] + [rules.OBSERVATION_LIMIT] * (1 + self.players)
        self.observation_bounds = (np.zeros(len(high)), high)
        # In a race a point is worth about 1 / goal of the reward.
        point = 1 / self.goal if race else 1.0
        self.control_variates = {"event": 6.0 * point, "stake": -0.9 * point}
        # With two dice, early points must outlive every later turn's chance of a double 1.
        survival = 0.95 if self.dice == 2 and not race else 1.0
        self.table = survival ** np.arange(self.turns * self.players)[::-1]
        self.best = {"crn": "aligned", "control_variates": "stake", "graph": False, "regression": not race}
        self.best |= {"expand_after": 256} if race else {}

    @property
    def observation_names(self) -> list[str]:  # type: ignore[override]
        scale = self.goal if self.players > 1 else 10 * self.turns
        scores = ["score", *(f"rival {at}'s score" for at in range(1, self.players))]
        return [f"turn/{self.turns}", "turn total/20", *(f"{one}/{scale}" for one in scores)]

    def heuristics(self) -> dict[str, Policy]:
        named = {
            "random": Policy(heuristics.roll_at_random, [0.5], (0, 1)),
            "paper": Policy(heuristics.roll_at_random, [0.8], (0, 1)),
            "threshold": Policy(heuristics.hold_by_rule, [20, 0, 0, 0]),
            "hold-at-20": Policy(heuristics.hold_at, [20]),
        }
        if self.players == 1:
            named["optimal"] = Policy(
                heuristics.hold_by_table, lambda: solve(self.turns, self.dice).thresholds.ravel()
            )
        return named

    def configure(self, state: Record) -> None:
        state["players"], state["dice"], state["goal"] = self.players, self.dice, self.goal
        state["turns"] = self.turns * self.players
        state["last_turn"] = state["turns"] - 1

    def read_position(self, state: Record) -> dict[str, Any]:
        turn, turn_total = int(state["turn"]) // self.players, int(state["turn_total"])
        scores = self._scores(state)
        if self.players == 1:
            return {"turn": turn, "score": scores[0], "turn_total": turn_total}
        return {"turn": turn, "player": int(state["player"]), "scores": scores, "turn_total": turn_total}

    def write_position(self, state: Record, position: Mapping[str, Any]) -> None:
        if self.players == 1:
            check_keys("position", position, ["turn", "score", "turn_total"])
            player, scores = 0, [self._check_points("score", position["score"], _MAX_POINTS)]
        else:
            check_keys("position", position, ["player", "scores", "turn_total"], ["turn"])
            player = check_int("position's player", position["player"], 0, self.players - 1)
            scores = check_list("position's scores", position["scores"], self.players)
            scores = [self._check_points("scores", score, self.goal - 1) for score in scores]
        turn = check_int("position's turn", position.get("turn", 0), 0, self.turns - 1)
        highest_total = min(self.goal - 1 - scores[player] + 6 * self.dice, _MAX_POINTS)
        state["turn_total"] = self._check_points("turn_total", position["turn_total"], highest_total)
        state["turn"], state["player"] = turn * self.players + player, player
        state["scores"][: self.players] = np.roll(scores, -player)

    def _scores(self, state: Record) -> list[int]:
        return np.roll(state["scores"][: self.players], state["player"]).tolist()

    def _check_points(self, name: str, value: Any, most: int) -> int:
        points = check_int(f"position's {name}", value, 0, most)
        if 0 < points < 2 * self.dice:
            raise InputError(f"position's {name} cannot be {points}: a roll adds at least {2 * self.dice}")
        return points

    def report(self, state: Record, action: int, chance: Chance) -> tuple[str, Mapping[str, Any]]:
        roll = below(chance, rules.OUTCOMES[self.dice], state["turn"], state["rolls"], 0)
        dice = _FACES[self.dice][roll] if action == rules.ROLL else ()
        text = f"roll {' and '.join(map(str, dice))}" if dice else f"stop, and bank {state['turn_total']}"
        text += ", and lose the score" if dice == (1, 1) else ", and lose the turn" if 1 in dice else ""
        return text, {"dice": dice, "turn": int(state["turn"]), "score": int(state["scores"][0])}

    def describe(self, state: Record) -> str:
        scores = self._scores(state)
        over = state["turn"] > state["last_turn"]
        if self.players == 1:
            if over:
                return f"Pig | game over | score {scores[0]}"
            heading = f"Pig | turn {state['turn'] + 1} of {self.turns}"
            return f"{heading} | score {scores[0]} | turn total {state['turn_total']}"
        lines = [f"Pig | first to {self.goal}" + (" | game over" if over else "")]
        for player, score in enumerate(scores):
            moving = player == state["player"] and not over
            note = f"  + turn total {state['turn_total']}" if moving else ""
            lines.append(f"{'>' if moving else ' '} player_{player} {score:4}{note}")
        return "\n".join(lines)
