"""`tune` beside noisyopt's SPSA at equal evaluations, and heuristics tuned with `tune_agent`."""

import runpy
import time
from pathlib import Path

import noisyopt
import numpy as np

from vr_agents import Estimate, Heuristic, compare, tune, tune_agent
from vr_agents.evaluation.comparison import align

ENCODER = runpy.run_path(str(Path(__file__).parent.parent / "examples/encoder.py"))
SCALES = np.logspace(-1, 1, 10)
RUNS = 10


def bowl_error(x):
    return np.sum((x / SCALES - 1) ** 2)


def bowl(x, rng):
    """The optimum itself is noisy, so common random numbers alone do not remove the noise."""
    return -np.sum((x / SCALES - 1 - 0.3 * rng.normal(size=10)) ** 2)


def peer(objective, x0, evaluations, seed, **settings):
    np.random.seed(seed)  # noqa: NPY002

    def loss(x, seed=0):
        return -objective(x, np.random.default_rng(seed))

    return noisyopt.minimizeSPSA(loss, x0.copy(), niter=evaluations // 2, **settings).x


def beside_noisyopt():
    encoder = (ENCODER["objective"], ENCODER["excess_error"], ENCODER["first_weights"])
    problems = [(f"encoder, {budget}", *encoder, budget) for budget in (1000, 10_000, 50_000)]
    problems += [
        (f"quadratic, {budget}", bowl, bowl_error, lambda _: np.zeros(10), budget)
        for budget in (1000, 10_000)
    ]
    rows = [["error after evaluations", "tune", "antithetic=False", "noisyopt", "noisyopt, best a", "a"]]
    for name, objective, error, start, budget in problems:

        def errors(method, objective=objective, error=error, start=start, budget=budget, **settings):
            return np.array(
                [error(method(objective, start(run), budget, run, **settings)) for run in range(RUNS)]
            )

        def ours(objective, x0, evaluations, seed, **settings):
            return tune(objective, x0, "rspsa", evaluations, seed=seed, progress=False, **settings).x

        theirs = {
            rate: errors(peer, a=rate)
            for rate in ((3, 1, 0.3) if "encoder" in name else (1, 0.03, 0.01, 0.003))
        }
        best = min(theirs, key=lambda rate: theirs[rate].mean())
        columns = (errors(ours), errors(ours, antithetic=False), theirs[1], theirs[best])
        rows.append([name, *(f"{c.mean():.2g} ± {Estimate.of(c).margin:.1g}" for c in columns), str(best)])
    print(align(rows), flush=True)


def heuristics():
    for env, name, env_kwargs in (
        ("VR/Pig-v0", "threshold", {}),
        ("VR/CantStop-v0", "rule-of-28", {"objective": "turns"}),
    ):
        began = time.perf_counter()
        tuning = tune_agent(name, env, env_kwargs=env_kwargs)
        print(f"\n{tuning} in {time.perf_counter() - began:.0f} s")
        agents = {"optimal": Heuristic("optimal")} if "Pig" in env else {}
        agents |= {name: Heuristic(name), "tuned": tuning.agent}
        print(compare(agents, env, 50_000, seed=1, env_kwargs=env_kwargs, workers=-1), flush=True)


if __name__ == "__main__":
    heuristics()
    beside_noisyopt()
