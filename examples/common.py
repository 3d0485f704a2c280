"""What the examples that redraw papers' figures share."""

import argparse
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from vr_agents import UCT, Estimate
from vr_envs.pig import solve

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


def pig_scores(agent: UCT, episodes: int, turns: int = 10) -> np.ndarray:
    """The optimum minus what each move gave away: the score's mean, with a hundredth of its variance."""
    env, solution = gym.make("vr_envs:VR/Pig-v0", turns=turns), solve(turns)
    action_values, scores = functools.cache(solution.action_values), np.full(episodes, solution.value())
    for episode in range(episodes):
        env.reset(seed=episode)
        agent.reseed(episode)
        over = False
        while not over:
            values, action = action_values(**env.position), agent.act(env)
            scores[episode] -= max(values) - values[action]
            over = env.step(action)[2]
    return scores


def budget_to_reach(curve: dict[int, Estimate], score: float) -> float:
    """Interpolated on a log scale. It is 0 below the curve, and infinite above it."""
    budgets, means = np.log(list(curve)), [estimate.mean for estimate in curve.values()]
    first = next((index for index, mean in enumerate(means) if mean >= score), None)
    if not first:
        return np.inf if first is None else 0.0
    return float(np.exp(np.interp(score, means[first - 1 : first + 1], budgets[first - 1 : first + 1])))


def align(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)


def new_figure(columns: int, width: float, height: float) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), dpi=120, layout="constrained")
    for axes in figure.subplots(1, columns, squeeze=False)[0]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, figure.axes


def budget_axis(axes: Any, budgets: Sequence[int]) -> None:
    axes.set(xscale="log", xticks=budgets, xticklabels=budgets, xlabel="simulations per decision")
    axes.minorticks_off()


def draw_curves(axes: Any, curves: dict[str, dict[Any, Estimate]], label: str) -> None:
    """A score whose budget is None is drawn as a level line."""
    for index, (name, curve) in enumerate(curves.items()):
        means, margins = np.array([(score.mean, score.margin) for score in curve.values()]).T
        if None in curve:
            axes.axhline(means[0], color=f"C{index}", linestyle="--", label=name)
        else:
            style = {"marker": "osD^vP*X"[index % 8], "markersize": 4, "capsize": 2}
            axes.errorbar(list(curve), means, margins, color=f"C{index}", label=name, **style)
    budget_axis(axes, sorted({budget for curve in curves.values() for budget in curve} - {None}))
    axes.set_ylabel(label)
    axes.legend(fontsize=8)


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
            needed = budget_to_reach(baseline, mine.mean)
            sign = ">" if needed > max(baseline) else "<" if needed == 0 else ""
            savings[budget] = f"{sign}{np.clip(needed, min(baseline), max(baseline)) / budget:.1f}x"
        rows.append([f"saving: {name}", *savings.values()])
    print(align(rows), end="\n\n", flush=True)


def save(figure: Figure, options: argparse.Namespace, name: str) -> None:
    figure.savefig(options.out / name)
    print(f"Wrote {options.out / name}")
