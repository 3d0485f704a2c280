"""Figures 1 and 2 of Yu et al., and Sutton and Barto's figure of the baseline's effect."""

import argparse
import functools
from typing import Any

import numpy as np
from common import align, new_figure, parse_options, save

from vr_agents import AntitheticArmBandit, Estimate, GradientBandit, learning_curves

METHODS: dict[str, Any] = {
    "AAB": functools.partial(AntitheticArmBandit, m=4),
    "coordinate": functools.partial(GradientBandit, baseline=False, update="coordinate"),
    "coordinate with baseline": functools.partial(GradientBandit, update="coordinate"),
    "all arms with baseline": GradientBandit,
}
RATES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def paper(options: argparse.Namespace) -> None:
    task = {"arms": 20, "steps": 300 if options.quick else 500_000, "kind": "one-real-competitor"}
    run = functools.partial(learning_curves, env_kwargs=task, workers=options.workers)
    trials = {f"{name} {rate}": make(rate) for name, make in METHODS.items() for rate in RATES}
    tried = run(trials, episodes=2 if options.quick else 30, seed=1).sums
    scores = {key: 100 * sums["optimal_draws"].sum() / sums["draws"].sum() for key, sums in tried.items()}
    rows = [[name, *(f"{scores[f'{name} {rate}']:.0f}" for rate in RATES)] for name in METHODS]
    print(align([["% best arm over the run, by rate", *map(str, RATES)], *rows]))
    best = {name: max(RATES, key=lambda rate, name=name: scores[f"{name} {rate}"]) for name in METHODS}

    learners = {f"{name}, rate {best[name]}": make(best[name]) for name, make in METHODS.items()}
    curves = run(learners, episodes=2 if options.quick else 200)
    figure, (axes,) = new_figure(1, 6, 4)
    rows = [["at its best rate", "% best arm over the run", "at the end", "total regret"]]
    for name, sums in curves.sums.items():
        shares = 100 * sums["optimal_draws"] / sums["draws"]
        mean, margin = shares.mean(axis=0), 1.96 * shares.std(axis=0) / np.sqrt(len(shares))
        axes.plot(curves.steps, mean, label=name)
        axes.fill_between(curves.steps, mean - margin, mean + margin, alpha=0.2, linewidth=0)
        measures = (shares.mean(axis=1), shares[:, -1], sums["regret"].sum(axis=1))
        rows.append([name, *(str(Estimate.of(measure)) for measure in measures)])
    print(align(rows))
    axes.set(xlabel="pulls", ylabel="% of the policy's draws on the best arm", title="Each at its best rate")
    axes.legend(fontsize=8)
    save(figure, options, "yu_figure1.png")

    rate = best["AAB"]
    rivals = {name: make(rate) for name, make in METHODS.items() if "all" not in name}
    rivals["stratified"] = AntitheticArmBandit(rate, 4, antithetic=False)
    curves = run(rivals, episodes=2 if options.quick else 200)
    figure, (axes,) = new_figure(1, 6, 4)
    for name, sums in curves.sums.items():
        updates = sums["updates"].sum(axis=0)
        variance = (
            sums["gradient_squared"].sum(axis=0) / updates - (sums["gradient"].sum(axis=0) / updates) ** 2
        )
        axes.plot(curves.steps, variance, "--" if name == "stratified" else "-", label=name)
        print(f"{name}: variance {variance[0]:.3g} at first, {np.mean(variance):.3g} on average")
    axes.set(xlabel="pulls", ylabel="variance of the gradient estimate", title=f"All at learning rate {rate}")
    axes.set_yscale("log")
    axes.legend(fontsize=8)
    save(figure, options, "yu_figure2.png")


def textbook(options: argparse.Namespace) -> None:
    learners = {
        f"rate {rate}, {'with' if baseline else 'no'} baseline": GradientBandit(rate, baseline)
        for baseline in (True, False)
        for rate in (0.1, 0.4)
    }
    curves = learning_curves(
        learners, episodes=2 if options.quick else 2000, env_kwargs={"mean": 4}, workers=options.workers
    )
    for name in learners:
        print(f"{name}: {Estimate.of(100 * curves.per_pull(name, 'optimal')[:, -1])} % best arm at the end")
    save(curves.plot(), options, "textbook_baseline.png")


if __name__ == "__main__":
    options = parse_options(__doc__)
    textbook(options)
    paper(options)
