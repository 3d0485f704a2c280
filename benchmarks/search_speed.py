"""The search beside OpenSpiel's C++ MCTS, then threads, overhead and scaling. Needs `peers` and `sb3`."""

import functools
import subprocess
import sys
import time

import numpy as np
import pettingzoo
import pyspiel
from timing import median_seconds, print_rates

from vr_agents import UCT, Estimate, Rollout, evaluate
from vr_envs.sb3 import GameVecEnv

SIMULATIONS = 10_000
TICK = 5e-5  # A match's times are rounded down to this.

PLAN_IN_NEW_PROCESS = """
import gymnasium, vr_agents
env = gymnasium.make("vr_envs:VR/Pig-v0")
env.reset(seed=0)
vr_agents.UCT.plain({}).act(env)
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
    flat = Rollout.plain(SIMULATIONS, rollout_policy="random", seed=0)
    jobs = {
        "OpenSpiel MCTSBot": lambda: bot.step(game.new_initial_state()),
        "UCT.plain": lambda: plain.act(env),
        "UCT": lambda: default.act(env),
        "Rollout.plain": lambda: flat.act(env),
    }
    print_rates("simulations", SIMULATIONS, median_seconds(jobs, rounds=21))


def match(games: int = 1000) -> None:
    """At each of our moves we get the time that the bot took over its latest search."""
    game, rng = pyspiel.load_game("pig", {"players": 2, "winscore": 100}), np.random.default_rng(0)
    bot = pyspiel.MCTSBot(game, pyspiel.RandomRolloutEvaluator(1, 0), 2.0, 200, 1000, False, 0, False)
    env, wins, seconds = pettingzoo.make("aec", "VR/Pig-v0"), [], np.zeros(2)
    env.reset(seed=0)

    @functools.cache
    def agent_with(ticks: int) -> UCT:
        (agent := UCT(seconds=ticks * TICK, seed=ticks)).prepare(env)
        return agent

    allowed = median_seconds({"bot": lambda: bot.step(game.new_initial_state())})["bot"]
    for seat in np.arange(games) % 2:
        state, scores, total = game.new_initial_state(), [0, 0], 0
        while not state.is_terminal():
            player, began = state.current_player(), time.perf_counter()
            if player != seat:
                action = bot.step(state)
                allowed = time.perf_counter() - began if len(state.legal_actions()) > 1 else allowed
            else:
                env.reset(options={"position": {"player": player, "scores": scores, "turn_total": total}})
                agent, began = agent_with(max(int(allowed / TICK), 1)), time.perf_counter()
                action = agent.act(env)
                seconds += allowed, time.perf_counter() - began
            state.apply_action(action)
            if action == 1:
                scores[player], total = scores[player] + total, 0
            else:
                face = int(rng.integers(1, 7))
                state.apply_action(face - 1)
                total = 0 if face == 1 else total + face
        wins.append(state.returns()[seat] > 0)
    print(
        f"Share of {games} games won against 200 simulations: {Estimate.of(np.array(wins, float))},", end=" "
    )
    print(f"in {seconds[1] / seconds[0]:.0%} of their time")


def threads() -> None:
    for env_id in ("VR/Pig-v0", "VR/CantStop-v0"):
        env = pettingzoo.make("aec", env_id)
        env.reset(seed=0)
        while env.action_masks().sum() == 1:
            env.step(int(env.action_masks().argmax()))
        jobs = {f"{env_id}, threads={n}": functools.partial(UCT(100_000, threads=n).act, env) for n in (1, 2)}
        print_rates("simulations", 100_000, median_seconds(jobs))


def rows(count: int = 64) -> None:
    for env_id, simulations in (("VR/Pig-v0", 16), ("VR/CantStop-v0", 16), ("VR/CantStop-v0", 256)):
        observations = (envs := GameVecEnv(env_id, count, seed=0)).reset()
        policies = {name: UCT(simulations).as_policy(envs) for name in ("row by row", "at once")}
        policies["row by row"]._planner_for_rows = lambda: None
        jobs = {
            f"{env_id}, UCT({simulations}), {name}": functools.partial(policy.predict, observations)
            for name, policy in policies.items()
        }
        print_rates("decisions", count, median_seconds(jobs, rounds=21))


def scaling(baseline: int) -> None:
    env = pettingzoo.make("aec", "VR/Pig-v0")
    env.reset(seed=0)
    for make in (UCT, UCT.plain):
        small, large = median_seconds(
            {n: functools.partial(make(n).act, env) for n in (10**5, 10**6)}, 3
        ).values()
        print(f"{make.__name__}: ten times 100,000 simulations take {large / small:.1f} times as long")
    small, large = (new_process(n)[1] - baseline for n in (10**5, 10**6))
    print(f"Plain UCT takes {large / 1e6:.0f} bytes a simulation; {large / small:.1f} times 100,000's in all")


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
    match()
    threads()
    rows()
    overhead()
    new_process(256)  # It may have to compile.
    start_up, baseline = new_process(256)
    print(f"A second process plans and exits in {start_up:.2f} s")
    scaling(baseline)
