"""What each release promised still holds. releases.py recorded it, with that release."""

import gzip
import json
import pickle
import shutil

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import releases
from releases import STORED, UNKNOWN

import vr_agents
import vr_envs
from vr_agents import UCT, Model, Recording, Rollout, load_results
from vr_agents.cli import main
from vr_agents.compat import PLANNER_REVISION, plays_otherwise
from vr_agents.evaluation import storage
from vr_agents.search.resolve import resolve
from vr_envs.cloning.inspection.spec import EnvSpec

RELEASES = sorted(path.parent for path in STORED.glob("*/surface.json"))
pytestmark = pytest.mark.filterwarnings("ignore:.*was begun with")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def pickles(release):
    return pickle.loads(gzip.decompress((release / "pickles.gz").read_bytes()))


def has_todays_planner(release):
    return not storage.run_notes(storage.read_run(release / "run-command"))


def breaks(was, now):
    """How a call that fitted the parameters `was` could fail, or change its meaning, with `now`."""
    found = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(was):
        if name not in found:
            yield f"{name} is gone"
        elif kind.startswith("POSITIONAL") and found[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in (None, found[name][2]) or (default == UNKNOWN and found[name][2] is None):
            yield f"{name} has another default"
    old = {name for name, _, _ in was}
    yield from (
        f"{name} is required"
        for name, kind, default in now
        if name not in old and default is None and "VAR" not in kind
    )


def test_public_names_arguments_and_flags_remain(release):
    was, now = json.loads((release / "surface.json").read_text()), releases.surface()
    assert len(was["names"]) > 300 and not was["names"].keys() - now["names"].keys()
    changes = {name: list(breaks(old, now["names"][name])) for name, old in was["names"].items() if old}
    assert {name: found for name, found in changes.items() if found} == {}
    assert not was["flags"].items() - now["flags"].items()


def test_a_changed_signature_is_noticed():
    def was(a, b=1, *, c=2): ...

    def kept(a, b=1, d=3, *, e=4, c=2): ...

    for now in (
        lambda b, a, *, c=2: 0,
        lambda a, b=2, *, c=2: 0,
        lambda a, b=1: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert list(breaks(releases.parameters_of(was), releases.parameters_of(now)))
    assert not list(breaks(releases.parameters_of(was), releases.parameters_of(kept)))


def test_pickled_envs_play_on_as_they_would_have(release):
    envs = pickles(release)["envs"]
    assert len(envs) >= 24
    for name, (stored, expected) in envs.items():
        assert releases.play_on(pickle.loads(stored)) == expected, name


@pytest.mark.slow
def test_pickled_agents_act_as_they_would_have(release):
    for name, (stored, env_id, expected) in pickles(release)["agents"].items():
        actions = releases.act_on(pickle.loads(stored), env_id, 12)
        if has_todays_planner(release) or "default" not in name:  # A change must raise PLANNER_REVISION.
            np.testing.assert_allclose(actions, expected, rtol=1e-4, err_msg=name)


def test_pickled_findings_print_as_they_did(release):
    findings = pickles(release)["findings"]
    for name, (stored, text) in findings.items():
        assert str(pickle.loads(stored)) == text, name
    assert gym.make(pickle.loads(findings["spec"][0])).action_space.n == 2


@pytest.mark.parametrize(
    "name, run", [("run-in-python", releases.run_in_python), ("run-command", releases.run_command)]
)
def test_runs_resume_on_their_own_seeds(release, name, run, tmp_path):
    shutil.copytree(release / name, tmp_path / name)
    path = tmp_path / name / "episodes.csv"
    whole = pd.read_csv(path).drop(columns="seconds")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:10]))
    run(tmp_path / name)
    resumed = pd.read_csv(path).drop(columns="seconds")
    pd.testing.assert_series_equal(resumed.seed, whole.seed)
    comparable = (whole.agent != "uct") | has_todays_planner(release)
    pd.testing.assert_frame_equal(resumed[comparable], whole[comparable])


