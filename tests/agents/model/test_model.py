import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
import safetensors.numpy
from helpers import ROOT, assert_greater, random_model, started
from hypothesis import given, settings
from hypothesis import strategies as st
from solved import Dice

from vr_agents import UCT, Heuristic, Model, evaluate
from vr_agents.model import contents, shipped
from vr_agents.model.learned import core_of
from vr_agents.model.network import LINEAR, RELU, TANH, forward, pack
from vr_agents.runs.tensors import write_tensors
from vr_envs import InputError

PIG = "VR/Pig-v0"
SAMPLE = ROOT / "tests/stored/model-1.safetensors"


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.lists(st.integers(1, 150), min_size=2, max_size=4), st.sampled_from([RELU, TANH]))
def test_the_forward_pass_is_numpys(widths, activation):
    rng, layers = np.random.default_rng(widths), []
    features = expected = (rng.normal(size=widths[0]) * rng.integers(2, size=widths[0])).astype(np.float32)
    for at, width in enumerate(widths[1:], 2):
        weights, biases = rng.normal(0, 0.2, (width, len(expected))), rng.normal(size=width)
        layers.append((weights, biases, LINEAR if at == len(widths) else activation))
        sums = weights @ expected + biases
        expected = {LINEAR: sums, RELU: np.maximum(sums, 0), TANH: np.tanh(sums)}[layers[-1][2]]
    forward(network := pack(layers), features)
    np.testing.assert_allclose(network.work[0, : widths[-1]], expected, atol=1e-4)


def test_a_model_survives_its_file_and_a_pickle(tmp_path):
    model = random_model(Dice())
    model.save(tmp_path / "model.safetensors")
    expected = evaluate(model, Dice, 5).returns
    for twin in (Model.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert repr(twin) == repr(model)
        np.testing.assert_array_equal(evaluate(twin, Dice, 5).returns, expected)


def test_the_stored_sample_plays_and_values_as_when_it_was_made():
    model, expected = Model.load(SAMPLE), json.loads(SAMPLE.with_suffix(".json").read_text())
    assert evaluate(model, Dice, 5).returns.tolist() == expected["returns"]
    assert model.value(Dice().reset(seed=0)[0]) == pytest.approx(expected["value"], rel=1e-5)
    assert model.curve["steps"][-1] == expected["steps"]


def test_predict_takes_batches_and_masks():
    model, states = Model.load(SAMPLE), [((0, 1, 2), 0, (1, 1, 0, 1, 1, 1)), ((3, 3, 5), 0, (1,) * 5 + (0,))]
    batch = {key: np.array([Dice.show(state)[key] for state in states]) for key in Dice.observation_space}
    assert model.predict(batch, action_masks=list(map(Dice.legal, states)))[0].tolist() == [9, 12]
    assert model.value(batch).tolist() == [model.value(Dice.show(state)) for state in states]
    for bad in (np.zeros(3), batch | {"dice": np.full((2, 3), np.nan)}, Dice.show(states[0]) | {"dice": [1]}):
        with pytest.raises(InputError, match="observation"):
            model.predict(bad)


def rewritten(version=1, arrays=(), **about):
    def write(path):
        model = Model.load(SAMPLE)
        write_tensors(
            path,
            contents.FORMAT,
            version,
            core_of(model).arrays | dict(arrays),
            vars(core_of(model).metadata) | about,
        )

    return write


def huge(path):
    with path.open("wb") as file:
        file.truncate(contents.MOST_BYTES + 1)


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda path: None, "cannot be read"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(pickle.dumps([1])), "damaged"),
        (lambda path: path.write_bytes(SAMPLE.read_bytes()[:-1]), "damaged"),
        (lambda path: path.write_bytes(SAMPLE.read_bytes()[:-4] + b"1234"), "checksum"),
        (lambda path: safetensors.numpy.save_file({"a": np.zeros(1)}, path), "not a vr-planning model"),
        (huge, "at most 100"),
        (rewritten(version=contents.FORMAT_VERSION + 1), "upgrade"),
        (rewritten(seats=10**9), "seats"),
        (rewritten(error=float("nan")), "error"),
        (rewritten(observations={"kind": "Box", "shape": [10**6, 10**6]}), "at most"),
        (rewritten(actions={"kind": "Discrete", "shape": [], "low": 0, "levels": 14}), "outputs"),
        (rewritten(arrays={"value.1.weight": np.zeros((64, 65), np.float32)}), "shapes"),
        (rewritten(arrays={"value.2.bias": np.full(1, np.inf, np.float32)}), "finite"),
    ],
)
def test_a_bad_file_is_refused(write, message, tmp_path):
    write(tmp_path / "bad")
    with pytest.raises(InputError, match=message):
        Model.load(tmp_path / "bad")


@pytest.mark.parametrize(
    "use",
    [
        lambda model, env: model.act(env),
        lambda model, env: UCT(4, model=model).act(env),
        lambda model, env: UCT(4, rollout_policy=model).act(env),
        lambda model, env: evaluate(Heuristic(), lambda: gym.make(env.spec), 1, luck_adjusted=model),
    ],
)
def test_other_spaces_are_refused_and_other_rules_warn(use):
    with pytest.raises(InputError, match="learned in VR/Pig-v0, whose observations"):
        use(Model.pretrained(PIG), started("VR/CantStop-v0"))
    with pytest.warns(UserWarning, match="turns was 10, and is 3"):
        use(Model.pretrained(PIG), started(PIG, turns=3))


@pytest.mark.parametrize(
    "name, heuristic, episodes",
    [
        ("pig", "paper", 200),
        ("cant-stop-points", "rule-of-28", 100),
        ("cant-stop-turns", "rule-of-28", 100),
        ("dominion", "big-money-smithy", 60),
        ("fund", "random", 40),
        ("omaha", "hand-strength", 500),
        ("pig-for-two", "random", 100),
        ("cant-stop-for-two", "rule-of-28", 200),
        ("dominion-for-two", "big-money", 100),
        ("ludo-for-two", "random", 100),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_each_shipped_model_fits_its_game_and_beats_a_heuristic(name, heuristic, episodes):
    env_id, env_kwargs, self_play = shipped.MODELS[name]
    env_kwargs = env_kwargs | ({"opponent": heuristic} if self_play else {})
    agents = Model.pretrained(env_id, env_kwargs), Heuristic(heuristic)
    assert_greater(*(evaluate(agent, env_id, episodes, env_kwargs=env_kwargs).returns for agent in agents))


def test_shipped_models_are_small_and_other_rules_get_a_list():
    assert {*shipped.FOLDER.iterdir()} == set(map(shipped.path_of, shipped.MODELS))
    assert sum(path.stat().st_size for path in shipped.FOLDER.iterdir()) < 3_000_000
    assert repr(Model.pretrained(f"vr_envs:{PIG}", {"turns": 10})) == repr(Model.pretrained(PIG))
    for env_id, env_kwargs in (
        (PIG, {"turns": 3}),
        ("VR/Ludo-v0", {"players": 3}),
        ("VR/OmahaHiLo-v0", {"opponent": "hand-strength"}),
        ("FrozenLake-v1", None),
    ):
        with pytest.raises(InputError, match=r"VR/CantStop-v0 objective='turns'"):
            Model.pretrained(env_id, env_kwargs)
