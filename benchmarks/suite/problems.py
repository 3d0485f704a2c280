"""The suite's problems, and how far a policy is from the best in each.

A gap is in percent of the optimum. Where that has no natural zero, it is in percent of the way from the best
play to random play.
"""

import functools
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import textbook
from finite import FiniteEnv, Solution

from vr_agents import Heuristic, Model, evaluate
from vr_envs import make_aec

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from operations import Reservoirs, regrets

_EPISODES = 1000


class Problem(NamedTuple):
    """`gap` takes an agent that has `predict`. A problem is `solved` if its optimum is exact."""

    make: Callable[[], Any]
    gap: Callable[[Any], float]
    solved: bool
    self_play: bool = False


def finite(kind: Callable[..., Any], instance: int) -> Problem:
    problem = kind(np.random.default_rng([zlib.crc32(kind.__name__.encode()), instance]))
    solve = functools.cache(lambda: Solution(problem))

    def gap(policy: Any) -> float:
        value = solve().value_of(lambda seen: policy.predict(seen, deterministic=True)[0])
        return 100 * (solve().optimum - value) / abs(solve().optimum)

    return Problem(functools.partial(FiniteEnv, problem), gap, True)


def reservoirs(instance: int) -> Problem:
    def gap(policy: Any) -> float:
        lost = regrets(Reservoirs, Predicting(policy), 100).mean()
        return 100 * lost / (-evaluate(policy, Reservoirs, 100, progress=False).mean - lost)

    return Problem(Reservoirs, gap, True)


class Predicting(NamedTuple):
    policy: Any

    def reseed(self, episode: int) -> None:
        """It draws nothing."""

    def act(self, env: Any, observation: Any, info: Any) -> Any:
        return self.policy.predict(observation, deterministic=True)[0]


def control(env_id: str, best: float, instance: int) -> Problem:
    """`best` is the highest return, or that of the tuned PPO in Stable-Baselines3's Zoo."""

    def gap(policy: Any) -> float:
        ours, at_random = (evaluate(one, env_id, 50, progress=False).mean for one in (policy, Heuristic()))
        return 100 * (best - ours) / (best - at_random)

    return Problem(functools.partial(gym.make, env_id), gap, False)


def game(env_id: str, self_play: bool, instance: int) -> Problem:
    """The shipped model is the reference. After self-play it is also the opponent."""
    settings = {"players": 2} if self_play else {}
    make = functools.partial(make_aec if self_play else gym.make, env_id, **settings)

    def gap(policy: Any) -> float:
        best = Model.pretrained(env_id, settings)
        given: Any = {"luck_adjusted": best, "progress": False} | ({"opponent": best} if self_play else {})
        ours, theirs, at_random = (
            evaluate(one, make, _EPISODES, **given).mean for one in (policy, best, Heuristic())
        )
        return 100 * (theirs - ours) / (theirs - at_random)

    return Problem(make, gap, False, self_play)


def _textbook(names: str) -> dict[str, Callable[[int], Problem]]:
    return {name: functools.partial(finite, getattr(textbook, name)) for name in names.split()}


DEVELOPMENT = _textbook(
    "lost_sales dual_sourcing joint_replenishment bins criss_cross service_rate replacement sensor_array dam "
    "career fishery selling"
) | {
    "reservoirs": reservoirs,
    "cart_pole": functools.partial(control, "CartPole-v1", 500.0),
    "pig": functools.partial(game, "VR/Pig-v0", False),
    "cant_stop": functools.partial(game, "VR/CantStop-v0", False),
    "pig_for_two": functools.partial(game, "VR/Pig-v0", True),
}
# No learner is to be run in these until its design is fixed.
HELD_OUT = _textbook("perishable pricing admission battery routing") | {
    "acrobot": functools.partial(control, "Acrobot-v1", -73.5),
    "fund": functools.partial(game, "VR/FTVAF-v0", False),
    "dominion": functools.partial(game, "VR/Dominion-v0", False),
    "ludo_for_two": functools.partial(game, "VR/Ludo-v0", True),
}
