"""What we know of other packages, against the packages themselves."""

import functools
import gc

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from helpers import assert_greater, assert_mean
from strangers import reset

from vr_agents import UCT, PartMCTS, evaluate, learn
from vr_envs import check_cloneable, clone
from vr_envs.cloning.copying import restoring

pytestmark = pytest.mark.filterwarnings("ignore:.*(SwigPy|swigvarlink):DeprecationWarning")

HOLDEM = ["leduc_holdem-v4", "texas_holdem-v4", "texas_holdem_no_limit-v6"]


def poker(name, **settings):
    pytest.importorskip("rlcard")
    return pettingzoo.make("aec", f"classic/{name}", **settings)


def cards(env):
    game = env.unwrapped.env.game
    return [
        tuple(map(str, np.ravel(part))) for part in (*(one.hand for one in game.players), game.dealer.deck)
    ]


@pytest.mark.parametrize("name", HOLDEM)
def test_holdem_deals_the_rivals_cards_evenly_and_keeps_the_movers(name):
    env = reset(poker(name, **({} if "leduc" in name else {"num_players": 3})))
    mover, before = env.possible_agents.index(env.agent_selection), cards(env)
    twins = [clone(env, seed) for seed in range(150)]
    for twin in twins:
        assert cards(twin)[mover] == before[mover] and sorted(sum(cards(twin), ())) == sorted(sum(before, ()))
        np.testing.assert_equal(twin.last(), env.last())
    unseen, rival = sorted(set(sum(before, ())) - set(before[mover])), (mover + 1) % len(env.agents)
    assert_mean([unseen.index(cards(twin)[rival][0]) for twin in twins], (len(unseen) - 1) / 2)
    assert cards(env) == before and UCT(4).plan(env).peeking == "no"


def test_in_leduc_the_planner_wins_without_the_rivals_card():
    env, values = reset(poker(HOLDEM[0])), set()
    game = env.unwrapped.env.game
    rival = game.players[1 - game.game_pointer]
    for place in range(4):
        rival.hand, game.dealer.deck[place] = game.dealer.deck[place], rival.hand
        values.add(UCT(16, seed=0).plan(env).values.tobytes())
    assert len(values) == 1
    assert_greater(evaluate(UCT(16), functools.partial(poker, HOLDEM[0]), 100).returns, 0)


def flown(name, steps, seed=0):
    pytest.importorskip("Box2D")
    from gymnasium.envs.box2d.lunar_lander import heuristic

    env, rng = gym.make(name), np.random.default_rng(seed)
    observation = env.reset(seed=seed)[0]

    def policy(seen):
        return heuristic(env, seen) if "Lander" in name else rng.uniform(-0.3, 0.3, 4).astype(np.float32)

    for _ in range(steps):
        observation = env.step(policy(observation))[0]
    return env, observation, policy


@pytest.mark.parametrize(
    "name, steps, gap",
    [("LunarLander-v3", 60, 1e-4), ("LunarLander-v3", 140, 0.06), ("BipedalWalker-v3", 10, 1e-3)],
)
def test_a_box2d_clone_follows_closely_and_leaves_the_env_alone(name, steps, gap):
    (env, observation, policy), untouched = flown(name, steps), flown(name, steps)[0]
    twin = clone(clone(env, 5), np.random.default_rng(1))
    env.unwrapped.np_random, untouched.unwrapped.np_random = (np.random.default_rng(1) for _ in range(2))
    for _ in range(25):
        action = policy(observation)
        copied, observation = twin.step(action)[0], env.step(action)[0]
        np.testing.assert_allclose(copied[:4], observation[:4], atol=gap)
        np.testing.assert_array_equal(observation, untouched.step(action)[0])


def test_a_box2d_clone_hears_the_crash():
    env, over = flown("LunarLander-v3", 0)[0], False
    while not over:
        copied, (_, reward, over, _, _) = clone(env, 0).step(0), env.step(0)
        assert copied[2] == over
    assert copied[1] == reward == -100


@pytest.mark.slow
def test_box2d_envs_can_be_planned_in_and_learned():
    lander, observation, policy = flown("LunarLander-v3", 20)
    assert UCT(4, horizon=5, rollout_policy=policy).plan(lander, observation, {}).peeking == "possible"
    walker = flown("BipedalWalker-v3", 3)[0]
    assert PartMCTS(4, horizon=2, scenarios=1).act(walker) in walker.action_space
    pytest.importorskip("torch")
    model = learn("LunarLander-v3", steps=2000, progress=False)
    assert np.ptp(model.advantages(observation)) > 0  # Copies in rebuilt worlds have told its actions apart.
    with pytest.raises(ValueError, match="not exact"):
        evaluate(model, "LunarLander-v3", 1, luck_adjusted=model)


def breakout(stickiness):
    pytest.importorskip("ale_py")
    env = reset(gym.make("ale_py:ALE/Breakout-v5", repeat_action_probability=stickiness))
    env.step(1)
    return env


def frames(env):
    return np.array([env.step(action)[0] for action in [3, 2] * 15]).tobytes()


@pytest.mark.slow
def test_an_atari_clone_shows_the_real_frames():
    env = breakout(0.0)
    twins = [clone(env, 0), clone(clone(env, 1), 2)]
    np.testing.assert_array_equal(twins[0].unwrapped._get_obs(), env.unwrapped._get_obs())
    assert UCT(4, horizon=3).plan(env).peeking == "possible"
    assert frames(twins[0]) == frames(twins[1]) == frames(env) == frames(breakout(0.0))


def test_sticky_actions_are_drawn_afresh_and_emulators_are_used_again():
    env = breakout(0.25)
    gc.collect()
    futures = [frames(clone(env, seed)) for seed in (0, 0, 1)]
    spares = sum(map(len, restoring._spares.values()))
    assert futures[0] == futures[1] != futures[2] != frames(env)
    for seed in range(20):
        clone(env, seed)
    assert sum(map(len, restoring._spares.values())) == spares


def openspiel(game):
    pytest.importorskip("pyspiel")
    return pytest.importorskip("shimmy.openspiel_compatibility").OpenSpielCompatibilityV0(game_name=game)


class Lowest:
    def act(self, env):
        return int(np.argmax(env.infos[env.agent_selection]["action_mask"]))


@pytest.mark.parametrize("game", ["tic_tac_toe", "matrix_pd", "goofspiel", "coop_box_pushing"])
def test_returns_through_shimmy_are_openspiels(game):
    made = []
    result = evaluate(Lowest(), lambda: made.append(openspiel(game)) or made[-1], 2, opponent=Lowest())
    assert result.returns.tolist() == pytest.approx(
        [env.game_state.returns()[seat] for seat, env in enumerate(made[-2:])]
    )


def test_openspiel_says_which_games_hide_state():
    found = [
        UCT(2, on_peeking="allow").plan(reset(openspiel(game))).peeking for game in ("pig", "kuhn_poker")
    ]
    assert found == ["no", "yes"]


def test_check_cloneable_accepts_what_is_dealt_again_or_rebuilt():
    assert check_cloneable(poker(HOLDEM[0])) == "no"
