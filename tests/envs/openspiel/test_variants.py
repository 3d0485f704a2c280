"""OpenSpiel's games with other parameters than their defaults, under transforms, from files and in Python."""

from collections import Counter

import gymnasium as gym
import numpy as np
import open_spiel.python.games  # noqa: F401
import pyspiel
import pytest
import scipy.stats
from helpers import started_aec

from vr_agents import UCT
from vr_envs import clone

SPIEL = "VR/OpenSpiel-v0"
POKER_FOR_THREE = "universal_poker(numPlayers=3,blind=1 2 0,stack=50 50 50,firstPlayer=1 1,numHoleCards=2)"
DEALT_AGAIN = [
    "kuhn_poker(players=4)",
    "leduc_poker(players=3,starting_player=1)",
    "leduc_poker(action_mapping=True)",
    "leduc_poker(players=3,suit_isomorphism=True)",
    "universal_poker",
    POKER_FOR_THREE,
    "oh_hell",
    "oh_hell(players=5,num_suits=3,num_tricks_fixed=4)",
    "euchre",
    "euchre(allow_lone_defender=True,stick_the_dealer=False)",
    "bargaining(discount=0.9,max_num_instances=500,max_turns=4)",
    "colored_trails",
    "gin_rummy(oklahoma=True,gin_bonus=5,undercut_bonus=5,knock_card=8,hand_size=8,num_ranks=12,num_suits=3)",
    "hearts(pass_cards=False,jd_bonus=True,avoid_all_tricks_bonus=True,no_pts_on_first_trick=False)",
    "hearts(can_lead_any_club=True,must_break_hearts=False,can_lead_hearts_instead_of_qs=True,qs_breaks_hearts=False)",
]
PEEKED = [
    "bargaining(prob_end=0.2)",
    "universal_poker(potSize=200)",
    "misere(game=kuhn_poker())",
    "zerosum(game=negotiation())",
    "turn_based_simultaneous_game(game=matrix_rps())",
    "python_kuhn_poker",
    "python_hangman",
]
OPEN = [
    "misere(game=pig(winscore=9))",
    "misere(game=stones_and_gems())",
    "python_tic_tac_toe",
    "pig(players=4)",
]


def turns(env, seed, most=60):
    rng = np.random.default_rng(seed)
    env.reset(seed=seed)
    for agent in env.agent_iter(most):
        seen, _, over, _, _ = env.last()
        if over:
            return
        yield agent, seen["observation"]
        env.step(int(rng.choice(np.flatnonzero(seen["action_mask"]))))


@pytest.mark.parametrize("game", DEALT_AGAIN + PEEKED + OPEN)
def test_it_is_planned_in_with_the_right_verdict_and_clones_look_the_same(game):
    env = started_aec(SPIEL, game=game)
    assert UCT(4, horizon=6, on_peeking="allow").plan(env).peeking == ("yes" if game in PEEKED else "no")
    for seed in range(4):
        for step, (agent, seen) in enumerate(turns(env, seed)):
            twin = clone(env, step)
            np.testing.assert_array_equal(twin.observe(agent)["observation"], seen)
            if game.startswith(("oh_hell", "euchre", "universal", "leduc")):
                replayed = env.game.new_initial_state()
                for action in twin.spiel_state.history():
                    assert action in replayed.legal_actions()
                    replayed.apply_action(action)


def position(game, history):
    state = (env := started_aec(SPIEL, game=game)).game.new_initial_state()
    for action in history:
        state.apply_action(action)
    env.reset(seed=0, options={"state": state})
    return env


