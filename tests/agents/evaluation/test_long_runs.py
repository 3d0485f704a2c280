"""Results written as they come: resuming, refusing and reporting."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, run_python

from vr_agents import UCT, Heuristic, compare, evaluate, load_results
from vr_agents.cli import main
from vr_agents.runs.describing import describe

PIG = "VR/Pig-v0"
COMMAND = [
    "compare",
    PIG,
    "--simulations",
    "4,8",
    "--episodes",
    "256",
    "--match-up-to",
    "32",
    "--workers",
    "1",
]


class Restless:
    """Its choices depend on all that it has played in a block, and it can be made to stop the run."""

    stop_at = None

    def __init__(self, period):
        self.period, self.moves = period, 0

    def act(self, env):
        self.moves += 1
        if Restless.stop_at is not None:
            Restless.stop_at -= 1
            if Restless.stop_at < 0:
                Restless.stop_at = None
                raise KeyboardInterrupt
        return int(self.moves % self.period == 0)


def agents():
    return {"uct": UCT(8), "restless": Restless(3)}


def table_of(folder):
    return pd.read_csv(folder / "episodes.csv").drop(columns="seconds")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return folder, compare(agents(), PIG, 100, out=folder)


def test_pandas_and_load_results_read_what_was_played(whole):
    folder, results = whole
    table, loaded = table_of(folder), load_results(folder)
    for name, result in results.items():
        np.testing.assert_array_equal(table[table.agent == name]["return"], result.returns)
        np.testing.assert_array_equal(loaded[name].episodes, result.episodes)
        np.testing.assert_array_equal(evaluate(agents()[name], PIG, 100).returns, result.returns)
    run = json.loads((folder / "run.json").read_text())
    assert (run["format_version"], run["settings"]["seed"], run["packages"]["numpy"]) == (
        3,
        0,
        np.__version__,
    )


@pytest.mark.slow
def test_an_interrupted_call_resumes(whole, tmp_path):
    Restless.stop_at = 1000
    with pytest.raises(KeyboardInterrupt):
        compare(agents(), PIG, 100, out=tmp_path)
    with pytest.warns(UserWarning, match="unfinished"):
        assert 0 < len(load_results(tmp_path)["uct"].returns) < 100
    resumed = compare(agents(), PIG, 100, out=tmp_path, workers=2)
    assert table_of(tmp_path).equals(table_of(whole[0]))
    np.testing.assert_array_equal(resumed["restless"].returns, whole[1]["restless"].returns)


def test_a_file_cut_at_any_byte_resumes(whole, tmp_path):
    data = (whole[0] / "episodes.csv").read_bytes()
    shutil.copy(whole[0] / "run.json", tmp_path)
    for size in [0, 5, data.index(b"\n"), 700, *range(len(data) - 130, len(data), 3)]:
        (tmp_path / "episodes.csv").write_bytes(data[:size])
        compare(agents(), PIG, 100, out=tmp_path)
        assert table_of(tmp_path).equals(table_of(whole[0])), size


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main([*COMMAND, "--out", str(folder)]) == 0
    return folder


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGINT, "full disk"])
@pytest.mark.slow
def test_the_command_resumes_to_what_an_unbroken_run_gives(fault, unbroken, tmp_path):
    def prepare():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if fault == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    command, rows = [*COMMAND, "--out", str(tmp_path)], tmp_path / "episodes.csv"
    child = subprocess.Popen(
        [sys.executable, "-m", "vr_agents.cli", *command],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=prepare,
    )
    while (
        fault != "full disk" and child.poll() is None and not (rows.exists() and rows.stat().st_size > 5000)
    ):
        time.sleep(0.002)
    if fault != "full disk":
        os.kill(child.pid, fault)
    errors = child.communicate()[1]
    assert child.returncode == {signal.SIGKILL: -9, signal.SIGINT: 130, "full disk": 2}[fault], errors
    assert "Traceback" not in errors
    assert 0 < len(table_of(tmp_path)) < len(table_of(unbroken))
    before = rows.read_bytes()
    assert main(["report", str(tmp_path)]) == 0
    assert "unfinished" in (tmp_path / "table.txt").read_text()
    assert main(command) == 0
    assert rows.read_bytes().startswith(before)
    assert table_of(tmp_path).equals(table_of(unbroken))


def test_report_redraws_the_same_table_and_plot(unbroken, tmp_path):
    for name in ("run.json", "episodes.csv"):
        shutil.copy(unbroken / name, tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    for name in ("table.txt", "plot.png"):
        assert (tmp_path / name).read_bytes() == (unbroken / name).read_bytes()


@pytest.mark.parametrize(
    "changed, setting",
    [
        ({"episodes": 101}, "episodes"),
        ({"seed": 1}, "seed"),
        ({"env_kwargs": {"turns": 3}}, "env_kwargs"),
        ({"env": lambda: gym.make(PIG)}, "env"),
        ({"luck_adjusted": True}, "luck_coefficient"),
        ({"agents": agents() | {"uct": UCT(9)}}, "agents"),
        ({"agents": agents() | {"restless": Restless(4)}}, "agents"),
    ],
)
def test_a_folder_with_other_settings_is_refused_untouched(whole, changed, setting):
    before = {path: path.read_bytes() for path in whole[0].iterdir()}
    with pytest.raises(ValueError, match=f"other settings: {setting} is"):
        compare(**{"agents": agents(), "env": PIG, "episodes": 100, "out": whole[0]} | changed)
    assert {path: path.read_bytes() for path in whole[0].iterdir()} == before


def test_functions_are_told_apart_by_their_code_and_what_they_hold():
    def above(limit):
        return UCT(rollout_policy=lambda observation: observation[1] > limit)

    assert describe(above(1)) == describe(above(1)) != describe(above(2))
    assert describe(UCT(rollout_policy=lambda o: 0)) != describe(UCT(rollout_policy=lambda o: 1))


def test_agents_are_told_apart_by_all_that_they_were_made_with():
    rules = [Heuristic("hold-at-20", weights=[total], seed=seed) for total, seed in ((5, 0), (6, 0), (6, 1))]
    namespaces = [{"turns": turns} for turns in (1, 5)]
    others = [UCT(rollout_policy=rule) for rule in rules[:2]] + [
        eval("lambda: turns", names) for names in namespaces
    ]
    others += [Restless(pd.DataFrame([period])) for period in (1, 2)]
    assert len(set(map(describe, rules + others))) == 9


def test_a_description_is_the_same_in_every_process():
    code = "from vr_agents.runs.describing import describe as d; "
    code += "print(d([frozenset('abcdef'), lambda: {'x', 'y'}]))"
    assert len({run_python("-c", code, PYTHONHASHSEED=seed).stdout for seed in "12"}) == 1


def test_other_files_and_other_runs_are_not_written_over(tmp_path):
    class Intruder:
        def act(self, env):
            evaluate(self, PIG, 1, out=tmp_path / "busy")

    with pytest.raises(ValueError, match="another run is writing"):
        evaluate(Intruder(), PIG, 1, out=tmp_path / "busy")
    (tmp_path / "episodes.csv").write_text("mine")
    with pytest.raises(ValueError, match="already holds"):
        evaluate(Heuristic(), PIG, 1, out=tmp_path)
    assert (tmp_path / "episodes.csv").read_text() == "mine"


def test_an_unseeded_run_resumes_with_its_stored_seed(tmp_path):
    first, second = (evaluate(Heuristic(), PIG, 4, seed=None, out=tmp_path) for _ in range(2))
    np.testing.assert_array_equal(first.episodes, second.episodes)


def test_names_stay_plain_text(tmp_path, capsys):
    names = ["=1+1", "@SUM(A1)", " -2", "'quoted", '$x^$ [red]"a,b"', "two\nlines\x1b[31m", "größe"]
    compare(dict.fromkeys(names, Heuristic()), PIG, 3, out=tmp_path)
    assert not table_of(tmp_path).agent.str.strip().str.contains(r"^[=+\-@]|\n|\x1b").any()
    assert list(load_results(tmp_path)) == names
    assert main(["report", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert names[4] in printed
    assert "\x1b" not in printed


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace(",", ";").rstrip().encode(),
    ],
)
def test_a_stored_run_of_format_1_opens(resave, tmp_path):
    shutil.copytree(ROOT / "tests/stored/run-1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "episodes.csv").write_bytes(resave((tmp_path / "episodes.csv").read_text()))
    table, loaded = pd.read_csv(ROOT / "tests/stored/run-1/episodes.csv"), load_results(tmp_path)
    assert list(loaded) == ["plain (4)", "uct (4)", "optimal"]
    optimal = table[table.agent == "optimal"]
    np.testing.assert_allclose(loaded["optimal"].returns, optimal["return"] - optimal.luck)


@pytest.mark.parametrize(
    "name, change, message",
    [
        ("run.json", lambda text: text.replace('"format_version": 1', '"format_version": 9'), "upgrade"),
        ("run.json", lambda text: text.replace('"agents"', '"x"'), "damaged"),
        ("episodes.csv", lambda text: text.replace("luck", "chance"), "its columns"),
        ("episodes.csv", lambda text: text + text.splitlines()[3] + "\n", "repeats an episode"),
        ("episodes.csv", lambda text: text.replace(text.splitlines()[1] + "\n", ""), "without a gap"),
    ],
)
def test_a_damaged_folder_is_named(name, change, message, tmp_path, capsys):
    shutil.copytree(ROOT / "tests/stored/run-1", tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text(change((tmp_path / name).read_text()))
    assert main(["report", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
