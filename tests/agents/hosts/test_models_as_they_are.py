"""A Stable-Baselines3 model plays what its own `predict` does, as an agent, a guide and an opponent."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import started
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize, VecTransposeImage
from stable_baselines3.dqn.policies import DQNPolicy
from strangers import reset

from vr_agents import UCT, Heuristic, Model, Rollout, evaluate
from vr_agents.players import as_agent
from vr_envs.sb3 import GameVecEnv

PIG, VECTOR, IMAGE = "VR/Pig-v0", gym.spaces.Box(-1, 1, (3,)), gym.spaces.Box(0, 255, (6, 5, 3), np.uint8)


class Room(gym.Env):
    """It pays the sum of the action's numbers."""

    def __init__(self, seen=VECTOR, actions=None):
        self.observation_space, self.action_space = seen, actions or gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        self.state = self.observation_space.sample()
        return self.state, {}

    def step(self, action):
        return self.state, float(np.sum(action)), True, False, {}


def assert_plays_as(model, env, prepare=lambda seen: seen):
    agent = as_agent(model, "agent")
    for seed in range(12):
        seen, info = env.reset(seed=seed)
        expected = model.predict(prepare(seen), deterministic=True)[0]
        np.testing.assert_array_equal(agent.act(env, seen, info), expected)


@pytest.mark.parametrize(
    "actions", [gym.spaces.MultiDiscrete([10] * 7), gym.spaces.MultiBinary(24), gym.spaces.MultiBinary(5)]
)
@pytest.mark.slow
def test_any_number_of_actions(actions):
    assert_plays_as(model := PPO("MlpPolicy", Room(actions=actions), seed=0), env := Room(actions=actions))
    assert Rollout(8, rollout_policy=model, seed=0).act(reset(env)) in actions


def test_masks_of_too_many_actions_reach_its_predict():
    class Masked(Room):
        def action_masks(self):
            return np.tile(np.arange(10) == 3, 7)

    def make():
        return Masked(actions=gym.spaces.MultiDiscrete([10] * 7))

    assert evaluate(MaskablePPO("MlpPolicy", make(), seed=0), make, 2).mean == 21


class Stops(DQNPolicy):
    def _predict(self, obs, deterministic=True):
        return torch.ones(len(obs), dtype=torch.long)


class StopsItself(PPO):
    def predict(self, observation, *args, **kwargs):
        return np.ones(np.shape(observation)[:-1], int), None


def hooked():
    model = PPO("MlpPolicy", gym.make(PIG), seed=0)
    model.policy.action_net.register_forward_hook(lambda _, given, out: out + torch.tensor([0.0, 99.0]))
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda: DQN(Stops, gym.make(PIG), buffer_size=1, seed=0),
        lambda: StopsItself("MlpPolicy", gym.make(PIG)),
        hooked,
    ],
    ids=["_predict", "predict", "hook"],
)
@pytest.mark.slow
def test_an_altered_model_is_not_bypassed(make):
    """Each stops at once, and so never scores."""
    model = make()
    assert_plays_as(model, gym.make(PIG))
    plan = Rollout.plain(16, rollout_policy=model, seed=0).plan(started(PIG))
    assert plan.path == "python" and plan.values[1] == 0
    assert evaluate(model, PIG, 4, workers=2).mean == 0


@pytest.mark.parametrize(
    "seen", [IMAGE, gym.spaces.Dict(picture=IMAGE, numbers=VECTOR)], ids=["alone", "in a dict"]
)
def test_normalised_images(seen):
    turned = VecTransposeImage(DummyVecEnv([lambda: Room(seen)]))
    envs = VecNormalize(turned)
    model = PPO("MlpPolicy" if seen is IMAGE else "MultiInputPolicy", envs, n_steps=64, seed=0).learn(64)
    assert_plays_as(model, Room(seen), lambda one: envs.normalize_obs(turned.transpose_observations(one)))


def test_a_dict_with_a_part_called_observation_is_flattened_whole():
    seen = gym.spaces.Dict(observation=VECTOR, goal=gym.spaces.Box(-1, 1, (2,)))
    model = PPO("MlpPolicy", gym.wrappers.FlattenObservation(Room(seen)), seed=0)
    assert_plays_as(model, Room(seen), lambda one: gym.spaces.flatten(seen, one))


@pytest.mark.parametrize("batch_size", [None, 2], ids=["compiled", "python"])
def test_the_normaliser_is_the_one_of_the_moment(batch_size):
    def planner():
        return UCT(8, leaf_value=model, batch_size=batch_size, seed=0)

    model = PPO("MlpPolicy", VecNormalize(GameVecEnv(PIG)), seed=0)
    earlier, before = planner(), planner().plan(started(PIG)).values
    (other := VecNormalize(GameVecEnv(PIG))).obs_rms.mean += 9
    model.set_env(other)
    now = planner().plan(started(PIG)).values
    assert not np.allclose(before, now)
    for agent in (pickle.loads(pickle.dumps(earlier)), earlier):
        np.testing.assert_allclose(agent.plan(started(PIG)).values, now)


def hold_at_ten(observation, mask):
    return int(mask[1] and observation[1] > 0.1)


def trained():
    return PPO("MlpPolicy", gym.make(PIG, players=2), n_steps=64, seed=0).learn(64)


@pytest.mark.parametrize(
    "make", [trained, lambda: hold_at_ten, lambda: UCT(8, seed=0)], ids=["model", "function", "planner"]
)
def test_any_opponent_plays_a_vector_envs_rows_as_it_does_single_envs(make):
    settings = {"players": 2, "turns": 3, "seat": 1, "opponent": make()}
    rows, singles = gym.make_vec(PIG, 3, **settings), [gym.make(PIG, **settings) for _ in range(3)]
    seen, over = rows.reset(seed=7)[0], [False] * 3
    np.testing.assert_array_equal(seen, [env.reset(seed=7 + row)[0] for row, env in enumerate(singles)])
    for step in range(25):
        expected = [
            (env.reset()[0], 0, False) if ended else env.step(step % 2)[:3]
            for env, ended in zip(singles, over, strict=True)
        ]
        seen, rewards, over, *_ = rows.step(np.full(3, step % 2))
        for got, wanted in zip((seen, rewards, over), zip(*expected, strict=True), strict=True):
            np.testing.assert_array_equal(got, wanted)
    envs = GameVecEnv(PIG, 2, **settings)
    assert envs.step(UCT(4).as_policy(envs).predict(envs.reset())[0])[0].shape == (2, *seen.shape[1:])


def test_a_function_opponent_sees_what_the_learner_would():
    def first_legal(observation, mask):
        assert observation in env.observation_space
        return int(np.argmax(mask))

    env = gym.make("VR/OpenSpiel-v0", game="tic_tac_toe", opponent=first_legal, seat=1)
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [0] + [1] * 8
    lost = evaluate(
        Heuristic(), "VR/OpenSpiel-v0", 4, env_kwargs={"game": "nim"}, opponent=lambda _, mask: mask.argmax()
    )
    assert len(lost.returns) == 4


def test_an_empty_batch_has_no_actions():
    assert Model.pretrained(PIG).predict(np.zeros((0, 3), np.float32))[0].shape == (0,)
