"""Shows names as plain text, in terminals, notebooks and documents."""

import html
import re
from collections.abc import Sequence

from rich.cells import cell_len

# Control characters, line separators, lone surrogates, and the marks that reverse the direction of text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "µ": r"$\mu$",
}


def printable(text: str) -> str:
    """`text` with those characters spelled out, as in a Python string."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def html_table(caption: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """The first row is the header. The first column is to the left, the others to the right."""

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ["left"] + ["right"] * (len(cells) - 1)
        joined = "".join(
            f'<{tag} style="text-align:{side}">{html.escape(printable(cell))}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{joined}</tr>"

    head, body = line("th", rows[0]), "".join(line("td", row) for row in rows[1:])
    spans = (
        f'<tr><td colspan="{len(rows[0])}" style="text-align:left">{html.escape(printable(note))}</td></tr>'
        for note in notes
    )
    foot = f"<tfoot>{''.join(spans)}</tfoot>" if notes else ""
    # The classes keep a notebook from reading $...$ as mathematics.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(printable(caption))}</caption>'
        f"<thead>{head}</thead><tbody>{body}</tbody>{foot}</table>"
    )


def markdown_table(caption: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    def escaped(text: str) -> str:
        """Every dialect reads a character reference as text, where only some read a backslash so."""
        return re.sub(r"[\\`*_\[\]<>|&~$#]", lambda found: f"&#{ord(found[0])};", printable(text))

    head, *body = ("| " + " | ".join(map(escaped, row)) + " |" for row in rows)
    table = "\n".join([head, "| :--- |" + " ---: |" * (len(rows[0]) - 1), *body])
    return "\n\n".join([escaped(caption), table, *map(escaped, notes)])


def latex_table(caption: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    def escaped(text: str) -> str:
        return printable(text).translate(str.maketrans(_LATEX))

    # The braces keep a row's leading [ or * from being read as part of the line break before it.
    head, *body = (" & ".join([f"{{{escaped(row[0])}}}", *map(escaped, row[1:])]) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", head, r"\hline", *body, r"\end{tabular}"]
    return "\n\n".join([escaped(caption), "\n".join(lines), *map(escaped, notes)])


def align(rows: Sequence[Sequence[str]]) -> str:
    """A plain-text table: the first column to the left, the others to the right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *rest in rows:
        cells = [first + " " * (widths[0] - cell_len(first))]
        cells += [" " * (width - cell_len(cell)) + cell for cell, width in zip(rest, widths[1:], strict=True)]
        lines.append("   ".join(cells).rstrip())
    return "\n".join(lines)
