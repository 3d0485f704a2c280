"""Planning in ordinary Python envs: scores against the exact optimum, and speed beside gymcts.

Needs the `peers` and `render` extras.
"""

import argparse
import functools
import importlib
import itertools
import logging
import random
import sys
import time
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
import pettingzoo
from timing import ROOT, median_seconds, print_rates

from vr_agents import UCT, compare, evaluate
from vr_agents.evaluation.result import Estimate
from vr_envs.cloning.copying.cloner import Cloner


def toy_text_optimum(env_id: str) -> float:
    """Backward induction over the env's own transition table, within its time limit."""
    env = gym.make(env_id)
    table, values = env.unwrapped.P, np.zeros(env.observation_space.n)
    for _ in range(env.spec.max_episode_steps):
        values = np.array(
            [
                max(
                    sum(p * (r + (not done) * values[s]) for p, s, r, done in row)
                    for row in table[state].values()
                )
                for state in range(len(values))
            ]
        )
    return float(values @ env.unwrapped.initial_state_distrib)


def blackjack_optimum() -> float:
    """Blackjack-v1 has an infinite deck; a natural wins unless the dealer has one too."""
    cards = [min(rank, 10) for rank in range(1, 14)]

    def points(total: int, ace: bool) -> int:
        return total + 10 if ace and total <= 11 else total

    @functools.cache
    def stick(mine: int, total: int, ace: bool) -> float:
        if points(total, ace) >= 17:
            return 1.0 if total > 21 else float(np.sign(mine - points(total, ace)))
        return float(np.mean([stick(mine, total + card, ace or card == 1) for card in cards]))

    @functools.cache
    def best(total: int, ace: bool, shown: int) -> float:
        if total > 21:
            return -1.0
        hit = np.mean([best(total + card, ace or card == 1, shown) for card in cards])
        return max(stick(points(total, ace), shown, shown == 1), float(hit))

    def start(first: int, second: int, shown: int) -> float:
        if {first, second} == {1, 10}:
            return float(np.mean([{shown, hole} != {1, 10} for hole in cards]))
        return best(first + second, 1 in (first, second), shown)

    return float(np.mean([start(a, b, shown) for a in cards for b in cards for shown in cards]))


def tic_tac_toe_optimum() -> float:
    """Against a random opponent, moving first in half of the games."""
    lines = [(0, 1, 2), (3, 4, 5), (6, 7, 8), (0, 3, 6), (1, 4, 7), (2, 5, 8), (0, 4, 8), (2, 4, 6)]

    @functools.cache
    def value(board: tuple[int, ...], mark: int) -> float:
        if any(all(board[square] == -mark for square in line) for line in lines):
            return -mark
        after = [value((*board[:at], mark, *board[at + 1 :]), -mark) for at in range(9) if not board[at]]
        return 0.0 if not after else max(after) if mark == 1 else sum(after) / len(after)

    return (value((0,) * 9, 1) + value((0,) * 9, -1)) / 2


TASKS: dict[str, tuple[Any, dict[str, Any], int]] = {
    "FrozenLake-v1": (lambda: toy_text_optimum("FrozenLake-v1"), {"simulations": 64}, 100),
    "Taxi-v4": (lambda: toy_text_optimum("Taxi-v4"), {"simulations": 16}, 10),
    "Blackjack-v1": (blackjack_optimum, {"simulations": 64}, 3000),
    "classic/tictactoe-v3": (tic_tac_toe_optimum, {"simulations": 32}, 400),
}


def scores() -> None:
    for env_id, (optimum, settings, episodes) in TASKS.items():
        agents = {
            "plain": UCT.plain(**settings),
            "auto": UCT(**settings),
        }
        results = compare(agents, env_id, episodes, workers=-1)
        print(f"{env_id} {settings}, {episodes} episodes; optimum {optimum():.4f}")
        for name, result in results.items():
            print(
                f"  {name:10}{Estimate.of(result.returns)!s:>18}   minus plain {results.difference(name):+}",
                flush=True,
            )


