"""Draws the picture on each env's page. `--out docs/images` replaces them."""

import gymnasium as gym
from common import parse_options
from matplotlib.image import imsave

import vr_envs
from vr_agents import UCB1, Heuristic, PartMCTS

# By file name: the env, its players if it is PettingZoo's form, who plays, and how many steps.
PICTURES = {
    "pig": ("VR/Pig-v0", None, Heuristic("optimal"), 13),
    "cant_stop": ("VR/CantStop-v0", 3, Heuristic("rule-of-28"), 96),
    "dominion": ("VR/Dominion-v0", 2, Heuristic("paper", seed=0), 31),
    "ludo": ("VR/Ludo-v0", 4, Heuristic("greedy", seed=0), 170),
    "omaha": ("VR/OmahaHiLo-v0", 6, Heuristic("call"), 14),
    "ftvaf": ("VR/FTVAF-v0", None, Heuristic("pay-11-percent"), 14),
    "tabular": ("VR/RandomMDP-v0", None, Heuristic("optimal"), 13),
    "bandit": ("VR/Bandit-v0", None, UCB1(seed=0), 1000),
    "himmelblau": ("VR/Himmelblau-v0", None, PartMCTS(200, seed=0), 2),
}

options = parse_options(__doc__)
for name, (env_id, players, agent, steps) in PICTURES.items():
    if players:
        env = vr_envs.make_aec(env_id, players=players, render_mode="rgb_array")
    else:
        env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=3)
    for _ in range(1 if options.quick else steps):
        action = agent.act(env)
        outcome = env.step(action)
        if hasattr(agent, "observe"):
            agent.observe(action, outcome[1])
    path = options.out / f"env_{name}.png"
    imsave(path, env.render())
    print(f"Wrote {path}")
