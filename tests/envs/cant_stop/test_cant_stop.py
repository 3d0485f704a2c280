import itertools
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from helpers import (
    assert_greater,
    assert_lower_variance,
    assert_mean,
    is_over,
    play_randomly,
    started,
    started_aec,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from vr_agents import UCT, Heuristic, Rollout, compare, evaluate
from vr_envs.cant_stop.dice import BUSTS, PACKED_ENDS, RANK_ENDS, RANKED_ROLLS, RANKS_A_WORD, ROLLS

GAME = "VR/CantStop-v0"
TOPS = dict(zip(range(2, 13), [3, 5, 7, 9, 11, 13, 11, 9, 7, 5, 3], strict=True))
ALL_ROLLS = list(itertools.product(range(1, 7), repeat=4))


def position(markers=(), dice=(), *progress, **more):
    rows = [[row.get(column, 0) for column in TOPS] for row in progress or [{}]]
    return {
        "progress": rows,
        "markers": [list(marker) for marker in dict(markers).items()],
        "dice": list(dice),
    } | more


def offered(env):
    return {env.action_names[action] for action in np.flatnonzero(env.action_masks())}


def column_mask(columns):
    return sum(1 << column - 2 for column in columns)


@pytest.mark.parametrize(
    ("columns", "count"), [({7}, 834), ({2}, 171), ({6, 7, 8}, 1192), ({4, 6, 8}, 1181), ({2, 3, 12}, 568)]
)
def test_known_roll_counts(columns, count):
    assert 1296 - BUSTS[column_mask(columns)] == count


@pytest.mark.parametrize("columns", [set(), {5, 6, 11}, {2, 12}, set(TOPS)])
def test_ranking_keeps_every_rolls_odds_and_puts_busts_first(columns):
    mask = column_mask(columns)
    ranked = [
        ROLLS[RANKED_ROLLS[mask, place]] for place in np.searchsorted(RANK_ENDS[mask], range(1296), "right")
    ]
    assert Counter(ranked) == Counter(tuple(sorted(roll)) for roll in ALL_ROLLS)
    usable = [any(a + b in columns for a, b in itertools.combinations(roll, 2)) for roll in ranked]
    assert usable == [False] * BUSTS[mask] + [True] * (1296 - BUSTS[mask])


def test_packed_ends_give_every_rank_the_place_that_a_search_does():
    word, within = np.divmod(np.arange(1296), RANKS_A_WORD)
    ends = PACKED_ENDS[::7, word]
    bits = np.unpackbits((ends & (2 << within) - 1).copy().view(np.uint8)).reshape(*ends.shape, 64)
    searched = [np.searchsorted(row, range(1296), "right") for row in RANK_ENDS[::7]]
    assert np.array_equal((ends >> RANKS_A_WORD) + bits.sum(axis=2), searched)


def test_the_env_rolls_fair_dice():
    env, seen = gym.make(GAME), Counter()
    for seed in range(20_000):
        env.reset(seed=seed)
        seen[tuple(env.position["dice"])] += 1
    expected = Counter(tuple(sorted(roll)) for roll in ALL_ROLLS)
    assert (
        stats.chisquare([seen[r] for r in expected], [n / 1296 * 20_000 for n in expected.values()]).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    ("markers", "dice", "progress", "moves"),
    [
        ({}, (1, 2, 3, 4), {}, {"3 and 7", "4 and 6", "5 and 5"}),
        ({7: 1, 8: 1}, (1, 2, 3, 4), {}, {"3 and 7", "4", "6", "5 and 5"}),
        ({7: 1, 8: 1, 9: 1}, (1, 2, 3, 4), {}, {"7"}),
        ({3: 5}, (1, 2, 3, 4), {}, {"7", "4 and 6", "5 and 5"}),
        ({}, (1, 2, 3, 4), {5: 9, 4: 7}, {"3 and 7", "6"}),
    ],
)
def test_moves_on_hand_built_positions(markers, dice, progress, moves):
    assert offered(started(GAME, position(markers, dice, progress))) == {f"advance {move}" for move in moves}


def reachable_markers(now):
    """Every result of playing the dice, by trying each pairing's sums in both orders."""
    closed = {
        column
        for row in now["progress"]
        for column, height in zip(TOPS, row, strict=True)
        if height == TOPS[column]
    }
    results = set()
    for a, b, c, d in itertools.permutations(now["dice"]):
        markers = dict(now["markers"])
        for column in (a + b, c + d):
            height = markers.get(column, now["progress"][now["player"]][column - 2])
            if column not in closed and height < TOPS[column] and (column in markers or len(markers) < 3):
                markers[column] = height + 1
        results.add(tuple(sorted(markers.items())))
    return results - {tuple(map(tuple, now["markers"]))}


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(2, 4))
def test_moves_agree_with_brute_force(seed, players):
    env, agent = started_aec(GAME, seed=seed, players=players), Heuristic("paper", seed=seed)
    while not is_over(env):
        if env.position["dice"]:
            twins = {action: env.clone_with_rng(0) for action in np.flatnonzero(env.action_masks())}
            for action, twin in twins.items():
                twin.step(action)
            assert {
                tuple(map(tuple, twin.position["markers"])) for twin in twins.values()
            } == reachable_markers(env.position)
        env.step(agent.act(env))
    assert sorted(env.rewards.values())[-1] == 1
    assert sum(env.rewards.values()) == pytest.approx(0)


