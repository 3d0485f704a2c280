import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from gymnasium import spaces, wrappers
from helpers import assert_lower_variance, assert_mean, started, started_aec
from pettingzoo.utils import BaseWrapper
from strangers import Counter, Drift, Elimination, Masked, reset

from vr_agents import UCT, Heuristic, Rollout, evaluate

PIG = "VR/Pig-v0"
POSITION = {"turn": 7, "score": 25, "turn_total": 12}


def scaled(env, factor):
    return wrappers.TransformReward(env, lambda reward: factor * reward)


class Relayed(BaseWrapper):
    def step(self, action):
        super().step(action)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"crn": "off", "root": "ucb"},
        {"crn": "stream", "antithetic": True},
        {"crn_depth": 2, "gamma": 0.9},
        {"crn": "state"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_both_paths_run_the_same_search(settings):
    alone, race = started(PIG, POSITION), started_aec(PIG, goal=20)
    against = started(PIG, players=2, goal=20, seat=1)
    for env, wrapped in ((alone, scaled(alone, 1)), (race, Relayed(race)), (against, scaled(against, 1))):
        fast, slow = (UCT(150, seed=1, **settings).plan(one) for one in (env, wrapped))
        assert (fast.path, slow.path) == ("compiled", "python")
        np.testing.assert_array_equal(fast.visits, slow.visits)
        np.testing.assert_allclose(fast.values, slow.values, atol=1e-9)


@pytest.mark.parametrize("env_id", ["VR/CantStop-v0", "VR/Dominion-v0", "VR/Ludo-v0", "VR/FTVAF-v0"])
@pytest.mark.slow
def test_both_paths_agree_in_the_other_games(env_id):
    env = started(env_id, **({"turns": 4} if "Stop" in env_id or "Dominion" in env_id else {}))
    fast, slow = (UCT(60, seed=1, expand_after=3, gamma=0.99).plan(one) for one in (env, scaled(env, 1)))
    assert fast.action == slow.action
    np.testing.assert_allclose(fast.values, slow.values)


def test_deference_keeps_the_rollout_policys_action_without_clear_evidence():
    def choices(deference):
        agent = Rollout.plain(8, deference=deference, rollout_policy=lambda observation: 0, seed=0)
        return np.mean([agent.act(env, 0) for _ in range(60)])

    env = reset(Drift())
    assert choices(0) > 0.3 > choices(3)
    assert (
        Rollout(8, deference=3, rollout_policy=lambda observation: 0).act(env, 0) == 1
    )  # Shared chance is clear.


def test_wrappers_that_change_nothing_keep_the_compiled_path():
    env = wrappers.FlattenObservation(
        wrappers.RecordEpisodeStatistics(wrappers.OrderEnforcing(gym.make(PIG)))
    )
    assert UCT(8).plan(reset(env)).path == "compiled"


def test_reward_and_action_wrappers_are_honoured_on_our_games():
    env = started(PIG, {"turn": 9, "score": 0, "turn_total": 60})
    swapped = wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    assert [UCT(64, seed=0).act(one) for one in (env, scaled(env, -1), swapped)] == [1, 0, 0]
    assert Heuristic("optimal").act(swapped) == 0
    must_stop = started(
        PIG, {"player": 0, "scores": [95, 0], "turn_total": 5}, players=2, illegal_action="raise"
    )
    swapped = wrappers.TransformAction(must_stop, lambda action: 1 - action, env.action_space)
    assert UCT(8).plan(swapped).actions.tolist() == [0]


@pytest.mark.parametrize("make_env", [lambda: gym.make(PIG, turns=3), Drift, lambda: Drift(variate=True)])
@pytest.mark.parametrize("make", [UCT, UCT.plain])
@pytest.mark.slow
def test_scaling_rewards_changes_no_decision(make_env, make):
    small, large = (
        evaluate(make(24), lambda f=factor: scaled(make_env(), f), 12).returns for factor in (1, 1e6)
    )
    np.testing.assert_allclose(large, 1e6 * small)


def drift_values(variate=False, **settings):
    env, agent = reset(Drift(variate)), Rollout.plain(16, seed=len(settings), **settings)
    return np.array([agent.plan(env).values for _ in range(250)])


@pytest.mark.parametrize(
    "technique",
    [
        {"crn": "stream"},
        {"crn": "state"},
        {"crn": "aligned"},
        {"crn": "stream", "crn_depth": 1},
        {"crn": "aligned", "crn_depth": 1},
        {"antithetic": True},
        {"control_variates": "auto", "variate": True},
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_technique_is_unbiased_and_lowers_variance(technique):
    values = drift_values(**technique)
    assert_mean(values[:, 0], 0.1)
    assert_mean(values[:, 1], 0.2)
    assert_lower_variance(np.diff(values).ravel(), np.diff(drift_values()).ravel())


@pytest.mark.parametrize("convention", ["method", "info", "observation"])
def test_masks_are_read_at_every_step(convention):
    for agent in (UCT(30, seed=0), UCT.plain(30, seed=0), Heuristic("random", seed=0)):
        env = reset(Masked(convention))
        for _ in range(6):
            action = agent.act(env)
            assert isinstance(agent, Heuristic) or env.turn < 5 or action == (2 if env.banned == 3 else 3)
            env.step(action)


def test_a_mask_shown_only_by_step_is_passed_or_guessed():
    env = Masked("hidden")
    observation, info = env.reset(seed=0)
    legal = np.flatnonzero(info["action_mask"]).tolist()
    assert UCT(8).plan(env, observation, info).actions.tolist() == legal
    with pytest.warns(UserWarning, match="action_masks"):
        assert UCT(8).plan(env).actions.tolist() == legal


def test_taxis_mask_is_found_without_info():
    env = gym.make("Taxi-v4")
    _, info = env.reset(seed=0)
    assert UCT(4, horizon=3).plan(env).actions.tolist() == np.flatnonzero(info["action_mask"]).tolist()


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (spaces.Discrete(3, start=-7), -5),
        (spaces.MultiDiscrete([2, 3], start=[1, -1]), [2, 1]),
        (spaces.MultiBinary(2), [1, 1]),
    ],
)
def test_other_discrete_spaces(space, best):
    env = reset(Counter(space))
    assert np.array_equal(Rollout(24, horizon=2, seed=0).act(env), best)
    assert Heuristic("random").act(env) in space


def test_a_mask_for_each_dimension():
    env = reset(Counter(spaces.MultiDiscrete([2, 3])))
    env.action_masks = lambda: np.array([1, 1, 1, 0, 0], bool)
    assert Rollout(8, horizon=1).plan(env).actions.tolist() == [[0, 0], [1, 0]]


def test_truncation_ends_a_rollout_and_an_endless_env_meets_the_horizon():
    def ones(**settings):
        return Rollout(2, rollout_policy=lambda observation: 1, **settings)

    assert ones().plan(reset(wrappers.TimeLimit(Counter(), 5))).values.tolist() == [4, 5]
    assert ones().plan(reset(Counter())).values.tolist() == [999, 1000]
    assert ones(horizon=3, gamma=0.5).plan(reset(Counter())).values.tolist() == [0.75, 1.75]


def test_players_may_drop_out_one_at_a_time():
    plan = Rollout(2, rollout_policy=lambda observation: 0).plan(reset(Elimination()))
    assert plan.values.tolist() == [4, 1]
    assert evaluate(UCT(30), Elimination, 3, opponent=UCT(30)).returns.tolist() == [4, 4, 4]


def test_tic_tac_toe_wins_and_blocks():
    env = reset(pettingzoo.make("aec", "classic/tictactoe-v3"))
    for move in (0, 4, 1):
        env.step(move)
    assert UCT(400, seed=0).act(env) == 2
    env.step(8)
    assert UCT(100, seed=0).act(env) == 2


def test_rollout_functions_get_what_they_name():
    def by_position(observation, allowed, generator):
        return generator.choice(np.flatnonzero(allowed))

    def by_name(env, rng):
        return (env.banned + 1 + rng.integers(3)) % 4

    for policy in (by_position, by_name, UCT(2, horizon=1)):
        first, second = (
            UCT(12, rollout_policy=policy, seed=0).plan(reset(Masked("method"))) for _ in range(2)
        )
        np.testing.assert_array_equal(first.values, second.values)
    with pytest.raises(ValueError, match="rollout_policy chose"):
        UCT(12, rollout_policy=lambda observation: 3, seed=0).act(reset(Masked("method")))


def test_priors_and_leaf_values_steer_the_search_in_batches():
    sizes = []

    def value(observations):
        sizes.append(len(observations))
        return np.full(len(observations), 10.0)

    env = reset(Counter(spaces.Discrete(40)))
    assert Rollout.plain(80, leaf_value=value, gamma=0.5).plan(env).values.tolist() == [
        5.0 + a for a in range(40)
    ]
    assert sizes == [16] * 5

    def prior(observations):
        return np.tile(np.arange(40) == 7, (len(observations), 1)) + 0.001

    assert UCT.plain(40, prior=prior, horizon=1).plan(env, observation=0.0).visits.argmax() == 7
    assert UCT(8, prior=prior, horizon=2).plan(env, observation=0.0).visits[7] == 4
    with pytest.raises(ValueError, match="leaf_value must give"):
        UCT(8, leaf_value=lambda observations: [np.nan]).act(env)


def test_a_timed_search_and_an_odd_batch_spend_whole_budgets():
    env = reset(Counter(spaces.Discrete(9)))
    assert UCT(seconds=0.05, horizon=2).plan(env).visits.sum() > 0
    plan = UCT(101, batch_size=7, horizon=1).plan(env)
    assert (plan.action, plan.visits.sum()) == (8, 101)


def test_what_cannot_be_planned_is_refused():
    cases = [
        (UCT(4), gym.make("FrozenLake-v1"), "not been reset"),
        (UCT(4), pettingzoo.make("aec", "classic/tictactoe-v3"), "not been reset"),
        (UCT(4), reset(gym.make("Pendulum-v1")), "Discrete"),
        (UCT(4), reset(Counter(spaces.Text(3))), "actions must be"),
        (UCT(4), reset(scaled(Counter(), np.nan)), "finite"),
        (UCT(4), gym.make_vec("CartPole-v1", 2), "vectorization_mode"),
        (UCT(4, control_variates="event"), reset(Drift()), "control_variate'"),
        (UCT(4, rollout_policy="optimal"), reset(Drift()), "has: random"),
        (Heuristic("optimal"), reset(Drift()), "has: random"),
    ]
    for agent, env, message in cases:
        with pytest.raises(ValueError, match=message):
            agent.act(env)


@pytest.mark.slow
def test_masks_follow_wrappers():
    class Rotating(gym.ActionWrapper):
        def action(self, action):
            return (action + self.unwrapped.turn) % 4

    class Reversing(gym.ActionWrapper):
        def action(self, action):
            return 3 - action

        def reset(self, **given):
            observation, info = super().reset(**given)
            return observation, {"action_mask": info["action_mask"][::-1]}

        def step(self, action):
            *result, info = super().step(action)
            return *result, {"action_mask": info["action_mask"][::-1]}

    makers = [
        lambda: Rotating(Masked("method")),
        lambda: Rotating(Masked("info")),
        lambda: Reversing(Masked("info")),
    ]
    for make in [*makers, lambda: wrappers.FlattenObservation(Masked("observation"))]:
        assert evaluate(UCT(12), make, 3).episodes["decisions"].tolist() == [6, 6, 6]
        assert evaluate(Heuristic("random"), make, 3).episodes["decisions"].tolist() == [6, 6, 6]
    narrowed = UCT(8).plan(scaled(started(PIG), 1), None, {"action_mask": np.array([0, 1])})
    assert narrowed.actions.tolist() == [1]
    as_attribute = reset(Counter())
    as_attribute.action_masks = np.array([1, 0])
    assert UCT(8).act(as_attribute) == 0


def test_pettingzoo_reward_wrappers_are_honoured():
    class NegatesLast(BaseWrapper):
        def last(self, observe=True):
            observation, reward, *rest = self.env.last(observe)
            return observation, -reward, *rest

    class NegatesRewards(BaseWrapper):
        @property
        def rewards(self):
            return {agent: -reward for agent, reward in self.env.rewards.items()}

    env = started_aec(PIG, {"player": 0, "scores": [98, 0], "turn_total": 0}, turns=1)
    for wrapper in (NegatesLast, NegatesRewards):
        assert UCT(50, seed=0).plan(wrapper(env)).values[0] < -0.5


def test_rewards_may_be_arrays_of_one_number():
    assert UCT(4, horizon=1).act(reset(scaled(Counter(), np.ones(1)))) == 1
    with pytest.raises(ValueError, match="has not been reset"):
        UCT(4).act(Drift())
