"""The process is the user's: its warnings, generators, globals and files are left as they were."""

import contextlib
import importlib
import multiprocessing
import os
import random
import stat
import sys
import threading
import time
import warnings

import careless
import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import started
from strangers import reset

from vr_agents import UCT, Heuristic, Model, evaluate, learn
from vr_agents.cli import main
from vr_envs import InputError
from vr_envs.support.process import held_warnings


@contextlib.contextmanager
def beside(work):
    stop = threading.Event()

    def repeat():
        while not stop.is_set():
            work()
            time.sleep(0.0002)

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def test_held_warnings_are_this_threads_alone():
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with held_warnings() as held:
            warnings.warn("own", FutureWarning, stacklevel=1)
            (other := threading.Thread(target=warnings.warn, args=["other"])).start()
            other.join()
        assert warnings.filters == before
    assert held == [("own", FutureWarning)] and [str(one.message) for one in shown] == ["other"]


def test_planning_in_threads_leaves_the_filters_alone():
    def serve():
        for _ in range(10):
            UCT(4).act(reset(careless.Careful()))

    serve()
    before, threads = list(warnings.filters), [threading.Thread(target=serve) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert warnings.filters == before


@pytest.mark.parametrize(
    "draw", [lambda: random.getrandbits(64), np.random.rand, lambda: torch.rand(4).sum().item()]
)
def test_another_threads_draws_are_neither_blamed_nor_rewound(draw):
    drawn = []
    with beside(lambda: drawn.append((draw(), draw()))):
        for _ in range(5):
            UCT(8).act(started("FrozenLake-v1"))
            evaluate(UCT(4), careless.OwnGenerator, 10)
    assert len(set(drawn)) == len(drawn) > 5


@pytest.mark.parametrize("kind", [careless.SeedsTheGlobalWhenMade, careless.DrawsItsRulesWhenMade])
def test_an_env_that_uses_a_global_generator_repeats_beside_other_threads_too(kind):
    alone = evaluate(Heuristic(), kind, 40).returns
    with beside(time.time):
        np.testing.assert_array_equal(evaluate(Heuristic(), kind, 40).returns, alone)


def test_generators_and_torchs_settings_are_as_they_were():
    def state():
        own = (torch.get_num_threads(), torch.is_grad_enabled(), sys.float_info.min / 2 == 0)
        generators = (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())  # noqa: NPY002
        return own, generators, careless.SHARED.bit_generator.state

    torch.set_flush_denormal(True)
    try:
        with torch.inference_mode():
            before = state()
            evaluate(Heuristic(), careless.ModuleGenerator, 4)
            evaluate(Heuristic(), careless.SeedsTheGlobalWhenMade, 4)
            learn(careless.Careful, steps=100)
            assert state() == before
    finally:
        torch.set_flush_denormal(False)


AGENTS = {"unseeded": Heuristic(), "seeded": Heuristic(seed=0)}


def choices(name):
    env = started("VR/Bandit-v0")
    return tuple(AGENTS[name].act(env) for _ in range(30))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forks_of_an_unseeded_agent_choose_apart():
    choices("seeded")
    for name, distinct in (("unseeded", 3), ("seeded", 1)):
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            assert len(set(pool.map(choices, [name] * 3, 1))) == distinct


class Chatty(careless.Careful):
    def step(self, action):
        print("chatter")
        print("chatter", file=sys.stderr)
        return super().step(action)


def test_clones_do_not_print_into_the_check(capsys, monkeypatch):
    monkeypatch.setitem(gym.registry, "Chatty-v0", gym.envs.registration.EnvSpec("Chatty-v0", Chatty))
    assert main(["check", "Chatty-v0"]) == 0
    out, errors = capsys.readouterr()
    assert "chatter" not in out + errors and "Clones print too" in out and "seeds" in out


SHOP = """
import gymnasium as gym
PRICES = dict(margin=1.0)
class Shop(gym.Env):
    tax = 0.0
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, dict()
    def step(self, buy):
        pay = {times} * buy * (PRICES["margin"] - self.tax)
        return 0, pay + 1e-6 * self.np_random.random(), True, False, dict()
"""


@pytest.mark.filterwarnings("error::UserWarning")
def test_workers_follow_globals_class_attributes_and_reloads(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "a_shop.py").write_text(SHOP.format(times=1))
    shop, agent = importlib.import_module("a_shop"), UCT(16, workers=2, seed=0)

    def values():
        planned = agent.plan(reset(shop.Shop())).values[1]
        return pytest.approx([planned, evaluate(lambda seen: 1, shop.Shop, 8, workers=2).mean], abs=1e-4)

    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor().shutdown()  # Its workers have the path that they began with.
    assert values() == [1, 1]
    shop.PRICES["margin"], shop.Shop.tax = 3.0, 0.5
    assert values() == [2.5, 2.5]
    (tmp_path / "a_shop.py").write_text(SHOP.format(times=100))
    importlib.reload(shop)
    assert values() == [100, 100]
    shop.Shop.step = lambda env, buy: (0, 0.0, True, False, {})
    with pytest.warns(UserWarning, match=r"another a_shop\.Shop\.step"):
        evaluate(lambda seen: 1, shop.Shop, 8, workers=2)


def test_a_saved_file_keeps_its_permissions_its_link_and_its_bytes(tmp_path):
    model, path, link = Model.pretrained("VR/Pig-v0"), tmp_path / "model", tmp_path / "link"
    model.save(path)
    first = path.read_bytes()
    path.chmod(0o600)
    link.symlink_to(path)
    for _ in range(4):
        model.save(link)
        assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600 and path.read_bytes() == first


def test_a_file_that_cannot_be_opened_says_why(tmp_path):
    os.symlink(tmp_path / "loop", tmp_path / "loop")
    with pytest.raises(InputError, match="symbolic links"):
        Model.load(tmp_path / "loop")
