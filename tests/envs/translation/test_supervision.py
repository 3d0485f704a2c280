"""Compiled envs far beyond the steps that were checked before first use, and after their code has changed."""

import bisect
import collections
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


class Rare(Calendar):
    """An event changes a value on a line that every step runs, so no new branch calls for a check."""

    def reset(self, *, seed=None, options=None):
        self.lanes, self.pipe, self.charge = [[0, 0], [0, 0]], np.zeros(4), np.full(1, 0.5, np.float32)
        self.floor, self.far = 0.1, math.inf
        return super().reset(seed=seed)

    def pay(self):
        event = int(self.day == 1015)
        before = self.lanes[0][:]
        self.lanes[0][0] += event
        self.lanes[0], self.lanes[1] = self.lanes[1], self.lanes[0]
        self.pipe[0] = event
        self.pipe[1:] += self.pipe[:-1]
        self.charge[0] = max(self.charge[0] - event, 0.1)
        empty = 100 * (0 < self.charge[0] <= 0.1) + 1000 * (self.floor == self.charge[0])
        return (
            before[0] + 3 * self.lanes[1][0] + 10 * self.pipe[-1] + empty + 1 / (1 + math.sqrt(self.far**2))
        )


@pytest.mark.filterwarnings("error:.*in Python")
def test_rows_overlaps_thresholds_and_infinity_are_as_in_python():
    plans = []
    for env in (compile_env(Rare()), Rare()):
        env.reset(seed=0)
        env.unwrapped.day = 1000
        plans.append(
            Rollout.plain(64, horizon=20, crn="aligned", rollout_policy=lambda _: 1).plan(
                env, np.zeros(1), {}
            )
        )
    np.testing.assert_allclose(plans[0].values, plans[1].values)


class Crew(Calendar):
    def reset(self, *, seed=None, options=None):
        self.working, self.rota, self.due = {0, 1}, collections.deque([0, 1]), [1]
        self.stock = collections.Counter(bolts=5)
        return super().reset(seed=seed)

    def turns(self):
        return self.rota

    def pay(self):
        self.change(int(self.day == 1015))
        return len(self.working) + self.rota[0] + len(self.due) + self.stock["bolts"]


def drop_workers(self, count):
    self.working.difference_update(range(count))


def use_bolts(self, count):
    self.stock.subtract({"bolts": count})


def rotate(self, count):
    self.turns().rotate(count)


def schedule(self, count):
    [bisect.insort_left(self.due, 5) for _ in range(count)]


def compare_sets(self, count):
    self.due[0] = self.working <= set(self.rota)


@pytest.mark.parametrize("change", [drop_workers, use_bolts, rotate, schedule, compare_sets])
def test_a_line_that_changes_the_state_is_never_left_out(change):
    with pytest.raises(InputError, match=r"test_supervision\.py, line"):
        compile_env(type("Changing", (Crew,), {"change": change})())


def test_attributes_that_share_memory_are_told():
    class Views(Calendar):
        def reset(self, *, seed=None, options=None):
            self.grid, self.rows = np.zeros((2, 2)), [[0, 0]] * 2
            self.row = self.grid[0]
            return super().reset(seed=seed)

        def pay(self):
            self.row[0] += self.day == 1015
            self.rows[0][0] += self.day == 1015
            return self.grid.sum() + self.rows[1][0]

    with pytest.warns(UserWarning, match="shares a part") as heard:
        compile_env(Views())
    assert all(name in "".join(str(one.message) for one in heard) for name in ("self.row[0]", "self.rows[0]"))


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
    seen, _ = (env := compile_env(Wells())).reset(seed=0)
    lead = estimate_difference(
        lambda _: 1, lambda _: int(str(0)), env, samples=2000, seed=0, observation=seen
    )
    assert abs(lead.mean - 4 * (2 + 2 / 3 * (0.9**1.5 - 1))) < 4 * lead.stderr
    model = learn(lambda: compile_env(Wells()), steps=30_000, seed=0, progress=False)
    assert model.predict(np.arange(4, dtype=np.float32)[:, None])[0].all()
