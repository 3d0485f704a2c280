"""The graph and the regression that steer the search, and how long they are kept."""

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from common import pig_scores
from helpers import assert_greater, started
from solved import Stock, given_away_in_episodes

from vr_agents import UCT, Rollout, evaluate
from vr_agents.search.online import empirical_mdp, linear_advantage

PIG = "VR/Pig-v0"


@pytest.mark.parametrize("simulations, episodes, floor", [(16, 200, 54.5), (64, 100, 59.4), (1024, 20, 63.5)])
def test_pig_passes_the_rollout_policys_plateau(simulations, episodes, floor):
    assert_greater(pig_scores(UCT(simulations), episodes), np.full(episodes, floor))


@pytest.mark.parametrize("turns", [3, 25])
def test_the_gain_holds_at_other_lengths(turns):
    assert_greater(pig_scores(UCT(128), 100, turns), pig_scores(UCT(128, regression=False), 100, turns))


def test_memory_helps():
    assert_greater(pig_scores(UCT(32), 100), pig_scores(UCT(32, remember=False), 100))


@pytest.mark.slow
def test_frozen_lake_is_mostly_crossed():
    assert (
        evaluate(UCT(48), "FrozenLake-v1", 12).mean > 0.372
    )  # Half of the optimum. The tree alone scores 0.06.


def test_taxi_is_solved_with_sixteen_simulations():
    assert evaluate(UCT(16), "Taxi-v4", 2).returns.min() > 0


def test_a_graph_that_has_tried_few_of_many_actions_does_not_steer():
    unsteered = given_away_in_episodes(Stock, UCT(32, graph=False, regression=False), 20)
    # When it does steer, it gives away twice as much.
    assert_greater(1.6 * unsteered, given_away_in_episodes(Stock, UCT(32), 20), sigmas=2)


def test_a_strangers_continuous_observations_teach_the_regression():
    options = {"env_kwargs": {"max_episode_steps": 60}}
    assert evaluate(UCT(16), "CartPole-v1", 3, **options).mean == 60