@pytest.mark.parametrize(
    "game, history, place, expected",
    [
        ("leduc_poker(suit_isomorphism=True)", [0, 2, 1, 1, 1], 1, {0: 1, 1: 1, 2: 2}),
        (POKER_FOR_THREE, range(6), 2, dict.fromkeys(range(2, 24), 1)),
        # One card each, and nine of the twelve are never dealt.
        (
            "oh_hell(num_cards_per_suit=3,num_tricks_fixed=1)",
            [1, 2, 0, 1, 2, 3],
            3,
            dict.fromkeys([1, 2, *range(4, 12)], 1),
        ),
        ("euchre", [3, *range(21)], 1, dict.fromkeys({*range(24)} - {*range(1, 20, 4), 20}, 1)),
    ],
)
def test_a_rivals_card_is_any_that_the_mover_has_not_seen(game, history, place, expected):
    env = position(game, history)
    counts = Counter(clone(env, seed).spiel_state.history()[place] for seed in range(2000))
    shares = np.array(list(expected.values())) / sum(expected.values())
    assert counts.keys() == expected.keys()
    assert scipy.stats.chisquare([counts[card] for card in expected], 2000 * shares).pvalue > 1e-4


def test_a_player_who_did_not_follow_suit_gets_any_card_of_another():
    # Player 0 leads a club, player 1 cannot follow, and player 2 is to move.
    env = position(
        "oh_hell(num_cards_per_suit=3,num_tricks_fixed=2)", [2, 2, 0, 1, 2, 3, 5, 6, 7, 12, 12, 12, 0, 1]
    )
    held = Counter(clone(env, seed).spiel_state.history()[6] for seed in range(2000))
    assert held.keys() == {3, 5, 9, 10, 11} and scipy.stats.chisquare(list(held.values())).pvalue > 1e-4


@pytest.mark.parametrize("game", ["negotiation", "zerosum(game=negotiation())", "misere(game=tarok())"])
def test_a_seed_fixes_a_game_with_its_own_generator_and_its_states_are_taken_back(game):
    env, deals = started_aec(SPIEL, game=game), []
    for seed in (0, 1, 0):
        env.reset(seed=seed)
        deals.append(env.last()[0]["observation"].tobytes())
    env.reset(seed=5, options={"state": env.spiel_state})
    assert deals[0] == deals[2] == env.last()[0]["observation"].tobytes() != deals[1]


@pytest.mark.parametrize("game", ["python_liars_poker", "python_kuhn_poker", "python_block_dominoes"])
def test_a_python_games_observation_is_openspiels(game):
    env = started_aec(SPIEL, game=game)
    for seed in range(3):
        for agent, seen in turns(env, seed):
            np.testing.assert_array_equal(seen[:-2], env.spiel_state.observation_tensor(int(agent[-1])))


def test_an_observer_keeps_nothing_of_earlier_episodes():
    env = started_aec(SPIEL, game="python_dynamic_routing")
    first, again = ([seen.tobytes() for _, seen in turns(env, 0)] for _ in range(2))
    assert first == again


def tree(branches):
    text = 'EFG 2 R "tree" { "one" "two" }\n""\nc "" 1 "toss" { "heads" 0.5 "tails" 0.5 } 0\n'
    for side in (1, 2):
        moves = " ".join(f'"m{at}"' for at in range(branches))
        text += f'p "" 1 {side} "saw {side}" {{ {moves} }} 0\n'
        text += "".join(f't "" {at + 1} "end{at}" {{ {at} {-at} }}\n' for at in range(branches))
    return pyspiel.load_efg_game(text)


def test_trees_from_files_share_nothing_and_may_begin_with_chance():
    agent = UCT(64, seed=0, on_peeking="allow")
    for branches in (2, 5):
        env = started_aec(SPIEL, game=tree(branches))
        assert len(env.last()[0]["observation"]) == env.game.information_state_tensor_size() + 2
        env.step(agent.act(env))
        assert env.last()[1] == branches - 1


def test_a_bot_plays_on_from_a_set_position():
    start = pyspiel.load_game("chess").new_initial_state("7k/8/8/8/8/8/R7/1R4K1 w - - 0 1")
    env = gym.make(SPIEL, game="chess", opponent=pyspiel.make_uniform_random_bot(1, 0))
    for options in ({"state": start}, None, {"state": start}):
        _, info = env.reset(seed=0, options=options)
        for _ in range(3):
            info = env.step(int(np.flatnonzero(info["action_mask"])[-1]))[4]
        assert len(env.spiel_state.history()) >= 6
