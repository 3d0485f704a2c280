"""What a tree loses beside its model, and how near `tune_agent` comes to the best rule on a full grid.

Usage: python benchmarks/suite/deploying.py [trees | rules]. Costs in the textbook problems are exact.
"""

import functools
import itertools
import sys
import zlib
from typing import Any

import numpy as np
import textbook
from finite import FiniteEnv, Solution

from vr_agents import Model, explain, learn, tune_agent

STEPS: Any = {"average_over": 300, "warm_up": 30, "progress": False}
QUEUE_STEPS = STEPS | {"average_over": 3000, "warm_up": 1000}  # A queue takes far longer to settle.
GRID_EPISODES = 200  # For each point.


def problem_of(kind: Any) -> Any:
    return kind(np.random.default_rng([zlib.crc32(kind.__name__.encode()), 0]))


def exact_cost(solution: Solution, rule: Any) -> float:
    return -solution.value_of(lambda rows: np.array([rule(row) for row in rows]))


def trees() -> None:
    found = explain(Model.pretrained("VR/Pig-v0"), "VR/Pig-v0", 2000, leaves=16, progress=False)
    print(f"Pig: the model scores {found.results['agent'].mean:.1f}, and its tree loses {found.loss}")
    for kind in (textbook.lost_sales, textbook.dual_sourcing):
        make, solution = functools.partial(FiniteEnv, problem := problem_of(kind)), Solution(problem)
        model = learn(make, seconds=30, progress=False)
        own = -solution.value_of(lambda rows, model=model: model.predict(rows)[0])
        losses = [
            exact_cost(solution, explain(model, make, 100, leaves=16, seed=seed, **STEPS).rule) / own - 1
            for seed in range(2)
        ]
        print(
            f"{kind.__name__}: the model costs {own:.3f}, and its trees", *(f"{one:+.1%}" for one in losses)
        )


def capped_dual_index(observation: Any, expedite_to: int = 3, order_to: int = 10, cap: int = 3) -> Any:
    """Sun and Van Mieghem's rule. The problem shows its net stock with 20 added."""
    expedited = min(max(expedite_to + 20 - observation[0], 0), 6)
    return np.array(
        [min(max(order_to + 20 - observation.sum() - expedited, 0), max(cap, 0), 6), expedited], int
    )


def safety_stock(observation: Any, threshold: int = 2, longest: int = 8) -> int:
    """Feed the second station while it has few jobs, or while the first class's queue is long."""
    return int(observation[1] >= threshold and observation[0] < longest)


def rules() -> None:
    for kind, rule, grid, steps in (
        (textbook.dual_sourcing, capped_dual_index, (range(3, 6), range(8, 14), range(2, 5)), STEPS),
        (textbook.criss_cross, safety_stock, (range(1, 10), range(5, 30, 4)), QUEUE_STEPS),
    ):
        make, solution = functools.partial(FiniteEnv, problem := problem_of(kind)), Solution(problem)
        points = list(itertools.product(*grid))
        best = min(exact_cost(solution, lambda seen, x=x, rule=rule: rule(seen, *x)) for x in points)
        episodes = len(points) * GRID_EPISODES // 10
        tuned = [tune_agent(rule, make, episodes, seed=seed, **steps).agent for seed in range(3)]
        gaps = (f"{exact_cost(solution, one) / best - 1:+.1%}" for one in [rule, *tuned])
        print(
            f"{kind.__name__}: over the grid's best, the start is {next(gaps)}; after {episodes} episodes",
            *gaps,
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["trees", "rules"]:
        {"trees": trees, "rules": rules}[name]()
