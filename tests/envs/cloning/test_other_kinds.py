"""Envs that cannot be copied, have other kinds of actions, move at once, run out of actions, or are slow."""

import functools
import threading
import time

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from gymnasium import spaces
from helpers import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from strangers import reset

from vr_agents import UCT, Heuristic, Rollout, evaluate
from vr_envs import InputError, check_cloneable, clone
from vr_envs.spaces.actions import index_actions


class Engine:
    def __init__(self):
        self.lock, self.position = threading.Lock(), 0


class Driven(gym.Env):
    """Pays for guessing a coin, and for each move to the right. Its saved state holds its generator's."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(2)

    def __init__(self, length=4):
        self.engine, self.length = Engine(), length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.engine.position = 0
        return 0, {}

    def step(self, action):
        self.engine.position += 1
        reward = float(action == self.np_random.integers(2))
        return self.engine.position, reward, self.engine.position == self.length, False, {}

    def save_state(self):
        return self.engine.position, self.np_random.bit_generator.state

    def restore_state(self, state):
        self.engine.position, self.np_random.bit_generator.state = state


def test_an_env_that_saves_its_state_is_restored_with_fresh_chance():
    env = reset(Driven())
    env.step(0)
    twins = [clone(env, seed) for seed in range(3)]
    assert [twin.step(0)[0] for twin in twins] == [2, 2, 2] and env.engine.position == 1
    assert check_cloneable(env) == "no"
    assert_mean(evaluate(UCT(4), Driven, 100).returns, 2)


class Target(gym.Env):
    """Pays more the nearer each of its two actions' numbers are to `goal`."""

    observation_space = spaces.Discrete(3)

    def __init__(self, action_space, goal):
        self.action_space, self.goal = action_space, goal

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turn = 0
        return 0, {}

    def step(self, action):
        assert action in self.action_space
        parts = action.values() if isinstance(action, dict) else action
        self.turn += 1
        miss = sum(np.abs(np.asarray(part, float) - self.goal).sum() for part in parts)
        return self.turn, -miss, self.turn == 2, False, {}


LISTED = [
    spaces.Box(-1, 2, (2,), np.int16),
    spaces.Dict(a=spaces.Discrete(3, start=-1), b=spaces.MultiBinary(2)),
    spaces.Tuple([spaces.MultiDiscrete([2, 3]), spaces.Discrete(2)]),
]
SAMPLED = [
    spaces.Box(0, 100, (2,), np.uint8),
    spaces.MultiDiscrete([2000, 2000]),
    spaces.Dict(a=spaces.Discrete(101), b=spaces.Box(0, 100, (1,))),
]


@settings(deadline=None, derandomize=True)
@given(st.sampled_from([*LISTED, *SAMPLED]), st.integers(0, 2**32))
def test_an_action_and_its_index_stand_for_each_other(space, seed):
    space.seed(seed)
    actions, action = index_actions(space), space.sample()
    np.testing.assert_equal(actions.action(actions.index(action)), action)
    assert actions.action(actions.draw(np.random.default_rng(seed))) in space
    assert actions.index({"c": 1}) == actions.index(np.full(9, -7)) == -1


@pytest.mark.parametrize("space", LISTED)
def test_the_best_of_listed_actions_is_found(space):
    env = reset(Target(space, 1))
    plan = UCT(64, seed=0).plan(env)
    assert env.step(plan.action)[1] == 0 and str(plan).count(">") == 1


@pytest.mark.parametrize("space", SAMPLED)
@pytest.mark.slow
def test_more_candidates_are_tried_with_a_larger_budget(space):
    make = functools.partial(Target, space, 30)
    few, many = (UCT(budget, seed=0).plan(reset(make())) for budget in (16, 256))
    assert len(few.actions) < len(many.actions) and many.action in space
    random, small, large = (evaluate(one, make, 12).mean for one in (Heuristic(), UCT(4), UCT(144)))
    assert random < small < large


def test_the_rollout_policys_action_is_among_the_candidates():
    env = reset(Target(SAMPLED[0], 30))
    agent = UCT(16, rollout_policy=lambda observation: np.array([30, 30], np.uint8))
    assert agent.act(env, 0, {}).tolist() == [30, 30]
    env.action_masks = lambda: np.ones(200)
    with pytest.raises(InputError, match="each value of each part"):
        UCT(4).act(env)


