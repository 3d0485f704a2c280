"""Table 1 and figures 3 and 4 of Liu et al., with uniform random search beside Part-MCTS and KR-UCT."""

from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from common import align, new_figure, parse_options, save

from vr_agents import KRUCT, Estimate, PartMCTS, partition_search
from vr_envs.functions import sinusoid

# Each env's minimum, and where it is reached.
OPTIMA = {
    "Sinusoid": (-3.5, [(90, 90)]),
    "Himmelblau": (0.0, [(3, 2), (-2.805118, 3.131313), (-3.779310, -3.283186), (3.584428, -1.848127)]),
}
METHODS: dict[str, tuple[Any, dict[str, Any]]] = {
    "Part-MCTS, fortified": (PartMCTS, {"round_budget": 100, "initial_samples": 10}),
    "Part-MCTS": (PartMCTS, {"round_budget": 100, "initial_samples": 10, "fortified": False}),
    "KR-UCT, fortified": (KRUCT, {}),
    "KR-UCT": (KRUCT, {"fortified": False}),
    "random search": (None, {}),
}


def replicate(name: str, method: str, budget: int, seed: int) -> dict[str, Any]:
    """One episode: its gap and distance from the optimum, and each stage's samples and values."""
    env, (kind, settings) = gym.make(f"vr_envs:VR/{name}-v0"), METHODS[method]
    env.reset(seed=seed)
    generator, stages = np.random.default_rng(seed), []
    agent = kind and kind(budget, seed=seed, **settings)
    for stage in range(2):
        if agent:
            plan = agent.plan(env)
            action, tried, values = plan.action, plan.actions[:, 0], plan.values
        else:  # The same rule as the others: a coordinate is worth its best completion.
            points = generator.uniform(*env.bounds[0], (budget, 2))
            points[:, :stage] = env.position["coordinates"]
            values = -np.array([env.function(point) for point in points])
            action, tried = points[[values.argmax()], stage], points[:, stage]
        stages.append((tried, values))
        reward = env.step(action)[1]
    minimum, places = OPTIMA[name]
    distance = np.linalg.norm(np.subtract(places, env.position["coordinates"]), axis=1).min()
    return {"gap": -reward - minimum, "distance": distance, "stages": stages}


def gaps_by_sample(run: dict[str, Any], minimum: float, budget: int) -> np.ndarray:
    """The first stage's best gap so far; a search that stopped early keeps its last."""
    best = -np.maximum.accumulate(run["stages"][0][1]) - minimum
    return np.pad(best, (0, budget - len(best)), "edge")


def main() -> None:
    options = parse_options(__doc__)
    budget, replications = (30, 2) if options.quick else (900, 30)
    keys = [(name, method) for name in OPTIMA for method in METHODS]
    parallel = joblib.Parallel(options.workers)
    runs = {
        key: parallel(joblib.delayed(replicate)(*key, budget, seed) for seed in range(replications))
        for key in keys
    }

    rows = [["function", "method", "distance", "stderr", "gap in value", "stderr"]]
    for key, results in runs.items():
        distance, gap = (
            Estimate.of(np.array([run[part] for run in results])) for part in ("distance", "gap")
        )
        rows.append([*key, *(f"{x:.2g}" for x in (distance.mean, distance.stderr, gap.mean, gap.stderr))])
    print(align(rows))
    # The sinusoid's minimum is the centre, where the first cuts meet. That flatters a partition, so move it.
    moved = [
        3.5 - partition_search(lambda x: -sinusoid(x), [(7, 180), (0, 151)], budget, seed=seed).value
        for seed in range(replications)
    ]
    print(f"Sinusoid in an off-centre box, one stage of Part-MCTS: mean gap {np.mean(moved):.2g}")

    figure, panels = new_figure(2, 10, 3.8)
    for stage, axes in enumerate(panels):
        for method in ("KR-UCT", "Part-MCTS"):
            axes.plot(runs["Sinusoid", method][0]["stages"][stage][0], ".", markersize=3, label=method)
        axes.set(
            title=f"Sinusoid: samples in stage {stage + 1}", xlabel="sample", ylabel=f"coordinate {stage + 1}"
        )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, markerscale=3)
    save(figure, options, "liu_figure3.png")

    figure, panels = new_figure(2, 10, 3.8)
    for (name, (minimum, _)), axes in zip(OPTIMA.items(), panels, strict=True):
        for method in ("KR-UCT, fortified", "Part-MCTS, fortified", "random search"):
            gaps = np.mean([gaps_by_sample(run, minimum, budget) for run in runs[name, method]], axis=0)
            axes.semilogy(range(1, budget + 1), np.maximum(gaps, 1e-12), label=method)
        axes.set(title=name, xlabel="samples in stage 1", ylabel="mean gap of the best so far")
        axes.legend(fontsize=8)
    save(figure, options, "liu_figure4.png")

    env = gym.make("VR/Himmelblau-v0")
    env.reset(seed=0)
    save(PartMCTS(budget, seed=0).plan(env).plot(), options, "himmelblau_regions.png")


if __name__ == "__main__":
    main()
