"""How far `learn` ends from the best play, in many problems with one configuration.

python benchmarks/suite [NAME ...] [--seconds 60 | --steps N] [--seeds 3] [--held-out] [--ppo]

A * marks a run that ended with a note. Intervals are 95%, from a bootstrap over each problem's seeds
(Agarwal et al., 2021).
"""

import argparse
import ast
import warnings
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from problems import DEVELOPMENT, HELD_OUT
from scipy import stats

from vr_agents import Baseline, LearnConfig, evaluate, learn
from vr_agents.evaluation.task import define_task

AGGREGATES = {
    "median": np.median,
    "interquartile mean": lambda gaps: stats.trim_mean(gaps, 0.25, axis=None),
    "worst": lambda gaps: gaps.mean(axis=1).max(),
}


def run(name: str, options: Any) -> tuple[list[float], list[Any], list[float]]:
    """Each seed's gap and notes, and PPO's gaps."""
    warnings.simplefilter("ignore")
    problem = (DEVELOPMENT | HELD_OUT)[name](options.instance)
    budget: Any = {"steps": options.steps} if options.steps else {"seconds": options.seconds}
    config = LearnConfig(
        **{key: ast.literal_eval(value) for key, value in (one.split("=") for one in options.set)}
    )
    models = [
        learn(problem.make, **budget, seed=seed, config=config, progress=False)
        for seed in range(options.seeds)
    ]
    rivals = []
    if options.ppo and not problem.self_play:
        task = define_task(lambda: limited(problem.make()), None)

        def score(agent: Any) -> float:
            return evaluate(agent, task.source, 20, seed=1, progress=False).mean

        trained = Baseline("ppo", **budget, seeds=options.seeds, search=4).trained(
            name, task, 0, None, score, False
        )
        rivals = [problem.gap(Batched(agent, task.make_env())) for _, agent, _ in trained]
    return list(map(problem.gap, models)), [model.notes for model in models], rivals


def limited(env: Any) -> Any:
    """PPO needs episodes that end."""
    return gym.wrappers.TimeLimit(env, 1000)


class Batched:
    """It gives a trained baseline the `predict` that a gap needs."""

    def __init__(self, agent: Any, env: Any) -> None:
        self._agent, self._env = agent, env
        env.reset(seed=0)

    def act(self, env: Any, observation: Any = None, info: Any = None) -> Any:
        return self._agent.act(env, observation, info)

    def predict(self, observations: Any, deterministic: bool = True) -> Any:
        actions = [self.act(self._env, one) for one in np.atleast_2d(observations)]
        return (np.array(actions) if np.ndim(observations) > 1 else actions[0]), None


def summarise(title: str, rows: list[list[float]]) -> None:
    if not rows:
        return
    gaps, rng = np.array(rows), np.random.default_rng(0)
    again = [np.take_along_axis(gaps, rng.integers(gaps.shape[1], size=gaps.shape), 1) for _ in range(2000)]
    print(f"\n{title}")
    for name, aggregate in AGGREGATES.items():
        low, high = np.percentile(list(map(aggregate, again)), [2.5, 97.5])
        print(f"  {name:20}{aggregate(gaps):7.2f}" + f"  ({low:.2f} to {high:.2f})" * (gaps.shape[1] > 1))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--instance", type=int, default=0, help="the seed of the problems' sizes and costs")
    parser.add_argument("--held-out", action="store_true", help="run the third that is set aside")
    parser.add_argument("--ppo", action="store_true", help="also train PPO, on the best of four settings")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="of LearnConfig")
    parser.add_argument("--notes", action="store_true", help="print them")
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    problems = HELD_OUT if options.held_out else DEVELOPMENT
    if unknown := set(options.names) - problems.keys():
        parser.error(f"{', '.join(unknown)} is not among {', '.join(problems)}")
    names, found = options.names or list(problems), {}
    jobs = (joblib.delayed(run)(name, options) for name in names)
    for name, result in zip(
        names, joblib.Parallel(options.workers, return_as="generator")(jobs), strict=True
    ):
        gaps, notes, rivals = found[name] = result
        line = "".join(f"{gap:8.2f}{' *'[bool(own)]}" for gap, own in zip(gaps, notes, strict=True))
        print(
            f"{name:20}{line}" + "   PPO" * bool(rivals) + "".join(f"{gap:8.2f}" for gap in rivals),
            flush=True,
        )
        for note in (note for own in notes for note in own if options.notes):
            print(f"    {note}")
    solved = [name for name in names if problems[name](options.instance).solved]
    summarise("solved problems", [found[name][0] for name in solved])
    summarise("PPO in those", [found[name][2] for name in solved if found[name][2]])
    summarise("the others", [found[name][0] for name in names if name not in solved])
    runs = [(gap, bool(own)) for name in solved for gap, own in zip(*found[name][:2], strict=True)]
    far, near = [noted for gap, noted in runs if gap > 10], [noted for gap, noted in runs if gap <= 1]
    print(f"\nnotes in {sum(far)} of {len(far)} runs above 10%, and in {sum(near)} of {len(near)} within 1%")


if __name__ == "__main__":
    main()
