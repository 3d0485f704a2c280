"""Stable-Baselines3's models and vector envs, and worker processes, used in ordinary ways."""

import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import ARS, MaskablePPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import SubprocVecEnv, VecVideoRecorder
from strangers import reset

import vr_envs
from vr_agents import UCB1, UCT, Heuristic, evaluate, learning_curves, load_results, tune
from vr_agents.bandits.learners import Learner
from vr_agents.cli import main
from vr_envs import InputError
from vr_envs.sb3 import GameVecEnv

PIG = "VR/Pig-v0"


class Pick(gym.Env):
    """One step, which pays the action's number."""

    observation_space = spaces.Box(0, 1, (2,))

    def __init__(self, space=None, mask=None):
        self.action_space = space or spaces.Discrete(3)
        if mask is not None:
            self.action_masks = lambda: np.array(mask)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.ones(2, np.float32), {}

    def step(self, action):
        assert action in self.action_space
        return (
            np.ones(2, np.float32),
            float(np.ravel(action) @ 2 ** np.arange(np.size(action))),
            True,
            False,
            {},
        )


def test_ars_plays_its_best_legal_action():
    make = functools.partial(Pick, mask=[0, 1, 1])
    model = ARS("LinearPolicy", make(), device="cpu")
    with torch.no_grad():
        model.policy.action_net[0].weight[:, 0] = torch.tensor([3.0, 2.0, 1.0])
    assert evaluate(model, make, 2).mean == 1
    assert UCT(8, prior=model, rollout_policy=model).act(reset(make())) == 2
    with pytest.raises(InputError, match="leaf_value"):
        UCT(leaf_value=model)


def test_a_model_with_no_scores_is_kept_legal_with_a_warning():
    class Stubborn:
        def predict(self, observations, deterministic):
            return np.zeros(len(observations), int), None

    with pytest.warns(UserWarning, match="masked action"):
        assert evaluate(Stubborn(), functools.partial(Pick, mask=[0, 1, 0]), 2).mean == 1


@pytest.mark.parametrize("algorithm", [PPO, A2C, MaskablePPO])
def test_models_play_multi_binary_actions(algorithm):
    make = functools.partial(Pick, spaces.MultiBinary(3))
    model = algorithm("MlpPolicy", make(), device="cpu")
    with torch.no_grad():
        model.policy.action_net.bias[:] = torch.tensor(
            [0.0, 5, 5, 0, 0, 5] if algorithm is MaskablePPO else [5.0, -5, 5]
        )
    assert evaluate(model, make, 2).mean == 5
    assert evaluate(model, functools.partial(make, [1, 0, 1, 1, 1, 1]), 2).mean == 4
    assert UCT(64, prior=model, rollout_policy=model).act(reset(make())).tolist() == [1, 1, 1]


def test_a_game_vec_env_is_filmed(tmp_path):
    envs = GameVecEnv(PIG, 2, seed=0, render_mode="rgb_array")
    filmed = VecVideoRecorder(envs, tmp_path, lambda step: step == 0, video_length=2)
    filmed.reset()
    for _ in range(3):
        filmed.step(np.array([0, 1]))
    np.testing.assert_array_equal(envs.render(), np.concatenate(envs.get_images()))
    filmed.close()
    assert [path.suffix for path in tmp_path.iterdir()] == [".mp4"]


@pytest.mark.parametrize("by_spec", [False, True])
def test_a_game_vec_env_keeps_a_time_limit_and_its_planner_sees_it(by_spec):
    spec = gym.make(PIG, max_episode_steps=2).spec
    envs = GameVecEnv(spec, 1, seed=1) if by_spec else GameVecEnv(PIG, 1, seed=1, max_episode_steps=2)
    policy, returns = UCT(256, seed=0).as_policy(envs), []
    observations = envs.reset()
    for _ in range(10):
        observations, _, (ended,), _ = envs.step(np.array([0]))
        stake = round(observations[0, 1] * 20)
        observations, (reward,), (ended_now,), (info,) = envs.step(policy.predict(observations)[0])
        assert (ended, ended_now, info["TimeLimit.truncated"], reward) == (False, True, True, stake)
        returns.append(reward)
    assert max(returns) > 0  # Without the limit it would have rolled on.


@pytest.mark.slow
def test_a_planner_with_a_lambda_reaches_subprocesses():
    envs = SubprocVecEnv([lambda: Pick()])
    try:
        observations = envs.reset()
        assert UCT(8, rollout_policy=lambda observation: 1).as_policy(envs).predict(observations)[0] == [2]
    finally:
        envs.close()


@pytest.mark.slow
def test_workers_know_the_ids_that_were_registered_here(monkeypatch):
    class Coin(Pick):
        def step(self, action):
            prize = self.np_random.random() + gym.spec("Coin-v0").max_episode_steps
            return np.ones(2, np.float32), prize, True, False, {}

    monkeypatch.setattr("__main__.Coin", Coin, raising=False)
    for limit in (1, 2):  # Workers live on, and must not keep the first.
        spec = gym.envs.registration.EnvSpec("Coin-v0", "__main__:Coin", max_episode_steps=limit)
        monkeypatch.setitem(gym.registry, "Coin-v0", spec)
        for env in ("Coin-v0", lambda: gym.make("Coin-v0")):
            alone, shared = (evaluate(Heuristic(), env, 4, workers=workers).returns for workers in (1, 2))
            np.testing.assert_array_equal(alone, shared)

    def objective(x, rng):
        return -((x[0] - gym.spec("Coin-v0").max_episode_steps) ** 2)

    assert tune(objective, [0], evaluations=200, workers=2).x == tune(objective, [0], evaluations=200).x


def test_a_worker_of_another_version_is_refused(monkeypatch):
    monkeypatch.setattr(vr_envs, "__version__", "9.9.9")
    with pytest.raises(InputError, match=r"a worker has vr-planning 0\..*9\.9\.9"):
        evaluate(Heuristic(), Pick, 4, workers=2)


def test_the_command_plays_each_bandit_episode_once(tmp_path, monkeypatch):
    pull, played, drawn = Learner.pull_to_the_end, [], []
    monkeypatch.setattr(Learner, "pull_to_the_end", lambda *given: played.append(1) or pull(*given))
    monkeypatch.setattr(
        "vr_agents.evaluation.learning_curves.LearningCurves.plot", lambda self, path: drawn.append(self)
    )
    options = ["--agent", "ucb1", "--episodes", "6", "--workers", "1", "--out", str(tmp_path)]
    assert main(["compare", "VR/Bandit-v0", *options]) == 0
    assert len(played) == 6
    assert main(["compare", "VR/Bandit-v0", *options]) == 0
    np.testing.assert_array_equal(
        load_results(tmp_path)["ucb1"].returns, evaluate(UCB1(), "VR/Bandit-v0", 6).returns
    )
    for curves in drawn:
        np.testing.assert_array_equal(
            curves.sums["ucb1"], learning_curves({"it": UCB1()}, episodes=6).sums["it"]
        )
    assert len(drawn) == 2
