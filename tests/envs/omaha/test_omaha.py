"""Omaha Hi-Lo: the evaluator against outside truth, and the rules on hand-built positions."""

import itertools

import numpy as np
import pytest
from helpers import assert_greater, is_over, play_randomly, started, started_aec
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from vr_agents import UCT, Heuristic, Rollout, compare
from vr_envs.omaha import rank_hand, rank_hands

OMAHA = "VR/OmahaHiLo-v0"
FOLD, RAISE, CALL = range(3)
HANDS = ["As 2s Kd Kh", "Qc Qd Jc Td", "3c 4d 9h 9s"]


def deals(count, cards=range(52)):
    decks = np.random.default_rng(0).permuted(np.tile(list(cards), (count, 1)), axis=1)
    return decks[:, :4], decks[:, 4:9]


# A whole deck, two suits (for straight flushes) and five ranks (for four of a kind).
@pytest.mark.parametrize(
    ("count", "cards"),
    [(100_000, range(52)), (10_000, range(0, 52, 2)), (10_000, [*range(16), 48, 49, 50, 51])],
)
def test_high_hands_agree_with_phevaluator(count, cards):
    peer = pytest.importorskip("phevaluator")
    hands, boards = deals(count, cards)
    theirs = [peer.evaluate_omaha_cards(*row) for row in np.hstack([boards, hands]).tolist()]
    np.testing.assert_array_equal(7463 - rank_hands(hands, boards)[0], theirs)


def fives(hand, board):
    return [
        two + three for two in itertools.combinations(hand, 2) for three in itertools.combinations(board, 3)
    ]


@pytest.mark.parametrize("shown", [3, 4])
def test_high_hands_before_the_river(shown):
    peer = pytest.importorskip("phevaluator")
    for hand, board in zip(*(cards.tolist() for cards in deals(2000)), strict=True):
        best = min(peer.evaluate_cards(*five) for five in fives(hand, board[:shown]))
        assert rank_hand(hand, board[:shown])[0] == 7463 - best