@pytest.mark.slow
def test_checkpoints_resume_to_the_same_result(release, tmp_path):
    shutil.copy(release / "tuning-begun.json", tmp_path / "tuning.json")
    releases.tune_planner(tmp_path / "tuning.json")
    resumed, whole = (
        json.loads(path.read_text()) for path in (tmp_path / "tuning.json", release / "tuning-ended.json")
    )
    assert resumed == whole


@pytest.mark.parametrize("folder", sorted(STORED.glob("*/tournament")), ids=lambda path: path.parent.name)
def test_tournaments_resume(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "run")
    assert str(releases.hold_tournament(tmp_path / "run")) == str(releases.hold_tournament(None))


@pytest.mark.parametrize("path", sorted(STORED.glob("*/recording.npz")), ids=lambda path: path.parent.name)
def test_recordings_open_whole(path):
    np.testing.assert_equal(vars(Recording.load(path)), vars(releases.record_episodes()) | {"spaces": None})


@pytest.mark.parametrize("folder", sorted(STORED.glob("*/learning")), ids=lambda path: path.parent.name)
def test_models_play_as_they_did_and_their_learning_resumes(folder, tmp_path):
    earlier = Model.load(folder)
    assert releases.act_on(earlier, "VR/FTVAF-v0") == json.loads(folder.with_suffix(".json").read_text())
    shutil.copytree(folder, tmp_path / "run")
    steps, before = releases.learn_to_pay(tmp_path / "run").curve["steps"], earlier.curve["steps"]
    assert steps[: len(before)].tolist() == before.tolist() and len(steps) > len(before)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.*.*/model.json")), ids=lambda path: path.parent.name)
def test_trained_models_give_the_values_and_advantages_that_they_did(path):
    found = releases.model_outputs(Model.load(path.with_suffix(".safetensors")))
    for name, expected in json.loads(path.read_text()).items():
        assert np.ptp(expected) > 1
        np.testing.assert_allclose(found[name], expected, rtol=1e-4, atol=1e-4)


def test_a_report_says_when_the_default_planner_has_changed(tmp_path, monkeypatch, capsys):
    def run(name, agent):
        return vr_agents.compare({"it": agent}, "VR/Pig-v0", 2, out=tmp_path / name)

    assert not run("default", UCT(4)).notes and not run("plain", UCT.plain(4)).notes
    monkeypatch.setattr(storage, "PLANNER_REVISION", PLANNER_REVISION + 1)
    with pytest.warns(UserWarning, match="default planner has changed"):
        assert "default planner has changed" in str(run("default", UCT(4)))
    assert "default planner has changed" in load_results(tmp_path / "default")._repr_html_()
    for name, told in (("default", True), ("plain", False)):
        assert main(["report", str(tmp_path / name)]) == 0
        assert ("default planner has changed" in capsys.readouterr().out) == told


def test_the_second_revision_changed_only_planners_with_a_policy_of_the_users():
    agents = UCT(4, rollout_policy=abs), UCT(4, rollout_policy="random"), UCT.plain(4, rollout_policy=abs)
    assert [plays_otherwise(repr(agent), range(2, 3)) for agent in agents] == [True, False, False]


@pytest.mark.parametrize("kind", [UCT, Rollout])
def test_a_later_technique_that_plain_turns_off_does_not_change_its_name(kind):
    def proves(agent):
        return resolve(agent.settings, EnvSpec("any", 2, 3)).techniques["proofs"]

    assert "proofs" not in repr(kind.plain(4)) and not proves(kind.plain(4))
    assert "proofs=True" in repr(kind.plain(4, proofs=True)) and proves(kind.plain(4, proofs=True))
    assert proves(kind(4)) and not proves(kind.plain(4, root="auto"))
    assert "proofs=False" in repr(kind(4, proofs=False))


def test_the_version_and_the_errors_are_public(capsys):
    assert main(["--version"]) == 0
    assert (
        capsys.readouterr().out.split()
        == ["vr-planning", vr_envs.__version__]
        == ["vr-planning", vr_agents.__version__]
    )
    with pytest.raises(vr_envs.NotRunningError):
        gym.make("VR/Pig-v0").step(0)
    assert issubclass(vr_envs.CloneError, vr_envs.InputError)
