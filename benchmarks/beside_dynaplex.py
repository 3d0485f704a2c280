"""Deep Controlled Learning (Temizöz et al.) in the nine lost-sales instances, for a minute on one core.

It needs `pip install dynaplex`. It starts from a base-stock rule, in DynaPlex's own compiled model of the
problem, and keeps its best generation by exact cost. `real_problems.py lost-sales` has `learn` there.
"""

import functools
import sys
import tempfile
import time
from typing import Any

import dynaplex
import numpy as np
from dynaplex.models.lost_sales import BaseStockPolicy, LostSalesFeaturizer, LostSalesMDP
from timing import ROOT

sys.path.append(str(ROOT / "tests"))
from operations import OPTIMAL_COSTS, lost_sales_cost

SECONDS = 60
SETTINGS = {"n": 1000, "m": 150, "h": 16}


def actions_of(problem: Any, agent: Any, states: np.ndarray) -> np.ndarray:
    """Its states are ours: the stock, and then the orders on their way."""
    orders = np.arange(problem.max_order_size + 1)
    allowed = (states.sum(axis=1, keepdims=True) + orders <= problem.max_system_inv) | (orders == 0)
    return agent.act({next(iter(agent.spec)): states}, allowed)


def cost_after_a_minute(penalty: float, lead_time: int) -> tuple[float, int]:
    problem = LostSalesMDP(penalty, 1.0, lead_time, dynaplex.DiscreteDist.poisson(5.0))
    with tempfile.TemporaryDirectory() as folder:
        learner = dynaplex.DCL(
            problem,
            BaseStockPolicy(problem),
            features=LostSalesFeaturizer,
            network=dynaplex.MLP(hidden=[64, 64]),
            machine=None,
            torch_threads=1,
            root=folder,
            verbose=False,
            **SETTINGS,
        )
        deadline, agents = time.process_time() + SECONDS, []
        while time.process_time() < deadline:  # The last generation may run over.
            agents = learner.run(len(agents) + 1)
    states = functools.partial(actions_of, problem)
    return min(lost_sales_cost(functools.partial(states, one), penalty, lead_time) for one in agents), len(
        agents
    )


if __name__ == "__main__":
    for instance, optimum in OPTIMAL_COSTS.items():
        cost, generations = cost_after_a_minute(*instance)
        print(
            f"penalty and lead time {instance}: {100 * (cost / optimum - 1):.2f}% above the optimum, "
            f"in {generations} generations",
            flush=True,
        )