def test_low_hands_agree_with_brute_force():
    worst_first = sorted(itertools.combinations(range(8, 0, -1), 5), reverse=True)
    rank_of = {low: rank for rank, low in enumerate(worst_first, 1)}
    hands, boards = deals(20_000)
    values = (np.hstack([hands, boards]) // 4 + 1) % 13 + 1  # The ace is 1.
    expected = [
        max(rank_of.get(tuple(sorted(five, reverse=True)), 0) for five in fives(row[:4], row[4:]))
        for row in values.tolist()
    ]
    assert set(expected) == set(range(57))
    np.testing.assert_array_equal(rank_hands(hands, boards)[1], expected)


def test_one_hand_is_ranked_alike_in_every_spelling():
    assert rank_hand("As Ks 2c 3d", "Qs Js Ts 4h 9h") == (7462, 0)
    assert rank_hand(["As", "2c", "Kd", "Kh"], ["3s", "4s", "5d", "Tc", "9h"])[1] == 56
    hands, boards = deals(300)
    singly = [rank_hand(hand, board) for hand, board in zip(hands, boards.tolist(), strict=True)]
    np.testing.assert_array_equal(np.transpose(singly), rank_hands(hands, boards))


@pytest.mark.parametrize(
    ("rank", "hand", "board", "message"),
    [
        (rank_hand, "As Ks Qs", "2c 3c 4c", "hand must have 4"),
        (rank_hand, "As Ks Qs Js", "2c 3c", "board must have 3 or 4 or 5"),
        (rank_hand, [0, 1, 2, 52], [4, 5, 6, 7, 8], "hand must hold"),
        (rank_hand, [0, 1, 2, [3]], [4, 5, 6, 7, 8], "hand must hold"),
        (rank_hand, [0, 1, 2, 3], [3, 5, 6, 7, 8], "2s is there twice"),
        (rank_hand, None, [4, 5, 6], "hand must be a list"),
        (rank_hands, [[0, 1, 2, -1]], [[4, 5, 6]], "row 0"),
        (rank_hands, [[0, 1, 2, 3], [0, 1, 2, 4]], [[4, 5, 6]] * 2, "row 1"),
        (rank_hands, [[0, 1, 2, 3]], [[4, 5, 5]], "row 0"),
        (rank_hands, [[0, 1, 2, 3]], [[4, 5, 6]] * 2, "as many rows"),
        (rank_hands, [[0.5, 1, 2, 3]], [[4, 5, 6]], "hands must be an array"),
        (rank_hands, [[0, 1, 2, 3]], [[4, 5, 6], [7]], "boards must be an array"),
    ],
)
def test_bad_cards_are_refused(rank, hand, board, message):
    with pytest.raises(ValueError, match=message):
        rank(hand, board)


def table(hands=HANDS, **position):
    return started_aec(OMAHA, {"hands": hands, **position}, players=len(hands))


def play(env, *actions):
    """Who acted."""
    movers = []
    for action in actions:
        movers.append(env.match.mover)
        env.step(action)
    return movers


def rewards(env):
    assert is_over(env)
    return list(env.rewards.values())


def test_the_button_is_first_before_the_flop_and_last_after_it_heads_up():
    env = table(HANDS[:2], button=1)
    assert play(env, *[CALL] * 8) == [1, 0, 0, 1, 0, 1, 0, 1]
    assert is_over(env)


def test_the_big_blind_may_raise_when_all_have_called():
    env = table()
    assert play(env, CALL, CALL, RAISE, CALL, CALL) == [0, 1, 2, 0, 1]
    assert (len(env.position["board"]), env.match.mover) == (3, 1)


def test_folding_loses_the_blinds():
    heads_up, three = table(HANDS[:2]), table()
    play(heads_up, FOLD)
    play(three, RAISE, FOLD, FOLD)
    assert (rewards(heads_up), rewards(three)) == ([-0.5, 0.5], [1.5, -0.5, -1.0])


def test_four_bets_cap_a_round_and_late_bets_are_double():
    env = table(HANDS[:2])
    for raises, pot in ((3, 8), (4, 16), (4, 32), (4, 48)):
        play(env, *[RAISE] * raises)
        assert env.action_masks().tolist() == [1, 0, 1]
        play(env, CALL)
        assert f"pot {pot} " in env.match.describe()
    assert is_over(env)


def test_the_longest_hand_fits():
    env = started_aec(OMAHA, players=10)
    play(env, *[CALL] * 9, *[RAISE, *[CALL] * 8] * 3, CALL)
    play(env, *[*[CALL] * 9, *[RAISE, *[CALL] * 8] * 4, CALL] * 3)
    assert len(env.position["actions"]) == 37 + 3 * 46
    assert "pot 240 " in env.match.describe()
    assert sum(rewards(env)) == pytest.approx(0)


def test_a_masked_action_falls_back_to_a_check():
    position = {"hands": HANDS[:2], "button": 1, "actions": ["call"]}
    env = started(OMAHA, position, opponent="call")
    *_, terminated, _, info = env.step(FOLD)
    assert (terminated, info["illegal_action"], env.position["actions"]) == (False, True, ["call", "call"])


@pytest.mark.parametrize(
    ("hands", "board", "shares"),
    [
        (["Ac Ad 2c 3d", "Kc Kd 4c 5d"], "7h 8s Jh Qs 9c", [1, 0]),  # Two low cards make no low.
        (["Ac 2d Th Js", "Kc Kd Qc Qd"], "3h 7s 8h Ks 4c", [1 / 2, 1 / 2]),
        (["Ac 2d Kh Kd", "Ad 2c Qc Jd"], "3h 7s 8h Ks 9c", [3 / 4, 1 / 4]),  # Quartered.
        (["Ac 2d Kh Ks", "6c 7d Qc Qd"], "3h 4s 8h Kd 9c", [1, 0]),  # Both sides.
        (["Ah Kc Qd Js", "2h 3h 9c 9d"], "4h 9h Th Jh Kh", [0, 1]),  # One heart is no flush.
        (["Ac Kd Kh Qs", "7c 8d Th Js"], "2h 3s 4h 5d Kc", [1 / 2, 1 / 2]),  # One low card is no low.
        (["Ac Kd 2h 3s", "Ad Kh 4c 5c"], "Qh Js Tc 9d 9h", [1 / 2, 1 / 2]),
        (["Ac 2d Kh Kd", "Ad 2c Qc Jd", "Ah 2h Tc Td"], "3h 7s 8d Ks 4c", [2 / 3, 1 / 6, 1 / 6]),
    ],
)
def test_showdowns(hands, board, shares):
    players = len(hands)
    env = table(hands, board=board, actions=["call"] * 3 * players)
    play(env, RAISE, *[CALL] * (players - 1))
    assert rewards(env) == pytest.approx([3 * players * share - 3 for share in shares])


def test_a_folded_hand_wins_nothing_and_makes_no_low():
    env = table(
        ["Ac 2d Kh Kd", "Qc Qd Jc Jd", "Th Td 9c 9d"], board="3h 7s 5d Ks 2c", actions=["fold"] + ["call"] * 6
    )
    play(env, CALL, CALL)
    assert rewards(env) == [0, 1, -1]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(players=st.integers(2, 10), seed=st.integers(0, 2**40), timid=st.floats(0, 1))
def test_chips_and_cards_are_conserved(players, seed, timid):
    env, rng = started_aec(OMAHA, seed=seed, players=players), np.random.default_rng(seed)
    while not is_over(env):
        env.step(rng.choice(np.flatnonzero(env.action_masks())) if rng.random() < timid else CALL)
    assert sum(rewards(env)) == pytest.approx(0, abs=1e-9)
    assert min(rewards(env)) >= -24
    cards = [*itertools.chain(*env.position["hands"]), *env.position["board"]]
    assert len(set(cards)) == 4 * players + len(env.position["board"])


@pytest.mark.parametrize(
    ("position", "message"),
    [
        ({"hands": [HANDS[0]] * 3}, "twice"),
        ({"hands": HANDS[:2]}, "list of 3"),
        ({"board": "As 7c 8c", "actions": ["call"] * 3}, "As is there twice"),
        ({"board": "6c 7c 8c"}, "must have 0 cards"),
        ({"actions": ["call"] * 3}, "must have 3 cards"),
        ({"actions": ["raise"] * 4}, r"actions\[3\] is 'raise'"),
        ({"actions": ["call", "call", "fold"]}, "illegal"),
        ({"actions": ["fold"] * 300}, "ends the hand"),
        ({"actions": ["check"]}, "one of"),
        ({"button": 3}, "button"),
    ],
)
def test_impossible_positions_are_refused(position, message):
    with pytest.raises(ValueError, match=message):
        started_aec(OMAHA, {"hands": HANDS} | position, players=3)


def test_clones_deal_every_unseen_card_evenly():
    env = table(board="6c 7c 8c", actions=["fold", "call", "call"])
    seen, hidden = {*HANDS[1].split(), "6c", "7c", "8c"}, []
    for rng in range(1500):
        twin = env.clone_with_rng(rng)
        np.testing.assert_array_equal(twin.last()[0]["observation"], env.last()[0]["observation"])
        play(twin, CALL, CALL)
        now = twin.position
        hidden.append([now["hands"][0], now["hands"][2], now["board"][3:]])
    for place in zip(*hidden, strict=True):
        cards, counts = np.unique(place, return_counts=True)
        assert len(cards) == 45
        assert not seen & set(cards)
        assert chisquare(counts).pvalue > 1e-3


def test_the_text_shows_only_the_movers_cards():
    text = table().match.describe()
    assert [card in text for card in ("As", "Qc", "9h")] == [True, False, False]


@pytest.mark.parametrize("players", [2, 3, 10])
def test_a_mirrored_deal_moves_the_hands_with_the_button(players):
    for seed in range(10):
        ends = []
        for mirrored in (False, True):
            env = started_aec(OMAHA, players=players)
            env.reset(seed=seed, options={"mirrored": mirrored})
            play_randomly(env, seed)
            ends.append(env.position)
        first, second = ends
        shift = players // 2
        assert second["button"] == (first["button"] + shift) % players
        assert second["hands"] == first["hands"][-shift:] + first["hands"][:-shift]
        assert second["board"] == first["board"]


def test_skill_shows():
    agents = {
        "call": Heuristic("call"),
        "rule": Heuristic("hand-strength"),
        "uct": UCT(200),
        "rollout": Rollout(200),
    }
    results = compare(agents, OMAHA, 600, env_kwargs={"opponent": "call"}, antithetic=True)
    assert not results["call"].samples.any()
    for name in ("rule", "uct", "rollout"):
        assert_greater(results[name].samples, 0)
