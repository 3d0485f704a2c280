"""`VR/OpenSpiel-v0`, against OpenSpiel itself."""

import collections
import io
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pyspiel
import pytest
from helpers import assert_greater, assert_lower_variance, assert_mean, random_model, started, started_aec
from pettingzoo.test import api_test
from scipy import stats

from vr_agents import UCT, Heuristic, Rollout, evaluate
from vr_agents.cli import main
from vr_envs import InputError, PeekingWarning, make_aec
from vr_envs.openspiel.bots import SearchBot

ID = "VR/OpenSpiel-v0"
LOADABLE = [kind.short_name for kind in pyspiel.registered_games() if kind.default_loadable]


def at(game, actions=()):
    state = pyspiel.load_game(game).new_initial_state()
    for action in actions:
        state.apply_action(action)
    env = make_aec(ID, game=game)
    env.reset(seed=0, options={"state": state})
    return env


def assert_frequencies(seen, chances):
    counts = collections.Counter(seen)
    assert counts.keys() <= chances.keys()
    expected = np.array(list(chances.values())) * len(seen)
    assert stats.chisquare([counts[one] for one in chances], expected).pvalue > 1e-4


@pytest.mark.parametrize("game", LOADABLE)
@pytest.mark.slow
def test_every_game_gives_legal_moves_and_its_own_returns_or_is_refused(game):
    try:
        env = started_aec(ID, game=game)
    except InputError as error:
        assert game in str(error) and ("mean-field" in str(error) or "structured" in str(error))
        return
    rng, totals = np.random.default_rng(0), np.zeros(len(env.possible_agents))
    for _ in range(20):
        state, player = env.spiel_state, env.possible_agents.index(env.agent_selection)
        legal = np.flatnonzero(env.last()[0]["action_mask"]).tolist()
        assert legal == sorted(state.legal_actions(player)) or state.is_terminal()
        env.step(rng.choice(legal))
        totals += list(env.rewards.values())
        if all(env.terminations.values()):
            assert env.spiel_state.is_terminal()
            break
    stepwise = env.game.get_type().reward_model == pyspiel.GameType.RewardModel.REWARDS
    paid = env.spiel_state.returns() if stepwise or env.spiel_state.is_terminal() else 0 * totals
    assert totals == pytest.approx(paid)


@pytest.mark.parametrize("game", ["kuhn_poker", "matrix_rps", "pig(winscore=10)"])
def test_both_forms_pass_their_packages_checks(game):
    with warnings.catch_warnings(action="ignore"):
        api_test(make_aec(ID, game=game), 30)
        gym.utils.env_checker.check_env(gym.make(ID, game=game), skip_render_check=True)


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"game": "conect_four"}, "Did you mean 'connect_four'"),
        ({"game": "pig", "wins": 3}, "cannot load game='pig' with {'wins': 3}"),
        ({"game": "2048", "opponent": "random"}, "several players"),
        ({"game": "pig", "seat": 2}, "seat"),
        ({"game": "pig", "opponent": 3}, "opponent must be"),
    ],
)
def test_bad_arguments_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        gym.make(ID, **settings)


def test_chance_has_openspiels_distribution():
    env = started_aec(ID, game="2048")
    action = int(env.action_masks().argmax())
    (state := env.spiel_state).apply_action(action)
    twins = [env.clone_with_rng(seed) for seed in range(3000)]
    for twin in twins:
        twin.step(action)
    assert_frequencies([twin.spiel_state.history()[-1] for twin in twins], dict(state.chance_outcomes()))


def test_a_start_at_a_chance_node_pays_nothing_again():
    env, rng = started_aec(ID, game="2048"), np.random.default_rng(0)
    for _ in range(30):
        env.step(rng.choice(np.flatnonzero(env.action_masks())))
    state = env.spiel_state.child(env.spiel_state.legal_actions()[0])
    env.reset(options={"state": state})
    env.step(env.action_masks().argmax())
    assert (
        state.returns()[0] > 0
        and env.rewards["player_0"] == env.spiel_state.returns()[0] - state.returns()[0]
    )


