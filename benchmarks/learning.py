"""Learned models under search, and as judges of luck.

Arguments choose parts (search, luck, deep, python) and games.
"""

import sys
from typing import Any, NamedTuple

import numpy as np
from timing import ROOT

from vr_agents import UCT, Estimate, Model, evaluate, learn

sys.path += [str(ROOT / "tests"), str(ROOT / "examples")]
from common import pig_scores
from solved import Dice, Stock, given_away, given_away_in_episodes

SECONDS, BUDGETS, DEEP = 60, (16, 64, 256), 4096


class Game(NamedTuple):
    env_id: str
    env_kwargs: dict[str, Any]
    episodes: int  # At 64 simulations. Larger budgets play fewer, and a model alone more.


GAMES = {
    "pig": Game("VR/Pig-v0", {}, 1000),
    "cant-stop-points": Game("VR/CantStop-v0", {}, 2000),
    "cant-stop-turns": Game("VR/CantStop-v0", {"objective": "turns"}, 1500),
    "dominion": Game("VR/Dominion-v0", {}, 400),
    "ludo-random": Game("VR/Ludo-v0", {"opponent": "random"}, 1000),
    "ludo-greedy": Game("VR/Ludo-v0", {"opponent": "greedy"}, 1000),
    "fund": Game("VR/FTVAF-v0", {}, 1000),
    "omaha": Game("VR/OmahaHiLo-v0", {}, 20_000),
}


def shipped(game: Game) -> Model:
    return Model.pretrained(game.env_id, game.env_kwargs)


def evaluated(agent: Any, game: Game, episodes: int) -> Any:
    settings = {"env_kwargs": game.env_kwargs, "luck_adjusted": shipped(game), "progress": False}
    return evaluate(agent, game.env_id, episodes, **settings)


def scores(agent: Any, game: Game, episodes: int) -> np.ndarray:
    """With the luck cancelled: in Pig by its exact solution, and elsewhere by the shipped model."""
    return (
        pig_scores(agent, episodes)
        if game.env_id == "VR/Pig-v0"
        else evaluated(agent, game, episodes).returns
    )


def search(name: str, game: Game) -> str:
    model = shipped(game)
    base = scores(model, game, game.episodes)
    cells = [f"alone {Estimate.of(base)}"]
    for budget in BUDGETS:
        found = scores(UCT(budget, model=model), game, min(game.episodes, game.episodes * 64 // budget))
        cells.append(f"{budget}: {Estimate.of(found)} ({Estimate.of(found - base[: len(found)]):+})")
    return "; ".join(cells)


def deep(name: str, game: Game) -> str:
    model, episodes = shipped(game), game.episodes // 8
    gains = scores(UCT(DEEP, model=model), game, episodes) - scores(model, game, episodes)
    return f"{DEEP}: {Estimate.of(gains):+} over {episodes} episodes"


def luck(name: str, game: Game) -> str:
    return f"{evaluated(shipped(game), game, game.episodes).luck_saving:.1f} times the episodes"


def python_env(kind: Any) -> str:
    model = learn(kind, seconds=SECONDS, progress=False)
    cells = [f"alone {100 * given_away(kind, model):.2f}"]
    for budget in BUDGETS:
        lost = given_away_in_episodes(kind, UCT(budget, model=model), 3200 // budget)
        cells.append(f"{budget}: {Estimate.of(100 * lost)}")
    return "% given away: " + "; ".join(cells)


if __name__ == "__main__":
    parts = {"search": search, "luck": luck, "deep": deep}
    chosen = [part for part in (*parts, "python") if part in sys.argv] or [*parts, "python"]
    for part in filter(parts.get, chosen):
        for name in [name for name in GAMES if name in sys.argv] or GAMES:
            print(f"{part:8}{name:18}{parts[part](name, GAMES[name])}", flush=True)
    for kind in (Stock, Dice) if "python" in chosen else ():
        print(f"{'python':8}{kind.__name__:18}{python_env(kind)}", flush=True)
