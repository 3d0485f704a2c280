import functools
import itertools
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_greater, assert_mean, is_over, play_randomly, started, started_aec
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from vr_agents import UCT, Heuristic, evaluate
from vr_envs.pig import solve

PIG = "VR/Pig-v0"


@pytest.mark.parametrize(("turns", "value"), [(1, 8.0970), (5, 36.2915), (10, 64.2062)])
def test_the_solver_gives_the_known_optimum(turns, value):
    assert solve(turns).value() == pytest.approx(value, abs=5e-5)


@pytest.mark.parametrize("dice", [1, 2])
def test_the_solver_agrees_with_a_direct_expectimax(dice):
    @functools.cache
    def values(turn, score, total):
        if turn == 2:
            return score, score
        stop = max(values(turn + 1, score + total, 0))
        if total > 90:
            return 0, stop
        results = [
            values(turn + 1, 0 if faces == (1, 1) else score, 0)
            if 1 in faces
            else values(turn, score, total + sum(faces))
            for faces in itertools.product(range(1, 7), repeat=dice)
        ]
        return sum(map(max, results)) / len(results), stop

    for position in [(0, 0, 0), (0, 0, 17), (0, 30, 8), (1, 40, 22), (1, 250, 0)]:
        assert solve(2, dice).action_values(*position) == pytest.approx(values(*position))


def test_the_solvers_tables_reach_past_the_last_roll_of_the_longest_game():
    thresholds = solve(1000).thresholds
    assert not thresholds[:, -100:].any()
    assert thresholds.max() < 24


@pytest.mark.parametrize(("turns", "dice"), [(10, 2), (3, 2), (4, 1)])
@pytest.mark.slow
def test_the_optimal_heuristic_scores_the_optimum(turns, dice):
    result = evaluate(Heuristic("optimal"), PIG, 6000, env_kwargs={"turns": turns, "dice": dice})
    assert_mean(result.returns, solve(turns, dice).value())


def test_a_roll_has_the_odds_of_two_dice():
    env, seen = gym.make(PIG), Counter()
    for seed in range(7200):
        env.reset(seed=seed, options={"position": {"turn": 2, "score": 30, "turn_total": 9}})
        reward = env.step(0)[1]
        seen[reward, *env.position.values()] += 1
    expected = Counter(
        (-30, 3, 0, 0) if faces == (1, 1) else (0, 3, 30, 0) if 1 in faces else (0, 2, 30, 9 + sum(faces))
        for faces in itertools.product(range(1, 7), repeat=2)
    )
    assert set(seen) == set(expected)
    assert (
        stats.chisquare([seen[key] for key in expected], [200 * n for n in expected.values()]).pvalue > 1e-3
    )


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(1, 2))
def test_rewards_sum_to_the_final_score(seed, turns, dice):
    env = started(PIG, seed=seed, turns=turns, dice=dice)
    assert sum(step[1] for step in play_randomly(env, seed)) == env.position["score"]
    assert env.position["turn"] == turns


def test_a_turns_luck_does_not_depend_on_earlier_turns():
    for seed in range(20):
        cautious, bold = started(PIG, seed=seed), started(PIG, seed=seed)
        cautious.step(1)
        while bold.position["turn"] == 0:
            bold.step(0)
        assert cautious.step(0)[0].tolist() == bold.step(0)[0].tolist()


def test_a_racer_at_the_goal_can_only_stop_and_wins():
    env = started_aec(PIG, {"player": 1, "scores": [40, 95, 0], "turn_total": 5}, players=3)
    assert env.observe("player_1")["action_mask"].tolist() == [0, 1]
    with pytest.raises(ValueError, match="illegal"):
        env.step(0)
    env.step(1)
    assert env.rewards == {"player_0": -0.5, "player_1": 1.0, "player_2": -0.5}
    assert all(env.terminations.values())


@pytest.mark.parametrize("players", [2, 3, 10])
def test_each_racer_banks_to_its_own_score(players):
    env = started_aec(PIG, players=players, goal=30)
    while not is_over(env):
        before = env.position
        ((action, *_),) = play_randomly(env, before["turn"] * 7 + before["turn_total"], steps=1)
        before["scores"][before["player"]] += before["turn_total"] * action
        assert env.position["scores"] == before["scores"]
        assert env.observe("player_1")["observation"][2] == np.float32(before["scores"][1] / 30)


def test_a_race_that_nobody_tries_to_win_is_a_draw():
    env = started_aec(PIG, turns=3)
    for _ in range(6):
        env.step(1)
    assert is_over(env)
    assert env.rewards == {"player_0": 0, "player_1": 0}


def test_a_masked_action_falls_back_or_raises():
    position = {"player": 0, "scores": [95, 0], "turn_total": 5}
    _, reward, terminated, _, info = started(PIG, position, players=2).step(0)
    assert (reward, terminated, info["illegal_action"]) == (1.0, True, True)
    with pytest.raises(ValueError, match=r"legal: 1 \(stop\)"):
        started(PIG, position, players=2, illegal_action="raise").step(0)


@pytest.mark.parametrize("opponent", ["hold-at-20", UCT(64)])
def test_a_race_lost_before_the_first_move_still_counts(opponent):
    settings = {"players": 2, "goal": 2, "seat": 1, "opponent": opponent, "illegal_action": "raise"}
    result = evaluate(Heuristic("hold-at-20"), PIG, 1000, env_kwargs=settings)
    assert_mean(result.returns, 1 / 7 - 6 / 7)  # The first roll that is not a 1 wins.


def test_opponents_may_be_names_or_agents():
    def returns(opponent):
        settings = {"players": 2, "goal": 40, "seat": 1, "opponent": opponent}
        return evaluate(Heuristic("hold-at-20"), PIG, 300, env_kwargs=settings).returns

    np.testing.assert_array_equal(returns("hold-at-20"), returns(Heuristic("hold-at-20")))
    np.testing.assert_array_equal(returns(UCT(32)), returns(UCT(32)))
    assert_greater(returns("random"), returns(UCT(32)))


@pytest.mark.parametrize(
    "change",
    [
        {"turn": 10},
        {"turn": -1},
        {"score": -4},
        {"score": 3},
        {"turn_total": 1},
        {"score": 4.5},
        {"score": 2**70},
    ],
)
def test_an_impossible_position_is_refused(change):
    with pytest.raises(ValueError, match=f"position's {next(iter(change))}"):
        started(PIG, {"turn": 1, "score": 10, "turn_total": 0} | change)


@pytest.mark.parametrize(
    "setting",
    [
        {"turns": 0},
        {"dice": 3},
        {"players": 11},
        {"goal": 50},
        {"colour": 1},
        {"opponent": "random"},
        {"seat": 1},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        gym.make(PIG, **setting)
