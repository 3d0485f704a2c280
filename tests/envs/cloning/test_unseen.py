"""Secrets that are rare, chance that comes late, and state that lies in C."""

import ctypes
import random
import secrets

import gymnasium as gym
import numpy as np
import pygame
import pytest
import scipy.stats
from Box2D import b2MassData, b2Transform, b2World
from careless import SHARED
from strangers import reset

from vr_agents import UCT
from vr_envs import CloneError, check_cloneable, clone
from vr_envs.cloning.adapters import box2d


class Lender(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, chance, kept="flag", matters=True):
        self.chance, self.kept, self.matters = chance, kept, matters

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.last_seed, draw = seed, self.np_random.random()
        self.client = {"risk": draw if self.kept == "number" else float(draw >= self.chance)}
        return 0, {}

    def step(self, lend):
        ruin = self.matters and self.client["risk"] < self.chance
        return 0, lend * (1 - 100 * ruin) + float(self.np_random.integers(2)), True, False, {}


@pytest.mark.parametrize(
    "env, expected",
    [
        (Lender(0.05), "yes"),
        (Lender(0.01), "yes"),
        (Lender(0.05, "number"), "yes"),
        (Lender(0.05, matters=False), "possible"),
        (Lender(0.0), "no"),
    ],
)
def test_a_rare_secret_is_found(env, expected):
    plan = UCT(4, on_peeking="allow").plan(reset(env))
    assert plan.peeking == expected and ("'client'" in plan.peeking_note) == (expected == "possible")


def test_no_says_how_strong_its_evidence_is():
    from vr_envs.cloning.inspection.verdicts import verdict_on
    from vr_envs.cloning.stepping.view import EnvView

    assert "300 resets" in verdict_on(EnvView(reset(Lender(0.0)))).reason


LIBC = ctypes.CDLL(None)


class FinalBet(gym.Env):
    """25 plain steps, then 0.5 for sure, or 1 with a chance of 0.2."""

    observation_space, action_space = gym.spaces.Discrete(27), gym.spaces.Discrete(2)

    def __init__(self, draw):
        self.draw = draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, {}

    def step(self, gamble):
        self.time += 1
        if self.time <= 25:
            return self.time, 0.0, False, False, {}
        return self.time, float(self.draw(self) < 0.2) if gamble else 0.5, True, False, {}


def imported_late(env):
    from random import random

    return random()


LATE = {
    "numpy": lambda env: np.random.random(),  # noqa: NPY002
    "random": lambda env: random.random(),
    "imported late": imported_late,
    "scipy": lambda env: scipy.stats.uniform.rvs(),
    "fresh": lambda env: np.random.default_rng().random(),
    "spawned": lambda env: env.np_random.spawn(1)[0].random(),
    "module": lambda env: SHARED.random(),
    "system": lambda env: secrets.randbelow(1000) / 1000,
    "in C": lambda env: LIBC.rand() % 1000 / 1000,
}


@pytest.mark.filterwarnings("ignore:.*chance that its clones cannot replace")
@pytest.mark.parametrize("source", LATE)
@pytest.mark.slow
def test_chance_that_no_trial_met_is_not_taken_for_a_proof(source):
    LIBC.srand(1)
    agent, env = UCT(512, seed=0), reset(FinalBet(LATE[source]))
    agent.act(env, 0)
    for _ in range(25):
        seen = env.step(0)[0]
    plan = agent.plan(env, seen)
    assert plan.action == 0 and plan.stderr[1] > 0 and abs(plan.values[1] - 0.2) < 0.15
    assert bool(plan.notes) == (source == "in C")


class Puck(gym.Env):
    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (5,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.world, self.steps, self.mark = b2World(gravity=(0, 0)), 0, b2Transform()
        self.mark.position, self.body = (0, 0), self.world.CreateDynamicBody()
        self.shape = self.body.CreateCircleFixture(radius=0.5, density=1).shape
        self.body.massData = b2MassData(mass=20.0, center=(0.1, 0), I=3.0)
        self.place, self.speed = self.body.position, self.body.linearVelocity
        return np.zeros(5, np.float32), {}

    def step(self, action):
        self.body.ApplyForceToCenter((10.0 * action, 0), True)
        self.world.Step(0.1, 6, 2)
        self.body.ApplyForce((-30.0, 5), (0, 1), True)
        self.steps, self.mark.position = self.steps + 1, (self.mark.position.x + 1, 0)
        self.shape.radius += 0.1
        seen = [self.place[0], self.speed[0], self.body.angle, self.mark.position[0], self.shape.radius]
        return np.float32(seen), 0.0, self.steps == 10, False, {}


def test_a_box2d_clone_has_set_masses_pending_forces_and_live_views():
    (env := reset(Puck())).step(1)
    twin = clone(env, 0)
    cloned = [twin.step(1)[0] for _ in range(5)]
    np.testing.assert_allclose(cloned, [env.step(1)[0] for _ in range(5)], atol=1e-5)
    assert check_cloneable(env) != "yes"


def test_the_check_notices_a_world_that_is_built_wrongly(monkeypatch):
    monkeypatch.setattr(box2d, "_mass_of", lambda body: ())
    with pytest.raises(CloneError, match="do not continue"):
        check_cloneable(Puck())


class Painter(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(99), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.box, self.colour = pygame.FRect(0, 0, 1, 1), pygame.Color(0, 0, 0)
        self.walls, self.floor = pygame.Mask((9, 1)), pygame.Surface((9, 1))
        return 0, {}

    def state(self):
        return self.box.x, self.colour.r, self.walls.count(), self.floor.get_at((1, 0)).g

    def step(self, action):
        self.box.x += 1
        self.colour.r += 1
        self.walls.set_at((0, 0))
        self.floor.set_at((1, 0), (0, 1, 0))
        return int(sum(self.state())), 0.0, False, False, {}


def test_pygames_values_and_a_picture_that_steps_read_are_copied():
    twin = clone(env := reset(Painter()), 0)
    twin.step(0)
    assert (twin.state(), env.state()) == ((1, 1, 1, 1), (0, 0, 0, 0))
