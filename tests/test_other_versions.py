"""A quick tour that needs no extra. .ci/run also takes it on the lowest versions, and on Python 3.13."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, assert_greater, assert_mean, started

import vr_envs
from vr_agents import UCT, Heuristic, Model, PartMCTS, evaluate, load_results, tune
from vr_agents.cli import main
from vr_envs.omaha import rank_hand
from vr_envs.pig import solve

PIG = "VR/Pig-v0"


def test_a_stored_run_is_played_again_to_the_digit(tmp_path):
    stored = ROOT / "tests/stored/0.1.0/run-command"
    (tmp_path / "run.json").write_bytes((stored / "run.json").read_bytes())
    options = ["--simulations", "4", "--episodes", "6", "--match-up-to", "4", "--luck-adjusted"]
    with pytest.warns(UserWarning, match="was begun with"):
        assert main(["compare", PIG, *options, "--workers", "2", "--out", str(tmp_path)]) == 0
    for name in ("plain (4)", "uct-paper (4)", "optimal"):
        np.testing.assert_allclose(load_results(tmp_path)[name].returns, load_results(stored)[name].returns)
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 1


def test_the_commands_answer(capsys):
    assert [main(words.split()) for words in ("--version", "list", "cache", "compare --help", "compare")] == [
        0,
        0,
        0,
        0,
        2,
    ]
    assert "Gymnasium, PettingZoo" in capsys.readouterr().out


def test_the_planner_nears_the_optimum():
    result = evaluate(UCT(64), PIG, 200, luck_adjusted=True)
    assert 58 < result.mean < max(solve().action_values()) + 4 * result.stderr


def test_games_come_in_every_form():
    race = vr_envs.make_aec(PIG, players=3)
    race.reset(seed=0, options={"position": {"player": 1, "scores": [0, 90, 0], "turn_total": 9}})
    assert (race.agent_selection, Heuristic("hold-at-20").act(race)) == ("player_1", 0)
    with pytest.raises(vr_envs.InputError, match="several players"):
        vr_envs.make_aec("VR/Bandit-v0")
    rows = gym.make_vec(PIG, 2, max_episode_steps=1)
    np.testing.assert_array_equal(rows.reset(seed=4)[0][1], gym.make(PIG).reset(seed=5)[0])
    assert rows.step(np.zeros(2, int))[3].all()
    assert rank_hand("As Ks 2d 3d", "Qs Js Ts")[0] == 7462


@pytest.mark.parametrize("game", ["Pig", "Dominion"])  # A mask of one word, and of several.
@pytest.mark.slow
def test_random_rollouts_beat_random_play(game):
    agents = (UCT.plain(64, rollout_policy="random"), Heuristic("random"))
    assert_greater(*(evaluate(agent, f"VR/{game}-v0", 40).returns for agent in agents))


def test_python_envs_are_planned_in():
    env = started("FrozenLake-v1", is_slippery=False)
    env.unwrapped.s = 14
    assert UCT(64, gamma=0.9, seed=0).act(env) == 2
    assert PartMCTS(200, seed=0).plan(started("VR/Himmelblau-v0")).search.value > -1
    assert abs(tune(lambda x, rng: -((x - 1) ** 2).sum(), [0, 0, 0]).x - 1).max() < 0.1


@pytest.mark.filterwarnings("ignore:These lines were compiled")
@pytest.mark.slow
def test_an_env_is_compiled():
    env = vr_envs.compile_env(gym.make("FrozenLake-v1", desc=["SG"], is_slippery=False))
    plan = UCT(64, gamma=0.9, seed=0).plan(env, *env.reset(seed=0))
    assert (plan.action, plan.path) == (2, "compiled")


@pytest.mark.parametrize("part", ["list", "array", "object"])
def test_a_clone_that_changes_its_original_is_refused(part):
    class Tally:
        def __init__(self):
            self.count = 0

    class Shallow(gym.Env):
        action_space = observation_space = gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            self.list, self.array, self.object = [0], np.zeros(1), Tally()
            return 0, {}

        def step(self, action):
            if part == "object":
                self.object.count += 1
            else:
                getattr(self, part)[0] += 1
            return 0, 0.0, True, False, {}

        def clone_with_rng(self, rng):
            twin = Shallow()
            twin.list, twin.array, twin.object = self.list, self.array, self.object
            return twin

    env = Shallow()
    env.reset()
    with pytest.raises(vr_envs.CloneError, match="changed the original"):
        UCT(4).act(env)


def test_a_shipped_model_plays_searches_and_cancels_luck():
    model = Model.pretrained("VR/Pig-v0")
    result = evaluate(UCT(16, model=model), "VR/Pig-v0", 40, luck_adjusted=model)
    assert_mean(result.returns, 64.2)
    assert result.luck_saving > 10


def test_a_leak_is_found_and_a_fair_env_is_cleared():
    blind = gym.wrappers.TransformObservation(
        gym.make("Blackjack-v1"), lambda seen: 0, gym.spaces.Discrete(1)
    )
    fair = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), float)
    agent = UCT(2, horizon=1, on_peeking="allow")
    assert [agent.plan(env, *env.reset(seed=0)).peeking for env in (blind, fair)] == ["yes", "no"]
