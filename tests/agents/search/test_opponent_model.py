import gymnasium as gym
import numpy as np
import pytest
from pettingzoo import AECEnv

from vr_agents import UCT, Heuristic, evaluate
from vr_envs import InputError, SampleHiddenState, make_aec

SURPRISE = 0.1  # The manual's chance that a rival leaves its model.


class Claim(AECEnv):
    """The first player rolls a die of three faces and names one. The second wins 1 by guessing the roll.

    They play two rounds on one roll, of which only the last guess counts.
    """

    metadata, possible_agents = {"name": "claim"}, ["teller", "guesser"]

    def action_space(self, agent):
        return gym.spaces.Discrete(3)

    def observation_space(self, agent):
        return gym.spaces.MultiDiscrete([4, 5])

    def reset(self, seed=None, options=None):
        self.np_random = np.random.default_rng(seed)
        self.roll, self.said, self.moves = int(self.np_random.integers(3)), 3, 0
        self.agents, self.agent_selection = self.possible_agents[:], "teller"
        self.rewards, self._cumulative_rewards = (dict.fromkeys(self.agents, 0.0) for _ in range(2))
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.infos = {agent: {} for agent in self.agents}

    def observe(self, agent):
        return np.array([self.roll if agent == "teller" else self.said, self.moves])

    def step(self, action):
        if self.terminations[self.agent_selection]:
            return self._was_dead_step(action)
        self.said, self.moves = self.said if self.moves % 2 else action, self.moves + 1
        self.agent_selection = self.possible_agents[self.moves % 2]
        if self.moves == 4:
            self.rewards = {"teller": 0.0, "guesser": float(action == self.roll)}
            self.terminations = dict.fromkeys(self.agents, True)
            self._accumulate_rewards()
        return None


class DealtClaim(Claim):
    def redeal(self, rng):
        if self.agent_selection == "guesser":
            self.roll = int(rng.integers(3))


def honest(observation):
    return observation[0]


@pytest.mark.parametrize("make", [DealtClaim, lambda: SampleHiddenState(Claim(), samples=128)])
@pytest.mark.parametrize("claims", [(0, 0), (2, 2), (1, 2)])
def test_the_belief_is_bayes_rule_whatever_was_really_rolled(make, claims):
    env, agent = make(), UCT.plain(900, root="equal", opponent_model=honest, seed=0)
    env.reset(seed=1)
    env.step(claims[0])
    env.step(agent.act(env))
    env.step(claims[1])
    exact = np.prod([np.eye(3)[claim] * (1 - SURPRISE) + SURPRISE / 3 for claim in claims], axis=0)
    # The samples are few and not independent, so they count as 32.
    assert agent.plan(env).values == pytest.approx(
        exact := exact / exact.sum(), abs=4 * (0.01 + exact.max() * (1 - exact.max())) ** 0.5 / 32**0.5
    )


def test_without_a_model_nothing_is_read_into_a_claim():
    (env := SampleHiddenState(Claim())).reset(seed=1)
    for action in (0, 0, 0):
        env.step(action)
    assert UCT.plain(900, root="equal", seed=0).plan(env).values == pytest.approx([1 / 3] * 3, abs=0.25)


def by_the_king(observation):
    """In Kuhn poker it bets or calls with the king alone."""
    return int((observation["observation"] if isinstance(observation, dict) else observation)[4])


def test_openspiels_rivals_are_read():
    env, values = make_aec("VR/OpenSpiel-v0", game="kuhn_poker"), []
    state = env.unwrapped.game.new_initial_state().child(0).child(1).child(1)
    env.reset(options={"state": state})  # The rival holds the jack, and has bet against the queen.
    for model in (None, by_the_king):
        values.append(UCT(1000, opponent_model=model, seed=0).plan(env).values[1])
    king = 1 - SURPRISE / 2
    assert values == pytest.approx([0, 2 * (1 - king) - 2 * king], abs=0.3)


@pytest.mark.slow
def test_a_raise_in_omaha_tells_of_a_strong_hand():
    env, rival, drops = make_aec("VR/OmahaHiLo-v0"), Heuristic("hand-strength"), []
    for seed in range(60):
        env.reset(seed=seed)
        if rival.act(env) == 1:
            env.step(1)
            even, read = (
                UCT(128, opponent_model=model, seed=0).plan(env).values[-1] for model in ("call", rival)
            )
            drops.append(even - read)
    assert np.mean(drops) > 3 * np.std(drops) / len(drops) ** 0.5


@pytest.mark.slow
def test_our_gymnasium_forms_take_it_too():
    settings = {"game": "kuhn_poker", "opponent": by_the_king}
    blind, reading = (
        evaluate(UCT(64, opponent_model=model), "VR/OpenSpiel-v0", 100, env_kwargs=settings).returns
        for model in (None, by_the_king)
    )
    assert (reading - blind).mean() > 0
    (env := gym.make("VR/OmahaHiLo-v0")).reset(seed=0)
    assert UCT(16, opponent_model="hand-strength").plan(env).path == "python"


def test_moves_that_cannot_be_found_are_reported():
    class Wide(DealtClaim):
        def observe(self, agent):
            return np.append(super().observe(agent), self.hand)

        def reset(self, seed=None, options=None):
            super().reset(seed)
            self.hand = int(self.np_random.integers(10**9))

    (env := Wide()).reset(seed=0)
    env.step(0)
    with pytest.warns(UserWarning, match="could not be read"):
        assert "SampleHiddenState" in UCT(16, opponent_model=honest).plan(env).notes[0]


def test_bad_uses_are_named():
    (env := gym.make("FrozenLake-v1")).reset(seed=0)
    with pytest.raises(InputError, match="opponent_model needs a PettingZoo env"):
        UCT(8, opponent_model=honest).act(env)
    for settings in ({"opponent_model": 3}, {"opponent_model": honest, "workers": 2}):
        with pytest.raises(InputError, match="opponent_model"):
            UCT(8, **settings)
    (env := DealtClaim()).reset(seed=0)
    with pytest.raises(InputError, match="opponent_model"):
        UCT(8, opponent_model=lambda observation: 7).act(env)
