"""Omaha hands a second beside phevaluator, McRaise's speed, and the variance that antithetic dealing saves.

Needs the `peers` extra.
"""

import functools

import numpy as np
from phevaluator import evaluate_omaha_cards
from timing import median_seconds, print_rates

from vr_agents import Heuristic, McRaise, evaluate
from vr_agents.poker import duel
from vr_envs.omaha import rank_hand, rank_hands

OMAHA = "VR/OmahaHiLo-v0"


def evaluator_rates(count: int = 100_000) -> None:
    print("Ranking Omaha hands from Python. phevaluator ranks the high hand; ours, the low as well")
    decks = np.random.default_rng(0).permuted(np.tile(np.arange(52), (count, 1)), axis=1)
    hands, boards = decks[:, 5:9], decks[:, :5]
    nines, pairs = decks[:, :9].tolist(), list(zip(hands.tolist(), boards.tolist(), strict=True))
    jobs = {
        "phevaluator, a call a hand": lambda: [evaluate_omaha_cards(*cards) for cards in nines],
        "rank_hand, a call a hand": lambda: [rank_hand(hand, board) for hand, board in pairs],
        "rank_hands, one call": lambda: rank_hands(hands, boards),
    }
    print_rates("hands", count, median_seconds(jobs))


def mcraise_rates(count: int = 2000) -> None:
    print("Whole hands of McRaise against McRaise, with 100 samples an estimate")
    agent, twin, other = McRaise(seed=0), McRaise(seed=0), McRaise(seed=1)
    jobs = {
        "evaluate": lambda: evaluate(agent, OMAHA, count, env_kwargs={"opponent": other}, progress=False),
        "duel": lambda: duel(agent, other, count, antithetic=False),
        "duel, antithetic with one seed": lambda: duel(agent, twin, count),
    }
    print_rates("hands", count, median_seconds(jobs, rounds=5))


def variance_saved(count: int = 40_000) -> None:
    print(f"Variance a hand in small bets squared, from {count:,} hands each: independent, antithetic, ratio")

    def against(agent: McRaise, opponent: McRaise) -> functools.partial:
        return functools.partial(duel, agent, opponent, count, progress=False)

    steeper = McRaise().parameters * [1, 1, 1, 1.25, 1, 1]
    matches = {
        "McRaise, two seeds": against(McRaise(seed=0), McRaise(seed=1)),
        "the same with 1,000 samples": against(McRaise(samples=1000, seed=0), McRaise(samples=1000, seed=1)),
        "one seed, one parameter 25% higher": against(McRaise(parameters=steeper, seed=0), McRaise(seed=0)),
        "McRaise against hand-strength": functools.partial(
            evaluate,
            McRaise(),
            OMAHA,
            count,
            env_kwargs={"opponent": Heuristic("hand-strength")},
            progress=False,
        ),
    }
    for name, play in matches.items():
        plain, paired = (count * play(antithetic=antithetic).stderr ** 2 for antithetic in (False, True))
        print(f"  {name:44}{plain:8.2f}{paired:8.2f}{plain / paired:8.1f}x", flush=True)


if __name__ == "__main__":
    evaluator_rates()
    mcraise_rates()
    variance_saved()
