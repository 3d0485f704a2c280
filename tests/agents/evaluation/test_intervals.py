"""An interval covers the truth, or says why it may not."""

import shutil
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import ROOT
from pettingzoo.utils import BaseWrapper

from vr_agents import UCT, Estimate, Heuristic, compare, evaluate, load_results, tournament
from vr_agents.evaluation.tournaments import fit_ratings
from vr_envs import InputError, make_aec

PIG = "VR/Pig-v0"


class Queue(gym.Env):
    """An M/M/1 queue, which in the long run holds load / (1 - load) jobs."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(1)

    def __init__(self, load=0.9):
        self.arrival = load / (1 + load)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = 0
        return 0, {}

    def step(self, action):
        self.jobs = max(self.jobs + (1 if self.np_random.random() < self.arrival else -1), 0)
        return 0, -self.jobs, False, False, {}


def idle(observation):
    return 0


def test_a_short_warm_up_is_told_with_advice_that_works(tmp_path):
    with pytest.warns(UserWarning, match="warm_up=2200, average_over=2200"):
        short = evaluate(idle, Queue, 100, average_over=200, warm_up=20, out=tmp_path)
    assert short.interval[0] > -9 and load_results(tmp_path)["agent"].notes == short.notes
    rows = (tmp_path / "episodes.csv").read_text().splitlines(keepends=True)
    (tmp_path / "episodes.csv").write_text("".join(rows[:96]))
    with pytest.warns(UserWarning, match="drifts"):
        assert evaluate(idle, Queue, 100, average_over=200, warm_up=20, out=tmp_path).notes == short.notes
    longer = evaluate(idle, Queue, 40, average_over=2200, warm_up=2200)
    assert not longer.notes and abs(longer.mean + 9) < 3.5 * longer.stderr


@pytest.mark.filterwarnings("ignore:The reward of")
def test_a_settled_env_is_seldom_taken_for_drifting():
    options = {"average_over": 20, "warm_up": 30, "env_kwargs": {"load": 0.3}, "progress": False}
    assert sum(bool(evaluate(idle, Queue, 20, seed=seed, **options).notes) for seed in range(100)) <= 2


class Days(Queue):
    day = -1

    def reset(self, *, seed=None, options=None):
        self.day += 1
        return super().reset(seed=seed)

    def step(self, action):
        return 0, self.day, True, False, {}


@pytest.mark.filterwarnings("ignore:The reward of")
def test_averages_use_each_day_of_a_data_set_once():
    assert set(np.diff(evaluate(idle, Days, 16, average_over=10, warm_up=2).returns)) == {12}


@pytest.mark.parametrize("seeds", [2, 3])
@pytest.mark.parametrize("between_seeds", [0.0, 0.3, 0.5, 1.0])
def test_an_interval_over_few_seeds_covers(seeds, between_seeds):
    rng = np.random.default_rng(0)
    tables = rng.normal(0, between_seeds, (2000, seeds, 1)) + rng.normal(size=(2000, 1, 50))
    found = map(Estimate.of, tables + rng.normal(size=(2000, seeds, 50)))
    assert 0.95 - 3 * 0.005 < np.mean([abs(one.mean) < one.margin for one in found]) < 0.995


@pytest.mark.parametrize("shares", [[1.0] * 5, [0.5] * 5, [1, 0.5, 1, 1, 0]])
def test_no_rating_is_certain(shares):
    # Between equals, a rating moves by 232 points for each unit of either of its pairs' shares.
    assert min(one.stderr for one in fit_ratings(3, np.array([shares] * 3))) > 231 * 2**0.5 * 0.25 / 5


def test_no_lead_among_random_returns_is_certain():
    class Coins(Queue):
        action_space = spaces.Discrete(8)

        def step(self, action):
            return 0, float(self.np_random.random() < 0.4 + action / 100), True, False, {}

    (env := Coins()).reset(seed=0)
    for seed in range(5):
        plan = UCT(64, seed=seed).plan(env)
        assert np.count_nonzero((plan.lead_stderr == 0) & (plan.stderr > 0)) <= 1  # The reference's own.


def test_an_adjustment_that_widens_an_interval_is_told():
    with pytest.warns(UserWarning, match="widened the interval of 'always rolls'.* 0 ± 0"):
        found = compare({"always rolls": idle, "rule": Heuristic("hold-at-20")}, PIG, 100, luck_adjusted=True)
    assert len(found.notes) == 1


def test_a_tournaments_outcomes_do_not_pass_for_returns(tmp_path):
    shutil.copytree(ROOT / "tests/stored/0.3.0/tournament", tmp_path / "old")
    agents = {f"hold at {level}": Heuristic("hold-at-20", weights=[level]) for level in (8, 20)}
    tournament(agents, PIG, 8, out=tmp_path / "new")
    for folder in (tmp_path / "old/1-2", tmp_path / "new/1-2"):
        assert "1 for a win" in str(load_results(folder))
        with pytest.raises(InputError, match="by_outcome"), warnings.catch_warnings(action="ignore"):
            first = {"hold at 8": agents["hold at 8"]}
            compare(first, PIG, 8, opponent=agents["hold at 20"], duplicate=True, out=folder)


def test_a_game_with_no_finite_return_has_no_winner():
    class Spoiled(BaseWrapper):
        def last(self, observe=True):
            observation, reward, *rest = self.env.last(observe)
            return observation, reward * np.nan, *rest

    with pytest.raises(InputError, match=r"seed \d+.*finite"):
        tournament(
            dict.fromkeys("ab", lambda observation: 1), lambda: Spoiled(make_aec(PIG, goal=5, turns=2)), 4
        )
