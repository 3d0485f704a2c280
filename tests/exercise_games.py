"""Plays and plans in every game. test_compiling.py runs it with numba's bounds checks on."""

import numba
from helpers import AEC_IDS, GYM_IDS, is_over, play_randomly, started, started_aec

from vr_agents import UCT

assert numba.config.BOUNDSCHECK
envs = [started(env_id) for env_id in GYM_IDS] + [started_aec(env_id, players=4) for env_id in AEC_IDS]
envs += [started("VR/Pig-v0", dice=1, turns=2), started("VR/Pig-v0", players=10, dice=2, seat=9)]
envs += [started("VR/Dominion-v0", kingdom="random", players=players) for players in (1, 2, 3, 4)]
for env in envs:
    variates = ["off", *env.game.control_variates]
    for episode, name in enumerate(env.game.heuristic_names() * 2):
        env.reset(seed=episode)
        # A discount keeps a game with shortcuts to one playout for each policy, which is slow to compile.
        settings = {"control_variates": variates[episode % len(variates)], "gamma": 0.99, "seed": episode}
        agent = UCT(40, rollout_policy=name, **settings)
        while not is_over(env):
            if not env.game.continuous:
                agent.plan(env.clone_with_rng(episode))
            play_randomly(env, episode, steps=9)
for env in (started("VR/Pig-v0", turns=3), started_aec("VR/Pig-v0", goal=20), started("VR/RandomMDP-v0")):
    agent = UCT(200, graph=True, regression=True, seed=0)
    while not is_over(env):
        env.step(agent.act(env))
print("checked")
