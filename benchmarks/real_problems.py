"""`learn` with several seeds, and search on a rule. Needs the `learn`, `sb3` and `openspiel` extras.

python benchmarks/real_problems.py PART ... [--seeds 0 1 2]

lost-sales  The exact cost above the optimum, in nine instances.
solved      The share given away with a million actions, and with real ones.
peers       The same for PPO and SAC, in five times the time.
machines    Twenty machines, from a rule and from nothing.
control     Gymnasium's classics.
backgammon  The share won against OpenSpiel's search, after five minutes of self-play.
tiles       The score in 2048, after five minutes.
games       Our own games.
search      `UCT` on a rule, with no model.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import gymnasium as gym
import learning
import numpy as np
import openspiel
from timing import ROOT

from vr_agents import UCT, Estimate, Heuristic, Model, evaluate, learn
from vr_agents.players import as_agent
from vr_envs import make_aec
from vr_envs.openspiel.bots import SearchBot

sys.path.append(str(ROOT / "tests"))
import operations
from operations import LostSales, Machines, Reservoirs, Warehouse, regrets

SECONDS, PEER_FACTOR = 60, 5
CONTROL = {"CartPole-v1": 60, "Acrobot-v1": 60, "Pendulum-v1": 60, "LunarLander-v3": 300}


def learned(env: Any, seed: int, seconds: float = SECONDS, **settings: Any) -> Model:
    return learn(env, seconds=seconds, seed=seed, progress=False, **settings)


def lost_sales(seed: int) -> Iterator[str]:
    for instance, optimum in operations.OPTIMAL_COSTS.items():
        predict = learned(functools.partial(LostSales, *instance), seed).predict
        cost = operations.lost_sales_cost(lambda states, predict=predict: predict(states)[0], *instance)
        yield f"penalty and lead time {instance}: {100 * (cost / optimum - 1):.2f}% above the optimum"


def given_away(kind: Any, agent: Any) -> str:
    return f"{Estimate.of(100 * regrets(kind, agent, 100) / regrets(kind, Heuristic(), 100).mean())}%"


def solved(seed: int) -> Iterator[str]:
    for kind in (Warehouse, Reservoirs):
        yield f"{kind.__name__}: {given_away(kind, learned(kind, seed))}"


def from_minus_one_to_one(kind: Any) -> Any:
    real = isinstance((env := kind()).action_space, gym.spaces.Box)
    return gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1)) if real else env


def peers(seed: int) -> Iterator[str]:
    """Their settings are the defaults, with normalised observations, and real actions from -1 to 1."""
    import torch
    from stable_baselines3 import PPO, SAC
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)
    for kind, peer in ((Warehouse, PPO), (Reservoirs, PPO), (Reservoirs, SAC)):
        scaled = functools.partial(from_minus_one_to_one, kind)
        envs = VecNormalize(make_vec_env(scaled, 16 if peer is PPO else 1), norm_reward=peer is PPO)
        model = peer(
            "MlpPolicy", envs, seed=seed, **({"n_steps": 128, "batch_size": 256} if peer is PPO else {})
        )
        deadline = time.process_time() + PEER_FACTOR * SECONDS
        model.learn(10**9, callback=lambda *_, deadline=deadline: time.process_time() < deadline)
        unscaled = getattr(scaled(), "action", lambda action: action)

        def play(observation: Any, model: Any = model, envs: Any = envs, unscaled: Any = unscaled) -> Any:
            return unscaled(model.predict(envs.normalize_obs(observation), deterministic=True)[0])

        yield f"{kind.__name__}, {peer.__name__}: {given_away(kind, as_agent(play, 'peer'))}"


def costs(agent: Any, episodes: int) -> np.ndarray:
    return -evaluate(agent, Machines, episodes, progress=False).returns


def machines(seed: int) -> Iterator[str]:
    rule = costs(operations.renew_together, 1000)
    yield f"the rule costs {Estimate.of(rule)}"
    for name, policy in (("the rule", operations.renew_together), ("nothing", None)):
        yield f"from {name}: {Estimate.of(costs(learned(Machines, seed, policy=policy), 1000) - rule):+}"


def control(seed: int) -> Iterator[str]:
    for name, seconds in CONTROL.items():
        result = evaluate(
            learned(name, seed, seconds), functools.partial(gym.make, name), 100, progress=False
        )
        yield f"{name}: {Estimate.of(result.returns)}"


def backgammon(seed: int) -> Iterator[str]:
    model = learned(functools.partial(make_aec, openspiel.ID, game="backgammon"), seed, 300)
    yield f"wins {openspiel.share_won(openspiel.play(model, SearchBot(100, 2.0), 'backgammon', 16, seed, 1))}"


def tiles(seed: int) -> Iterator[str]:
    make = functools.partial(gym.make, openspiel.ID, game="2048")
    yield str(Estimate.of(evaluate(learned(make, seed, 300), make, 100, progress=False).returns))


def games(seed: int, names: Iterable[str] = learning.GAMES) -> Iterator[str]:
    for name in names:
        game = learning.GAMES[name]
        model = learned(game.env_id, seed, env_kwargs=game.env_kwargs)
        score = Estimate.of(learning.scores(model, game, 3 * game.episodes))
        yield f"{name}: {score} in {model.curve['steps'][-1]:,.0f} steps"


def search(seed: int) -> Iterator[str]:
    alone, rule = (
        regrets(Warehouse, as_agent(operations.order_up_to, "rule"), 10),
        costs(operations.renew_together, 10),
    )
    for budget in (16, 64, 512):
        agent = functools.partial(UCT, budget, horizon=8, seed=seed)
        share = regrets(Warehouse, agent(rollout_policy=operations.order_up_to), 10) / alone
        cost = costs(agent(rollout_policy=operations.renew_together), 10) - rule
        yield f"{budget}: {Estimate.of(share)} of the rule's regret; the machines cost {Estimate.of(cost):+}"


if __name__ == "__main__":
    listed = (lost_sales, solved, peers, machines, control, backgammon, tiles, games, search)
    parts: dict[str, Callable[[int], Iterator[str]]] = {one.__name__.replace("_", "-"): one for one in listed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    for part in given.parts:
        for seed in given.seeds:
            for line in parts[part](seed):
                print(f"{part:11}seed {seed}  {line}", flush=True)
