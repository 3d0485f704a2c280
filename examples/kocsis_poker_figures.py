"""Figures 5 and 6 of Kocsis and Szepesvári: McRaise learns to beat its default self at Omaha Hi-Lo."""

import argparse
import json
from collections.abc import Callable

import numpy as np
from common import align, new_figure, parse_options, save

from vr_agents import Estimate, McRaise, evaluate, tune
from vr_agents.poker import duel, train_td

DEFAULT = McRaise()
MODEL = DEFAULT.parameters
HANDS_AN_EVALUATION = 10
MONITORING_SEED, FINAL_SEED = 2**62, 2**62 + 1  # Tuning draws its seeds below these.

Run = tuple[list[McRaise], McRaise]
"""The player after 0, 1, 2... updates, and the one that the method finally chose."""


def by_perturbation(
    network: str | None, method: str, scale: object, updates: int, hands: int, seed: int
) -> Run:
    """Tune the network's weights, or without one the opponent model, on `hands` for each update."""
    fixed = MODEL if network else MODEL[:0]
    x0 = McRaise(network).parameters[len(fixed) :]

    def player(x: np.ndarray) -> McRaise:
        return McRaise(network, parameters=np.concatenate([fixed, x]))

    def winnings(x: np.ndarray, rng: np.random.Generator) -> float:
        return duel(player(x), DEFAULT, HANDS_AN_EVALUATION, seed=int(rng.integers(2**62))).returns.mean()

    calls = hands // HANDS_AN_EVALUATION
    tuning = tune(
        winnings,
        x0,
        method,
        evaluations=(updates * calls + 15) * 10 // 9,  # A tenth goes to choosing the final x.
        batch_size=calls // (2 if method == "rspsa" else 2 * len(x0)),
        scale=scale,
        antithetic=False,  # Each duel is already dealt in pairs.
        reuse=True,
        seed=seed,
    )
    return [player(x) for x in [x0, *(step.x for step in tuning.history[:updates])]], player(tuning.x)


def by_td(supervised: bool, updates: int, hands: int, seed: int) -> Run:
    path: list[McRaise] = []
    settings = {"episodes": hands, "supervised": supervised, "seed": seed}
    last = train_td(McRaise("value"), DEFAULT, updates, callback=lambda _, now: path.append(now), **settings)
    return path, last


def draw(
    number: int, title: str, methods: dict[str, Callable[[int], Run]], runs: int, options: argparse.Namespace
) -> None:
    """Plot each method's mean run, score the final players on fresh deals, and store their parameters."""
    monitored, final = (20, 40) if options.quick else (6000, 40_000)
    figure, (axes,) = new_figure(1, 6.5, 4.2)
    rows, found = [["small bets a hand", "against default McRaise", "against hand-strength"]], {}

    def score(name: str, agent: McRaise) -> None:
        rule = {"env_kwargs": {"opponent": "hand-strength"}, "antithetic": True}
        results = [
            duel(agent, DEFAULT, final, seed=FINAL_SEED),
            evaluate(agent, "VR/OmahaHiLo-v0", final // 2, seed=FINAL_SEED, **rule),
        ]
        rows.append([name, *(f"{Estimate.of(result.samples):+}" for result in results)])
        found[name] = {"network": agent.network, "parameters": agent.parameters.round(4).tolist()}

    score("default", DEFAULT)
    for name, train in methods.items():
        curves = []
        for seed in range(runs):
            path, chosen = train(seed)
            score(f"{name}, seed {seed}", chosen)
            updates = np.unique(np.linspace(0, len(path) - 1, 21 if runs == 1 else 11).round().astype(int))
            curves.append(
                [duel(path[update], DEFAULT, monitored, seed=MONITORING_SEED).mean for update in updates]
            )
        (line,) = axes.plot(updates, np.mean(curves, axis=0), marker=".", label=name)
        axes.fill_between(
            updates,
            np.min(curves, axis=0),
            np.max(curves, axis=0),
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    axes.axhline(0, color="gray", linewidth=1)
    axes.set(xlabel="updates", ylabel="small bets a hand against default McRaise", title=title)
    axes.legend(fontsize=8)
    print(align(rows), flush=True)
    (options.out / f"kocsis_figure{number}.json").write_text(json.dumps(found) + "\n", encoding="utf-8")
    save(figure, options, f"kocsis_figure{number}.png")


def figure5(options: argparse.Namespace) -> None:
    updates, hands, runs = (2, 120, 1) if options.quick else (50, 9600, 3)
    scale = [1, 2, 1, 2, 1, 1]
    methods = {
        "RSPSA": lambda seed: by_perturbation(None, "rspsa", scale, updates, hands, seed),
        "RFDSA": lambda seed: by_perturbation(None, "rfdsa", scale, updates, hands, seed),
    }
    draw(5, f"The opponent model: mean and range of {runs} runs", methods, runs, options)


def figure6(options: argparse.Namespace) -> None:
    updates, hands = (2, 120) if options.quick else (160, 5120)
    methods = {
        "RSPSA, value network": lambda seed: by_perturbation("value", "rspsa", 0.05, updates, hands, seed),
        "RSPSA, action network": lambda seed: by_perturbation("action", "rspsa", 0.1, updates, hands, seed),
        "TD": lambda seed: by_td(False, updates, hands, seed),
        "TD, supervised start": lambda seed: by_td(True, updates, hands, seed),
    }
    draw(6, f"The networks, at {hands:,} hands an update", methods, 1, options)


if __name__ == "__main__":
    figures = {"5": figure5, "6": figure6}
    options = parse_options(__doc__, tuple(figures))
    for panel in options.panels:
        figures[panel](options)
