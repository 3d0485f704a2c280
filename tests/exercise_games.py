"""Runs every compiled part. test_compiling.py runs it with numba's bounds checks on."""

import gymnasium as gym
import numba
import numpy as np
from helpers import AEC_IDS, GYM_IDS, is_over, play_randomly, started, started_aec
from operations import FewMachines, Machines, Reservoirs, renew_together
from strangers import reset

from vr_agents import (
    UCB1,
    UCT,
    AntitheticArmBandit,
    EpsilonGreedy,
    GradientBandit,
    Heuristic,
    McRaise,
    Model,
    PartMCTS,
    Simulator,
    ThompsonSampling,
    evaluate,
    learn,
    record,
    tune_agent,
)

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
for env in envs[: len(GYM_IDS)]:
    copies = Simulator(env.reset(seed=0) and env, on_peeking="allow").copies([0, ~1])[[1, 0, 1]]
    assert len(copies.observations) == len(copies.action_masks) == len(copies.play_out(horizon=20))

# What a search learns online, a user's rule, and search in parts, in Python envs.
pole = reset(gym.make("CartPole-v1", max_episode_steps=20))
UCT(100, forecast=True, habits=True, regression=False, graph=False, seed=0).plan(pole)
UCT(50, selection=lambda mean, visits, parent_visits, prior, scale: -visits, seed=0).plan(pole)
UCT(300, seed=0).plan(started_aec("VR/OpenSpiel-v0", game="tic_tac_toe"))
UCT(100, rollout_policy=renew_together, horizon=3, seed=0).plan(reset(Machines()))
UCT(100, horizon=3, seed=0).plan(reset(FewMachines()))
Simulator(reset(FewMachines())).copies([0, 1])[[1]].step(np.zeros((1, 12), int))
PartMCTS(20, horizon=3, seed=0).act(reset(Reservoirs()))

# The learner's collector, targets and losses, and the search on what they give.
for make, rule in (
    (Machines, renew_together),
    (FewMachines, None),
    (Reservoirs, None),
    (lambda: gym.make("VR/FTVAF-v0"), None),
):
    model = learn(make, steps=3000, policy=rule, progress=False)
    UCT.plain(24, model=model, horizon=4, seed=0).plan(reset(make()))
model = Model.pretrained("VR/Pig-v0")
evaluate(UCT(16, model=model), "VR/Pig-v0", 2, luck_adjusted=model, progress=False)
record(UCT(16, model=model), "VR/Pig-v0", 2, progress=False)

for kind in (GradientBandit, AntitheticArmBandit, UCB1, EpsilonGreedy, ThompsonSampling):
    evaluate(kind(), "VR/Bandit-v0", 2, env_kwargs={"steps": 50}, progress=False)
evaluate(McRaise("value", samples=10), "VR/OmahaHiLo-v0", 4, progress=False)
tune_agent(Heuristic("hold-at-20", weights=[20]), "VR/Pig-v0", 400, progress=False)
print("checked")
