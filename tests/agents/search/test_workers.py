"""`UCT(workers=)`."""

import os
import subprocess
import sys
import threading
import time

import gymnasium as gym
import numpy as np
import psutil
import pytest
from helpers import ROOT, assert_mean, random_model, started_aec
from strangers import Counter, Drift, reset

from vr_agents import UCT, evaluate
from vr_envs import CloneError, InputError


def contents(plan):
    return np.nan_to_num([plan.values, plan.stderr, plan.visits]).tolist(), plan.action


def test_a_seed_and_their_number_fix_the_result():
    env = reset(gym.make("FrozenLake-v1"))
    one, other, alone = (contents(UCT(61, workers=workers, seed=1).plan(env)) for workers in (2, 2, 1))
    assert one == other != alone and sum(one[0][2]) == 61


def test_values_are_unbiased_and_lanes_have_their_own_chance():
    agent, env = UCT.plain(40, root="equal", crn="aligned", max_depth=1, workers=2, seed=0), reset(Drift())
    plans = [agent.plan(env) for _ in range(200)]
    errors = np.array([plan.values[0] - 0.1 for plan in plans])
    assert_mean(errors, 0)
    assert_mean(errors**2, (3 + 0.09) / 20)


class Counting(Counter):
    def step(self, action):
        return np.float32(0), float(self.count + self.tail[0]), True, False, {}


def test_a_worker_gets_the_state_that_plain_pickling_would_lose():
    env = reset(Counting())
    env.count, env.board = 7, np.arange(4.0)
    env.tail = env.board[2:]
    assert UCT(20, workers=2).plan(env).values.tolist() == [9, 9]


class Saving(Drift):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()

    def save_state(self):
        return self.turn

    def restore_state(self, state):
        self.turn = state


def test_an_env_that_saves_its_state_is_sent_by_that():
    env = reset(Saving())
    env.step(0)
    assert UCT(20, workers=2, seed=0).plan(env).visits.sum() == 20


def test_a_proof_and_a_model_and_a_clock_work_across_lanes():
    env = started_aec("VR/OpenSpiel-v0", game="tic_tac_toe")
    for action in (0, 4, 8, 2):
        env.step(action)
    plan = UCT(400, workers=2, seed=0).plan(env)
    assert plan.action == 6 and plan.values[plan.actions.tolist().index(6)] == 1
    env = reset(Drift())
    assert UCT(seconds=0.1, workers=2).plan(env).visits.sum() > 20
    one, two = (UCT(400, model=random_model(env, scale=0.01), workers=n, seed=0).plan(env, 0) for n in (1, 2))
    assert np.diff(two.values) == pytest.approx(np.diff(one.values), abs=1e-3) and two.visits.sum() == 400


class Fragile(Drift):
    def __init__(self, fault=None):
        super().__init__()
        self.fault, self.home = fault, os.getpid()

    def step(self, action):
        if self.fault and os.getpid() != self.home:
            self.fault(3)
        return super().step(action)


def test_a_dead_or_failing_worker_gives_an_error_and_the_next_decision_works():
    agent = UCT(8, workers=2)
    with pytest.raises(RuntimeError, match=r"worker process died \(exit code 3\)"):
        agent.act(reset(Fragile(lambda code: os._exit(code))))
    with pytest.raises(ZeroDivisionError):
        agent.act(reset(Fragile(lambda code: code / 0)))
    assert evaluate(agent, Fragile, 2, progress=False).episodes["decisions"].tolist() == [3, 3]


def test_no_worker_outlives_a_parent_that_is_killed():
    code = """if True:
        import time
        from vr_agents.runs.servers import lease
        server = lease()
        server.ask(None, time.sleep, 600)
        print(server._process.pid, flush=True)
        time.sleep(600)
    """
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=ROOT) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(600):
        if not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE:
            return
        time.sleep(0.1)
    pytest.fail("it is still running")


class Forgetful(Drift):
    def __getstate__(self):
        return vars(self) | {"turn": 0}


def test_what_cannot_be_shared_is_refused():
    (env := reset(Forgetful())).step(0)
    with pytest.raises(CloneError, match="to pickle it changes it"):
        UCT(8, workers=2).act(env)
    for settings in ({"workers": 0}, {"workers": 2, "stop_early": True}):
        with pytest.raises(InputError, match="workers"):
            UCT(**settings)


def test_an_env_whose_class_was_changed_here_alone_is_refused(monkeypatch):
    monkeypatch.setattr(Drift, "step", lambda env, action: (0, 1.0, True, False, {}))
    with pytest.raises(CloneError, match="plays otherwise in a worker"):
        UCT(8, workers=2).act(reset(Drift()))


def test_an_env_that_has_been_drawn_is_sent():
    (env := reset(gym.make("CartPole-v1", render_mode="rgb_array"))).render()
    assert UCT(8, workers=2).plan(env).visits.sum() == 8


def test_in_a_compiled_game_they_are_threads():
    env = started_aec("VR/Pig-v0")
    assert contents(UCT(500, workers=2, seed=0).plan(env)) == contents(UCT(500, threads=2, seed=0).plan(env))
