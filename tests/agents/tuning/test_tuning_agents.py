import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_mean, started

from vr_agents import UCT, EpsilonGreedy, Heuristic, Rollout, compare, evaluate, tune_agent
from vr_agents.cli import main
from vr_agents.evaluation.task import define_task
from vr_agents.tuning.episodes import MeanReturn, compiled_game
from vr_envs.pig import solve


@pytest.mark.slow
def test_a_tuned_pig_rule_is_within_half_a_point_of_the_optimum():
    tuning = tune_agent("threshold", "VR/Pig-v0")
    agents = {"optimal": Heuristic("optimal"), "tuned": tuning.agent}
    gap = compare(agents, "VR/Pig-v0", 4000, seed=1, luck_adjusted=True)
    assert gap.difference("tuned").mean > -0.5
    assert abs(tuning.value.mean - solve().value()) < 0.5 + 3 * tuning.value.stderr
    env = started("VR/Pig-v0", {"turn": 9, "score": 0, "turn_total": 4})
    assert Rollout(64, rollout_policy=tuning.agent, seed=0).plan(env).path == "compiled"


@pytest.mark.slow
def test_the_tuned_rule_of_28_needs_at_most_9_3_turns():
    options = {"env": "VR/CantStop-v0", "env_kwargs": {"objective": "turns"}}
    assert evaluate(tune_agent("rule-of-28", **options).agent, episodes=5000, seed=1, **options).mean > -9.3


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize(
    "env_kwargs", [{}, {"max_episode_steps": 7}, {"players": 2, "seat": 1, "opponent": "paper"}]
)
@pytest.mark.slow
def test_compiled_episodes_agree_with_the_env(env_kwargs, antithetic):
    task = define_task("VR/Pig-v0", env_kwargs, None, antithetic)
    objective = MeanReturn(lambda x: Heuristic("hold-at-20", weights=x), task, compiled_game(task), 50, {})
    compiled = [objective(np.array([9.0]), np.random.default_rng(seed)) for seed in range(200)]
    stepped = evaluate(Heuristic("hold-at-20", weights=[9]), "VR/Pig-v0", 1000, env_kwargs=env_kwargs).returns
    assert_mean(np.array(compiled) - stepped.reshape(200, -1).mean(axis=1), 0)


class Guess(gym.Env):
    """Pays for taking a draw, or for leaving it at a fixed 0.7."""

    observation_space, action_space = gym.spaces.Box(0, 1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.draw = self.np_random.random(1, np.float32)
        return self.draw, {}

    def step(self, action):
        return self.draw, float(self.draw[0]) if action else 0.7, True, False, {}


class TakeAbove:
    def __init__(self, x):
        self.threshold = x[0]

    def act(self, env):
        return int(env.draw[0] > self.threshold)


def test_a_strangers_rule_in_a_strangers_env():
    tuning = tune_agent(TakeAbove, Guess, x0=[0.2], bounds=(0, 1))
    assert tuning.agent.threshold == pytest.approx(0.7, abs=0.07)


def test_a_planners_constants():
    options = {"env_kwargs": {"turns": 3}, "parameters": ["exploration", "gamma", "expand_after"]}
    tuning = tune_agent(UCT.plain(32, exploration=0.5), "VR/Pig-v0", 3000, **options)
    settings = tuning.agent.settings
    assert (settings.simulations, settings.crn) == (32, "off")
    assert [settings.exploration, settings.gamma, settings.expand_after] == [
        *tuning.x[:2],
        round(tuning.x[2]),
    ]
    assert settings.exploration > 2


@pytest.mark.parametrize(
    "agent, given, message",
    [
        ("optimal", {}, "those that do: .*threshold"),
        ("threshold", {"parameters": ["exploration"]}, "parameters"),
        ("threshold", {"episodes": 5}, "episodes"),
        ("threshold", {"evaluations": 500}, "episodes"),
        (UCT(8), {"parameters": ["deference"]}, "a number to start"),
        (UCT(8), {"parameters": ["simulations"]}, "not a seed or a budget"),
        (UCT(8), {"parameters": {"gamma": (0, 2)}}, "gamma"),
        (EpsilonGreedy(), {}, "exploration"),
        (TakeAbove, {}, "x0"),
    ],
)
def test_bad_input(agent, given, message):
    with pytest.raises(ValueError, match=message):
        tune_agent(agent, "VR/Pig-v0", **given)


@pytest.mark.parametrize("agent", ["hold-at-20", "uct:simulations=4"])
def test_the_command_prints_an_agent_that_other_commands_take(agent, tmp_path, capsys):
    command = [
        "tune",
        "VR/Pig-v0",
        "--agent",
        agent,
        "--episodes",
        "400",
        "--workers",
        "1",
        "--out",
        str(tmp_path),
    ]
    assert main(command) == 0
    printed, tuned = capsys.readouterr().out, (tmp_path / "agent.txt").read_text().strip()
    assert tuned in printed
    assert f"{json.loads((tmp_path / 'tuning.json').read_text())['final']['x'][0]:.6g}" in tuned
    assert main(command) == 0
    assert capsys.readouterr().out == printed
    assert main([*command, "--env-arg", "turns=3"]) == 2
    assert "other settings: env_kwargs" in capsys.readouterr().err

    uses = ["--agent", tuned] + ["--agent", f"rollout:rollout_policy={tuned}"] * ("weights" in tuned)
    quick = ["--episodes", "4", "--simulations", "4", "--workers", "1", "--out", str(tmp_path / "compared")]
    assert main(["compare", "VR/Pig-v0", *uses, *quick]) == 0