def frozen_lake() -> None:
    print(evaluate(UCT(1024), "FrozenLake-v1", 24, workers=-1))


def speed(simulations: int = 100) -> None:
    from gymcts.gymcts_agent import GymctsAgent
    from gymcts.gymcts_deepcopy_wrapper import DeepCopyMCTSGymEnvWrapper
    from gymcts.logger import log

    log.setLevel(logging.ERROR)
    for env_id in ("FrozenLake-v1", "Taxi-v4"):
        env, wrapped = gym.make(env_id), DeepCopyMCTSGymEnvWrapper(gym.make(env_id))
        env.reset(seed=0)
        agent = UCT(simulations, seed=0)

        def peer(wrapped: Any = wrapped) -> None:
            wrapped.reset(seed=0)
            theirs = GymctsAgent(wrapped)
            theirs.vanilla_mcts_search(theirs.search_root_node, simulations)

        print(env_id)
        jobs = {"gymcts": peer, "UCT": functools.partial(agent.act, env)}
        jobs["UCT(graph=False)"] = functools.partial(UCT(simulations, graph=False, seed=0).act, env)
        print_rates("simulations", simulations, median_seconds(jobs, rounds=3))


def steps_of_a_decision(agent: UCT, env: Any, *started: Any) -> int:
    kind, count = type(env.unwrapped), itertools.count()
    with mock.patch.object(kind, "step", lambda *given, step=kind.step: (next(count), step(*given))[1]):
        agent.reseed(0)
        agent.act(env, *started)
    return next(count)


def seconds_a_step(env: Any, steps: int) -> float:
    """Of legal random actions. Choosing them, and resets, are not timed."""
    rng, total, info = np.random.default_rng(0), 0.0, env.reset(seed=0)[1]
    for _ in range(steps):
        mask = env.action_masks() if hasattr(env, "action_masks") else info.get("action_mask")
        action = int(rng.integers(env.action_space.n) if mask is None else rng.choice(np.flatnonzero(mask)))
        began = time.perf_counter()
        _, _, terminated, truncated, info = env.step(action)
        total += time.perf_counter() - began
        info = env.reset()[1] if terminated or truncated else info
    return total / steps


def overhead(simulations: int = 256) -> None:
    """A decision's time over that of as many `step` calls: of the env as made, and unwrapped."""
    sys.path.append(str(ROOT / "examples"))
    makers = {
        name: functools.partial(gym.make, name) for name in ("FrozenLake-v1", "Blackjack-v1", "Taxi-v4")
    }
    makers["CliffWalking-v1"] = functools.partial(gym.make, "CliffWalking-v1", max_episode_steps=100)
    for name, make in (makers | {"own_env.py": importlib.import_module("own_env").Shop}).items():
        for label, agent in (("UCT", UCT(simulations)), ("UCT.plain", UCT.plain(simulations))):
            env, ratios = make(), []
            agent.prepare(env, *(started := env.reset(seed=0)))
            steps = steps_of_a_decision(agent, env, *started)
            for _ in range(5):
                agent.reseed(0)
                began = time.perf_counter()
                agent.act(env, *started)
                each = (time.perf_counter() - began) / steps
                ratios.append([each / seconds_a_step(bare, 1000) for bare in (make(), make().unwrapped)])
            print(f"{name:18}{label:10}{steps:7} steps: {np.median(ratios, axis=0).round(2)}", flush=True)
    shop = importlib.import_module("own_env").Shop()
    shop.reset(seed=0)
    seconds = median_seconds(
        {"UCT": functools.partial(UCT(simulations).act, shop), "own": lambda: own_calls(shop, simulations)}
    )
    print(f"own_env.py, over its own steps, masks and clones alone: {seconds['UCT'] / seconds['own']:.2f}")
    dice, agent = FourDice(), UCT(simulations)
    agent.act(dice, *(started := dice.reset(seed=0)))
    steps = steps_of_a_decision(agent, dice, *started)
    jobs = {"UCT": functools.partial(agent.act, dice, *started), "own": functools.partial(play_dice, steps)}
    seconds = median_seconds(jobs)
    print(f"a dice game, over its steps and masks alone: {seconds['UCT'] / seconds['own']:.2f}")
    for name in ("classic/tictactoe-v3", "classic/leduc_holdem-v4", "classic/connect_four-v3"):
        (env := pettingzoo.make("aec", name)).reset(seed=0)
        (agent := UCT(simulations, on_peeking="allow")).act(env)
        jobs = {
            "UCT": functools.partial(agent.act, env),
            "own": functools.partial(play_out, env, simulations),
        }
        seconds = median_seconds(jobs, 5)
        print(f"{name}, over random games in as many clones: {seconds['UCT'] / seconds['own']:.2f}")


