import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_greater, assert_mean, run_python, started
from strangers import Counter, Drift, Masked, reset

from vr_agents import UCT, Heuristic, Rollout, compare, evaluate
from vr_agents.cli import main

sb3, contrib = pytest.importorskip("stable_baselines3"), pytest.importorskip("sb3_contrib")

from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402
from stable_baselines3.common.monitor import Monitor  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize  # noqa: E402

from vr_envs.sb3 import GameVecEnv  # noqa: E402

PIG = "VR/Pig-v0"

gym.register("Strict-v0", Masked, kwargs={"convention": "info"}, disable_env_checker=True)
gym.register(
    "Shifted-v0",
    lambda: gym.wrappers.FlattenObservation(Counter(gym.spaces.Discrete(3, start=-1))),
    max_episode_steps=3,
)


def monitored_pig():
    return Monitor(gym.make("vr_envs:VR/Pig-v0", turns=1))


VECTORISERS = {
    "single": lambda: reset(monitored_pig()),
    "dummy": lambda: DummyVecEnv([monitored_pig] * 2),
    "normalised": lambda: VecNormalize(DummyVecEnv([monitored_pig] * 2)),
    "subprocess": lambda: SubprocVecEnv([monitored_pig] * 2),
    "compiled": lambda: VecMonitor(GameVecEnv(PIG, 2, turns=1)),
}


@pytest.mark.parametrize("kind", VECTORISERS)
@pytest.mark.slow
def test_a_planner_runs_under_both_evaluators_and_refuses_anothers_observation(kind):
    env = VECTORISERS[kind]()
    if kind != "single":
        env.seed(0)
    policy = UCT(256, seed=0).as_policy(env)
    for run in (evaluate_policy, evaluate_masked):
        assert_mean(run(policy, env, 300, return_episode_rewards=True)[0], 8.097)
    observation = env.reset()[0] if kind == "single" else env.reset()
    with pytest.raises(ValueError, match="not the current one"):
        policy.predict(observation + 0.5)
    assert np.shape(policy.predict(observation)[0]) == (() if kind == "single" else (2,))
    env.close()


@pytest.mark.parametrize("make", [lambda: gym.make("FrozenLake-v1"), lambda: gym.make("Blackjack-v1"), Drift])
def test_a_policy_in_a_strangers_env_plays_only_that_env(make):
    env, other = reset(Monitor(make())), Monitor(make())
    other.reset(seed=1)
    policy = UCT(4, seed=0).as_policy(env)
    with pytest.raises(ValueError, match="not the current one"):
        evaluate_policy(policy, other, 20)
    assert len(evaluate_policy(UCT(4).as_policy(env), env, 3, return_episode_rewards=True)[0]) == 3


def test_the_vec_env_plays_as_a_dummy_vec_env():
    ours, theirs = GameVecEnv(PIG, 3, seed=4, turns=2), DummyVecEnv([lambda: gym.make(PIG, turns=2)] * 3)
    theirs.seed(4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(2, size=(40, 3)):
        np.testing.assert_equal(ours.step(actions), theirs.step(actions))
        assert ours.get_attr("position") == theirs.get_attr("position")


@pytest.fixture(scope="module")
def trained():
    pytest.importorskip("torch").set_num_threads(1)
    envs = VecNormalize(GameVecEnv(PIG, 8, turns=3))
    return contrib.MaskablePPO("MlpPolicy", envs, n_steps=128, batch_size=256, seed=0, gamma=1.0).learn(
        30_000
    )


@pytest.mark.slow
def test_a_model_is_evaluated_as_its_own_predict_plays(trained):
    class ByHand:
        def act(self, env):
            observation = trained.get_vec_normalize_env().normalize_obs(env._get_obs())
            return trained.predict(observation, deterministic=True)[0]

    agents = {"random": Heuristic("random"), "model": trained, "by hand": ByHand()}
    results = compare(agents, PIG, 150, env_kwargs={"turns": 3})
    np.testing.assert_array_equal(results["model"].returns, results["by hand"].returns)
    assert_greater(results["model"].returns, results["random"].returns)
    shared = evaluate(trained, PIG, 8, env_kwargs={"turns": 3}, workers=2)
    np.testing.assert_array_equal(shared.returns, results["model"].returns[:8])


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.DQN, contrib.QRDQN, contrib.MaskablePPO])
@pytest.mark.slow
def test_every_model_obeys_masks_as_agent_and_guide(algorithm):
    model = algorithm(
        "MultiInputPolicy",
        Masked("method"),
        seed=0,
        **({"buffer_size": 9} if "DQN" in algorithm.__name__ else {}),
    )
    assert len(evaluate(model, lambda: Masked("info"), 10).returns) == 10
    agent = UCT(24, rollout_policy=model, prior=model, leaf_value=model, seed=0)
    assert agent.plan(reset(Masked("method"))).visits.sum() == 24


