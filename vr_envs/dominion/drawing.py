"""Dominion's picture: the supply, the players, the cards in play, and one player's hand."""

import textwrap
from collections import Counter

from vr_envs.dominion import rules, zones
from vr_envs.dominion.cards import CARDS, Card
from vr_envs.dominion.effects import EACH_OTHER, PLUS
from vr_envs.dominion.game import Dominion, pending_decision
from vr_envs.dominion.tables import BASIC_COUNT, NAMES
from vr_envs.drawing.canvas import GREEN, INK, MUTED, PAPER, PINK, RULE, SKY, WHITE, YELLOW, Canvas, tint
from vr_envs.drawing.scene import Scene

_CARDS = {card.name: card for card in CARDS}
_COLOURS = {"treasure": YELLOW, "victory": GREEN, "curse": PINK, "action": RULE, "action reaction": SKY}
_WIDTH, _HEIGHT, _PITCH = 72, 94, 75.5


def draw(game: Dominion, canvas: Canvas, scene: Scene) -> None:
    now, state = game.read_position(scene.state), scene.state
    canvas.heading("Dominion", "game over" if state["over"] else f"turn {now['turn'] + 1} of {game.turns}")
    for place, (name, count) in enumerate(now["supply"].items()):
        row = place >= BASIC_COUNT
        _draw_card(canvas, 24 + _PITCH * (place - BASIC_COUNT * row), 60 + 99 * row, _CARDS[name], count)
    mover = rules.mover(state)
    if not state["over"]:
        canvas.box(556, 60, 220, _HEIGHT, WHITE, RULE, 8)
        for place, counter in enumerate(("actions", "buys", "coins")):
            canvas.text(str(now[counter]), 596 + 70 * place, 96, 28, bold=True)
            canvas.text(counter, 596 + 70 * place, 130, 13, MUTED)
    if mover == scene.viewer and not state["over"]:  # Being asked can itself give a card away.
        canvas.text(pending_decision(state), 776, 330, 14, align="right", bold=True, width=370)
    width = min(758 / game.players, 306) - 6
    for player, seat in enumerate(now["players"]):
        left, points = 24 + (width + 6) * player, zones.score(state["seats"][player])
        sizes = ", ".join(f"{zone} {len(seat[zone])}" for zone in ("hand", "deck", "discard"))
        canvas.box(left, 262, width, 52, WHITE, INK if player == mover else RULE, 8)
        canvas.token(left + 18, 278, 11, player)
        canvas.text(f"{points} points", left + 36, 278, 15, align="left", bold=True)
        canvas.text("to move" if player == mover else "", left + width - 8, 278, 12, MUTED, align="right")
        canvas.text(sizes, left + 8, 301, 13, align="left", width=width - 16)
    rows = {"in play": now["players"][now["player"]]["in_play"]}
    if state["over"]:
        best = max(range(game.players), key=lambda player: zones.score(state["seats"][player]))
        seat = now["players"][best]
        rows = {
            f"player_{best}'s cards": sorted(seat["hand"] + seat["deck"] + seat["discard"], key=NAMES.index)
        }
    else:
        own = now["players"][scene.viewer]
        rows |= {"looking at": own["looking"], "set aside": own["set_aside"]}
        if not any(rows.values()):
            canvas.box(24, 341, 752, 86, PAPER, RULE, 8)
            canvas.text("no cards in play", 400, 384, 14, MUTED)
        _draw_rows(canvas, 440, {f"player_{scene.viewer}'s hand": own["hand"]}, 78)
    _draw_rows(canvas, 330, rows, 86)


def _draw_rows(canvas: Canvas, y: float, rows: dict[str, list[str]], height: float) -> None:
    """Labelled groups side by side, with equal cards in one pile. They narrow when there are many."""
    groups = {label: Counter(names) for label, names in rows.items() if names}
    x, pitch = 24.0, min(_PITCH, 755 / max(sum(map(len, groups.values())) + 0.3 * (len(groups) - 1), 1))
    for label, piles in groups.items():
        canvas.text(label, x, y, 13, MUTED, align="left", width=pitch * len(piles) + 80 * (len(groups) == 1))
        for name, count in piles.items():
            _draw_card(canvas, x, y + 11, _CARDS[name], count, pitch - 3.5, height)
            x += pitch
        x += 0.3 * pitch


def _summarise(card: Card) -> list[str]:
    """An action's opening bonuses, then a few words on the rest."""
    first, lines = card.effects[0], []
    if first.code == PLUS:
        amounts = {"card": first.amount, "action": first.actions, "buy": first.buys, "coin": first.coins}
        lines = [f"+{amount} {name}{'s' * (amount > 1)}" for name, amount in amounts.items() if amount]
    if any(effect.code == EACH_OTHER and effect.amount for effect in card.effects):
        return [*lines, "attack"]
    if lines and len(card.effects) == 1:
        return lines
    prompt = next((effect.prompt for effect in card.effects if effect.prompt), "and more")
    return lines + textwrap.wrap(f"{prompt}…", 11, max_lines=3 - len(lines), placeholder="…")


def _draw_card(
    canvas: Canvas, x: float, y: float, card: Card, count: int, width: float = _WIDTH, height: float = _HEIGHT
) -> None:
    colour, ink = (_COLOURS[card.types], INK) if count else (WHITE, RULE)
    middle, body = x + width / 2, y + height / 2
    canvas.box(x, y, width, height, tint(colour, 0.2), MUTED if count else RULE, 6)
    canvas.box(x + 2, y + 2, width - 4, 18, tint(colour, 0.65), radius=4)
    canvas.text(card.name, middle, y + 11, 12, ink, width=width - 6)
    if card.effects:
        lines = _summarise(card)
        pitch = min(12.5, (height - 40) / len(lines))
        for row, line in enumerate(lines):
            canvas.text(
                line,
                middle,
                body + pitch * (row - (len(lines) - 1) / 2),
                min(pitch, 11),
                ink,
                width=width - 6,
            )
    else:
        worth = f"${card.coins}" if card.coins else f"{card.points} VP" if card.points else "1 VP / 10"
        canvas.text(worth, middle, body, 18, ink, bold=True, width=width - 10)
    canvas.disc(x + 11, y + height - 11, 8.5, tint(YELLOW, 0.7) if count else WHITE, MUTED if count else RULE)
    canvas.text(str(card.cost), x + 11, y + height - 11, 11, ink, bold=True)
    canvas.text(
        f"\N{MULTIPLICATION SIGN}{count}", x + width - 5, y + height - 11, 12, align="right", width=width - 24
    )
