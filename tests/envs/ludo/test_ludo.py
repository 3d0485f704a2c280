import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_greater, assert_lower_variance, is_over, play_randomly, started, started_aec

from vr_agents import UCT, Heuristic, Rollout, compare

GAME = "VR/Ludo-v0"


@pytest.mark.parametrize("players", [2, 3, 4])
@pytest.mark.slow
def test_whole_games_agree_with_ludopy(players):
    pytest.importorskip("ludopy")
    from ludopy_referee import check_game

    assert sum(check_game(players, seed)[0] for seed in range(20)) > 2000


def test_crowded_positions_agree_with_ludopy():
    player = pytest.importorskip("ludopy.player").Player()
    env, rng = started_aec(GAME, players=4), np.random.default_rng(0)
    for _ in range(4000):
        square, die = int(rng.integers(57)), int(rng.integers(1, 7))
        die = die if square else 6
        # Enemies around the landing square and the star beyond it, in their own numbering.
        near = np.array([square + die if square else 1]) + rng.choice([0, 0, 6, 7, -1, 20, 30, 31], (3, 4))
        enemies = (near - 13 * np.arange(1, 4)[:, None] - 1) % 52 + 1
        enemies[rng.random((3, 4)) < 0.5] = 0
        env.reset(
            options={"position": {"pieces": [[square, 0, 0, 0], *enemies.tolist()], "player": 0, "die": die}}
        )
        env.step(0)
        player.set_pieces([square, 0, 0, 0])
        after = player.move_piece(0, die, enemies)
        assert env.position["pieces"] == [player.pieces.tolist(), *after.tolist()]


@pytest.mark.parametrize(
    ("square", "die", "enemies", "end", "enemies_after"),
    [
        (15, 2, [4, 0], 17, [0, 0]),  # A capture.
        (15, 2, [4, 4], 0, [4, 4]),  # Two enemies.
        (20, 2, [9, 0], 0, [9, 0]),  # A globe.
        (10, 4, [1, 0], 0, [1, 0]),  # Its own start,
        (10, 4, [52, 0], 0, [52, 0]),  # which it still guards from 52.
        (15, 3, [5, 12], 25, [0, 0]),  # A star jump takes both.
        (48, 3, [0, 0], 57, [0, 0]),
        (42, 2, [0, 0], 51, [0, 0]),
        (55, 5, [0, 0], 52, [0, 0]),
    ],
)
def test_the_quirks(square, die, enemies, end, enemies_after):
    env = started_aec(GAME, {"pieces": [[square, 0, 0, 0], [*enemies, 0, 0]], "player": 0, "die": die})
    env.step(0)
    assert env.position["pieces"] == [[end, 0, 0, 0], [*enemies_after, 0, 0]]


@pytest.mark.parametrize(("more", "next_player"), [({}, 0), ({"first_round": True}, 1)])
def test_a_six_rolls_again_after_the_first_round(more, next_player):
    env = started_aec(GAME, {"pieces": [[3, 0, 0, 0], [3, 0, 0, 0]], "player": 0, "die": 6} | more)
    env.step(0)
    assert env.position["player"] == next_player


def test_the_gymnasium_task_seats_the_learner_second_and_pays_one_for_a_win():
    for seed in range(20):
        env = started(GAME, seed=seed)
        assert env.position["player"] == 1
        total = sum(step[1] for step in play_randomly(env, seed))
        assert is_over(env)
        assert total == (env.position["pieces"][1] == [57] * 4)


@pytest.mark.slow
def test_greedy_is_strong_and_search_beats_random():
    results = compare(
        {"random": Heuristic("random"), "greedy": Heuristic("greedy"), "uct": UCT(16)}, GAME, 300
    )
    assert results["greedy"].mean > 0.8
    assert_greater(results["uct"].returns, results["random"].returns)


@pytest.mark.parametrize(
    "technique",
    [{"crn": "stream"}, {"crn": "aligned"}, {"control_variates": "stake"}],
    ids=str,
)
@pytest.mark.slow
def test_each_technique_lowers_variance(technique):
    env = started(GAME, {"pieces": [[57, 57, 40, 30], [57, 57, 41, 28]], "player": 1, "die": 1})
    agents = Rollout.plain(8, seed=0, **technique), Rollout.plain(8, seed=1)
    assert_lower_variance(
        *(np.array([np.diff(agent.plan(env).values)[0] for _ in range(8000)]) for agent in agents)
    )


@pytest.mark.parametrize(
    "change",
    [
        {"die": 7},
        {"die": 2},
        {"player": 2},
        {"pieces": [[58, 0, 0, 0]] * 2},
        {"pieces": [[57] * 4, [0] * 4]},
        {"pieces": [[0] * 4]},
    ],
    ids=str,
)
def test_an_impossible_position_is_refused(change):
    with pytest.raises(ValueError, match="position"):
        started(GAME, {"pieces": [[0] * 4] * 2, "player": 1, "die": 6} | change)


@pytest.mark.parametrize("players", [1, 5])
def test_a_wrong_number_of_players_is_named(players):
    with pytest.raises(ValueError, match="players"):
        gym.make(GAME, players=players)