def test_a_model_with_several_action_dimensions():
    def make():
        return gym.wrappers.FlattenObservation(
            gym.wrappers.TimeLimit(Counter(gym.spaces.MultiDiscrete([3, 4])), 1)
        )

    model = sb3.PPO("MlpPolicy", make(), seed=0)
    model.policy.action_net.bias.data[[1, 5]] = 9
    assert evaluate(model, make, 1).mean == 1 + 2


def test_network_calls_are_batched_and_values_are_in_reward_units(trained, monkeypatch):
    sizes, to_tensor = [], trained.policy.obs_to_tensor
    monkeypatch.setattr(
        trained.policy, "obs_to_tensor", lambda batch: sizes.append(len(batch)) or to_tensor(batch)
    )
    plan = Rollout(64, prior=trained, leaf_value=trained, batch_size=16, seed=0).plan(started(PIG, turns=3))
    assert sizes == [1, 16, 16, 16, 16]
    assert 10 < plan.values[0] < 30  # The optimum is 23.


@pytest.mark.parametrize("role", ["rollout_policy", "prior", "leaf_value", "model"])
@pytest.mark.parametrize("algorithm", [None, sb3.DQN, contrib.ARS])
@pytest.mark.slow
def test_a_perceptron_guides_the_compiled_path_as_torch_does_the_python_one(trained, algorithm, role):
    env = started(PIG, {"turn": 0, "score": 0, "turn_total": 12}, turns=3)
    model = trained if algorithm is None else algorithm("MlpPolicy", gym.make(PIG, turns=3), seed=1)
    if (algorithm, role) == (contrib.ARS, "leaf_value"):
        with pytest.raises(ValueError, match="value"):
            UCT(leaf_value=model).plan(env)
        return
    plans = [UCT(24, seed=0, batch_size=size, **{role: model}).plan(env) for size in (None, 1)]
    assert [plan.path for plan in plans] == ["compiled", "python"]
    np.testing.assert_allclose(plans[0].values, plans[1].values, rtol=1e-4, atol=1e-5)


def test_a_model_for_another_env_is_refused(trained):
    with pytest.raises(ValueError, match="the model takes observations"):
        evaluate(trained, "CartPole-v1", 1)


@pytest.mark.parametrize("env_id", [PIG, "Taxi-v4", "Blackjack-v1", "Strict-v0", "Shifted-v0"])
@pytest.mark.slow
def test_the_command_trains_baselines(env_id, tmp_path, capsys):
    agents = [
        "--agent",
        "ppo:n_steps=32,policy_kwargs={'net_arch':[8,8]}",
        "--agent",
        "dqn",
        "--agent",
        "a2c",
        "--agent",
        "uct:horizon=2",
    ]
    options = [
        "--train-steps",
        "200",
        "--episodes",
        "2",
        "--simulations",
        "2",
        "--match-up-to",
        "0",
        "--workers",
        "1",
    ]
    assert main(["compare", env_id, *agents, *options, "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.count(" steps, ") == 3


def test_without_the_extra_the_message_names_it(tmp_path):
    code = """
import sys
sys.modules["stable_baselines3"] = None
from vr_agents.cli import main
assert main(["compare", "VR/Pig-v0", "--agent", "ppo"]) == 2
"""
    assert '".[sb3]"' in run_python("-c", code, cwd=tmp_path).stderr


def test_a_planner_learns_through_an_episode_of_a_compiled_row():
    env = GameVecEnv("VR/Pig-v0", 2)
    env.seed(0)
    policy, observations = UCT(32, seed=0).as_policy(env), env.reset()
    for _ in range(8):
        observations = env.step(policy.predict(observations)[0])[0]
    memory, _ = policy._planner_for_rows()._online.first
    assert memory.state["episode_rollouts"] > 32
