"""Can't Stop's settings, traits, positions and text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vr_envs.cant_stop import heuristics, rules
from vr_envs.cant_stop.dice import BUSTS, COLUMNS, HEIGHTS, ORDERED_ROLLS, RANK_ENDS, RANKED_ROLLS, ROLLS
from vr_envs.core.chance import Chance, below
from vr_envs.core.frame import Record
from vr_envs.core.game import Game, Policy, Rules
from vr_envs.support.checks import InputError, check_choice, check_int, check_keys, check_list

_MOST_TURNS = 1000

# Fitted by regression on the paper's rollout policy, in each objective's units of reward: the event's
# coefficient, and the stake's worth of a topped column, unfinished progress, the turn itself and a roll.
_EVENT_COEFFICIENTS = {rules.POINTS: 350.0, rules.TURNS: 1.7, rules.RACE: 0.29}
_STAKE_WEIGHTS = {
    rules.POINTS: (920.0, 1200.0, 110.0, 3.6),
    rules.TURNS: (2.2, 2.0, 0.58, 0.006),
    rules.RACE: (0.58, 0.37, 0.095, 0.0014),
}


def _name_move(columns: list[int]) -> str:
    return "advance " + " and ".join(str(column + 2) for column in columns if column != rules.NO_COLUMN)


def _spell(dice: Sequence[int]) -> str:
    return " ".join(map(str, dice))


class CantStop(Game):
    """Solitaire Can't Stop, or with several players a race to three columns.

    Args:
        objective: in solitaire, "points" (1000 a column, the default) or "turns" (-1 a turn).
        turns: each player's. 6 when playing for points, else 1000.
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
        policies=(heuristics.roll_at_random, heuristics.threshold_rule),
    )
    rollout_policy = "paper"
    antithetic = True
    drawing = "vr_envs.cant_stop.drawing:draw"

    def __init__(self, players: int = 1, objective: str | None = None, turns: int | None = None) -> None:
        self.players = check_int("players", players, 1, rules.MOST_PLAYERS)
        if self.players > 1 and objective is not None:
            raise InputError("objective= belongs to solitaire; several players race to three columns")
        named = check_choice("objective", "points" if objective is None else objective, ["points", "turns"])
        self.objective = (
            rules.RACE if self.players > 1 else rules.POINTS if named == "points" else rules.TURNS
        )
        default_turns = 6 if self.objective == rules.POINTS else _MOST_TURNS
        self.turns = check_int("turns", default_turns if turns is None else turns, 1, _MOST_TURNS)
        self.action_names = ("roll", "stop", *map(_name_move, rules.MOVES[2:].tolist()))
        size = 3 + COLUMNS * (3 + self.players)
        self.observation_bounds = (np.zeros(size), np.ones(size))
        self.table = _STAKE_WEIGHTS[self.objective]
        self.control_variates = {"event": _EVENT_COEFFICIENTS[self.objective], "stake": -1.0}
        self.best = {
            "crn": "aligned",
            "control_variates": "stake",
            "deference": 0.5,
            "expand_after": 128,
            "graph": False,
            "regression": False,
        }

    def heuristics(self) -> dict[str, Policy]:
        return {
            "random": Policy(heuristics.roll_at_random, [0.5, False], (0, 1)),
            "paper": Policy(heuristics.roll_at_random, [0.85, True], (0, 1)),
            "glenn-28": Policy(heuristics.threshold_rule, heuristics.GLENNS_RULE),
            "rule-of-28": Policy(heuristics.threshold_rule, heuristics.RULE_OF_28),
        }

    def configure(self, state: Record) -> None:
        state["players"], state["objective"], state["turns"] = (
            self.players,
            self.objective,
            self.turns * self.players,
        )

    def read_position(self, state: Record) -> dict[str, Any]:
        marked = sorted(state["marker_columns"][: state["markers"]].tolist())
        return {
            "turn": int(state["turn"]) // self.players,
            "player": int(state["player"]),
            "progress": state["progress"][: self.players].tolist(),
            "markers": [[column + 2, int(state["marker_heights"][column])] for column in marked],
            "dice": list(ROLLS[state["roll"]]) if state["move_count"] else [],
        }

    def write_position(self, state: Record, position: Mapping[str, Any]) -> None:
        check_keys("position", position, ["progress", "markers", "dice"], ["turn", "player"])
        player = state["player"] = check_int(
            "position's player", position.get("player", 0), 0, self.players - 1
        )
        state["turn"] = (
            check_int("position's turn", position.get("turn", 0), 0, self.turns - 1) * self.players + player
        )
        self._write_progress(state, position["progress"])
        self._write_markers(state, position["markers"])
        state["move_count"] = 0
        if dice := check_list("position's dice", position["dice"]):
            faces = [
                check_int("position's dice", face, 1, 6) for face in check_list("position's dice", dice, 4)
            ]
            state["roll"] = ROLLS.index(tuple(sorted(faces)))
            rules.list_moves(state)
            if state["move_count"] == 0:
                raise InputError(f"position's dice {faces} allow no move, so that turn is already over")
        elif state["markers"] == 0:
            raise InputError("position needs dice or markers: a turn begins with a roll")

    def _write_progress(self, state: Record, progress: Any) -> None:
        for player, row in enumerate(check_list("position's progress", progress, self.players)):
            for column, height in enumerate(check_list("each player's progress in a position", row, COLUMNS)):
                name = f"position's progress in column {column + 2}"
                state["progress"][player, column] = check_int(name, height, 0, int(HEIGHTS[column]))
        won = state["progress"] == HEIGHTS
        state["won"] = won.sum(axis=1)
        state["closed"] = sum(1 << column for column in np.flatnonzero(won.any(axis=0)).tolist())
        if state["won"].max() >= rules.COLUMNS_TO_WIN:
            raise InputError("position's progress has a player with three columns, so the game is over")
        if np.any(won.any(axis=0) & (np.count_nonzero(state["progress"], axis=0) > 1)):
            raise InputError("position's progress has a player in a column that another has won")

    def _write_markers(self, state: Record, markers: Any) -> None:
        if len(check_list("position's markers", markers)) > rules.MARKERS:
            raise InputError(f"position's markers must be at most {rules.MARKERS} [column, height] pairs")
        for marker in markers:
            number, height = check_list("each of a position's markers, [column, height],", marker, 2)
            column = check_int("position's marker column", number, 2, 12) - 2
            if (state["marked"] | state["closed"]) >> column & 1:
                raise InputError(
                    f"position's markers cannot use column {number}: it is closed or marked twice"
                )
            banked = int(state["progress"][state["player"], column])
            height = check_int(
                f"position's marker height in column {number}", height, banked + 1, int(HEIGHTS[column])
            )
            for _ in range(height - banked):
                rules.advance(state, column, 1)

    def report(self, state: Record, action: int, chance: Chance) -> tuple[str, Mapping[str, Any]]:
        if action > rules.STOP:
            return f"{self.action_names[action]}, from {_spell(ROLLS[state['roll']])}", {}
        usable = rules.usable_columns(state)
        rank = below(chance, ORDERED_ROLLS, state["turn"], state["rolls"], 0)
        if action == rules.ROLL and rank < BUSTS[usable]:
            roll = RANKED_ROLLS[usable, np.searchsorted(RANK_ENDS[usable], rank, side="right")]
            return f"roll {_spell(ROLLS[roll])}, and bust", {}
        return self.action_names[action], {}

    def describe(self, state: Record) -> str:
        position = self.read_position(state)
        markers = dict(position["markers"])
        status = "game over" if state["over"] else f"turn {position['turn'] + 1} of {self.turns}"
        lines = [f"Can't Stop | {status}" + (f" | player_{position['player']}" if self.players > 1 else "")]
        for column, top in enumerate(HEIGHTS.tolist()):
            squares = [""] * (top + 1)
            for player, progress in enumerate(position["progress"]):
                squares[progress[column]] += str(player) if self.players > 1 else "o"
            squares[markers.get(column + 2, 0)] += "*"
            note = "  closed" if state["closed"] >> column & 1 else ""
            lines.append(f"{column + 2:2} " + " ".join(square or "." for square in squares[1:]) + note)
        if position["dice"]:
            lines.append("dice " + _spell(position["dice"]))
        return "\n".join(lines)
