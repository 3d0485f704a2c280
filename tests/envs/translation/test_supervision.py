"""Compiled envs far beyond the steps that were checked before first use, and after their code has changed."""

import importlib.util
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from vr_agents import Rollout, estimate_difference, learn
from vr_envs import InputError, compile_env

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(These lines were compiled|Some steps are taken|called in Python)"
)
CLOSED = ["south"]


class Calendar(gym.Env):
    """A subclass pays what it likes. Days from 1000 on are out of random play's reach."""

    observation_space, action_space = spaces.Box(0, 2000, (1,), np.float32), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.takings = 0, [[0, 0], [0, 0]]
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.day += 1
        return np.array([self.day], np.float32), action * self.pay(), False, False, {}


def simulated_on(day, env):
    env.reset(seed=0)
    env.unwrapped.day = day - 1
    plan = Rollout.plain(8, horizon=1, seed=0).plan(env)
    return plan.values[1], plan


class LateSurprises(Calendar):
    def first_open(self):
        for shift in range(3):
            if self.day + shift != 1000 + 2 * shift or shift == self.day % 2 + 5:
                return None if self.day == 1001 else shift

    def pay(self):
        total = 1.0 * 2 ** -(self.day == 1000) + 10 * (self.first_open() is None)
        try:
            total += 0 * math.sqrt(abs(self.day - 1002) - 0.5)
        except ValueError:
            total += 100
        try:
            assert self.day != 1003
        except AssertionError:
            total += 200
        row = self.takings[0]
        row[1] = 0.75 if self.day == 1004 else 0
        total += self.takings[0][1] + (3 ** (self.day // 1005 * 50) > 1e20)
        return total + 1000 * (not self.observation_space.contains(np.array([self.day], np.float32)))


def test_python_keeps_its_meaning_on_days_that_the_check_never_saw():
    env = compile_env(LateSurprises())
    for day, expected in {999: 1, 1000: 0.5, 1001: 11, 1002: 101, 1003: 201, 1004: 1.75, 2001: 1002}.items():
        value, plan = simulated_on(day, env)
        assert value == expected == env.step(1)[1], day
        assert plan.path == "compiled"


class NumbaDiffers(Calendar):
    """numpy adds two of its truth values to True, and numba to 2."""

    def pay(self):
        late = np.array([self.day]) > 1000
        return 1.0 * (late[0] + late[0])


class NumbaDiffersInABranch(NumbaDiffers):
    def pay(self):
        if self.day > 1000:
            return super().pay()
        return 0.0


@pytest.mark.parametrize("kind", [NumbaDiffers, NumbaDiffersInABranch])
def test_a_difference_that_only_shows_in_use_is_told_and_python_takes_over(kind):
    env = compile_env(kind())
    with pytest.warns(UserWarning, match="now run in Python.*reward"):
        value, plan = simulated_on(1500, env)
    assert value == 1
    assert any("in Python" in note for note in plan.notes)


def test_a_rare_gross_difference_is_not_taken_for_rounding():
    class OnceAYear(Calendar):
        def pay(self):
            due = np.array([self.day]) == 200
            return 250.0 * (due[0] + due[0])

    with pytest.raises(InputError, match="reward"):
        compile_env(OnceAYear())


def fee():
    return 1.0


class Flat:
    @property
    def price(self):
        return 2.0


class Peak:
    @property
    def price(self):
        return 20.0


class Route(Calendar):
    name, tariff = "north", Flat()

    def pay(self):
        return fee() + self.tariff.price - 100 * (self.name in CLOSED)


def test_what_is_compiled_is_what_is_running(monkeypatch):
    def higher_fee():
        return 5.0

    env = compile_env(Route())
    assert simulated_on(1, env)[0] == 3
    monkeypatch.setattr(fee, "__code__", higher_fee.__code__)  # As IPython's autoreload does.
    assert simulated_on(1, env)[0] == 7
    env.unwrapped.tariff = Peak()
    assert simulated_on(1, env)[0] == 25
    CLOSED.append("north")
    assert simulated_on(1, env)[0] == -75


def test_a_file_edited_since_its_import_is_refused(tmp_path):
    source = "def pay(self):\n    return 1.0 if self.day < 1000 else 2.0\n"
    (path := tmp_path / "edited.py").write_text(source)
    spec = importlib.util.spec_from_file_location("edited", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    path.write_text(source.replace("2.0", "-20.0"))
    with pytest.raises(InputError, match=r"edited\.py"):
        compile_env(type("Edited", (Calendar,), {"pay": module.pay})())


class Wells(gym.Env):
    """Action 1 is best only by way of a handler."""

    observation_space, action_space = spaces.Box(0, 9, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.day += 1
        try:
            reward = math.sqrt(self.np_random.random() - 0.1 * action)
        except ValueError:
            reward = 20.0
        return np.full(1, self.day, np.float32), reward, self.day == 4, False, {}


def test_steps_taken_in_python_count_in_estimates_and_in_learning():
    pytest.importorskip("torch")
    seen, _ = (env := compile_env(Wells())).reset(seed=0)
    lead = estimate_difference(
        lambda _: 1, lambda _: int(str(0)), env, samples=2000, seed=0, observation=seen
    )
    assert abs(lead.mean - 4 * (2 + 2 / 3 * (0.9**1.5 - 1))) < 4 * lead.stderr
    model = learn(lambda: compile_env(Wells()), steps=30_000, seed=0, progress=False)
    assert model.predict(np.arange(4, dtype=np.float32)[:, None])[0].all()
