"""Planning in ordinary Python envs: scores against the exact optimum, and speed beside gymcts.

Needs the `peers` and `render` extras.
"""

import argparse
import functools
import logging
from typing import Any

import gymnasium as gym
import numpy as np
from timing import median_seconds, print_rates

from vr_agents import UCT, compare, evaluate
from vr_agents.evaluation.result import Estimate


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["scores", "frozen-lake", "speed"])
    {"scores": scores, "frozen-lake": frozen_lake, "speed": speed}[parser.parse_args().part]()
