"""Evaluation and tuning on a real Dask cluster, and in spawned processes."""

import multiprocessing
import os
import signal
import socket
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import GYM_IDS, play_randomly, started

from vr_agents import UCT, Heuristic, compare, evaluate, learn, load_results, tune, tune_agent
from vr_agents.cli import main
from vr_agents.runs.cluster import run_jobs

PIG = "VR/Pig-v0"


@pytest.fixture(scope="module")
def address():
    evaluate(UCT(8), PIG, 1)  # So that the workers load it from disk.
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=2, processes=True, **options) as cluster:
        yield cluster.scheduler_address


def test_evaluation_equals_the_local_one(address, tmp_path):
    command = [
        "compare",
        PIG,
        "--agent",
        "uct",
        "--simulations",
        "8",
        "--episodes",
        "64",
        "--match-up-to",
        "0",
    ]
    assert main([*command, "--scheduler", address, "--out", str(tmp_path)]) == 0
    np.testing.assert_array_equal(
        load_results(tmp_path)["uct (8)"].returns, evaluate(UCT(8), PIG, 64).returns
    )


def test_tuning_equals_the_local_one(address):
    here = os.getpid()

    def objective(x, rng, elsewhere=False):
        assert elsewhere == (os.getpid() != here)
        return -((x[0] - rng.laplace(3)) ** 2)

    remote = tune(lambda x, rng: objective(x, rng, True), [0], evaluations=100, scheduler=address)
    assert remote.x == tune(objective, [0], evaluations=100).x
    options = {"agent": "hold-at-20", "env": PIG, "episodes": 100}
    assert tune_agent(**options, scheduler=address).x == tune_agent(**options).x


def test_an_agents_error_reaches_the_caller(address):
    class Broken:
        def act(self, env):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        evaluate(Broken(), PIG, 40, scheduler=address)


def test_a_killed_worker_changes_nothing(address, tmp_path):
    here, marker = os.getpid(), tmp_path / "killed"

    class Doomed:
        """Draws from the global generator, which a worker's threads share."""

        def act(self, env):
            if os.getpid() != here and env.position["score"] > 60 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return int(np.random.random() < 0.3)  # noqa: NPY002

    agents = {"doomed": Doomed(), "uct": UCT(8)}
    remote, local = compare(agents, PIG, 128, scheduler=address), compare(agents, PIG, 128)
    assert marker.exists()
    for name in agents:
        np.testing.assert_array_equal(remote[name].returns, local[name].returns)


def test_a_wrong_address_is_named_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr("vr_agents.runs.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for scheduler in (f"tcp://127.0.0.1:{deaf.getsockname()[1]}", 5, ""):
            with pytest.raises(ValueError, match="scheduler"):
                evaluate(Heuristic(), PIG, 2, scheduler=scheduler, out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_envs_and_agents_work_in_a_spawned_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for env in map(started, GYM_IDS):
            assert pool.submit(play_randomly, env, 0, 5).result() == play_randomly(env, 0, 5)
        agent, env = UCT(64, seed=0, threads=2), started(PIG)
        np.testing.assert_array_equal(pool.submit(agent.plan, env).result().values, agent.plan(env).values)


def test_a_port_that_is_not_a_scheduler_is_given_up_on(address, monkeypatch):
    monkeypatch.setattr("vr_agents.runs.cluster._CONNECT_SECONDS", 0.5)
    with Client(address, set_as_default=False) as client:
        worker = next(iter(client.nthreads()))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for wrong in (f"tcp://127.0.0.1:{silent.getsockname()[1]}", worker):
            with pytest.raises(ValueError, match="not the address of a running Dask scheduler"):
                evaluate(Heuristic(), PIG, 2, scheduler=wrong)


def test_a_cluster_of_another_version_is_refused(address, monkeypatch):
    monkeypatch.setattr("vr_envs.__version__", "9.9.9")
    with pytest.raises(ValueError, match="same version"):
        evaluate(Heuristic(), PIG, 2, scheduler=address)


def test_losing_the_last_worker_warns_and_losing_the_scheduler_raises(monkeypatch):
    monkeypatch.setattr("vr_agents.runs.cluster._SECONDS_BETWEEN_CHECKS", 0.2)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **options) as cluster:
        told = []

        def close_on_warning(message, *rest):
            told.append(str(message))
            if "no workers" in told[-1]:
                cluster.close()

        def jobs():
            yield int
            cluster.scale(0)
            while cluster.scheduler.workers:
                time.sleep(0.05)
            yield int

        with warnings.catch_warnings(action="always"), Client(cluster.scheduler_address) as client:
            warnings.showwarning = close_on_warning
            with pytest.raises(ConnectionError, match="scheduler has stopped"):
                list(run_jobs(client, jobs()))
    assert sum("no workers" in text for text in told) == 1


def test_learning_equals_the_local_one(address):
    local, remote = (
        learn("CartPole-v1", steps=12_000, progress=False, **own) for own in ({}, {"scheduler": address})
    )
    assert repr(local) == repr(remote)
