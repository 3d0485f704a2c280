"""The suite's exact values, against published ones and against play in its envs."""

import sys

import numpy as np
import pytest
from helpers import ROOT

from vr_agents import evaluate

sys.path.insert(0, str(ROOT / "benchmarks" / "suite"))
import textbook
from finite import FiniteEnv, Solution


@pytest.mark.slow
def test_its_optima_are_the_published_ones():
    rng = np.random.default_rng(0)
    lost_sales = textbook.lost_sales(rng)._replace(chances=(textbook.poisson(5, 25),), numbers=(4.0,))
    assert Solution(lost_sales).optimum == pytest.approx(-4.60, abs=0.005)  # It is from Zipkin (2008).


@pytest.mark.slow
@pytest.mark.parametrize("name", ["joint_replenishment", "sensor_array", "fishery", "selling", "admission"])
def test_a_policys_exact_value_is_what_it_earns(name):
    problem = getattr(textbook, name)(np.random.default_rng(0))

    def predict(seen):
        actions = (
            np.floor(3 * seen[..., :1]).astype(int) + np.arange(len(problem.actions))
        ) % problem.actions
        return actions[..., 0] if len(problem.actions) == 1 else actions

    solution, window = Solution(problem), {} if problem.horizon else {"average_over": 500, "warm_up": 200}
    played = evaluate(predict, lambda: FiniteEnv(problem), 40, **window)
    assert solution.value_of(predict) == pytest.approx(played.mean, abs=4 * played.stderr + 1e-6)
    assert solution.optimum > solution.value_of(predict)
