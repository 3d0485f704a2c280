"""This code beside another revision: whether equal seeds give equal results, and the ratio of speeds.

python benchmarks/against_revision.py REVISION [WORD ...]

With words, only the cases whose names hold one are run. "learn" names the models.
"""

import hashlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from timing import ROOT, checked_out

ROUNDS, SECONDS, DECISIONS = 200, 4, 12
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def cases() -> dict[str, tuple[Callable[[], Any], Any]]:
    import gymnasium as gym
    import pettingzoo

    from vr_agents import UCT, Model, Rollout
    from vr_envs import compile_env

    def game(name: str, /, **settings: Any) -> Callable[[], Any]:
        return lambda: gym.make(f"VR/{name}-v0", **settings)

    def doubled(make: Callable[[], Any]) -> Callable[[], Any]:
        return lambda: gym.wrappers.TransformReward(make(), lambda reward: 2 * reward)

    def evenly(observations: Any) -> Any:
        return np.full((len(observations), 2), 0.5)

    names = ("Pig", "CantStop", "Dominion", "Ludo", "OmahaHiLo", "FTVAF", "RandomMDP")
    games = {name: game(name) for name in names}
    games["Pig for two"] = lambda: pettingzoo.make("aec", "VR/Pig-v0")
    games["Pig against a rule"] = game("Pig", players=2, opponent="hold-at-20")
    games["Ludo against greedy"] = game("Ludo", opponent="greedy")
    found = {}
    for name, make in games.items():
        found |= {f"{name}, default": (make, UCT(10_000)), f"{name}, plain": (make, UCT.plain(10_000))}
    found["Pig, 16 simulations"] = (games["Pig"], UCT(16))
    found["Pig, flat"] = (games["Pig"], Rollout.plain(10_000))
    found["Pig, by state"] = (games["Pig"], UCT.plain(10_000, crn="state", crn_depth=1))
    found["Pig, mirrored"] = (games["Pig"], UCT(10_000, antithetic=True, stop_early=True, gamma=0.99))
    found["Pig, threads"] = (games["Pig"], UCT(50_000, threads=2))
    for name, budget in (("Pig", 2048), ("CantStop", 64)):
        found[f"{name}, on a model"] = (games[name], UCT(budget, model=Model.pretrained(f"VR/{name}-v0")))
    others = {
        name: lambda name=name: gym.make(name) for name in ("FrozenLake-v1", "Blackjack-v1", "CartPole-v1")
    }
    others["tic-tac-toe"] = lambda: pettingzoo.make("aec", "classic/tictactoe-v3")
    others["wrapped Pig"] = doubled(games["Pig"])
    for name, make in others.items():
        found |= {f"Python {name}, default": (make, UCT(64)), f"Python {name}, plain": (make, UCT.plain(64))}
    guides = {"prior": evenly, "leaf_value": lambda rows: rows[:, 2] * 50, "rollout_policy": "paper"}
    found["Python Pig, guided"] = (games["Pig"], UCT(128, **guides))
    found["Python Pig, batched"] = (doubled(games["Pig"]), UCT(128, batch_size=4))
    for name in ("backgammon", "leduc_poker"):
        found[f"OpenSpiel {name}"] = (game("OpenSpiel", game=name), UCT(64))
    found["translated CartPole"] = (lambda: compile_env(gym.make("CartPole-v1")), UCT(2000))
    return found


def lessons() -> dict[str, dict[str, Any]]:
    """`learn`'s arguments, for each backend."""
    import gymnasium as gym
    import pettingzoo

    from vr_envs import compile_env

    def compiled_cart_pole() -> Any:
        return compile_env(gym.make("CartPole-v1"))

    def pig_for_two() -> Any:
        return pettingzoo.make("aec", "VR/Pig-v0")

    return {name: {"env": name} for name in ("VR/CantStop-v0", "CartPole-v1", "classic/tictactoe-v3")} | {
        "Pig by self-play": {"env": pig_for_two},
        "Pig from a rule": {"env": "VR/Pig-v0", "policy": "hold-at-20"},
        "Pendulum": {"env": "Pendulum-v1"},
        "OpenSpiel": {"env": "VR/OpenSpiel-v0", "env_kwargs": {"game": "2048"}},
        "translated CartPole": {"env": compiled_cart_pole},
    }


def fingerprint(make: Callable[[], Any], agent: Any) -> str:
    env, seen = make(), hashlib.blake2b()
    agent.reseed(0)
    env.reset(seed=0)
    for decision in range(DECISIONS):
        plan = agent.plan(env)
        seen.update(np.array([plan.actions, plan.values, plan.stderr, plan.visits]).tobytes())
        result = env.step(plan.action) or env.last()
        seen.update(repr(result[:4]).encode())
        if result[2] or result[3]:
            env.reset(seed=decision + 1)
    return seen.hexdigest()


def seconds(make: Callable[[], Any], agent: Any) -> float:
    if hasattr(os, "sched_setaffinity"):  # Cores of a shared machine differ, so both sides use the same.
        os.sched_setaffinity(0, CORES[: agent.settings.threads])
    env = make()
    env.reset(seed=0)
    while len((plan := agent.plan(env)).actions) < 2:
        env.step(plan.action)
    agent.reseed(0)
    began, count = time.perf_counter(), 1 if agent.simulations > 16 else 200
    for _ in range(count):
        agent.act(env)
    return time.perf_counter() - began


def learned(name: str) -> str:
    from safetensors.numpy import load_file

    from vr_agents import learn

    with tempfile.TemporaryDirectory() as folder:
        learn(**lessons()[name], steps=20_000, progress=False).save(path := Path(folder, "model"))
        weights = sorted((key, array.tobytes()) for key, array in load_file(path).items() if key != "curve")
    return hashlib.blake2b(repr(weights).encode()).hexdigest()


def serve() -> None:
    known = cases()
    print(*known, sep="|", flush=True)
    for line in sys.stdin:
        question, _, name = line.strip().partition(" ")
        answer = {"fingerprint": fingerprint, "seconds": seconds}.get(question)
        print(answer(*known[name]) if answer else learned(name), flush=True)


def start(source: Path) -> Any:
    settings = os.environ | {"PYTHONPATH": str(source)}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-W", "ignore", __file__, "--serve"], env=settings, **pipes)


def ask(server: Any, question: str) -> str:
    print(question, file=server.stdin, flush=True)
    return server.stdout.readline().strip()


def main(revision: str, *words: str) -> None:
    with checked_out(revision) as other, start(ROOT) as ours, start(other) as theirs:
        names, _ = (server.stdout.readline().strip().split("|") for server in (ours, theirs))
        for name in (name for name in names if not words or any(word in name for word in words)):
            equal = ask(ours, f"fingerprint {name}") == ask(theirs, f"fingerprint {name}") != ""
            for one in (ours, theirs):  # The first may compile.
                ask(one, f"seconds {name}")
            times, end = list[list[float]](), time.monotonic() + SECONDS
            while len(times) < ROUNDS and time.monotonic() < end:
                times.append([float(ask(one, f"seconds {name}")) for one in (ours, theirs)])
            ratio = statistics.median(old / new for new, old in times)
            print(f"{name:34}{'equal' if equal else 'DIFFERENT':10}{ratio:5.2f} times as fast", flush=True)
        for name in lessons() if not words or "learn" in words else ():
            equal = ask(ours, f"learn {name}") == ask(theirs, f"learn {name}") != ""
            print(f"{'learn ' + name:34}{'equal' if equal else 'DIFFERENT'}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
    else:
        main(*sys.argv[1:])