def play_out(env: Any, games: int) -> None:
    cloner, rng, choices = Cloner(env), np.random.default_rng(0), random.Random(0)
    for _ in range(games):
        twin = cloner.quick_fork(rng).env
        while not any((seen := twin.last())[2:4]):
            twin.step(choices.choice(seen[0]["action_mask"].nonzero()[0]))


class FourDice(gym.Env):
    """Of the Yahtzee kind, with 20 actions and 30 observed numbers, and a quick step."""

    action_space, observation_space = gym.spaces.Discrete(20), gym.spaces.Box(0, 2, (30,))

    def _roll(self, chosen: int) -> np.ndarray:
        faces, seen = self.np_random.random(4), np.zeros(30, np.float32)
        self.dice = sorted(int(6 * faces[at]) if chosen >> at & 1 else self.dice[at] for at in range(4))
        for at, face in enumerate(self.dice):
            seen[6 * at + face] = 1
        seen[24:29], seen[29] = self.open, self.rolls
        return seen

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.dice, self.open, self.rolls = [0] * 4, [True] * 5, 2
        return self._roll(15), {}

    def action_masks(self) -> np.ndarray:
        return np.array([self.rolls > 0] * 15 + self.open)

    def step(self, action: int) -> Any:
        if action < 15:
            self.rolls -= 1
            return self._roll(action + 1), 0.0, False, False, {}
        reward = self.dice.count(action - 14) * (action - 13.0)
        self.open[action - 15], self.rolls = False, 2
        return self._roll(15), reward, not any(self.open), False, {}


def play_dice(steps: int) -> None:
    """Each turn rolls twice, and then fills the next box."""
    (env := FourDice()).reset(seed=0)
    for step in range(steps):
        env.action_masks()
        if env.step(15 + step // 3 % 5 if step % 3 == 2 else 6)[2]:
            env.open = [True] * 5


def own_calls(env: Any, episodes: int) -> None:
    rng, choices = np.random.default_rng(0), random.Random(0)
    for _ in range(episodes):
        twin = env.clone_with_rng(rng)
        while not twin.step(choices.randrange(twin.action_space.n - twin.stock))[2]:
            twin.action_masks()


class Slow(gym.Wrapper):
    """Each step keeps a core busy for a millisecond."""

    def step(self, action: Any) -> Any:
        end = time.thread_time() + 1e-3
        while time.thread_time() < end:
            pass
        return self.env.step(action)


def workers() -> None:
    sys.path.append(str(ROOT / "examples"))
    shop, lake = importlib.import_module("own_env").Shop(), gym.make("FrozenLake-v1", max_episode_steps=10)
    for name, env in (("own_env.py", Slow(shop)), ("FrozenLake", Slow(lake))):
        env.reset(seed=0)
        for make, simulations in ((UCT, 64), (UCT, 256), (UCT.plain, 256)):
            agents = {
                f"{name}, {make.__name__}({simulations}), workers={n}": make(simulations, workers=n)
                for n in (1, 2)
            }
            jobs = {label: functools.partial(agent.act, env) for label, agent in agents.items()}
            print_rates("simulations", simulations, median_seconds(jobs, rounds=3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {
        "scores": scores,
        "frozen-lake": frozen_lake,
        "speed": speed,
        "overhead": overhead,
        "workers": workers,
    }
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
