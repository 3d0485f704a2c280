import csv
import json

import pytest

from vr_agents import UCT, evaluate
from vr_agents.cli import main

QUICK = ["--episodes", "40", "--workers", "1"]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_list_shows_envs_heuristics_and_agents(capsys):
    assert main(["list"]) == 0
    listing = capsys.readouterr().out
    assert all(word in listing for word in ("VR/Pig-v0", "hold-at-20", "uct-paper"))


def test_compare_writes_what_evaluate_gives(tmp_path, capsys):
    agent = "uct:crn=stream,antithetic=true"
    command = ["compare", "VR/Pig-v0", "--agent", agent, "--agent", "optimal", "--env-arg", "turns=3"]
    command += ["--simulations", "8,16", "--seed", "4", "--out", "run", *QUICK]
    assert main(command) == 0
    assert "plain UCT needs" in capsys.readouterr().out
    with open("run/episodes.csv") as file:
        rows = [row for row in csv.DictReader(file) if (row["agent"], row["simulations"]) == (agent, "16")]
    expected = evaluate(
        UCT(16, crn="stream", antithetic=True), "VR/Pig-v0", 40, seed=4, env_kwargs={"turns": 3}
    )
    assert [float(row["return"]) for row in rows] == expected.returns.tolist()
    assert json.loads((tmp_path / "run/run.json").read_text())["format_version"] == 3
    assert (tmp_path / "run/plot.png").stat().st_size > 10_000

    before = (tmp_path / "run/episodes.csv").read_bytes()
    assert main(command) == 0
    assert main([*command, "--seed", "5"]) == 2
    assert (tmp_path / "run/episodes.csv").read_bytes() == before


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--agent", "random"],
        ["--agent", "uct:seconds=0.0001"],
        ["--agent", "plain:simulations=3"],
        ["--env-arg", "players=2"],
    ],
    ids=str,
)
@pytest.mark.slow
def test_compare_makes_its_own_folder(tmp_path, options):
    assert main(["compare", "VR/Pig-v0", "--simulations", "4", *QUICK, *options]) == 0
    assert len(list(tmp_path.glob("runs/*/plot.png"))) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("Nothing-v0", "unknown env"),
        ("nowhere:Thing-v0", "cannot be imported"),
        ("VR/Pig-v0 --simulations 0", "--simulations"),
        ("VR/Pig-v0 --simulations many", "--simulations"),
        ("VR/Pig-v0 --simulations 99999999999999", "memory"),
        ("VR/Pig-v0 --agent genius", "hold-at-20"),
        ("VR/Pig-v0 --agent uct:speed=9", "no setting 'speed'"),
        ("VR/Pig-v0 --agent uct:crn", "NAME=VALUE"),
        ("VR/Pig-v0 --agent optimal:crn=off", "no setting 'crn'"),
        ("VR/Pig-v0 --env-arg turns=0", "turns must be"),
        ("FrozenLake-v1 --env-arg map_name=5x5", "5x5"),
        ("VR/Pig-v0 --episodes 0", "episodes"),
        ("VR/Pig-v0 --episodes x", "--episodes"),
        ("VR/Pig-v0 --colour", "--colour"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(tmp_path, capsys, arguments, message):
    assert main(["compare", *arguments.split()]) == 2
    lines = [line for line in capsys.readouterr().err.splitlines() if "compiling" not in line]
    assert len(lines) == 1
    assert message in lines[0]
    assert not list(tmp_path.iterdir())
