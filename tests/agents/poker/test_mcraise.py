"""McRaise: its sampler against enumeration, its networks against numpy, and its matches against the env."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from helpers import assert_greater, assert_mean, is_over, started_aec
from scipy.special import softmax

from vr_agents import McRaise, evaluate, tune
from vr_agents.cli.parsing import AgentSpec
from vr_agents.poker import duel, train_td
from vr_agents.poker.networks import add_descent, run_network
from vr_agents.poker.temporal_difference import lambda_returns
from vr_envs.omaha import rank_hands
from vr_envs.omaha.cards import BITS, NAMES
from vr_envs.omaha.strength import hand_strength

OMAHA = "VR/OmahaHiLo-v0"
FOLD, RAISE, CALL = range(3)
NETWORKS = [None, "value", "action"]

RIVER = {
    "hands": ["Ac 5d Kh Qd", "2c 2d 2h 2s"],
    "board": "3h 7s Kd 8c Js",
    "actions": ["call", "raise", "call", "call", "raise", "raise", "call", "call", "call", "raise"],
}
# Player 1's actions there, by street: the action, whether folding was legal, the price and the pressure.
RIVAL_ACTIONS = [
    [(RAISE, False, 0, 0)],
    [(CALL, False, 0, 0), (RAISE, True, 1 / 6, 0.5)],
    [(CALL, False, 0, 0.25)],
    [(RAISE, False, 0, 0.125)],
]


def share_by_enumeration(model):
    """Over all 123,410 hands that the rival can hold, with equation 14 as docs/poker.md states it."""
    mine, board = (
        [NAMES.index(card) for card in cards.split()] for cards in (RIVER["hands"][0], RIVER["board"])
    )
    rivals = np.array(list(itertools.combinations(set(range(52)) - {*mine, *board}, 4)))
    highs, lows = rank_hands(rivals, np.tile(board, (len(rivals), 1)))
    high, low = rank_hands([mine], [board])
    shares = (np.sign(high - highs) + np.sign(low - lows) + 2) / 4  # The mover has a low.
    call_bias, call_slope, raise_bias, raise_slope, per_price, per_pressure = model
    edges, weights = (np.arange(32) + 0.5) / 32 - 0.5, np.ones(len(rivals))
    for street, (shown, actions) in enumerate(zip((0, 3, 4, 5), RIVAL_ACTIONS, strict=True)):
        excess = []
        for action, may_fold, price, pressure in actions:
            raising = raise_bias + raise_slope * edges - per_price * price - per_pressure * pressure
            calling = call_bias + call_slope * edges - per_price * price
            chances = softmax([np.full(32, 0 if may_fold else -np.inf), raising, calling], axis=0)[action]
            excess.append(chances / chances.mean())
        seen = int(BITS[board[:shown]].sum())
        strengths = np.array(
            [hand_strength(hand, seen, street) for hand in BITS[rivals].sum(axis=1).tolist()]
        )
        weights *= np.mean(excess, axis=0)[np.minimum((32 * strengths).astype(int), 31)]
    return np.average(shares, weights=weights)


@pytest.mark.parametrize("model", [[0] * 6, McRaise().parameters, [-1, 6, 0, 9, 9, 5]])
def test_the_sampler_agrees_with_enumeration(model):
    env = started_aec(OMAHA, RIVER)
    shares = [McRaise(parameters=model, samples=20_000, seed=seed).expected_share(env) for seed in range(25)]
    assert np.std(shares) < 0.005
    assert_mean(shares, share_by_enumeration(model))


def test_without_a_model_the_share_is_that_of_the_envs_own_showdowns():
    env = started_aec(OMAHA, seed=3, players=4)
    for action in (FOLD, CALL, CALL, CALL):
        env.step(action)
    mover, shares = env.agent_selection, []
    for rng in range(2500):
        twin = env.clone_with_rng(rng)
        while not is_over(twin):
            twin.step(CALL)
        shares.append((twin.rewards[mover] + 1) / 3)
    assert_mean(shares, McRaise(parameters=[0] * 6, samples=200_000, seed=0).expected_share(env))


@pytest.mark.parametrize(
    ("hand", "action"), [("Ac 4d Kh Ks", RAISE), ("4c 6d Kh Qd", CALL), ("9c 9d Qh Qc", FOLD)]
)
def test_the_search_answers_a_river_bet(hand, action):
    position = RIVER | {"hands": [hand, RIVER["hands"][1]]}
    assert McRaise(samples=5000, seed=0).act(started_aec(OMAHA, position)) == action


@pytest.mark.parametrize(("network", "players"), list(zip(NETWORKS, [10, 3, 2], strict=True)))
def test_it_plays_legally_and_does_not_peek(network, players):
    agent = McRaise(network, seed=0)
    for seed in range(15):
        env = started_aec(OMAHA, seed=seed, players=players)
        while not is_over(env):
            twin, fresh = env.clone_with_rng(seed), pickle.loads(pickle.dumps(agent))
            assert (agent.expected_share(env), agent.act(env)) == (
                fresh.expected_share(twin),
                fresh.act(twin),
            )
            env.step(agent.act(env))


@pytest.mark.slow
def test_it_beats_the_hand_strength_rule_at_small_and_large_tables():
    settings = {"opponent": "hand-strength"}
    assert_greater(evaluate(McRaise(), OMAHA, 1500, env_kwargs=settings, antithetic=True).samples, 0)
    assert_greater(
        evaluate(McRaise(), lambda: pettingzoo.make("aec", OMAHA, players=6), 4000, **settings).returns, 0
    )


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("network", NETWORKS)
def test_a_duel_is_the_same_hands_as_in_the_env(network, antithetic):
    agent, opponent = McRaise(network, samples=30), McRaise(parameters=[1, 2, 0, 20, 1, 0])
    agent.parameters = agent.parameters + np.random.default_rng(0).normal(0, 0.3, len(agent.parameters))
    fast = duel(agent, opponent, 200, seed=4, antithetic=antithetic)
    slow = evaluate(agent, OMAHA, 200, seed=4, env_kwargs={"opponent": opponent}, antithetic=antithetic)
    assert fast.returns.std() > 0
    np.testing.assert_array_equal(fast.episodes[["seed", "return"]], slow.episodes[["seed", "return"]])
    assert fast.stderr == slow.stderr


def test_equal_players_cancel_exactly_in_antithetic_pairs():
    result = duel(McRaise(seed=1), McRaise(seed=1), 4100)
    assert result.returns.std() > 3
    assert not result.samples.any()


def numpy_network(weights, inputs):
    hidden, output = weights[:130].reshape(10, 13), weights[130:].reshape(-1, 11)
    return np.tanh(inputs @ hidden[:, :12].T + hidden[:, 12]) @ output[:, :10].T + output[:, 10]


def test_the_networks_and_their_gradient_agree_with_numpy():
    rng, outputs = np.random.default_rng(0), np.zeros(3)
    weights, inputs, (scales, targets) = (
        rng.normal(size=163),
        rng.normal(size=(5, 12)),
        rng.normal(size=(2, 5)),
    )
    run_network(weights, inputs[0], outputs)
    np.testing.assert_allclose(outputs, numpy_network(weights, inputs[0]))

    def loss(nudge):
        return np.sum((targets - scales * numpy_network(weights[:141] + nudge, inputs)[:, 0]) ** 2) / 2

    descent = np.zeros(141)
    add_descent(weights[:141], inputs, scales, targets, descent)
    np.testing.assert_allclose(
        descent, [(loss(-step) - loss(step)) / 2e-6 for step in 1e-6 * np.eye(141)], atol=1e-6
    )


def test_the_action_network_draws_from_its_softmax():
    parameters = np.zeros(169)
    parameters[6 + 130 + 10 :: 11] = np.log([0.2, 0.5, 0.3])
    env = started_aec(OMAHA)
    actions = np.array(
        [McRaise("action", parameters=parameters, samples=1, seed=seed).act(env) for seed in range(2000)]
    )
    for action, probability in enumerate([0.2, 0.5, 0.3]):
        assert_mean(actions == action, probability)


def test_lambda_returns_by_hand():
    targets = np.zeros(4)
    lambda_returns(np.array([1.0, 2, 4, 9]), np.array([3, 0, 1]), np.array([8.0, 5, -1]), 0.75, targets)
    assert targets.tolist() == [0.25 * 2 + 0.75 * 7, 0.25 * 4 + 0.75 * 8, 8, -1]


@pytest.mark.parametrize(("updates", "supervised"), [(25, False), (0, True)])
@pytest.mark.slow
def test_training_improves_a_copy_of_the_network(updates, supervised):
    novice, rival, seen = McRaise("value", samples=30), McRaise(samples=30), []
    settings = {"episodes": 1000, "supervised": supervised, "callback": lambda update, _: seen.append(update)}
    trained = train_td(novice, rival, updates, **settings)
    assert seen == list(range(updates + 1))
    assert_greater(duel(trained, rival, 4000, seed=9).samples, duel(novice, rival, 4000, seed=9).samples)


def test_tuning_teaches_an_ignorant_model_to_read_the_betting():
    def play(x, episodes, seed):
        return duel(McRaise(parameters=x, samples=30), McRaise(samples=30), episodes, seed=seed)

    ignorant = np.zeros(6)
    tuned = tune(
        lambda x, rng: play(x, 20, int(rng.integers(2**32))).mean, ignorant, evaluations=600, scale=1
    )
    assert_greater(play(tuned.x, 4000, 2**32).samples, play(ignorant, 4000, 2**32).samples)


def test_the_manuals_tuned_model_beats_the_default_on_fresh_deals():
    tuned = McRaise(parameters=[-1.9, -8.3, 2.54, 35.6, 12.54, 5.39])
    assert_greater(duel(tuned, McRaise(), 16_000).samples, 0)


def test_the_command_line_builds_it():
    (agent,) = AgentSpec.parse("mcraise:samples=7,parameters=[1,2,3,4,5,6]").build([1], []).values()
    assert repr(agent) == "McRaise(None, parameters=[1.0, 2.0, 3.0, 4.0, 5.0, 6.0], samples=7, seed=None)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: McRaise("policy"), "network must be one of"),
        (lambda: McRaise(samples=0), "samples must be"),
        (lambda: McRaise("value", parameters=[0] * 6), "147 numbers"),
        (lambda: McRaise(parameters=[np.nan] * 6), "must be finite"),
        (lambda: McRaise(parameters=[1e300] * 6), "within"),
        (lambda: McRaise().act(gym.make("VR/Pig-v0")), "plays only VR/OmahaHiLo-v0.* not Pig"),
        (lambda: McRaise().act(gym.make(OMAHA)), "not been reset"),
        (lambda: duel(McRaise(), "call"), "opponent must be a McRaise"),
        (lambda: duel(McRaise(), McRaise(), 3), "must be even"),
        (lambda: train_td(McRaise(), McRaise()), "network='value'"),
        (lambda: train_td(McRaise("value"), McRaise(), decay=2), "decay must be"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
