"""From an env of your own to a planner that beats PPO in equal time. Needs the `learn` and `sb3` extras."""

import sys
import time

from own_env import Shop
from sb3_contrib import MaskablePPO

from vr_agents import UCT, compare, learn

seconds, episodes = (1, 2) if "--quick" in sys.argv else (30, 300)

model = learn(Shop, seconds=seconds)

ppo, deadline = MaskablePPO("MlpPolicy", Shop(), gamma=1.0, seed=0), time.monotonic() + seconds
while time.monotonic() < deadline:
    ppo.learn(1, reset_num_timesteps=False)

agents = {"ppo": ppo, "model": model, "search": UCT(64, model=model)}
print(compare(agents, Shop, episodes, luck_adjusted=model))