def test_a_roll_too_wide_to_list_is_fair_too():
    env, rolls = make_aec(ID, game="yacht"), []
    for seed in range(600):
        env.reset(seed=seed)
        rolls.append(env.spiel_state.history()[0] * 6 // env.game.max_chance_outcomes())
    assert_frequencies(rolls, dict.fromkeys(range(6), 1 / 6))


def test_a_clone_keeps_the_movers_card_and_deals_the_rivals_again():
    env = at("leduc_poker", [0, 3])
    hands = [tuple(env.clone_with_rng(seed).spiel_state.history()[:2]) for seed in range(500)]
    assert_frequencies(hands, {(0, card): 1 / 5 for card in range(1, 6)})
    assert UCT(8).plan(env).peeking == "no"


def test_where_openspiel_cannot_deal_again_planners_say_that_they_peek():
    with pytest.warns(PeekingWarning, match="liars_dice"):
        assert UCT(8).plan(started_aec(ID, game="liars_dice")).peeking == "yes"


def test_the_second_to_choose_in_a_joint_move_does_not_see_the_first():
    (env := started_aec(ID, game="matrix_rps")).step(0)
    plan = UCT.plain(900, root="equal", seed=0).plan(env)
    assert plan.peeking == "no" and np.all(abs(plan.values) < 4 * plan.stderr)


def test_a_pickle_and_an_equal_seed_play_on_alike():
    envs = [started(ID, game="pig", opponent=UCT(4, seed=0), seed=3) for _ in range(2)]
    envs.append(pickle.loads(pickle.dumps(envs[0])))
    seen = [[env.step(turn % 2)[0].tolist() for turn in range(8)] for env in envs]
    assert seen[0] == seen[1] == seen[2]


def pig_value(state, player):
    """Under random play."""
    if state.is_terminal():
        return state.returns()[player]
    legal = state.legal_actions()
    outcomes = state.chance_outcomes() if state.is_chance_node() else [(one, 1 / len(legal)) for one in legal]
    return sum(chance * pig_value(state.child(outcome), player) for outcome, chance in outcomes)


def values_by_seed(env, seeds, simulations, **settings):
    agent = Rollout.plain(simulations, seed=0, **settings)
    return np.array([agent.plan(env).values for _ in range(seeds)])


@pytest.mark.parametrize("settings", [{"crn": "aligned"}, {"crn": "state"}, {"antithetic": True}])
def test_shared_and_mirrored_chance_are_unbiased(settings):
    env = at("pig(winscore=5,diceoutcomes=4,horizon=7)", [0, 2])
    values = values_by_seed(env, 100, 40, **settings)
    for action in range(2):
        assert_mean(values[:, action], pig_value(env.spiel_state.child(action), 0))


def test_shared_chance_lowers_the_variance_of_a_difference():
    env = at("pig(winscore=12)", [0, 2])
    own, shared = (np.diff(values_by_seed(env, 400, 4, crn=crn))[:, 0] for crn in ("off", "aligned"))
    assert_lower_variance(shared, own)


def test_the_variate_from_step_rewards_is_unbiased_and_lowers_variance():
    env = started_aec(ID, game="cribbage")
    env.step(int(env.action_masks().argmax()))  # The next step turns a card up, and a jack pays.
    assert UCT(2, horizon=1, on_peeking="allow").plan(env).techniques["control_variates"] == "stake"
    rewards, luck = np.zeros((2, 400))
    for seed in range(400):
        (twin := env.clone_with_rng(seed)).step(int(env.action_masks().argmax()))
        rewards[seed] = sum(twin.rewards.values())
        luck[seed] = sum(info["control_variate"] for info in twin.infos.values())
    assert_mean(luck, 0)
    assert_lower_variance(rewards - luck, rewards)


def test_a_models_luck_adjustment_is_unbiased_and_lowers_variance():
    settings = {"env_kwargs": {"game": "blackjack"}, "progress": False}
    judges = (False, random_model(started(ID, game="blackjack"), scale=0.01))
    plain, adjusted = (
        evaluate(Heuristic("random"), ID, 300, luck_adjusted=one, **settings) for one in judges
    )
    assert_mean(adjusted.returns - plain.returns, 0)
    assert_lower_variance(adjusted.returns, plain.returns)


def test_the_direct_path_reads_no_observation_for_plain_uct(monkeypatch):
    env = started_aec(ID, game="pig(winscore=10)")
    monkeypatch.setattr(type(env._rules), "observe", None)
    assert UCT.plain(20).plan(env).visits.sum() == 20


def test_an_agent_plays_in_openspiels_own_loop():
    game = pyspiel.load_game("tic_tac_toe")
    bots = [UCT(300, seed=0).as_bot(game), pyspiel.make_uniform_random_bot(1, 0)]
    returns = [pyspiel.evaluate_bots(game.new_initial_state(), bots, seed)[0] for seed in range(12)]
    assert min(returns) >= 0 and np.mean(returns) > 0.5
    with pytest.raises(InputError, match="player="):
        UCT().as_bot("matrix_rps")


def test_openspiels_bots_are_agents_and_opponents():
    game, settings = (
        pyspiel.load_game("tic_tac_toe"),
        {"env_kwargs": {"game": "tic_tac_toe"}, "progress": False},
    )
    bot = pyspiel.MCTSBot(game, pyspiel.RandomRolloutEvaluator(1, 0), 2.0, 2000, 100, True, 0, False)
    assert evaluate(bot, ID, 10, opponent="random", **settings).returns.min() >= 0
    assert evaluate(Heuristic("random"), ID, 10, opponent=bot, **settings).returns.max() <= 0


@pytest.mark.slow
def test_the_default_beats_openspiels_search_in_a_small_game_of_chance():
    settings = {"env_kwargs": {"game": "pig(winscore=25)"}, "opponent": SearchBot(30), "progress": False}
    assert_greater(evaluate(UCT(30), ID, 300, **settings).returns, 0, sigmas=2)


def test_the_commands_take_it(capsys, monkeypatch, tmp_path):
    given = [ID, "--env-arg", "game=tic_tac_toe"]
    agents = ["--agent", "uct", "--agent", "mcts-bot", "--env-arg", "opponent=mcts-bot", "--workers", "1"]
    assert (
        main(
            [
                "compare",
                *given,
                *agents,
                "--episodes",
                "2",
                "--simulations",
                "8",
                "--out",
                str(tmp_path / "a"),
            ]
        )
        == 0
    )
    assert main(["learn", *given, "--self-play", "--steps", "300", "--out", str(tmp_path / "b")]) == 0
    monkeypatch.setattr("vr_agents.cli.check._TIMING_SECONDS", 0.02)
    assert main(["check", ID, "--env-arg", "game=leduc_poker"]) == 0
    assert "peeking     no" in capsys.readouterr().out
    monkeypatch.setattr(
        "sys.stdin", io.StringIO("hint\nx(1,1)\n" + "".join(f"{cell}\n" for cell in range(9)))
    )
    assert (
        main(
            [
                "play",
                *given,
                "--seed",
                "1",
                "--opponent",
                f"uct:model={tmp_path / 'b'}",
                "--simulations",
                "20",
            ]
        )
        == 0
    )
    out = capsys.readouterr().out
    assert "player_1: o(" in out and "Game over" in out
