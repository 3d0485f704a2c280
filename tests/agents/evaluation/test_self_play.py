"""Recordings of self-play, and opponents that change."""

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.utils import BaseWrapper

import vr_envs
from vr_agents import UCT, Heuristic, Recording, record
from vr_envs import InputError

COLUMNS = (
    "action_masks",
    "actions",
    "action_weights",
    "values",
    "rewards",
    "terminations",
    "truncations",
    "movers",
)


def race():
    return vr_envs.make_aec("VR/Pig-v0", players=3, goal=20)


class OneByOne(UCT):
    def act(self, *shown):
        return super().act(*shown)


def network(seen):
    numbers = seen["observation"].astype(float)
    return np.ones((len(numbers), 2)), np.tanh(numbers[:, 1] + numbers[:, 2] - numbers[:, 3])


@pytest.mark.parametrize("guides", [{}, {"prior": network, "leaf_value": network}])
@pytest.mark.parametrize("temperature", [0.0, 2.0])
def test_games_side_by_side_are_those_played_one_by_one(guides, temperature):
    together, apart = (
        record(kind(16, seed=0, **guides), race, 5, temperature=temperature, max_steps=25, progress=False)
        for kind in (UCT, OneByOne)
    )
    for name in COLUMNS:
        np.testing.assert_allclose(getattr(together, name), getattr(apart, name), atol=1e-6, err_msg=name)
    for name in ("observations", "final_observations"):
        np.testing.assert_equal(getattr(together, name), getattr(apart, name))


def test_a_recording_replays_in_the_env_and_its_returns_are_each_players(tmp_path):
    record(UCT(16, seed=0), race, 4, temperature=1.0, progress=False).save(tmp_path / "tape.npz")
    tape, env, at = Recording.load(tmp_path / "tape.npz"), race(), 0
    for seed in tape.seeds.tolist():
        env.reset(seed=seed)
        first = at
        while not any(env.terminations.values()):
            assert env.agent_selection == f"player_{tape.movers[at]}"
            np.testing.assert_array_equal(env.last()[0]["observation"], tape.observations["observation"][at])
            env.step(tape.actions[at])
            at += 1
        assert (tape.returns[first:at] == list(env.rewards.values())).all()
    assert at == len(tape) and np.isfinite(tape.values).all()


def test_any_pettingzoo_env_is_recorded():
    tictactoe = pytest.importorskip("pettingzoo.classic.tictactoe_v3")
    tape = record(Heuristic(), tictactoe.env, 10, progress=False)
    assert tape.rewards.shape == (len(tape), 2) and not tape.returns.sum(axis=1).any()
    assert (tape.rewards[tape.terminations, tape.movers[tape.terminations]] >= 0).all()
    assert record(Heuristic(), lambda: BaseWrapper(race()), 2, progress=False).movers.max() == 2


@pytest.mark.parametrize("temperature", [0.5, 2.0])
def test_actions_are_drawn_by_their_weights_at_the_temperature(temperature):
    tape = record(UCT(16, seed=0), "VR/Pig-v0", 100, temperature=temperature, progress=False)
    powers = tape.action_weights.astype(float) ** (1 / temperature)
    chances, best = powers.max(axis=1) / powers.sum(axis=1), tape.actions == powers.argmax(axis=1)
    assert abs((best - chances).sum()) < 4 * np.sqrt((chances * (1 - chances)).sum()) < (~best).sum()


@pytest.mark.parametrize("setting", [{"temperature": 1.0}, {"root_noise": 0.25}])
def test_exploring_needs_a_planner(setting):
    with pytest.raises(InputError, match="need a planner"):
        record(Heuristic(), race, 1, **setting)


def holds_at_once(observation, mask):
    return 1 if mask[1] else 0


@pytest.mark.parametrize("first", ["random", holds_at_once])
@pytest.mark.parametrize("second", ["hold-at-20", holds_at_once, ["hold-at-20", holds_at_once]])
def test_a_replaced_opponent_plays_as_if_the_env_had_been_made_with_it(first, second):
    changed, made = (
        gym.make_vec("VR/Pig-v0", 4, players=2, goal=30, opponent=one) for one in (first, second)
    )
    single = gym.make("VR/Pig-v0", players=2, goal=30, opponent=first)
    shown, agents = [envs.reset(seed=0) for envs in (changed, made)], [UCT(8, seed=0), UCT(8, seed=0)]
    for agent, envs, own in zip(agents, (changed, made), shown, strict=True):
        agent.act(envs, *own)
    single.reset(seed=0)
    changed.opponent = single.opponent = second
    ended = False
    for _ in range(40):
        actions = agents[0].act(changed)
        np.testing.assert_array_equal(actions, agents[1].act(made))
        ours, theirs = changed.step(actions), made.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        if not ended:
            np.testing.assert_array_equal(single.step(actions[0])[0], ours[0][0])
            ended = ours[2][0]


def test_each_episode_draws_its_opponent_from_a_list():
    """One of them never banks a point."""
    envs = gym.make_vec("VR/Pig-v0", 200, players=2, goal=10_000, opponent=["hold-at-20", lambda seen: 0])
    _, infos = envs.reset(seed=0)
    for _ in range(30):
        observations, *_, infos = envs.step(infos["action_mask"][:, 1])
    assert abs((observations[:, 3] > 0).sum() - 100) < 4 * 50**0.5
    for wrong in ([], ["nobody"], [3]):
        with pytest.raises(InputError, match="opponent"):
            envs.opponent = wrong
