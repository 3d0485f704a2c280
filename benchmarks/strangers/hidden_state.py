"""`SampleHiddenState` and `opponent_model`.

leaks    How much the samples tell of eight kinds of secret, whose exact beliefs are known.
redeals  A planner's score and time with the wrapper, beside a `redeal` for the env. It needs popgym.
rivals   What `opponent_model` adds in Omaha Hi-Lo, beside McRaise.
"""

import functools
import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from vr_agents import UCT, Estimate, McRaise, compare, evaluate
from vr_envs import SampleHiddenState

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from secrets_with_beliefs import KINDS, leak, played


def leaks() -> Iterator[list[Any]]:
    yield ["secret", "leak", "variance over the true", "the same, if sampled at every turn", "", "verdict"]
    for kind in KINDS:
        found = [leak(kind, 100, every_turn) for every_turn in (False, True)]
        cells = [
            cell
            for slope, error, spread in found
            for cell in (f"{slope:.2f} ± {2 * error:.2f}", f"{spread:.2f}")
        ]
        yield [kind.__name__, *cells, UCT(8).plan(played(SampleHiddenState(kind()), 0)).peeking]


class Shop(gym.Env[Any, Any]):
    """It draws all its demand at the reset. An order comes at once."""

    observation_space, action_space = gym.spaces.MultiDiscrete([21, 40]), gym.spaces.Discrete(8)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.day, self.stock, self.demand = 0, 0, self.np_random.poisson(4, 20)
        return np.zeros(2, int), {}

    def step(self, order: int) -> Any:
        self.stock = min(self.stock + order, 39)
        sold = min(self.stock, int(self.demand[self.day]))
        self.day, self.stock = self.day + 1, self.stock - sold
        return (
            np.array([self.day, self.stock]),
            5.0 * sold - 2 * order - self.stock,
            self.day == 20,
            False,
            {},
        )


def deal_demand(self: Any, rng: np.random.Generator) -> None:
    self.demand[self.day :] = rng.poisson(4, 20 - self.day)


def deal_cards(self: Any, rng: np.random.Generator) -> None:
    rng.shuffle(self.deck.idx[: self.deck.deck_len])


@functools.cache
def layouts() -> tuple[Any, Any]:
    """Every way to lay two mines on four rows of four, and each cell's count of those about it."""
    mines = np.array([np.bincount(pair, minlength=16) for pair in itertools.combinations(range(16), 2)])
    padded = np.pad(mines := mines.reshape(-1, 4, 4).astype(np.int8), [(0, 0), (1, 1), (1, 1)])
    return mines, sum(
        padded[:, row : row + 4, column : column + 4] for row in range(3) for column in range(3)
    )


def deal_mines(self: Any, rng: np.random.Generator) -> None:
    (mines, counts), seen = layouts(), self.hidden_grid == 2
    at = rng.choice(np.flatnonzero(((counts == self.neighbor_grid) & (mines == 0))[:, seen].all(axis=1)))
    self.hidden_grid, self.neighbor_grid = np.where(seen, 2, mines[at]).astype(np.int8), counts[at].copy()


def redeals() -> Iterator[list[Any]]:
    from popgym.envs.higher_lower import HigherLowerEasy
    from popgym.envs.minesweeper import MineSweeperEasy

    yield ["env", "episodes", "with a redeal", "the wrapper minus that", "its time over that"]
    for kind, deal, episodes in (
        (Shop, deal_demand, 16),
        (HigherLowerEasy, deal_cards, 4),
        (MineSweeperEasy, deal_mines, 50),
    ):
        dealt, sampled = (
            evaluate(UCT(256), make, episodes, progress=False)
            for make in (
                type("Dealt", (kind,), {"redeal": deal}),
                lambda kind=kind: SampleHiddenState(kind()),
            )
        )
        ratio = sampled.seconds_per_decision / dealt.seconds_per_decision
        yield [
            kind.__name__,
            episodes,
            Estimate.of(dealt.returns),
            Estimate.of(sampled.returns - dealt.returns),
            f"{ratio:.1f}",
        ]


def rivals() -> Iterator[list[Any]]:
    yield ["rival", "UCT(128)", "with opponent_model, minus that", "McRaise, minus that"]
    for rival in ("random", "call", "hand-strength"):
        agents = {"blind": UCT(128), "reading": UCT(128, opponent_model=rival), "McRaise": McRaise()}
        results = compare(agents, "VR/OmahaHiLo-v0", 300, opponent=rival, duplicate=True, progress=False)
        yield [
            rival,
            Estimate.of(results["blind"].samples),
            *(results.difference(name, "blind") for name in ("reading", "McRaise")),
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (leaks, redeals, rivals):
        for cells in part() if part.__name__ in sys.argv[1:] or not sys.argv[1:] else ():
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
