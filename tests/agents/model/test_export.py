"""onnxruntime gives `predict`'s actions."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces

from vr_agents import Model, learn
from vr_agents.cli import main
from vr_agents.model import contents, shipped
from vr_agents.model.encoding import Encoder, describe_actions, describe_space
from vr_agents.model.learned import core_of
from vr_agents.model.parts import count_outputs
from vr_envs import InputError
from vr_envs.spaces.actions import ActionParts, numbers_of

SHIPPED = sorted(Path(shipped.path_of("pig")).parent.glob("*.safetensors"))
VECTOR, ROWS = spaces.Box(-3, 3, (4,)), 200
BINS = spaces.MultiDiscrete([3, 4], start=[1, -2])
MIXED = spaces.Dict({"kind": spaces.Discrete(3), "size": spaces.Box(0, 5, (2,))})


def random_model(seen, actions, origin=0.0, **facts):
    rng = np.random.default_rng(0)
    about = contents.Metadata(
        "env", {}, None, describe_space(seen), describe_actions(actions), {"class": ""}, 1, 1.0, **facts
    )
    encoder = Encoder(about.observations, None, about.doubling, about.clock)
    arrays = {"origin": np.full(encoder.numbers, origin), "curve": np.zeros((0, 4))}
    arrays["bounds"] = np.float32([[-2.0], [40.0]]).repeat(encoder.numbers, axis=1)
    arrays["seen"] = arrays["bounds"] * 100
    for name, outputs in (("advantage", count_outputs(about.parts())), ("value", 1)):
        for at, shape in enumerate([(32, encoder.size), (outputs, 32)]):
            arrays[f"{name}.{at}.weight"] = rng.normal(size=shape).astype(np.float32)
            arrays[f"{name}.{at}.bias"] = rng.normal(size=shape[0]).astype(np.float32)
    return Model(arrays, about.plain())


def exported(model, folder, rows, allowed=None, **options):
    model.export(folder / "policy.onnx", **options)
    session = onnxruntime.InferenceSession(folder / "policy.onnx")
    first = session.get_inputs()[0]
    given = {
        "observation": np.reshape(rows, (-1, *first.shape[1:])).astype(first.type[7:-1].replace("float", "f"))
    }
    return session.run(["action"], given | ({} if allowed is None else {"action_mask": allowed}))[0]


def some_masks(sizes):
    rng = np.random.default_rng(1)
    shares = [rng.random((ROWS, size)) for size in sizes]
    return np.hstack([(one > 0.6) | (one == one.max(axis=1, keepdims=True)) for one in shares])


def predicted(model, observations, masks):
    space = core_of(model).actions.space
    masks = [None] * len(observations) if masks is None else masks
    pairs = zip(observations, masks, strict=True)
    return np.array([numbers_of(space, model.predict(seen, action_masks=mask)[0]) for seen, mask in pairs])


@pytest.mark.filterwarnings("ignore:This model's act")
@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_every_shipped_model(path, tmp_path):
    core = core_of(model := Model.load(path))
    rows = np.random.default_rng(0).random((ROWS, core.encoder.numbers), np.float32)
    masks = some_masks([core.actions.count])
    with warnings.catch_warnings(action="ignore"):  # These rows are not the game's own.
        np.testing.assert_array_equal(
            exported(model, tmp_path, rows, masks), model.predict(rows, action_masks=masks)[0]
        )


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "actions, facts",
    [
        (spaces.Discrete(5, start=-1), {}),
        (spaces.Discrete(40), {"knots": [6]}),
        (BINS, {}),
        (BINS, {"listed": False, "components": 3}),
        (spaces.MultiBinary((2, 2)), {}),
        (spaces.Tuple([spaces.Discrete(2), BINS]), {}),
        (spaces.Box(-1, 2, (2, 2)), {"listed": False, "knots": [7] * 4, "components": 2}),
        (spaces.Box(0, 90, (2,), np.int64), {"listed": False, "knots": [5, 9], "components": 2}),
        (MIXED, {"listed": False, "knots": [0, 5, 5]}),
    ],
    ids=str,
)
def test_every_kind_of_action(actions, facts, masked, tmp_path):
    model, levels = random_model(VECTOR, actions, **facts), ActionParts(actions).levels
    rows = np.random.default_rng(0).uniform(-3, 3, (ROWS, 4)).astype(np.float32)
    masks = some_masks(levels[levels > 0]) if masked and levels.any() else None
    found = exported(model, tmp_path, rows, masks, masks=masked)
    assert actions.shape is None or (found.shape, found.dtype) == ((ROWS, *actions.shape), actions.dtype)
    np.testing.assert_allclose(found.reshape(ROWS, -1), predicted(model, rows, masks), atol=1e-3)
    assert len(np.unique(found, axis=0)) > 1


@pytest.mark.parametrize(
    "seen, facts",
    [
        (spaces.Discrete(30, start=4), {}),
        (spaces.Box(0, 20, (2, 3), np.int64), {}),
        (spaces.Box(0, 2**19, (3,), np.int64), {"doubling": [0, 2]}),
        (spaces.Box(0, 1, (2,)), {"clock": [0, 1.0, -0.1, 8]}),
        (spaces.Box(1e9, 1e9 + 5, (3,), np.float64), {"origin": 1e9}),
        (spaces.Dict({"b": spaces.Tuple([spaces.Discrete(5), VECTOR]), "a": BINS}), {}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:this observation is far")
def test_every_kind_of_observation(seen, facts, tmp_path):
    seen.seed(0)
    model, observations = (
        random_model(seen, spaces.Discrete(30), **facts),
        [seen.sample() for _ in range(ROWS)],
    )
    rows = [numbers_of(seen, one) for one in observations]
    np.testing.assert_array_equal(
        exported(model, tmp_path, rows, masks=False), predicted(model, observations, None).ravel()
    )


def test_a_mask_within_the_observation_is_given_once(tmp_path):
    seen = spaces.Dict({"observation": VECTOR, "action_mask": spaces.MultiBinary(6)})
    model, masks = random_model(seen, spaces.Discrete(6)), some_masks([6])
    rows = np.random.default_rng(0).uniform(-3, 3, (ROWS, 4)).astype(np.float32)
    expected = model.predict({"observation": rows, "action_mask": masks})[0]
    np.testing.assert_array_equal(exported(model, tmp_path, rows, masks), expected)


def test_a_constrained_model_takes_a_joint_mask_and_says_so(tmp_path):
    model, masks = random_model(VECTOR, BINS, constrained=True), some_masks([12])
    rows = np.random.default_rng(0).uniform(-3, 3, (ROWS, 4)).astype(np.float32)
    with pytest.warns(UserWarning, match="cannot ask the env's is_legal"):
        np.testing.assert_array_equal(exported(model, tmp_path, rows, masks), predicted(model, rows, masks))
    with pytest.raises(InputError, match="masks"):
        model.export(tmp_path / "policy.onnx", masks="all")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "env, inputs",
    [
        ("CartPole-v1", 1),
        ("VR/Pig-v0", 2),
        ("FrozenLake-v1", 1),
        (f"Taxi-v{4 if 'Taxi-v4' in gym.registry else 3}", 2),
    ],
)
@pytest.mark.slow
def test_it_takes_a_mask_where_the_env_had_one(env, inputs, tmp_path):
    learn(env, steps=5000, progress=False).save(tmp_path / "model")
    assert main(["export", str(tmp_path / "model"), str(tmp_path / "policy.onnx")]) == 0
    assert len(onnxruntime.InferenceSession(tmp_path / "policy.onnx").get_inputs()) == inputs
