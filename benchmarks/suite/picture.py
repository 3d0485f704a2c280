"""Draws the suite's table in docs/results/learning.md as docs/images/suite.png, so that the two agree."""

import re
from pathlib import Path

from vr_agents.display.figures import new_figure

DOCS, FLOOR = Path(__file__).parents[2] / "docs", 0.01

if __name__ == "__main__":
    text = (DOCS / "results/learning.md").read_text(encoding="utf-8").split("\n## ")[1]
    rows = re.findall(r"^\| ([a-z][^|]*) \| ([\d.,\\* ]+) \|", text, re.MULTILINE)
    gaps = {name: [float(one) for one in re.findall(r"[\d.]+", cell)] for name, cell in rows}
    names = sorted(gaps, key=lambda name: sum(gaps[name]))
    figure, (axes,) = new_figure(1, 7.5, 5.2)
    for at, name in enumerate(names):
        axes.scatter([max(gap, FLOOR) for gap in gaps[name]], [at] * len(gaps[name]), color="C0", alpha=0.6)
    axes.axvline(1, color="gray", linewidth=1)
    axes.set(xscale="log", xlabel="distance from the exact optimum, with a dot for each seed")
    axes.set_xticks([FLOOR, 0.1, 1, 10], ["0.01% or less", "0.1%", "1%", "10%"])
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    figure.suptitle(f"A minute of learn in {len(names)} solved problems", fontsize=11)
    figure.savefig(DOCS / "images/suite.png")
