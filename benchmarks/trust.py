"""Whether a search on a young model is no worse than the model alone, and than the search without it.

A row has those two scores, that of a search which trusts the model wholly, and the paired change that the
weighed search makes. In a game for two, each plays against the search without a model.
 Arguments choose the problems.
"""

import functools
import sys
import warnings
from typing import Any

import gymnasium as gym
from timing import ROOT

import vr_envs
from vr_agents import UCT, Estimate, Model, evaluate, learn
from vr_agents.model.learned import core_of

sys.path += [str(ROOT / "tests")]
from operations import LostSales
from solved import Dice, Stock

SIMULATIONS, BUDGETS, SEED = 64, (2_000, 15_000, 120_000), 2


def open_spiel(game: str) -> Any:
    return functools.partial(vr_envs.make_aec, "VR/OpenSpiel-v0", game=game)


ALONE = {
    "pig": ("VR/Pig-v0", 300),
    "cant-stop": ("VR/CantStop-v0", 150),
    "dominion": ("VR/Dominion-v0", 40),
    "ludo": ("VR/Ludo-v0", 300),
    "fund": ("VR/FTVAF-v0", 100),
    "omaha": ("VR/OmahaHiLo-v0", 1500),
    "stock": (Stock, 30),
    "dice": (Dice, 60),
    "lost-sales": (lambda: gym.wrappers.TimeLimit(LostSales(4, 2), 40), 10),
    "frozen-lake": ("FrozenLake-v1", 30),
    "blackjack": ("Blackjack-v1", 1000),
    "cart-pole": (functools.partial(gym.make, "CartPole-v1", max_episode_steps=100), 5),
}
FOR_TWO = {
    "pig-for-two": (functools.partial(vr_envs.make_aec, "VR/Pig-v0", players=2), 200),
    "ludo-for-two": (functools.partial(vr_envs.make_aec, "VR/Ludo-v0"), 150),
    "einstein": (open_spiel("einstein_wurfelt_nicht"), 100),
    "connect-four": (open_spiel("connect_four"), 60),
}


def returns(name: str, agent: Any) -> Any:
    env, episodes = (ALONE | FOR_TWO)[name]
    options: dict[str, Any] = {"opponent": UCT(SIMULATIONS)} if name in FOR_TWO else {}
    if str(env).startswith("VR/"):
        options["luck_adjusted"] = Model.pretrained(env)
    return evaluate(agent, env, episodes, progress=False, **options).returns


def report(name: str) -> None:
    without = returns(name, UCT(SIMULATIONS))
    for steps in BUDGETS:
        model = learn((ALONE | FOR_TWO)[name][0], steps=steps, seed=SEED, progress=False)
        about = core_of(model).metadata
        trusted = Model(core_of(model).arrays, vars(about) | {"lead": ()})
        alone, forced = returns(name, model), returns(name, UCT(SIMULATIONS, model=trusted))
        found = returns(name, UCT(SIMULATIONS, model=model))
        change = Estimate.of(found - max(alone, without, key=sum))
        print(
            f"{name:13}{steps:8,} steps, weight {about.weight:.2f}: "
            f"alone {alone.mean():7.4g}, without {without.mean():7.4g}, trusting {forced.mean():7.4g}; "
            f"over the better of the first two {change:+}{'  WORSE' * (change.interval[1] < 0)}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ALONE | FOR_TWO:
        report(name)
