"""Envs that are careless with their seeds, as many public ones are. Each has a mean return of 0."""

import random

import gymnasium as gym
import numpy as np

SHARED = np.random.default_rng(0)


class Careful(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.begin(seed)
        return 0, {}

    def begin(self, seed):
        pass

    def draw(self):
        return self.np_random.normal()

    def step(self, action):
        return 0, float(self.draw()), True, False, {}


class OwnGenerator(Careful):
    def __init__(self):
        self.rng = np.random.default_rng(42)

    def draw(self):
        return self.rng.normal()


class OwnRandomState(OwnGenerator):
    def __init__(self):
        self.rng = np.random.RandomState(42)


class OwnRandom(Careful):
    def __init__(self):
        self.parts = {"market": [random.Random(42).gauss]}

    def draw(self):
        return self.parts["market"][0](0, 1)


class OwnTorch(Careful):
    def __init__(self):
        import torch

        self.rng = torch.Generator().manual_seed(42)

    def draw(self):
        import torch

        return torch.randn(1, generator=self.rng)


class DropsTheSeed(Careful):
    def __init__(self):
        super().reset(seed=42)

    def reset(self, *, seed=None, options=None):
        return super().reset()


class SamplesASpace(Careful):
    def __init__(self):
        self.noise = gym.spaces.Box(-1, 1, seed=42)

    def draw(self):
        return self.noise.sample()[0]


class SeedsTheGlobalWhenMade(Careful):
    def __init__(self):
        np.random.seed(42)  # noqa: NPY002

    def draw(self):
        return np.random.normal()  # noqa: NPY002


class ModuleGenerator(Careful):
    def draw(self):
        return SHARED.normal()


class Spawns(OwnGenerator):
    def begin(self, seed):
        (self.child,) = self.rng.spawn(1)

    def draw(self):
        return self.child.normal()


class DrawsItsRulesWhenMade(Careful):
    def __init__(self):
        self.level = 3 * random.gauss(0, 1)

    def draw(self):
        return self.level + self.np_random.normal()


class CountsItsEpisodes(OwnGenerator):
    def __init__(self):
        self.episode = 0

    def begin(self, seed):
        self.episode += 1
        self.rng = np.random.default_rng(self.episode)


class FixedSeed(OwnGenerator):
    def begin(self, seed):
        self.rng = np.random.default_rng(42)


class FixedGlobalSeed(SeedsTheGlobalWhenMade):
    def begin(self, seed):
        np.random.seed(42)  # noqa: NPY002


class FewSeeds(OwnGenerator):
    def begin(self, seed):
        self.rng = np.random.RandomState(seed % 20)


class FixedTape(Careful):
    def __init__(self):
        self.tape = np.random.default_rng(42).normal()

    def draw(self):
        return self.tape


class HandMadeGenerator(Careful):
    def __init__(self):
        self.state = 42

    def draw(self):
        self.state = self.state * 48271 % (2**31 - 1)
        return self.state / 2**31 - 0.5


class FreshGenerator(OwnGenerator):
    def begin(self, seed):
        self.rng = np.random.default_rng()


class NoChance(Careful):
    def draw(self):
        return 0.0
