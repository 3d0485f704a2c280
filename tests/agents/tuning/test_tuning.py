import json
import runpy
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, assert_greater, assert_lower_variance, assert_mean

from vr_agents import tune
from vr_agents.tuning import gradients
from vr_agents.tuning.settings import METHODS, Settings
from vr_agents.tuning.steps import Climber, climb

TARGET = np.array([1.0, -2.0, 0.5])


def bowl(x, rng):
    return -np.sum((x - TARGET - 0.5 * rng.normal(size=3)) ** 2) + 3 * rng.normal()


def rough_bowl(x, rng):
    """Mirroring does nothing to Laplace noise."""
    return -np.sum((x - TARGET - 0.3 * rng.laplace(size=3)) ** 2)


def settings_for(**given):
    defaults = {
        "x0": np.zeros(3),
        "method": "rspsa",
        "evaluations": 1000,
        "seed": 0,
        "repeats": 1,
        "crn": True,
    }
    return Settings(
        **dict.fromkeys(Settings.__annotations__) | defaults | {"antithetic": False, "reuse": False} | given
    )


def slopes(objective, count=1500, **given):
    settings, rng, kept = settings_for(**{"batch_size": 1} | given), np.random.default_rng(0), []
    found = []
    for _ in range(count):
        slope = gradients.estimate_slope(
            settings,
            lambda *job: gradients.measure_points(objective, *job),
            rng,
            np.zeros(3),
            np.full(3, 0.5),
            kept,
        )
        kept += slope.telling if settings.reuse else []
        found.append(slope.gradient)
    return np.array(found)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("objective", [bowl, rough_bowl])
@pytest.mark.slow
def test_every_method_finds_the_optimum_within_its_budget(method, objective):
    calls = []
    tuning = tune(lambda x, rng: calls.append(x) or objective(x, rng), [0, 0, 0], method, 4000)
    np.testing.assert_allclose(tuning.x, TARGET, atol=0.15)
    assert 3900 < len(calls) == tuning.evaluations <= 4000
    assert abs(tuning.gain.mean - TARGET @ TARGET) < 4 * tuning.gain.stderr + 0.05


@pytest.mark.parametrize(
    "given", [{"crn": False}, {}, {"antithetic": True}, {"batch_size": 2}, {"repeats": 3}, {"method": "fdsa"}]
)
@pytest.mark.slow
def test_gradients_are_unbiased(given):
    for estimates, truth in zip(slopes(bowl, **given).T, 2 * TARGET, strict=True):
        assert_mean(estimates, truth)


@pytest.mark.slow
def test_each_technique_lowers_the_variance_at_equal_cost():
    def first(**given):
        return slopes(bowl, **given)[:, 0]

    assert_lower_variance(first(), first(crn=False))
    assert_lower_variance(first(method="fdsa", antithetic=True), first(method="fdsa", batch_size=2))
    assert_lower_variance(first(batch_size=4), slopes(bowl, 6000)[:, 0].reshape(-1, 4).mean(axis=1))


@pytest.mark.slow
def test_reuse_keeps_the_direction_and_raises_the_signal():
    def rare(x, rng):
        return TARGET @ x * (rng.random() < 0.05)

    plain, reusing = slopes(rare, batch_size=8)[:, 0], slopes(rare, batch_size=8, reuse=True)[:, 0]
    assert_mean(plain, 0.05)
    # Each fresh scenario that tells is used twice, which multiplies every slope by 2 / (1 + 0.05).
    assert_mean(reusing.reshape(-1, 20).mean(axis=1), 0.1 / 1.05)
    assert_lower_variance(reusing * 1.05 / 2, plain)


@pytest.mark.parametrize("size", [1, 5, 8, 115])
def test_a_whole_matrix_of_perturbations_is_orthogonal(size):
    order = 1 << (size - 1).bit_length()
    signs = gradients.orthogonal_signs(np.random.default_rng(0), 2 * order, size)
    np.testing.assert_array_equal(signs.T @ signs, 2 * order * np.eye(size))


def test_steps_follow_irprop_minus():
    settings = settings_for(x0=[0.0], scale=1.0, step_factors=(0.5, 1.2))
    climber, path = Climber.starting(settings), []
    for gradient in (3, 0.1, -7, -1, -1):
        climber = climb(settings, climber, gradients.Slope(np.array([gradient]), 0, [], False))
        path.append(climber.x[0])
    assert path == pytest.approx([1, 2.2, 2.2, 1.6, 0.88])


