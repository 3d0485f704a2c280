"""The planner beside PPO and the strongest heuristic, in every game. Needs the `sb3` extra."""

import gymnasium as gym
from savings import GAMES, adjustable

from vr_agents import UCT, Estimate, Heuristic, compare
from vr_agents.evaluation.baselines.training import Trainee
from vr_agents.evaluation.comparison import align
from vr_agents.evaluation.result import format_seconds
from vr_agents.evaluation.task import define_task

STEPS = 200_000

if __name__ == "__main__":
    rows = [["game", "episodes", "UCT(256)", "per decision", "MaskablePPO", "training", "heuristic", ""]]
    for env_id, setup in GAMES.items():
        trainee, name = (
            Trainee("ppo", define_task(env_id, None), 0, {}),
            gym.make(env_id).game.heuristic_names()[-1],
        )
        seconds, episodes = trainee.train(env_id, STEPS)["seconds"], setup.episodes // 2
        agents = {"uct": UCT(256), "ppo": trainee.model, name: Heuristic(name)}
        results = compare(agents, env_id, episodes, luck_adjusted=adjustable(env_id))
        uct, ppo, heuristic = (str(Estimate.of(result.returns)) for result in results.values())
        time = format_seconds(results["uct"].seconds_per_decision)
        rows.append([env_id, str(episodes), uct, time, ppo, f"{seconds:.0f} s", heuristic, name])
    print(align(rows))
