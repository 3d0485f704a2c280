"""Simulations a second in each game on one core, and Dominion beside pyminion. Needs the `peers` extra."""

import functools

import gymnasium as gym
from pyminion.bots.examples import BigMoney, BigMoneySmithy
from pyminion.expansions.base import base_set, smithy
from pyminion.game import Game
from timing import median_seconds, print_rates

from vr_agents import UCT, Rollout

SIMULATIONS = 10_000


def from_the_start(env_id: str, **settings: object) -> gym.Env:
    env = gym.make(env_id, **settings)
    env.reset(seed=0)
    while env.action_masks().sum() < 2:
        env.step(int(env.action_masks().argmax()))
    return env


def search_rates(env_id: str) -> None:
    print(f"{env_id}, {SIMULATIONS} simulations from the first choice")
    env = from_the_start(env_id)
    agents = {
        "Rollout.plain": Rollout.plain(SIMULATIONS),
        "UCT.plain": UCT.plain(SIMULATIONS),
        "UCT": UCT(SIMULATIONS),
    }
    jobs = {name: functools.partial(agent.act, env) for name, agent in agents.items()}
    print_rates("simulations", SIMULATIONS, median_seconds(jobs))


def dominion_games(peer_games: int = 50) -> None:
    print("Whole two-player games of Dominion, big-money-smithy against big-money")
    game = Game([BigMoneySmithy(), BigMoney()], [base_set], [smithy], random_order=False, log_stdout=False)
    env = from_the_start("VR/Dominion-v0", players=2, opponent="big-money")
    agent = Rollout.plain(SIMULATIONS, rollout_policy="big-money-smithy")
    seconds = median_seconds(
        {"pyminion": lambda: [game.play() for _ in range(peer_games)], "ours": lambda: agent.act(env)}
    )
    print_rates(
        "games", 1, {"pyminion": seconds["pyminion"] / peer_games, "rollouts": seconds["ours"] / SIMULATIONS}
    )


if __name__ == "__main__":
    for env_id in ("VR/CantStop-v0", "VR/Dominion-v0", "VR/Ludo-v0", "VR/FTVAF-v0"):
        search_rates(env_id)
    dominion_games()
