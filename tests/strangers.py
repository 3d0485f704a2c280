"""Envs as users write them."""

import copy
import functools
import logging
import random
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle
from pettingzoo import AECEnv

MODULE_RNG = np.random.default_rng(0)


class SelfCopying:
    """Copies itself without passing on the memo."""

    def __init__(self, rng):
        self.rng = rng

    def __deepcopy__(self, memo):
        return SelfCopying(copy.deepcopy(self.rng))


def _closure(env, seed):
    rng = np.random.default_rng(seed)
    return lambda: rng.random()


def _torch(env, seed):
    import torch

    return torch.Generator().manual_seed(seed)


def _torch_flip(env):
    import torch

    return torch.rand(1, generator=env.source).item()


# For each kind of coin: what `reset` stores, and how `step` gets a uniform number.
COINS = {
    "np_random": (lambda env, seed: None, lambda env: env.np_random.random()),
    "generator": (lambda env, seed: np.random.default_rng(seed), lambda env: env.source.random()),
    "legacy": (lambda env, seed: np.random.RandomState(seed), lambda env: env.source.rand()),
    "python": (lambda env, seed: random.Random(seed), lambda env: env.source.random()),
    "nested": (
        lambda env, seed: {"deep": [SimpleNamespace(rng=np.random.default_rng(seed))]},
        lambda env: env.source["deep"][0].rng.random(),
    ),
    "method": (lambda env, seed: np.random.default_rng(seed).random, lambda env: env.source()),
    "python method": (lambda env, seed: random.Random(seed).random, lambda env: env.source()),
    "partial": (
        lambda env, seed: functools.partial(random.Random(seed).uniform, 0, 1),
        lambda env: env.source(),
    ),
    "closure": (_closure, lambda env: env.source()),
    "closure over the env": (lambda env, seed: lambda: env.np_random.random(), lambda env: env.source()),
    "space": (lambda env, seed: env.action_space.seed(seed), lambda env: env.action_space.sample()),
    "self-copying": (
        lambda env, seed: SelfCopying(np.random.default_rng(seed)),
        lambda env: env.source.rng.random(),
    ),
    "legacy np_random": (
        lambda env, seed: setattr(env, "np_random", np.random.RandomState(seed)),
        lambda env: env.np_random.randint(2),
    ),
    "seed sequence": (
        lambda env, seed: np.random.SeedSequence(seed),
        lambda env: np.random.default_rng(env.source.spawn(1)[0]).random(),
    ),
    "logged": (
        lambda env, seed: logging.getLogger(f"coin.{seed}"),
        lambda env: env.source.debug("flip") or env.np_random.random(),
    ),
    "torch": (_torch, _torch_flip),
}
UNFAIR_COINS = {
    "np.random": (lambda env, seed: None, lambda env: np.random.rand()),  # noqa: NPY002
    "random module": (lambda env, seed: None, lambda env: random.random()),
    "module": (lambda env, seed: None, lambda env: MODULE_RNG.random()),
    "in advance": (lambda env, seed: env.np_random.random(50), lambda env: env.source[env.flips]),
}


class CoinGuessing(gym.Env):
    def __init__(self, kind="np_random", length=4):
        self.observation_space, self.action_space = gym.spaces.Discrete(length + 1), gym.spaces.Discrete(2)
        self.kind, self.length = kind, length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.flips, self.source = 0, (COINS | UNFAIR_COINS)[self.kind][0](self, seed or 0)
        return 0, {}

    def step(self, action):
        heads = (COINS | UNFAIR_COINS)[self.kind][1](self) > 0.5
        self.flips += 1
        return self.flips, float(action == heads), self.flips == self.length, False, {}


class Counter(gym.Env, EzPickle):
    """Endless, and pays its action. EzPickle would lose the count."""

    observation_space = gym.spaces.Box(0, np.inf, ())

    def __init__(self, actions=None):
        EzPickle.__init__(self, actions)
        self.action_space = actions or gym.spaces.Discrete(2)
        self.count = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = 0
        return np.float32(0), {}

    def step(self, action):
        assert action in self.action_space
        self.count += 1
        return np.float32(self.count), float(np.sum(action)), False, False, {}


class Masked(gym.Env):
    """The best-paying action is often illegal, and an illegal action raises."""

    action_space = gym.spaces.Discrete(4)

    def __init__(self, convention):
        self.convention = convention
        self.observation_space = gym.spaces.Dict(
            turn=gym.spaces.Discrete(7),
            **({"action_mask": gym.spaces.MultiBinary(4)} if convention == "observation" else {}),
        )
        if convention == "method":
            self.action_masks = self._allowed

    def _allowed(self):
        return np.arange(4) != self.banned

    def _get_obs(self):
        return {"turn": self.turn} | (
            {"action_mask": self._allowed()} if self.convention == "observation" else {}
        )

    def _get_info(self):
        return {"action_mask": self._allowed()} if self.convention == "info" else {}

    def _report(self):
        self.banned = self.np_random.choice([0, 3, 3])
        return self._get_obs(), self._get_info() | (
            {"action_mask": self._allowed()} if self.convention == "hidden" else {}
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turn = 0
        return self._report()

    def step(self, action):
        assert action != self.banned
        self.turn += 1
        observation, info = self._report()
        return observation, float(action), self.turn == 6, False, info


class Drift(gym.Env):
    """Three noisy steps. Action 1 adds 0.1, so under random play the first values are 0.1 and 0.2."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def __init__(self, variate=False):
        self.variate = variate

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turn = 0
        return 0, {}

    def step(self, action):
        luck = self.np_random.normal()
        self.turn += 1
        reward = 0.1 * action + luck + self.np_random.uniform(-0.3, 0.3)
        return (
            self.turn,
            reward,
            self.turn == 3,
            False,
            {"control_variate": 50 * luck} if self.variate else {},
        )


class Elimination(AECEnv):
    """Three players. Action 1 pays 1 and takes the mover out; action 0 pays 2. Six moves in all."""

    metadata = {"name": "elimination"}  # noqa: RUF012
    possible_agents = ("a", "b", "c")

    def action_space(self, agent):
        return gym.spaces.Discrete(2)

    def observe(self, agent):
        return f"move {self.moves}"

    def reset(self, seed=None, options=None):
        self.agents, self.agent_selection, self.moves = list(self.possible_agents), "a", 0
        self.rewards, self._cumulative_rewards = dict.fromkeys(self.agents, 0), dict.fromkeys(self.agents, 0)
        self.terminations, self.truncations = (
            dict.fromkeys(self.agents, False),
            dict.fromkeys(self.agents, False),
        )
        self.infos = {agent: {} for agent in self.agents}

    def step(self, action):
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            self._was_dead_step(action)
            return
        self._cumulative_rewards[agent] = 0
        self._clear_rewards()
        self.rewards[agent], self.terminations[agent] = 2 - action, bool(action)
        self._accumulate_rewards()
        self.moves += 1
        self.truncations = dict.fromkeys(self.agents, self.moves == 6)
        self.agent_selection = self.agents[(self.agents.index(agent) + 1) % len(self.agents)]
        self._deads_step_first()


def reset(env, seed=0):
    env.reset(seed=seed)
    return env
