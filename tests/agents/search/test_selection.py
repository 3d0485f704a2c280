"""`UCT(selection=)`: a user's rule in place of UCB1, compiled or not."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import started
from strangers import Drift, reset

from vr_agents import UCT, Model, Rollout, evaluate
from vr_envs import InputError

PIG, POSITION = "VR/Pig-v0", {"turn": 7, "score": 20, "turn_total": 12}
ENVS = {"compiled": lambda: started(PIG, POSITION), "python": lambda: reset(Drift())}
WIDTH = 1.0


def ucb1(mean, visits, parent_visits, prior, scale):
    return mean + math.sqrt(2) * scale * math.sqrt(math.log(parent_visits) / visits)


def tunable(mean, visits, parent_visits, prior, scale):
    return mean + WIDTH * scale / visits


def in_python(function, calls):
    return lambda *given: (calls.append(given), function(*given))[1]


@pytest.mark.parametrize("name", ENVS)
def test_ucb1_written_by_a_user_is_plain_uct(name):
    expected, calls = UCT.plain(300, seed=0).plan(ENVS[name]()), []
    for function, words in ((ucb1, "runs compiled"), (in_python(ucb1, calls), "in Python")):
        plan = UCT.plain(300, selection=function, seed=0).plan(ENVS[name]())
        assert plan.visits.tolist() == expected.visits.tolist() and words in plan.reasons["selection"]
        np.testing.assert_allclose(plan.values, expected.values)
    _, visits, parent_visits, priors, _ = np.array(calls).T
    assert visits.min() == 1 and parent_visits.max() == 299 and set(priors) == {0.5}


def test_puct_written_by_a_user_is_ours():
    def puct(mean, visits, parent_visits, prior, scale):
        return mean + scale * math.sqrt(parent_visits + 1) * prior / (1 + visits)

    given = {"prior": lambda rows: np.tile([0.8, 0.2], (len(rows), 1)), "exploration": 9.0, "seed": 0}
    ours, theirs = (
        UCT.plain(200, selection=one, **given).plan(started(PIG, POSITION)) for one in (None, puct)
    )
    assert ours.visits.tolist() == theirs.visits.tolist()


@pytest.mark.parametrize("kind", [UCT, Rollout])
@pytest.mark.parametrize("name", ENVS)
def test_it_shares_out_the_roots_visits_by_default(kind, name):
    def visits(function):
        return sorted(kind(100, selection=function, seed=0).plan(ENVS[name]()).visits.tolist())

    assert visits(lambda mean, visits, parent_visits, prior, scale: -visits) == [50, 50]
    assert visits(lambda mean, visits, parent_visits, prior, scale: visits) == [1, 99]


def test_the_scale_is_the_range_of_returns():
    env, calls = gym.wrappers.TransformReward(reset(Drift()), lambda reward: 7.0 * (reward > 0)), []
    UCT.plain(200, selection=in_python(ucb1, calls), seed=0).act(env)
    assert calls[-1][4] == 21


def test_a_value_that_it_reads_is_never_stale(monkeypatch):
    agent, env = UCT.plain(100, selection=tunable, seed=0), started(PIG, POSITION)
    monkeypatch.setitem(globals(), "WIDTH", -1e9)
    assert agent.plan(env).visits.min() == 1
    monkeypatch.setitem(globals(), "WIDTH", 1e9)
    assert agent.plan(env).visits.min() == 50


@pytest.mark.parametrize("wrap", [lambda function: function, lambda function: in_python(function, [])])
def test_its_errors_reach_the_caller(wrap):
    def act(function):
        UCT(50, selection=wrap(function)).act(started(PIG, POSITION))

    with pytest.raises(ZeroDivisionError) as caught:
        act(lambda mean, visits, parent_visits, prior, scale: 1 / (visits - 3))
    assert "visits=3" in caught.value.__notes__[0]
    with pytest.raises(InputError, match="must give a number, not nan"):
        act(lambda mean, visits, parent_visits, prior, scale: math.nan)
    with pytest.raises(InputError, match="must give a number, not None"):
        act(lambda mean, visits, parent_visits, prior, scale: None)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_compiled_arithmetic_is_pythons():
    env, prior = started(PIG, POSITION), lambda rows: np.full((len(rows), 2), 0.5)
    with pytest.raises(ValueError, match="math domain"):
        UCT(20, selection=lambda mean, visits, total, prior, scale: max(0.0, math.sqrt(-visits))).act(env)
    endless = UCT.plain(
        20, prior=prior, selection=lambda mean, visits, total, prior, scale: np.sqrt(2.0) / visits
    )
    assert endless.plan(env).visits.tolist() == [10, 10]


def test_what_cannot_work_is_refused_or_told():
    for bad in (3, lambda mean, visits: 0):
        with pytest.raises(InputError, match=r"selection must be a function of \(mean, visits"):
            UCT(selection=bad)
    with pytest.raises(InputError, match=r"selection=.*cannot be combined with model="):
        UCT(selection=ucb1, model=Model.pretrained(PIG))
    with pytest.warns(UserWarning, match="selection= is not used"):
        Rollout.plain(8, selection=ucb1).act(started(PIG))


def test_it_goes_into_threads_vector_envs_and_stored_runs(tmp_path):
    plans = [
        UCT(400, selection=function, threads=2, seed=0).plan(started(PIG, POSITION))
        for function in (ucb1, in_python(ucb1, []))
    ]
    assert plans[0].visits.tolist() == plans[1].visits.tolist()
    envs, calls = gym.make_vec("VR/CantStop-v0", 2), []
    assert len(UCT(16, selection=in_python(ucb1, calls)).act(envs, *envs.reset(seed=0))) == 2 and calls
    evaluate(UCT(8, selection=ucb1), PIG, 2, out=tmp_path)
    with pytest.raises(InputError, match="other settings"):
        evaluate(UCT(8, selection=tunable), PIG, 2, out=tmp_path)