def test_stopping_banks_closes_columns_and_pays():
    env = started_aec(GAME, position({2: 3, 7: 5}, (), {2: 1, 7: 4}, {2: 2, 7: 9}))
    env.step(1)
    assert env.position["progress"] == position((), (), {2: 3, 7: 5}, {7: 9})["progress"]
    assert started(GAME, position({2: 3, 7: 5})).step(1)[1:3] == (1000, False)
    assert started(GAME, position({2: 3, 3: 5}, (), {12: 3, 11: 5})).step(1)[1:3] == (1000, True)


def test_a_bust_loses_the_turns_progress_at_the_exact_odds():
    env, busts = gym.make(GAME), []
    for seed in range(3000):
        env.reset(seed=seed, options={"position": position({2: 2, 3: 1, 12: 1}, (), {2: 1})})
        env.step(0)
        busts.append(env.position["turn"] > 0)
        assert bool(env.position["markers"]) != busts[-1]
        assert env.position["progress"][0][0] == 1
    assert_mean(busts, 1 - 568 / 1296)


def test_the_turns_objective_counts_turns():
    for seed in range(10):
        env = started(GAME, seed=seed, objective="turns")
        assert sum(step[1] for step in play_randomly(env, seed)) == -env.position["turn"]


@pytest.mark.parametrize("name, turns", [("glenn-28", 10.74), ("rule-of-28", 10.63)])
@pytest.mark.slow
def test_the_rule_of_28_takes_its_published_turns_and_our_variant_its_released_ones(name, turns):
    result = evaluate(Heuristic(name), GAME, 10_000, env_kwargs={"objective": "turns"}, luck_adjusted=True)
    assert abs(result.mean + turns) < 3 * result.stderr


@pytest.mark.parametrize(
    "technique",
    [{"antithetic": True}, {"control_variates": "event"}, {"control_variates": "stake"}, {"crn": "aligned"}],
    ids=str,
)
@pytest.mark.slow
def test_each_technique_lowers_variance(technique):
    env = started(GAME, position({6: 8, 7: 9, 10: 4}, (), {6: 4, 7: 6}, turn=3))
    agents = Rollout.plain(16, seed=0, **technique), Rollout.plain(16, seed=1)
    assert_lower_variance(
        *(np.array([np.diff(agent.plan(env).values)[0] for _ in range(6000)]) for agent in agents)
    )


@pytest.mark.slow
def test_the_default_beats_plain_uct_with_twice_its_budget():
    results = compare({"plain": UCT.plain(64), "default": UCT(32)}, GAME, 500)
    assert_greater(results["default"].returns, results["plain"].returns)


@pytest.mark.parametrize(
    "impossible",
    [
        position(),
        position({2: 4}),
        position({2: 1}, (), {2: 1}),
        position({13: 1}),
        position({4: 1, 5: 1, 6: 1, 7: 1}),
        position({2: 1}, (1, 2, 3)),
        position({2: 1, 3: 1, 4: 1}, (6, 6, 6, 6)),
        position({7: 1}, (), {2: 3, 3: 5, 12: 3}),
        position({7: 1}, turn=6),
    ],
)
def test_an_impossible_position_is_refused(impossible):
    with pytest.raises(ValueError, match="position"):
        started(GAME, impossible)


@pytest.mark.parametrize(
    "setting", [{"players": 5}, {"objective": "speed"}, {"objective": "turns", "players": 2}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        gym.make(GAME, **setting)
