"""The search beside OpenSpiel's C++ MCTS, then its overhead, memory and start-up. Needs the `peers` extra."""

import subprocess
import sys
import time

import pettingzoo
import pyspiel
from timing import median_seconds, print_rates

from vr_agents import UCT, evaluate

SIMULATIONS = 10_000

PLAN_IN_NEW_PROCESS = """
import gymnasium, vr_agents
env = gymnasium.make("vr_envs:VR/Pig-v0")
env.reset(seed=0)
vr_agents.UCT({}).act(env)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def speed() -> None:
    print(f"Two-player one-die Pig, random rollouts, {SIMULATIONS} simulations from the start, one thread")
    game = pyspiel.load_game("pig", {"players": 2, "winscore": 100})
    bot = pyspiel.MCTSBot(game, pyspiel.RandomRolloutEvaluator(1, 0), 2.0, SIMULATIONS, 1000, False, 0, False)
    env = pettingzoo.make("aec", "VR/Pig-v0")
    env.reset(seed=0)
    plain = UCT.plain(SIMULATIONS, exploration=2.0, rollout_policy="random", seed=0)
    default = UCT(SIMULATIONS, rollout_policy="random", seed=0)
    jobs = {
        "OpenSpiel MCTSBot": lambda: bot.step(game.new_initial_state()),
        "UCT.plain": lambda: plain.act(env),
        "UCT": lambda: default.act(env),
    }
    print_rates("simulations", SIMULATIONS, median_seconds(jobs, rounds=21))


def overhead() -> None:
    evaluate(UCT(1), "VR/Pig-v0", 1)
    began = time.perf_counter()
    decisions = evaluate(UCT(1), "VR/Pig-v0", 10_000).episodes["decisions"].sum()
    print(
        f"evaluate with one simulation: {(time.perf_counter() - began) / decisions * 1e6:.1f} µs a decision"
    )


def new_process(simulations: int) -> tuple[float, int]:
    """Seconds until it has planned and exited, and its peak memory in bytes (Linux)."""
    began = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", PLAN_IN_NEW_PROCESS.format(simulations)])
    return time.perf_counter() - began, int(printed) * 1024


if __name__ == "__main__":
    speed()
    overhead()
    start_up, baseline = new_process(256)
    print(f"A second process plans and exits in {start_up:.2f} s")
    print(f"Memory: {(new_process(1_000_000)[1] - baseline) / 1e6:.0f} bytes a simulation")
