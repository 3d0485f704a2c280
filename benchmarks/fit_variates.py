"""Each control variate's best constant coefficient, and the share of a rollout's variance that it removes."""

import gymnasium as gym
import numpy as np

from vr_agents import UCT, Rollout

SETTINGS = {
    "VR/Pig-v0": [{}, {"players": 2}],
    "VR/CantStop-v0": [{}, {"objective": "turns"}, {"players": 2, "opponent": "paper"}],
    "VR/Dominion-v0": [{}, {"players": 2, "opponent": "paper"}],
    "VR/Ludo-v0": [{}],
    "VR/FTVAF-v0": [{}, {"risk_aversion": 2}],
}


def fit(env: gym.Env, variate: str, episodes: int = 20) -> tuple[float, float]:
    """Regress rollouts' returns on their luck, in the positions that a planner meets.

    Each root action gets one rollout. With equal seeds, a coefficient of 1 adds its luck to its return.
    """
    products, player = np.zeros((2, 2)), UCT(32, seed=0)
    for episode in range(episodes):
        env.reset(seed=episode)
        over = False
        while not over:
            actions = int(env.action_masks().sum())
            seed = int(env.np_random.integers(2**31))
            if actions > 1:
                pair = [
                    Rollout.plain(actions, control_variates=variate, coefficient=c, seed=seed) for c in (0, 1)
                ]
                returns, adjusted = (np.array([agent.plan(env).values for _ in range(10)]) for agent in pair)
                samples = np.array([returns, adjusted - returns])
                centred = (samples - samples.mean(axis=1, keepdims=True)).reshape(2, -1)
                products += centred @ centred.T
            over = env.step(player.act(env))[2]
    return -products[0, 1] / products[1, 1], products[0, 1] ** 2 / (products[0, 0] * products[1, 1])


if __name__ == "__main__":
    for env_id, variants in SETTINGS.items():
        for settings in variants:
            env = gym.make(env_id, **settings)
            for variate, current in env.game.control_variates.items():
                slope, share = fit(env, variate)
                print(f"{env_id} {settings} {variate}: {slope:.3g} (now {current:.3g}), removes {share:.0%}")
