"""Proofs, habits and the forecast, and the root where there is no chance."""

import functools

import gymnasium as gym
import numpy as np
import pyspiel
import pytest
from helpers import assert_greater, assert_mean
from strangers import reset

from vr_agents import UCT, evaluate
from vr_envs import InputError, make_aec

ID = "VR/OpenSpiel-v0"


def standing_at(state):
    env = make_aec(ID, game=state.get_game())
    env.reset(seed=0, options={"state": state})
    return env


def after_random_moves(game, moves, seed):
    rng, state = np.random.default_rng(seed), pyspiel.load_game(game).new_initial_state()
    while len(state.history()) < moves and not state.is_terminal():
        state.apply_action(rng.choice(state.legal_actions()))
    return state


def minimax(state):
    if state.is_terminal():
        return state.returns()[0]
    return (min if state.current_player() else max)(
        minimax(state.child(one)) for one in state.legal_actions()
    )


def test_solved_positions_are_played_perfectly_and_valued_exactly():
    for seed in range(25):
        state = after_random_moves("tic_tac_toe", 4, seed)
        plan, sign = UCT(1500, seed=seed).plan(standing_at(state)), 1 - 2 * state.current_player()
        chosen = plan.actions.tolist().index(plan.action)
        assert minimax(state.child(plan.action)) == minimax(state)
        assert sign * plan.values[chosen] == (minimax(state) or pytest.approx(0, abs=0.05))
        assert plan.techniques["root"] == "ucb"


def test_a_win_in_one_is_taken_among_many_moves_that_look_as_good():
    states = [after_random_moves("hex(board_size=7)", 200, seed) for seed in range(15)]
    for seed, finished in enumerate(states):
        state = after_random_moves("hex(board_size=7)", len(finished.history()) - 1, seed)
        assert state.child(UCT(60, seed=seed).act(standing_at(state))).is_terminal()


class Gamble(gym.Env):
    """Action 0 pays 0.5. Action 1 draws a coin at once, and one step later pays 1 with a chance of 0.3."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.prize = None
        return 0, {}

    def step(self, action):
        if self.prize is None and action:
            self.prize = float(self.np_random.random() < 0.3)
            return 1 + int(self.prize), 0.0, False, False, {}
        return 1, 0.5 if self.prize is None else self.prize, True, False, {}


def test_nothing_is_proved_after_a_draw():
    agent, env = UCT(200, root="equal", graph=False, seed=0), reset(Gamble())
    plans = [agent.plan(env) for _ in range(30)]
    assert all(plan.techniques["proofs"] and plan.action == 0 and 0 < plan.values[1] < 1 for plan in plans)
    assert_mean([plan.values[1] for plan in plans], 0.3)


class Noisy(gym.Wrapper):
    def __init__(self, env, draw):
        super().__init__(env)
        self.rng, self.draw = np.random.default_rng(0), draw

    def step(self, action):
        observation, _, _, _, info = self.env.step(action)
        return observation, self.draw(self.rng), True, False, info


@pytest.mark.parametrize("draw", [lambda rng: rng.normal(), lambda rng: rng.spawn(1)[0].normal()])
def test_nor_after_a_wrappers_draw_or_a_spawned_generators(draw):
    plan = UCT(60, proofs=True, crn="stream", seed=0).plan(reset(Noisy(gym.make("VR/Pig-v0"), draw)))
    assert np.all(plan.stderr > 0.05) and np.all(abs(plan.values) < 4 * plan.stderr)


class Needle(gym.Env):
    """Every action pays the same, except that one of them sometimes pays more."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(16)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float((self.np_random.random() < 0.4) & (action == 5)), True, False, {}


def test_halving_keeps_actions_that_tie():
    agent, env = UCT(16 * 12, graph=False, seed=0), reset(Needle())
    assert [agent.act(env) for _ in range(20)] == [5] * 20


@pytest.mark.slow
def test_ties_do_not_starve_the_challengers_of_a_strong_policy():
    # Keeping them scores 35.3 in place of 37.7.
    assert_greater(evaluate(UCT(32), "VR/Dominion-v0", 1000, progress=False).returns, 36.5, sigmas=2)


@pytest.mark.parametrize(
    "technique, game, episodes", [("habits", "hex(board_size=5)", 120), ("proofs", "tic_tac_toe", 500)]
)
@pytest.mark.slow
def test_a_technique_wins_against_its_absence(technique, game, episodes):
    make = functools.partial(UCT, 40, forecast=False, habits=False, proofs=False)
    settings = {"env_kwargs": {"game": game}, "opponent": make(), "progress": False}
    assert_greater(evaluate(make(**{technique: True}), ID, episodes, **settings).returns, 0, sigmas=2)


class Walk(gym.Env):
    """The first action shifts the start by 0.3. Then it drifts at random, and its end is the reward."""

    observation_space, action_space = gym.spaces.Box(-50, 50, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.steps = 0.0, 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.place += self.np_random.normal() * 0.3 if self.steps else 0.3 * action
        self.steps += 1
        return np.float32([self.place]), self.place * (self.steps == 30), self.steps == 30, False, {}


@pytest.mark.slow
def test_the_forecast_ranks_better_and_leaves_values_unbiased():
    env, settings = reset(Walk()), {"crn": "off", "graph": False, "regression": False, "habits": False}
    plans = {
        on: [UCT(40, forecast=on, seed=seed, **settings).plan(env) for seed in range(150)]
        for on in (True, False)
    }
    assert_greater(*([plan.action for plan in plans[on]] for on in (True, False)), sigmas=2)
    assert_mean([plan.values[1] for plan in plans[True]], 0.3)


@pytest.mark.parametrize("settings", [{"proofs": True, "batch_size": 4}, {"forecast": True}])
def test_a_technique_that_cannot_serve_is_refused(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))}=True needs"):
        UCT(8, **settings).act(reset(Needle()))
