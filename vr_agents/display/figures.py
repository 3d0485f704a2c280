"""Figures use no pyplot, so they need no display and leave no state. Import this late: Matplotlib is slow."""

import io
from collections.abc import Collection, Sequence
from typing import Any

from matplotlib.figure import Figure

from vr_agents.display.text import printable


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Without this, a notebook shows a figure only once pyplot has been used."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def literal(text: str) -> str:
    """Matplotlib reads $...$ as mathematics."""
    return printable(text).replace("$", r"\$")


def add_legend(axes: Any, handles: Sequence[Any], names: Sequence[str], **style: Any) -> None:
    """Matplotlib leaves out of a legend any label that it is given with a leading underscore."""
    for text, name in zip(
        axes.legend(handles, [""] * len(names), fontsize=8, **style).texts, names, strict=True
    ):
        text.set_text(literal(name))


def saved(figure: Figure, path: Any) -> Figure:
    if path is not None:
        figure.savefig(path)
    return figure


def new_figure(columns: int = 1, width: float = 7.5, height: float = 4.5) -> tuple[Figure, list[Any]]:
    figure = _NotebookFigure(figsize=(width, height), dpi=120, layout="constrained")
    panels = [figure.add_subplot(1, columns, column + 1) for column in range(columns)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, panels


def mark_peeking(figure: Figure, verdicts: Collection[str | None]) -> Figure:
    if "yes" in verdicts:
        figure.supxlabel("A planner here peeks at hidden state.", fontsize=9, color="firebrick")
    elif "possible" in verdicts:
        figure.supxlabel("A planner here may be peeking at hidden state.", fontsize=9, color="dimgray")
    return figure
