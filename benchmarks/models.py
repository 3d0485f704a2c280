"""Simulations a second on each shipped model, and `learn`'s steps a second, over another revision's.

python benchmarks/models.py REVISION [search | learn | products]

A search is timed over whole episodes, so that it meets each position once. `products` times a forward pass
beside numpy's matrix products on batches of the same observations.
"""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from timing import ROOT, checked_out, median_seconds

BUDGETS, DECISIONS, STEPS = (64, 256, 2048), 60, 3_000_000
GAMES = ("Pig", "CantStop", "Dominion", "Ludo", "OmahaHiLo", "FTVAF")


def shipped(name: str):
    import gymnasium as gym

    from vr_agents import Model
    from vr_agents.model.shipped import MODELS

    env_id, settings, _ = MODELS[name]
    return Model.pretrained(env_id, env_kwargs=settings), gym.make(env_id, **settings)


def search(name: str, simulations: str) -> float:
    from vr_agents import UCT

    (model, env), seconds = shipped(name), 0.0
    env.reset(seed=0)
    (agent := UCT(int(simulations), model=model, seed=0)).act(env)
    for _ in range(DECISIONS):
        over = env.step(model.act(env))[2] and env.reset()
        began = time.process_time()
        over or agent.act(env)
        seconds += time.process_time() - began
    return seconds


def learning(name: str) -> float:
    from vr_agents import learn

    learn(f"VR/{name}-v0", steps=20_000, progress=False)
    began = time.process_time()
    learn(f"VR/{name}-v0", steps=STEPS, progress=False)
    return time.process_time() - began


def products(name: str) -> str:
    from threadpoolctl import threadpool_limits

    from vr_agents import record
    from vr_agents.model.contents import layers_in
    from vr_agents.model.learned import core_of
    from vr_agents.model.network import forward
    from vr_envs.jit import compiled

    @compiled
    def one_by_one(network, rows):
        for row in range(len(rows)):
            forward(network, rows[row])

    model, env = shipped(name)
    core, seen = core_of(model), record(model, lambda: env, 30, progress=False).observations
    layers = [np.ascontiguousarray(layer[0].T) for layer in layers_in(core.arrays, "advantage")]
    rows, inputs = np.resize(seen, (256, seen.shape[1])), np.ones((256, len(layers[0])), np.float32)

    def at_once() -> None:
        hidden = inputs
        for weights in layers:
            hidden = hidden @ weights

    with threadpool_limits(1):
        seconds = median_seconds(
            {"ours": lambda: one_by_one(core.networks.advantages, rows), "": at_once}, 99
        )
    return (
        f"{seconds['ours'] / 256 * 1e6:.2f} µs one by one, {seconds[''] / 256 * 1e6:.2f} µs in a batch of 256"
    )


def start(source: Path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__], env=os.environ | {"PYTHONPATH": str(source)}, **pipes)


def main(revision: str, part: str = "search") -> None:
    from vr_agents.model.shipped import MODELS

    if part == "products":
        print(*(f"{name}: {products(name)}" for name in MODELS), sep="\n")
        return
    with checked_out(revision) as other, start(ROOT) as ours, start(other) as theirs:

        def ratio(*question: object, rounds: int) -> str:
            times = []
            for server in (ours, theirs) * rounds:
                print(*question, file=server.stdin, flush=True)
                times.append(float(server.stdout.readline()))
            return f"{min(times[1::2]) / min(times[::2]):.2f}"

        for name in MODELS if part == "search" else GAMES:
            if part == "search":
                print(name, *(ratio("search", name, budget, rounds=2) for budget in BUDGETS), flush=True)
            else:
                print(name, ratio("learning", name, rounds=1), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        main(*sys.argv[1:])
    for line in () if sys.argv[1:] else sys.stdin:
        asked, *arguments = line.split()
        print({"search": search, "learning": learning}[asked](*arguments), flush=True)
