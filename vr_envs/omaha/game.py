"""Omaha Hi-Lo's settings, traits, positions and text."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vr_envs.core.chance import Chance
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Record
from vr_envs.core.game import Game, Policy, Rules
from vr_envs.omaha import betting, heuristics, rules
from vr_envs.omaha.betting import ACTIONS, STREETS
from vr_envs.omaha.cards import HOLE_CARDS, card_names, parse_cards, require_distinct
from vr_envs.omaha.ranking import CATEGORIES, CATEGORY_OF, NO_LOW, high_rank, low_rank
from vr_envs.support.checks import InputError, check_choice, check_int, check_keys, check_list

_BOARD_SIZES = (0, 3, 4, 5)


def _board_names(state: Record) -> list[str]:
    """The cards come in the order of the streets."""
    boards = state["boards"][: state["street"] + 1]
    return [name for new in np.diff(boards).tolist() for name in card_names(new)]


def _replay(state: Record, actions: Any) -> None:
    betting.post_blinds(state)
    for index, name in enumerate(check_list("position's actions", actions)):
        action = ACTIONS.index(check_choice("each of position's actions", name, ACTIONS))
        if not betting.allows(state, action):
            raise InputError(f"position's actions[{index}] is {name!r}, which is illegal there")
        betting.bet(state, action)
        if state["player"] == GAME_OVER:
            raise InputError(f"position must leave a decision to make, but actions[{index}] ends the hand")


def showdown_notes(state: Record, player: int) -> list[str]:
    """What a player's hand makes, if it is in a showdown; else nothing."""
    if state["player"] != GAME_OVER or state["live"] == 1 or state["folded"][player]:
        return []
    hand, board = int(state["hands"][player]), int(state["boards"][state["street"]])
    return [CATEGORIES[CATEGORY_OF[high_rank(hand, board)]]] + ["a low"] * (low_rank(hand, board) != NO_LOW)


class OmahaHiLo(Game):
    """One hand of fixed-limit Omaha, eight or better, for 2 to 10 players. Rewards are in small bets."""

    _measured = True
    rules = Rules(
        state_dtype=betting.STATE,
        start=rules.start,
        mover=rules.mover,
        legal=rules.legal,
        step=rules.step,
        observe=rules.observe,
        key=rules.key,
        redeal=rules.redeal,
        policies=(heuristics.always_call, heuristics.by_strength),
    )
    action_names = ACTIONS
    rollout_policy = "call"
    antithetic = True
    drawing = "vr_envs.omaha.drawing:draw"

    def __init__(self, players: int = 2) -> None:
        self.players = check_int("players", players, 2, MAX_PLAYERS)
        size = rules.observation_size(self.players)
        self.observation_bounds = (np.zeros(size), np.ones(size))
        self.best = {"crn": "aligned", "antithetic": False, "graph": False, "regression": False}

    def heuristics(self) -> dict[str, Policy]:
        return {
            "call": Policy(heuristics.always_call),
            "hand-strength": Policy(heuristics.by_strength, heuristics.STRENGTH_WEIGHTS),
        }

    def configure(self, state: Record) -> None:
        state["players"] = self.players

    def read_position(self, state: Record) -> dict[str, Any]:
        return {
            "hands": [card_names(hand) for hand in state["hands"][: self.players].tolist()],
            "board": _board_names(state),
            "button": int(state["button"]),
            "actions": [ACTIONS[action] for action in state["history"][: state["moves"]]],
        }

    def write_position(self, state: Record, position: Mapping[str, Any]) -> None:
        check_keys("position", position, ["hands"], ["board", "button", "actions"])
        listed = check_list("position's hands", position["hands"], self.players)
        hands = [parse_cards("each of position's hands", hand, (HOLE_CARDS,)) for hand in listed]
        board = parse_cards("position's board", position.get("board", []), _BOARD_SIZES)
        require_distinct("position", [card for cards in (*hands, board) for card in cards])
        state["button"] = check_int("position's button", position.get("button", 0), 0, self.players - 1)
        _replay(state, position.get("actions", []))
        street = int(state["street"])
        if len(board) != _BOARD_SIZES[street]:
            raise InputError(
                f"position's actions reach the {STREETS[street]}, so its board must have "
                f"{_BOARD_SIZES[street]} cards, not {len(board)}"
            )
        state["hands"][: self.players] = [sum(hand) for hand in hands]
        state["boards"][: street + 1] = [sum(board[:size]) for size in _BOARD_SIZES[: street + 1]]

    def _past_states(self, state: Record) -> Iterator[tuple[Record, int]]:
        betting.post_blinds(earlier := state.copy())
        for action in state["history"][: state["moves"]].tolist():
            yield earlier, action
            betting.bet(earlier, action)

    def report(self, state: Record, action: int, chance: Chance) -> tuple[str, Mapping[str, Any]]:
        checking = action == betting.CALL and betting.owed(state, state["player"]) == 0
        return "check" if checking else ACTIONS[action], {}

    def describe(self, state: Record) -> str:
        """What the mover can see; after a showdown, the hands in it."""
        over = state["player"] == GAME_OVER
        status = "hand over" if over else STREETS[state["street"]]
        lines = [
            f"Omaha Hi-Lo | {status} | pot {state['pot']:g} | board {' '.join(_board_names(state)) or '-'}"
        ]
        for player, hand in enumerate(state["hands"][: self.players].tolist()):
            moving, folded = player == state["player"], state["folded"][player]
            showing = showdown_notes(state, player)
            notes = [f"stake {state['stakes'][player]:g}"]
            notes += ["button"] if player == state["button"] else []
            notes += ["folded"] if folded else []
            notes += [f"{betting.owed(state, player):g} to call"] if moving else []
            notes += showing
            notes += [f"net {rules.winnings(state, player):+g}"] if over else []
            cards = " ".join(card_names(hand) if moving or showing else ["??"] * HOLE_CARDS)
            lines.append(f"{'>' if moving else ' '} player_{player}  {cards}  {', '.join(notes)}")
        return "\n".join(lines)