def test_momentum_and_a_fixed_rate_follow_the_textbook():
    options = {"learning_rate": 0.1, "momentum": 0.5, "batch_size": 1}
    history = tune(lambda x, rng: 2 * x[0], [0], "spsa", 100, **options).history
    assert [step.x[0] for step in history[:3]] == pytest.approx([0.2, 0.5, 0.85])


@pytest.mark.parametrize(
    "objective, helps", [(bowl, True), (rough_bowl, False), (lambda x, rng: x[0], False)]
)
def test_antithetic_pairs_are_used_where_they_help(objective, helps, tmp_path):
    tune(objective, [0, 0, 0], checkpoint=tmp_path / "run.json")
    assert json.loads((tmp_path / "run.json").read_text())["antithetic"] is helps


@pytest.mark.parametrize("method", METHODS)
def test_bounds_hold_for_every_evaluation(method):
    seen = []
    bounds = [(-1, 0.25), (None, np.inf), (0, 0)]
    tuning = tune(lambda x, rng: seen.append(x) or bowl(x, rng), [0, 0, 0], method, bounds=bounds)
    assert np.all((np.min(seen, axis=0) >= [-1, -np.inf, 0]) & (np.max(seen, axis=0) <= [0.25, np.inf, 0]))
    np.testing.assert_allclose(tuning.x, [0.25, -2, 0], atol=0.1)


def test_it_crosses_a_flat_and_reaches_a_distant_optimum():
    assert round(tune(lambda x, rng: -abs(round(x[0]) - 7), [0], evaluations=4000).x[0]) == 7
    assert tune(lambda x, rng: -((x[0] - 5000) ** 2), [0]).x[0] == pytest.approx(5000, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_just_inside_wide_bounds_is_found(method):
    assert tune(lambda x, rng: -((x[0] - 3) ** 2), [1], method, bounds=(0, 100)).x[0] == pytest.approx(
        3, abs=0.3
    )


def test_a_stepwise_parameter_moves_beside_a_smooth_one():
    assert tune(lambda x, rng: -abs(round(x[0]) - 7) - (x[1] - 1) ** 2, [0, 0]).x.round().tolist() == [7, 1]


@pytest.mark.slow
def test_the_reported_gain_is_not_flattered_by_the_choice():
    noise = np.random.default_rng(0)
    assert_mean(
        [tune(lambda x, rng: noise.normal(), [0], evaluations=40, seed=s).gain.mean for s in range(400)], 0
    )


@pytest.mark.slow
def test_defaults_beat_noisyopt():
    benchmark = runpy.run_path(str(ROOT / "benchmarks/tuning.py"))
    encoder = benchmark["ENCODER"]
    for objective, error, x0, budget, rate in (
        (encoder["objective"], encoder["excess_error"], encoder["first_weights"](0), 10_000, 1),
        (benchmark["bowl"], benchmark["bowl_error"], np.zeros(10), 2000, 0.01),
    ):
        ours = [error(tune(objective, x0, evaluations=budget, seed=seed).x) for seed in range(4)]
        assert_greater(
            [error(benchmark["peer"](objective, x0, budget, seed, a=rate)) for seed in range(4)], ours
        )


def same(left, right):
    return (
        np.array_equal(left.x, right.x)
        and (left.value, left.gain, left.evaluations) == (right.value, right.gain, right.evaluations)
        and [(s.evaluations, s.x.tolist()) for s in left.history]
        == [(s.evaluations, s.x.tolist()) for s in right.history]
    )


def test_workers_change_nothing_and_seeds_do():
    alone = tune(bowl, [0, 0, 0], evaluations=300)
    assert same(alone, tune(bowl, [0, 0, 0], evaluations=300, workers=2))
    assert not same(alone, tune(bowl, [0, 0, 0], evaluations=300, seed=1))


@pytest.mark.parametrize("method", ["rspsa", "spsa"])
@pytest.mark.parametrize("calls", [10, 500, 990])
@pytest.mark.parametrize("fault", [ZeroDivisionError, KeyboardInterrupt, np.nan])
@pytest.mark.slow
def test_a_fault_stops_the_run_and_it_resumes_to_the_same_result(method, calls, fault, tmp_path):
    made = []

    def failing(x, rng):
        made.append(x)
        if len(made) == calls:
            if fault is np.nan:
                return fault
            raise fault
        return bowl(x, rng)

    options = {"x0": [0, 0, 0], "method": method, "evaluations": 1000, "reuse": True}
    with pytest.raises(ValueError if fault is np.nan else fault) as stopped:
        tune(failing, **options, checkpoint=tmp_path / "run.json")
    assert fault is not np.nan or "returned nan" in str(stopped.value)
    assert "run.json is kept" in stopped.value.__notes__[-1]
    assert same(tune(failing, **options, checkpoint=tmp_path / "run.json"), tune(bowl, **options))
    assert len(made) < 1000 + 100
    assert same(
        tune(lambda x, rng: 1 / 0, **options, checkpoint=tmp_path / "run.json"), tune(bowl, **options)
    )


def test_a_killed_run_resumes(tmp_path):
    code = """if True:
        import os, signal, sys
        from vr_agents import tune
        def die(step):
            if step.update == 5:
                os.kill(os.getpid(), signal.SIGKILL)
        tune(lambda x, rng: -(x[0] - rng.random()) ** 2, [0], seed=None, callback=die, checkpoint=sys.argv[1])
    """
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "run.json"]).returncode == -signal.SIGKILL
    stored = json.loads((tmp_path / "run.json").read_text())
    assert stored["updates"] > 0

    def objective(x, rng):
        return -((x[0] - rng.random()) ** 2)

    resumed = tune(objective, [0], seed=None, checkpoint=tmp_path / "run.json")
    assert same(resumed, tune(objective, [0], seed=stored["settings"]["seed"]))