class Sack(gym.Env):
    """Holds 5. Items weigh 2 and 3, and pay 3 and 4. It never says that it is done."""

    observation_space, action_space = spaces.Discrete(6), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.room = 5
        return 5, {}

    def action_masks(self):
        return np.array([2, 3]) <= self.room

    def step(self, action):
        assert self.action_masks()[action]
        self.room -= 2 + action
        return self.room, 3.0 + action, False, False, {}


@pytest.mark.parametrize("planner", [UCT, UCT.plain])
def test_an_empty_mask_ends_a_simulation_and_an_episode(planner):
    assert evaluate(planner(32), Sack, 2).mean == 7


class Pennies(pettingzoo.ParallelEnv):
    """The first player wins 1 by matching. It also gets 0.2 for showing heads, which is 1."""

    metadata, possible_agents, render_mode = {"name": "pennies"}, ("a", "b"), None

    def observation_space(self, agent):
        return spaces.Discrete(1)

    def action_space(self, agent):
        return spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.agents = ["a", "b"]
        return {"a": 0, "b": 0}, {"a": {}, "b": {}}

    def step(self, actions):
        won, self.agents = 1.0 if actions["a"] == actions["b"] else -1.0, []
        both = functools.partial(dict.fromkeys, "ab")
        return both(0), {"a": won + 0.2 * actions["a"], "b": -won}, both(True), both(False), both({})


def test_the_others_simultaneous_moves_come_from_the_rollout_policy():
    env = Pennies()
    started = env.reset()
    assert UCT(4, rollout_policy=lambda observation: 0).act(env, *started) == {"a": 0, "b": 1}
    plan = UCT.plain(600, root="equal", seed=0).plan(env, *started)
    assert abs(plan.values - [0, 0.2]).max() < 4 * plan.stderr.max()  # In a tree the rival would answer: -1.
    assert env.agents == ["a", "b"] and clone(env, 0).step({"a": 0, "b": 0})[1]["a"] == 1
    with pytest.raises(InputError, match="observations"):
        UCT(4).act(env)


@pytest.mark.parametrize(
    "make",
    [lambda: pettingzoo.utils.parallel_to_aec(Pennies()), lambda: pettingzoo.make("aec", "classic/rps-v2")],
)
def test_a_pending_choice_does_not_change_the_plan(make):
    plans = []
    for choice in (0, 1):
        (env := reset(make())).step(choice)
        plans.append(Rollout(12, horizon=1, seed=0).plan(env))
    np.testing.assert_array_equal(plans[0].values, plans[1].values)
    assert plans[0].peeking == "no"


@pytest.mark.parametrize(
    "make", [Pennies, lambda: pettingzoo.make("parallel", "classic/rps-v2", max_cycles=1)]
)
@pytest.mark.slow
def test_a_parallel_env_is_evaluated_fairly(make):
    assert_mean(evaluate(UCT(6), make, 100).returns[1::2], 0)


def test_moves_that_cannot_be_taken_back_are_reported():
    from pettingzoo.classic.rps.rps import raw_env

    class Tallied(raw_env):
        total = 0

        def step(self, action):
            self.total += action or 0
            super().step(action)

    assert UCT(2, on_peeking="allow").plan(reset(Tallied())).peeking == "yes"


class Slow(Sack):
    def step(self, action):
        time.sleep(0.03)
        return super().step(action)


@pytest.mark.slow
def test_a_slow_decision_says_so_first_and_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr("vr_agents.simulators.python.pacing._SECONDS_BETWEEN_LINES", 0)
    UCT(8).act(reset(Sack()))
    assert "simulations" not in capsys.readouterr().err
    UCT(10_000).prepare(reset(Slow()))
    assert "minutes. To cut that, lower simulations= (now 10000)" in capsys.readouterr().err
    monkeypatch.setattr("vr_agents.simulators.python.pacing.SLOW_SECONDS", 0)
    assert UCT(4).plan(reset(Slow())).peeking == "possible"
    assert "3/4 simulations" in capsys.readouterr().err
