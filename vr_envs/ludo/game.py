"""Ludo's settings, traits, positions and text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vr_envs.core.chance import Chance
from vr_envs.core.frame import Record
from vr_envs.core.game import Game, Policy, Rules
from vr_envs.ludo import heuristics, rules
from vr_envs.ludo.board import GLOBES, GOAL, LANE, PIECES, SEAT_GAP, SEATS, STARS, YARD
from vr_envs.support.checks import InputError, check_choice, check_int, check_keys, check_list


def _name_square(square: int) -> str:
    return "yard" if square == YARD else "goal" if square == GOAL else str(square)


class Ludo(Game):
    """The first of 2 to 4 players to bring all four pieces to the goal gets a reward of 1."""

    _measured = True
    rules = Rules(
        state_dtype=rules.STATE,
        start=rules.start,
        mover=rules.mover,
        legal=rules.legal,
        step=rules.step,
        observe=rules.observe,
        key=rules.key,
        policies=(heuristics.any_piece, heuristics.greedy),
        shortcuts=rules.SHORTCUTS,
    )
    action_names = tuple(f"piece {piece}" for piece in range(PIECES))
    default_seat = 1  # In Yadav et al. the opponent moves first.
    antithetic = True
    drawing = "vr_envs.ludo.drawing:draw"

    def __init__(self, players: int = 2) -> None:
        self.players = check_int("players", players, 2, SEATS)
        size = 8 + self.players * PIECES * rules.PIECE_FEATURES
        self.observation_bounds = (np.zeros(size), np.ones(size))
        self.control_variates = {"stake": -0.28}
        self.best = {
            "crn": "aligned",
            "control_variates": "stake",
            "deference": 1.0,
            "expand_after": 128,
            "graph": False,
            "regression": False,
        }

    def heuristics(self) -> dict[str, Policy]:
        return {
            "random": Policy(heuristics.any_piece),
            "greedy": Policy(heuristics.greedy, heuristics.GREEDY_WEIGHTS),
        }

    def configure(self, state: Record) -> None:
        state["players"] = self.players

    def read_position(self, state: Record) -> dict[str, Any]:
        opening = bool(state["turn"] < self.players)
        return {
            "pieces": state["pieces"][: self.players].tolist(),
            "player": int(state["player"]),
            "die": int(state["die"]),
            "first_round": opening,
            "rolls": int(state["rolls"]) if opening else 1,
        }

    def write_position(self, state: Record, position: Mapping[str, Any]) -> None:
        check_keys("position", position, ["pieces", "player", "die"], ["first_round", "rolls"])
        for player, squares in enumerate(check_list("position's pieces", position["pieces"], self.players)):
            squares = check_list("each player's pieces in a position", squares, PIECES)
            state["pieces"][player] = [
                check_int("position's pieces", square, YARD, GOAL) for square in squares
            ]
        if np.all(state["pieces"] == GOAL, axis=1).any():
            raise InputError("position's pieces have a player with all four at the goal, so the game is over")
        player = state["player"] = check_int("position's player", position["player"], 0, self.players - 1)
        state["die"] = check_int("position's die", position["die"], 1, 6)
        opening = check_choice("position's first_round", position.get("first_round", False), [True, False])
        state["turn"] = player + (0 if opening else self.players)
        state["rolls"] = check_int("position's rolls", position.get("rolls", 1), 1, rules.OPENING_ROLLS)
        rules.take_stock(state)
        state["movable"] = rules.find_movable(state)
        if not state["movable"]:
            raise InputError(f"position's die of {state['die']} moves no piece, and such a roll is skipped")

    def report(self, state: Record, action: int, chance: Chance) -> tuple[str, Mapping[str, Any]]:
        square = _name_square(state["pieces"][state["player"], action])
        return f"roll {state['die']}, and move piece {action} from {square}", {}

    def describe(self, state: Record) -> str:
        """The shared track from player 0's start, with * for a star and o for a globe; then each player."""
        track = [
            "*" if square in STARS else "o" if square in GLOBES else "." for square in range(1, LANE + 1)
        ]
        lines = []
        for player, squares in enumerate(state["pieces"][: self.players].tolist()):
            for square in squares:
                if YARD < square < LANE:
                    track[(square - 1 + SEAT_GAP * player) % LANE] = str(player)
            names = map(_name_square, squares)
            moving = player == state["player"] and not state["over"]
            lines.append(
                f"{'>' if moving else ' '} player_{player} " + " ".join(f"{name:>4}" for name in names)
            )
        status = f"player_{state['player']} has won" if state["over"] else f"die {state['die']}"
        return "\n".join([f"Ludo | {status}", "".join(track), *lines])