class Lock(gym.Env):
    """Shows only the step, so the graph merges states that differ. The tree must still open it."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.entered = []
        return 0, {}

    def step(self, action):
        self.entered.append(int(action))
        return len(self.entered), float(self.entered == [1, 0, 0, 1]), len(self.entered) == 4, False, {}


def test_observations_that_hide_the_state_do_not_mislead_the_root():
    assert evaluate(UCT(200), Lock, 8).mean == 1


class Slope(gym.Env):
    """A slippery line that pays at its far end, plus a constant. It may end by its own, unseen clock."""

    observation_space, action_space = gym.spaces.Discrete(6), gym.spaces.Discrete(2)

    def __init__(self, shift, own_clock):
        self.shift, self.own_clock = shift, own_clock

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time = 2, 0
        return self.place, {}

    def step(self, action):
        slipped = self.np_random.random() < 0.1
        self.place, self.time = min(max(self.place + (1 if action != slipped else -1), 0), 5), self.time + 1
        return self.place, (self.place == 5) + self.shift, self.own_clock and self.time == 10, False, {}


@pytest.mark.parametrize("own_clock", [False, True])
@pytest.mark.parametrize("shift", [-10, 1, 10])
def test_running_out_of_time_is_not_blamed_on_a_state(shift, own_clock):
    def make():
        return Slope(shift, True) if own_clock else gym.wrappers.TimeLimit(Slope(shift, False), 10)

    class Uphill:
        def act(self, env):
            return 1

    assert evaluate(UCT(48), make, 10).mean > evaluate(Uphill(), make, 10).mean - 0.5


def test_the_graph_converges_to_value_iteration_on_its_own_counts():
    rng, graph, gamma = np.random.default_rng(0), empirical_mdp.allocate_mdp(8, 1), 0.9
    empirical_mdp.clear_mdp(graph)
    graph.counts["gamma"], graph.counts["clocked"] = gamma, False
    nodes = [empirical_mdp.enter_state(graph, 1000 * state, 0) for state in range(5)]
    counts, rewards = np.zeros((5, 2, 6)), np.zeros((5, 2))
    for state, action, after in rng.integers([5, 2, 6], size=(400, 3)).tolist():
        reward = rng.normal(state * action)
        counts[state, action, after] += 1
        rewards[state, action] += reward
        edge = empirical_mdp.take_edge(graph, nodes[state], action)
        empirical_mdp.add_outcome(
            graph, edge, [*nodes, empirical_mdp.NONE][after], False, np.array([[reward], [0]])
        )
    values = np.zeros(5)
    for _ in range(200):
        q = (rewards + gamma * counts[..., :5] @ values) / counts.sum(axis=2)
        values = q.max(axis=1)
        for node in nodes:
            empirical_mdp.revalue(graph, node)
    np.testing.assert_allclose(graph.values[:5, 0], values)
    assert [empirical_mdp.best_known_action(graph, 1000 * s, np.ones(2, np.int8)) for s in range(5)] == list(
        q.argmax(axis=1)
    )


def test_a_full_graph_stops_growing_and_still_plans(monkeypatch):
    monkeypatch.setattr("vr_agents.search.components.rollout_policy._MDP_STATES", 8)
    agent = UCT(300, graph=True)
    assert evaluate(agent, "VR/RandomMDP-v0", 3).mean > 0
    assert agent.plan(started("VR/RandomMDP-v0")).visits.sum() == 300
    assert next(iter(agent._cache.values())).online[0].mdp.counts["nodes"] == 8


def test_the_regression_recovers_known_advantages_in_any_units():
    rng, truth = np.random.default_rng(0), np.array([[0, 0, 0], [1, -2, 0.5], [-1, 0, 3]])
    units = np.array([1e4, 1e-3])
    model = linear_advantage.allocate_regression(linear_advantage.weight_count(3, 2))
    for _ in range(3000):
        features, (first, second) = rng.normal(size=2), rng.permutation(3)[:2]
        lead = (truth[first] - truth[second]) @ [1, *features] + rng.normal()
        linear_advantage.add_difference(model, (features * units).astype(np.float32), first, second, lead)
    linear_advantage.refit(model, 2)
    assert model.fit["significant"]
    np.testing.assert_allclose(model.vectors[3].reshape(2, 3) * [1, *units], truth[1:], atol=0.12)


def scaled(env, factor=1):
    return gym.wrappers.TransformReward(env, lambda reward: factor * reward)


@pytest.mark.slow
def test_both_paths_learn_the_same_through_an_episode():
    for env_id, settings in ((PIG, {"turns": 4}), ("VR/RandomMDP-v0", {"horizon": 5})):
        fast_env, slow_env = started(env_id, **settings), scaled(started(env_id, **settings))
        fast, slow, over = (
            UCT(80, seed=0, graph=True, horizon=200),
            UCT(80, seed=0, graph=True, horizon=200),
            False,
        )
        while not over:
            plans = fast.plan(fast_env), slow.plan(slow_env)
            np.testing.assert_allclose(plans[0].values, plans[1].values, atol=1e-6)
            slow_env.step(plans[0].action)
            over = fast_env.step(plans[0].action)[2]


def bare_lake():
    return gym.make("FrozenLake-v1").unwrapped


@pytest.mark.parametrize(
    "make",
    [lambda: gym.make(PIG), lambda: scaled(gym.make(PIG)), lambda: gym.make("FrozenLake-v1"), bare_lake],
)
@pytest.mark.parametrize("change", ["step", "reset", "another env"])
def test_only_a_later_position_of_the_episode_keeps_what_was_learned(make, change):
    def second_plan(remember):
        agent, env = UCT(60, seed=0, remember=remember), make()
        env.reset(seed=1)
        agent.plan(env)
        env = make() if change == "another env" else env
        if change != "step":
            env.reset(seed=1)
        if change != "reset":
            env.step(0)
        agent.plan(env)
        memory = next(iter(agent._cache.values())).online[0]
        return memory.state["episode_rollouts"][0]

    assert (second_plan(True) > second_plan(False)) == (change == "step")


def test_what_is_learned_does_not_depend_on_the_real_future():
    def plans(seed):
        agent, env = UCT(64, seed=0), started(PIG, seed=seed)
        return [(agent.plan(env).values.tolist(), env.step(1)[1]) for _ in range(5)]

    assert plans(0) == plans(1)


def test_two_players_learn_to_oppose_each_other():
    def game():
        return pettingzoo.make("aec", "classic/tictactoe-v3")

    assert evaluate(UCT(150, graph=True), game, 6).returns.min() >= 0


def test_learning_is_left_off_for_a_policy_that_the_user_chose():
    env = started(PIG)
    for agent in (UCT(8, rollout_policy="hold-at-20"), Rollout(8), UCT.plain(8)):
        assert not (agent.plan(env).techniques["graph"] or agent.plan(env).techniques["regression"])
    with pytest.raises(ValueError, match="regression=True needs"):
        UCT(8, regression=True).act(started("FrozenLake-v1"))
