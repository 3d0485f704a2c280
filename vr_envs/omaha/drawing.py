"""Omaha's picture: the table as one player sees it."""

import math

from vr_envs.core.frame import GAME_OVER
from vr_envs.drawing.canvas import BLUE, FELT, INK, MUTED, RULE, WHITE, Canvas, player_colour, tint
from vr_envs.drawing.scene import Scene
from vr_envs.omaha import rules
from vr_envs.omaha.betting import STREETS
from vr_envs.omaha.cards import BOARD_CARDS
from vr_envs.omaha.game import OmahaHiLo, showdown_notes

_SUITS = {"c": ("♣", INK), "d": ("♦", "#c2410c"), "h": ("♥", "#c2410c"), "s": ("♠", INK)}
_X, _Y = 400, 292


def draw(game: OmahaHiLo, canvas: Canvas, scene: Scene) -> None:
    now, state = game.read_position(scene.state), scene.state
    moving = f"{STREETS[state['street']]} · player_{state['player']} to act"
    canvas.heading("Omaha Hi-Lo", "hand over" if state["player"] == GAME_OVER else moving)
    canvas.box(_X - 340, _Y - 190, 680, 380, "#5b4636", radius=190)
    canvas.box(_X - 328, _Y - 178, 656, 356, FELT, radius=178)
    for place in range(BOARD_CARDS):
        x = _X - 152 + 62 * place
        canvas.box(x, _Y - 56, 56, 78, FELT, tint(FELT, 0.7), 6)
        if place < len(now["board"]):
            _draw_card(canvas, x, _Y - 56, 56, now["board"][place])
    canvas.text(f"pot {state['pot']:g}", _X, _Y + 48, 20, WHITE, bold=True)
    for player, hand in enumerate(now["hands"]):
        _draw_seat(canvas, scene, player, game.players, hand)


def _draw_card(canvas: Canvas, x: float, y: float, width: float, name: str | None) -> None:
    """Face down if it has no name."""
    height = 1.39 * width
    canvas.box(x, y, width, height, WHITE, MUTED, width / 9)
    if name is None:
        canvas.box(x + 3, y + 3, width - 6, height - 6, tint(BLUE, 0.75), radius=width / 14)
        canvas.text("❖", x + width / 2, y + height / 2, width / 2, WHITE)
        return
    suit, colour = _SUITS[name[1]]
    canvas.text(name[0].replace("T", "10"), x + width / 2, y + 0.27 * height, width / 2, colour, bold=True)
    canvas.text(suit, x + width / 2, y + 0.69 * height, 0.7 * width, colour)


def _draw_seat(canvas: Canvas, scene: Scene, player: int, players: int, hand: list[str]) -> None:
    state, angle, card = scene.state, 2 * math.pi * player / players, 40 if players <= 6 else 31
    width, height = 4 * card + 21, 1.39 * card + 48
    x = _X - (388 - width / 2) * math.sin(angle) - width / 2
    y = _Y + (232 - height / 2) * math.cos(angle) - height / 2
    moving, folded, notes = player == state["player"], state["folded"][player], showdown_notes(state, player)
    canvas.box(
        x, y, width, height, tint(player_colour(player)) if moving else WHITE, INK if moving else RULE, 8
    )
    canvas.token(x + 15, y + 14, 10, player)
    over = state["player"] == GAME_OVER
    money = f"net {rules.winnings(state, player):+.3g}" if over else f"stake {state['stakes'][player]:g}"
    canvas.text(money, x + 30, y + 14, 13, align="left", bold=True, width=width - 58)
    if player == state["button"]:
        canvas.disc(x + width - 15, y + 14, 10, WHITE, INK)
        canvas.text("D", x + width - 15, y + 14, 11, bold=True)
    for place, name in enumerate(hand):
        left = x + 6 + (card + 3) * place
        if player == scene.viewer or not folded:
            _draw_card(canvas, left, y + 27, card, name if notes or player == scene.viewer else None)
        else:
            canvas.box(left, y + 27, card, 1.39 * card, WHITE, RULE, 4)
    owed = state["level"] - state["stakes"][player]
    note = "folded" if folded else f"{owed:g} to call" if moving else ", ".join(notes)
    canvas.text(note, x + width / 2, y + height - 11, 12, width=width - 10)
