"""What the examples that redraw papers' figures share."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from vr_agents import Estimate
from vr_agents.evaluation.comparison import align
from vr_agents.evaluation.curves import crossing

Curves = dict[str, dict[int, Estimate]]
"""Scores by name and budget."""


def parse_options(description: str | None, panels: tuple[str, ...] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few seconds' worth of samples")
    parser.add_argument("--out", type=Path, default=Path("runs/examples"), help="the folder for figures")
    if panels:
        parser.add_argument("--panel", action="append", choices=panels, help="repeatable; default: all")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    options.workers = 1 if options.quick else -1
    options.panels = getattr(options, "panel", None) or panels
    return options


def gather(scores: dict[tuple[str, int], np.ndarray]) -> Curves:
    curves: Curves = {}
    for (name, budget), samples in scores.items():
        curves.setdefault(name, {})[budget] = Estimate.of(samples)
    return curves


def print_curves(title: str, curves: Curves) -> None:
    """The scores, then the multiple of its budget that the first curve needs to match the last two."""
    baseline = next(iter(curves.values()))
    budgets = sorted({budget for curve in curves.values() for budget in curve})
    rows = [[title, *map(str, budgets)]]
    rows += [[name, *(str(curve.get(budget, "")) for budget in budgets)] for name, curve in curves.items()]
    for name in list(curves)[-2:]:
        savings = dict.fromkeys(budgets, "")
        for budget, mine in curves[name].items():
            needed = crossing(list(baseline), [score.mean - mine.mean for score in baseline.values()])
            sign = ">" if needed > max(baseline) else "<" if needed == 0 else ""
            savings[budget] = f"{sign}{np.clip(needed, min(baseline), max(baseline)) / budget:.1f}x"
        rows.append([f"saving: {name}", *savings.values()])
    print(align(rows), end="\n\n", flush=True)


def save(figure: Figure, options: argparse.Namespace, name: str) -> None:
    figure.savefig(options.out / name)
    print(f"Wrote {options.out / name}")
