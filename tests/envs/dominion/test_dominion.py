import itertools
import logging
import random
from collections import Counter

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from helpers import assert_greater, assert_lower_variance, assert_mean, is_over, started, started_aec
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from vr_agents import UCT, Heuristic, Rollout, compare, evaluate
from vr_envs.core.frame import EVENT
from vr_envs.dominion.cards import CARDS, FIRST_GAME
from vr_envs.dominion.luck import expected_worth

GAME = "VR/Dominion-v0"
ZONES = ("hand", "deck", "discard", "in_play", "looking", "set_aside")
BY_NAME = {card.name: card for card in CARDS}


def owned(seat):
    return [name for zone in ZONES for name in seat[zone]]


def points(seat):
    cards = owned(seat)
    return sum(BY_NAME[name].points for name in cards) + cards.count("Gardens") * (len(cards) // 10)


def all_cards(position):
    return Counter(position["supply"]) + Counter(
        position["trash"] + [n for s in position["players"] for n in owned(s)]
    )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(2, 4), st.sampled_from(["random", "paper"]))
@pytest.mark.slow
def test_random_kingdoms_conserve_cards_end_and_hide_what_they_should(seed, players, name):
    env, other = (started_aec(GAME, seed=seed, players=players, kingdom="random") for _ in range(2))
    agent, cards = Heuristic(name, seed=seed), all_cards(env.position)
    for step in itertools.count():
        if is_over(env):
            break
        now, mover = env.position, env.agent_selection
        assert all_cards(now) == cards
        assert env.action_masks().any()
        if now["pending"] or step % 9 == 0:
            other.reset(options={"position": now})
            assert other.position == now
            twin = env.clone_with_rng(step)
            np.testing.assert_equal(twin.observe(mover), env.observe(mover))
            assert [sorted(owned(seat)) for seat in twin.position["players"]] == [
                sorted(owned(s)) for s in now["players"]
            ]
            assert twin.clone_with_rng(1).position == env.clone_with_rng(1).position
        env.step(agent.act(env))
    end = env.position
    assert end["supply"]["Province"] == 0 or list(end["supply"].values()).count(0) >= 3 or end["turn"] == 100
    assert points(end["players"][np.argmax(list(env.rewards.values()))]) == max(map(points, end["players"]))
    assert sum(env.rewards.values()) == pytest.approx(0)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(["random", "paper"]))
def test_solitaire_rewards_sum_to_the_final_points(seed, name):
    env, agent, total = started(GAME, seed=seed, kingdom="random"), Heuristic(name, seed=seed), 0
    while not is_over(env):
        total += env.step(agent.act(env))[1]
    assert total == points(env.position["players"][0])


@pytest.mark.parametrize(
    ("players", "piles"),
    [(1, (46, 8, 8, 10)), (2, (46, 8, 8, 10)), (3, (39, 12, 12, 20)), (4, (32, 12, 12, 30))],
)
def test_the_supply(players, piles):
    supply = started(GAME, players=players).position["supply"]
    assert tuple(supply[name] for name in ("Copper", "Estate", "Province", "Curse")) == piles
    assert (supply["Silver"], supply["Gold"], supply["Smithy"], len(supply)) == (40, 30, 10, 17)


@pytest.mark.parametrize(("last", "rewards"), [(0, [-1, 1]), (1, [0, 0])])
def test_a_tie_goes_to_fewer_turns(last, rewards):
    seats = [{"hand": [], "discard": ["Province"] * 4} for _ in range(2)]
    seats[last] = {"hand": ["Gold"] * 3, "discard": ["Province"] * 3}
    env = started_aec(GAME, {"players": seats, "player": last})
    env.step(env.action_names.index("Province"))
    assert list(env.rewards.values()) == rewards
    assert is_over(env)


def test_opening_hands_have_the_odds_of_a_fair_shuffle():
    coins = np.bincount([started(GAME, seed=seed).position["coins"] for seed in range(1200)])
    assert stats.chisquare(coins[2:], [100, 500, 500, 100]).pvalue > 1e-3


def test_a_clone_deals_the_unseen_again_and_keeps_the_known():
    mine = {"hand": ["Copper"], "deck": ["Gold", "Estate", "Duchy"], "known": ["owner"]}
    theirs = {
        "hand": ["Moat", "Silver"],
        "shown": ["Moat"],
        "deck": ["Curse", "Mine", "Market"],
        "known": ["all", "owner"],
    }
    env, seen = started_aec(GAME, {"players": [mine, theirs]}), Counter()
    for seed in range(1200):
        me, rival = env.clone_with_rng(seed).position["players"]
        assert (me["deck"][0], rival["deck"][0], "Moat" in rival["hand"]) == ("Gold", "Curse", True)
        seen[*me["deck"], *rival["deck"]] += 1
    assert len(seen) == 2 * 6
    assert stats.chisquare(list(seen.values())).pvalue > 1e-3


def test_decks_that_differ_by_one_card_shuffle_alike():
    for seed in range(30):
        decks = []
        for bought in ("Cellar", "Moat"):
            env = started(GAME, seed=seed)
            for name in (bought, "pass"):
                env.step(env.action_names.index(name))
            decks.append([card.replace(bought, "new") for card in env.position["players"][0]["deck"]])
        assert decks[0] == decks[1]