def test_a_callback_can_end_the_climb_and_the_run_can_go_on(tmp_path):
    options = {"objective": bowl, "x0": [0, 0, 0], "checkpoint": tmp_path / "run.json"}
    assert len(tune(**options, callback=lambda step: step.update == 3).history) == 3
    assert same(tune(**options), tune(bowl, [0, 0, 0]))


def test_a_stored_checkpoint_of_format_1_resumes(tmp_path):
    path = tmp_path / "run.json"
    path.write_bytes((ROOT / "tests/stored/tuning-1.json").read_bytes())
    tuning = tune(bowl, [0, 0, 0], evaluations=1000, checkpoint=path)
    assert tuning.history[0].x.tolist() == json.loads(path.read_text())["history"][0]["x"]
    np.testing.assert_allclose(tuning.x, TARGET, atol=0.1)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: text.replace('"seed": 0', '"seed": 1'), "other settings: seed is 1"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 9'), "upgrade"),
        (lambda text: text.replace('"climber"', '"x"'), "damaged"),
        (lambda text: text[:100], "damaged"),
        (lambda text: "[1]", "not a vr-planning tuning file"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_left_alone(change, message, tmp_path):
    path = tmp_path / "run.json"
    path.write_text(text := change((ROOT / "tests/stored/tuning-1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        tune(bowl, [0, 0, 0], evaluations=1000, checkpoint=path)
    assert path.read_text() == text


@pytest.mark.parametrize(
    "given",
    [
        {"x0": []},
        {"x0": [[0, 1]]},
        {"x0": [np.nan]},
        {"x0": [2], "bounds": (0, 1)},
        {"method": "adam"},
        {"evaluations": 5},
        {"bounds": (1, 0)},
        {"bounds": 0},
        {"bounds": [(0, 1)] * 2},
        {"scale": 0},
        {"batch_size": 0},
        {"momentum": 0.5},
        {"coupling": 2, "perturbation": 1},
        {"step_factors": (1.2, 0.5)},
        {"reuse": True, "crn": False},
        {"antithetic": "yes"},
        {"callback": 3},
        {"checkpoint": 3},
        {"checkpoint": __file__ + "/run.json"},
        {"workers": 0},
        {"iterations": 3},
    ],
)
def test_bad_input_is_named_before_any_evaluation(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        tune(**{"objective": lambda x, rng: pytest.fail("evaluated"), "x0": [0]} | given)
