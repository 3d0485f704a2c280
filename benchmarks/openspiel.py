"""`UCT` against OpenSpiel's own search, in OpenSpiel's games. Needs the `openspiel` extra.

python benchmarks/openspiel.py PART [GAME ...]

matches  Share won at equal simulations, and in quick games at 400 each and against four times ours.
hidden   Mean return in games of cards, less that of `ISMCTSBot` in the same seat with the same deal.
time     A decision's time beside the Python `MCTSBot`'s.
guided   `UCT(100)` on a model of a second and of a minute, against `UCT(100)` with none.

The bot's exploration constant is the one of three that wins most among themselves.
"""

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyspiel
from open_spiel.python.algorithms import mcts

import vr_envs
from vr_agents import UCT, Estimate, evaluate, learn
from vr_envs.openspiel.bots import SearchBot

ID, CONSTANTS = "VR/OpenSpiel-v0", (0.5, 1.0, 2.0)

# Games in a match, and in each pairing of the constants.
GAMES = {
    "einstein_wurfelt_nicht": (600, 200),
    "pig": (120, 100),
    "maedn": (120, 40),
    "backgammon": (24, 4),
    "yacht": (40, 4),
    "connect_four": (300, 200),
    "hex(board_size=7)": (80, 100),
    "othello": (50, 30),
}
QUICK = {"einstein_wurfelt_nicht": 100, "connect_four": 100, "hex(board_size=7)": 24}
HANDICAPPED = {"einstein_wurfelt_nicht": 200, "pig": 40}
HIDDEN = {"leduc_poker": (6000, 2000), "oh_hell": (300, 100)}


def play(agent: Any, rival: Any, game: str, episodes: int, seed: int = 0, workers: int = -1) -> Any:
    """The agent takes each seat in turn."""
    settings = {"env_kwargs": {"game": game}, "opponent": rival, "seed": seed, "workers": workers}
    return evaluate(agent, ID, episodes, progress=False, **settings)


def share_won(result: Any) -> Estimate:
    return Estimate.of((np.sign(result.returns) + 1) / 2)


def best_bot(game: str, simulations: int, episodes: int, scale: float = 1.0, workers: int = -1) -> SearchBot:
    bots = [SearchBot(simulations, scale * constant) for constant in CONSTANTS]
    leads = np.zeros(len(bots))
    for one, other in itertools.combinations(range(len(bots)), 2):
        leads[[one, other]] += (
            np.array([1, -1]) * play(bots[one], bots[other], game, episodes, 1, workers).mean
        )
    return bots[leads.argmax()]


def matches(games: list[str]) -> None:
    for game in games or GAMES:
        episodes, pairings = GAMES.get(game, (100, 100))
        constant = best_bot(game, 100, pairings).exploration
        for ours, theirs, count in (
            (100, 100, episodes),
            (400, 400, QUICK.get(game)),
            (100, 400, HANDICAPPED.get(game)),
        ):
            if count:
                result = play(UCT(ours), SearchBot(theirs, constant), game, count)
                print(
                    f"{game:24}{ours} against {theirs}, c={constant}, {count:4} games: {share_won(result)}",
                    flush=True,
                )


def hidden(games: list[str]) -> None:
    for game in games or HIDDEN:
        (episodes, pairings), rules = HIDDEN.get(game, (200, 100)), pyspiel.load_game(game)
        scale = (rules.max_utility() - rules.min_utility()) / 4
        if rules.get_type().utility == pyspiel.GameType.Utility.ZERO_SUM:
            bot = best_bot(game, 100, pairings, scale)
        else:
            bots = [SearchBot(100, scale * constant) for constant in CONSTANTS]
            bot = max(bots, key=lambda one: play(one, bots[1], game, pairings, 1).mean)
        ours, theirs = (play(agent, bot, game, episodes) for agent in (UCT(100), bot))
        lead, setting = Estimate.of(ours.returns - theirs.returns), f"c={bot.exploration}, {episodes} games"
        print(
            f"{game:24}{setting}: {ours.mean:.3f} less {theirs.mean:.3f} = {lead:+}",
            flush=True,
        )


def some_states(game: Any, count: int) -> list[Any]:
    """Decisions spread evenly along a random game."""
    rng, state, states = np.random.default_rng(0), game.new_initial_state(), []
    while not state.is_terminal():
        if state.is_chance_node():
            outcomes, chances = zip(*state.chance_outcomes(), strict=True)
            state.apply_action(rng.choice(outcomes, p=np.divide(chances, sum(chances))))
        else:
            states += [state.clone()] * (len(state.legal_actions()) > 1)
            state.apply_action(rng.choice(state.legal_actions()))
    return states[len(states) // (2 * count) :: max(len(states) // count, 1)]


def seconds_for(step: Callable[[Any], int], state: Any) -> float:
    began = time.perf_counter()
    step(state)
    return time.perf_counter() - began


def timing(games: list[str]) -> None:
    ratios = []
    for name in games or GAMES:
        game, rng = pyspiel.load_game(name), np.random.RandomState(0)
        peer = mcts.MCTSBot(game, 1.0, 100, mcts.RandomRolloutEvaluator(1, rng), random_state=rng)
        ours, states = UCT(100, seed=0).as_bot(game), some_states(game, 2 if name == "yacht" else 6)
        ours.step(states[0])
        own, theirs = np.mean(
            [[seconds_for(bot.step, state) for bot in (ours, peer)] for state in states], axis=0
        )
        ratios.append(own / theirs)
        print(f"{name:24}{own * 1e3:7.1f} ms, {ratios[-1]:.2f} of the Python bot's", flush=True)
    print(f"median {statistics.median(ratios):.2f}")


def guided(games: list[str]) -> None:
    for game in games or GAMES:
        make, episodes = functools.partial(vr_envs.make_aec, ID, game=game), GAMES.get(game, (100,))[0] // 2
        for seconds in (1, 60):
            model = learn(make, seconds=seconds, progress=False)
            won = share_won(play(UCT(100, model=model), UCT(100), game, episodes, workers=1))
            print(f"{game:24}a model of {seconds:2} s, {episodes} games: {won}", flush=True)
        if game == "connect_four":
            won = share_won(play(UCT(400, model=model), SearchBot(400, 1.0), game, 200, workers=1))
            print(f"{game:24}against MCTSBot, 400 each: {won}", flush=True)


if __name__ == "__main__":
    parts = {"matches": matches, "hidden": hidden, "time": timing, "guided": guided}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("games", nargs="*")
    given = parser.parse_args()
    parts[given.part](given.games)