@pytest.mark.parametrize(("deck", "known"), [(7, 0), (7, 2), (5, 0), (2, 1), (0, 0)])
def test_the_chance_of_eight_coins_is_exact(deck, known):
    cards = ["Gold", "Copper", "Silver", "Estate", "Gold", "Copper", "Smithy", "Silver", "Estate", "Copper"]
    seat = {"hand": [], "deck": cards[:deck], "discard": cards[deck:], "known": ["owner"] * known}
    state = started(GAME, {"players": [seat]}).match.state
    certain, pool = (cards[:known], cards[known:deck]) if deck >= 5 else (cards[:deck], cards[deck:])
    hands = [[*certain, *drawn] for drawn in itertools.combinations(pool, 5 - len(certain))]
    exact = np.mean([sum(BY_NAME[name].coins for name in hand) >= 8 for hand in hands])
    assert expected_worth(EVENT, state["seats"][0], 0, 5, np.zeros(0)) == pytest.approx(exact)


@pytest.mark.parametrize("variate", ["event", "stake"])
@pytest.mark.slow
def test_variates_have_mean_zero_in_random_kingdoms(variate):
    luck = []
    for seed in range(400):
        env = started(GAME, seed=seed, kingdom="random", players=1 + seed % 3)
        with_luck, without = (
            Rollout.plain(40, control_variates=variate, coefficient=c, seed=seed) for c in (1, 0)
        )
        luck.append(np.mean(with_luck.plan(env).values - without.plan(env).values))
    assert_mean(luck, 0.0)


@pytest.mark.parametrize(
    "technique", [{"control_variates": "event"}, {"control_variates": "stake"}, {"crn": "aligned"}], ids=str
)
@pytest.mark.slow
def test_each_technique_lowers_variance(technique):
    seat = {"hand": ["Copper"], "deck": ["Gold"] * 4 + ["Silver"] * 5 + ["Copper"] * 6 + ["Estate"] * 5}
    env = started(GAME, {"players": [seat], "turn": 17})
    agents = Rollout.plain(12, seed=0, **technique), Rollout.plain(12, seed=1)
    assert_lower_variance(
        *(np.array([np.diff(agent.plan(env).values)[1] for _ in range(4000)]) for agent in agents)
    )


def test_big_money_takes_its_known_turns_to_four_provinces():
    env, agent, turns = gym.make(GAME, turns=60), Heuristic("big-money"), []
    for seed in range(3000):
        env.reset(seed=seed)
        steps = total = 0
        while total < 3 + 4 * 6:
            total, steps = total + env.step(agent.act(env))[1], steps + 1
        turns.append(steps)
    assert_mean(turns, 16.78)


@pytest.mark.slow
def test_bots_win_as_often_as_in_pyminion():
    pytest.importorskip("pyminion")
    from pyminion.bots.examples import BigMoney, BigMoneySmithy
    from pyminion.expansions.base import base_set, smithy
    from pyminion.game import Game

    random.seed(0)
    first, second = BigMoneySmithy(), BigMoney()
    game = Game([first, second], [base_set], [smithy], random_order=False, log_stdout=False)
    logging.disable(logging.INFO)
    try:
        theirs = [
            (first in winners) - (second in winners) for winners in (game.play().winners for _ in range(1500))
        ]
    finally:
        logging.disable(logging.NOTSET)
    ours = evaluate(
        Heuristic("big-money-smithy"), GAME, 4000, env_kwargs={"players": 2, "opponent": "big-money"}
    ).returns
    assert stats.chi2_contingency([np.bincount(np.array(r, int) + 1) for r in (theirs, ours)]).pvalue > 1e-3


@pytest.mark.slow
def test_search_improves_on_its_rollout_policy_and_on_plain_uct():
    agents = {"rule": Heuristic("big-money-smithy"), "search": UCT(64, rollout_policy="big-money-smithy")}
    results = compare(agents | {"plain": UCT.plain(96, exploration=7), "default": UCT(32)}, GAME, 60)
    assert_greater(results["search"].returns, results["rule"].returns)
    assert_greater(results["default"].returns, results["plain"].returns)


def test_antithetic_pairs_are_refused():
    with pytest.raises(ValueError, match=r"antithetic.*Dominion"):
        UCT(antithetic=True).act(started(GAME))


def test_kingdoms_are_read_in_any_case():
    names = [" throne room", "COUNCIL_ROOM", *FIRST_GAME[:8]]
    for kingdom in (names, ",".join(names), set(names)):
        assert {"Throne Room", "Council Room"} < set(started(GAME, kingdom=kingdom).position["kingdom"])
    assert (
        len({tuple(started(GAME, seed=seed, kingdom="Random").position["kingdom"]) for seed in range(9)}) == 9
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"kingdom": ["Wizard", *FIRST_GAME[1:]]}, "unknown card 'Wizard'"),
        ({"kingdom": ["moat", *FIRST_GAME[1:]]}, "Moat twice"),
        ({"kingdom": ["Gold", *FIRST_GAME[1:]]}, "Gold"),
        ({"kingdom": FIRST_GAME[1:]}, "10 cards, not 9"),
        ({"kingdom": "second-game"}, "second-game"),
        ({"players": 5}, "players"),
    ],
)
def test_a_bad_setting_is_named(setting, message):
    with pytest.raises(ValueError, match=message):
        pettingzoo.make("aec", GAME, **setting)


@pytest.mark.parametrize(
    "change",
    [
        {"players": [{"hand": ["Witch"]}]},
        {"players": [{"hand": ["Province"] * 9}]},
        {"players": [{"hand": ["Province"] * 8}]},
        {"players": [{"hand": [], "looking": ["Gold"]}]},
        {"players": [{"hand": [], "shown": ["Gold"]}]},
        {"supply": {"Gold": 3}},
        {"buys": 0},
        {"pending": [{"card": "Mine", "effect": 9, "player": 0, "left": 1, "chosen": 0, "choice": None}]},
    ],
    ids=str,
)
def test_an_impossible_position_is_refused(change):
    with pytest.raises(ValueError, match="position"):
        started(GAME, {"players": [{"hand": ["Copper"]}]} | change)
