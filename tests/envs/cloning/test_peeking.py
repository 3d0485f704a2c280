import copy
import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_mean, started
from strangers import CoinGuessing, Drift, Masked, reset

import vr_envs
from vr_agents import KRUCT, UCT, Heuristic, PartMCTS, Rollout, compare, evaluate, load_results
from vr_agents.cli import main
from vr_envs import InputError, PeekingWarning, check_cloneable, clone, register_redeal
from vr_envs.cloning import redealing
from vr_envs.cloning.inspection import verdicts


class Guess(gym.Env):
    """Draws a secret at turn `drawn`, and pays for naming it at turn 12. Other rewards are fresh noise."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.MultiDiscrete([13, 4])

    def __init__(self, drawn=0, shown=False):
        self.drawn, self.shown = drawn, shown

    def _get_obs(self):
        return np.array([self.turn, self.secret if self.shown else 3])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turn, self.secret = 0, self.np_random.integers(3) if self.drawn == 0 else 3
        return self._get_obs(), {}

    def step(self, action):
        self.turn += 1
        if self.turn == self.drawn:
            self.secret = self.np_random.integers(3)
        reward = float(action == self.secret) if self.turn == 12 else self.np_random.choice([-1e-3, 1e-3])
        return self._get_obs(), reward, self.turn == 12, False, {}


class Redealt(Guess):
    def redeal(self, rng):
        self.secret = rng.integers(3)


class Arms(gym.Env):
    """Every pull is fresh noise, around a secret mean."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.means = self.np_random.normal(0, 0.3, 2)
        return 0, {}

    def step(self, action):
        return 0, self.np_random.normal(self.means[action]), True, False, {}


class Urn(Arms):
    """Its balls lie in a secret order, which tells nothing, since each draw is from a random place."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.balls = self.np_random.permutation(4)
        return 0, {}

    def step(self, action):
        return 0, float(self.np_random.choice(self.balls)), True, False, {}


class Replayed(Arms):
    def step(self, action):
        return 0, (3.0, 1.0)[action], True, False, {}


class Steering(Guess):
    action_space = gym.spaces.Box(0, 2, (1,))

    def step(self, action):
        return super().step(round(float(action[0])))


def blinkered(env_id):
    env = gym.make(env_id)
    return gym.wrappers.TransformObservation(env, lambda seen: 0, gym.spaces.Discrete(1))


def verdict(env, **settings):
    return UCT(2, horizon=1, on_peeking="allow", **settings).plan(env, *env.reset(seed=0)).peeking


@pytest.mark.parametrize(
    "make, expected",
    [
        (Guess, "yes"),
        (functools.partial(Guess, drawn=6), "yes"),
        (Arms, "yes"),
        (lambda: gym.make("VR/Bandit-v0"), "yes"),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "yes"),
        (lambda: blinkered("Blackjack-v1"), "yes"),
        (Replayed, "possible"),
        (Urn, "possible"),
        (lambda: gym.wrappers.TransformReward(gym.make("CartPole-v1"), float), "possible"),
        (functools.partial(Guess, shown=True), "no"),
        (functools.partial(Guess, drawn=6, shown=True), "no"),
        (Redealt, "no"),
        (Drift, "no"),
        (CoinGuessing, "no"),
        (lambda: Masked("info"), "no"),
        (lambda: gym.make("VR/Bandit-v0", means=[0, 1]), "no"),
        (lambda: gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), float), "no"),
        (lambda: gym.wrappers.TransformReward(gym.make("Taxi-v4", is_rainy=True), float), "no"),
        (lambda: gym.wrappers.TransformReward(gym.make("VR/OmahaHiLo-v0"), float), "no"),
    ],
)
@pytest.mark.slow
def test_verdicts(make, expected):
    assert verdict(make()) == expected


def test_a_kind_is_checked_once_and_its_arguments_count(monkeypatch):
    class Forgetful(Guess):
        def __init__(self, *flags):
            super().__init__(shown=flags[0])

    checks, inquiry, agent = [], verdicts.LeakTest, UCT(2, on_peeking="allow")
    monkeypatch.setattr(verdicts, "LeakTest", lambda *given: checks.append(1) or inquiry(*given))
    found = [
        agent.plan(reset(Forgetful(shown), seed)).peeking for seed, shown in enumerate([True, False] * 2)
    ]
    assert found == ["no", "yes"] * 2 and len(checks) == 2


@pytest.mark.parametrize(
    "planner, kind", [(UCT, Guess), (Rollout, Guess), (PartMCTS, Steering), (KRUCT, Steering)]
)
def test_every_planner_warns_once_or_refuses_or_allows(planner, kind):
    env, agent = reset(kind()), planner(4, seed=0)
    with pytest.warns(
        PeekingWarning, match=r"foresee a different reward, 12 .* redeal\(self, rng\)"
    ) as caught:
        plans = [agent.plan(env) for _ in range(3)]
    assert len(caught) == 1 and "peek at hidden state" in str(plans[-1])
    assert "peeks" in plans[-1].plot().get_supxlabel()
    with pytest.raises(InputError, match="on_peeking"):
        planner(4, on_peeking="raise").act(env)
    with warnings.catch_warnings(action="error"):
        assert planner(4, on_peeking="allow").plan(env).peeking == "yes"
    with pytest.raises(InputError, match="on_peeking must be"):
        planner(on_peeking="ignore")


class Holder:
    def act(self, env):
        return UCT(3, horizon=1).act(env)

    def __repr__(self):
        return "Holder()"


class DealtBadly(Guess):
    """It has a remedy of its own, so `compare` adds none."""

    def redeal(self, rng):
        pass


@pytest.mark.parametrize("workers", [1, 2])
def test_results_tables_plots_and_stored_runs_carry_the_verdict(workers, tmp_path):
    agents = {"uct": UCT(3), "random": Heuristic(), "held": Holder()}
    with pytest.warns(PeekingWarning) as caught:
        results = compare(agents, DealtBadly, 4, out=tmp_path, workers=workers)
    assert len(caught) == 1
    for found in (results, load_results(tmp_path), compare(agents, DealtBadly, 4, out=tmp_path)):
        assert [result.peeking for result in found.values()] == ["yes", "no", "yes"]
        assert str(found).count("peek at hidden state") == 1 and "peeking: yes" in repr(found["uct"])
    assert "peeks" in results.plot().get_supxlabel()


def test_a_possible_leak_is_one_line_and_no_warning():
    with warnings.catch_warnings(action="error"):
        table = str(compare({"uct": UCT(2, on_peeking="raise")}, Replayed, 2))
    assert table.splitlines()[-1].startswith("Planners may be peeking")


def test_a_run_of_the_first_release_has_no_verdict():
    from releases import STORED

    assert {result.peeking for result in load_results(STORED / "0.1.0/run-command").values()} == {None}


def test_check_cloneable_returns_the_verdict_and_warns_of_a_late_leak():
    assert (check_cloneable(Redealt()), check_cloneable(Replayed())) == ("no", "possible")
    with pytest.warns(PeekingWarning):
        assert check_cloneable(Guess()) == "yes"


@pytest.mark.slow
def test_a_redeal_takes_away_the_planners_unfair_score(monkeypatch):
    class Theirs(Guess):
        pass

    assert evaluate(UCT(6, on_peeking="allow"), Theirs, 10).mean > 0.95
    assert_mean(evaluate(UCT(6), Redealt, 60).returns, 1 / 3)
    monkeypatch.setattr(redealing, "registered", {})
    register_redeal(Theirs, Redealt.redeal)
    result = evaluate(UCT(6), Theirs, 60, workers=2)
    assert_mean(result.returns, 1 / 3)
    assert result.peeking == "no"


def secrets(env):
    return {clone(env, seed).secret for seed in range(30)}


def test_a_redeal_that_cannot_be_trusted_is_not_used_and_says_why():
    class Shown(Redealt):
        pass

    class Unrelated(Guess):
        def redeal(self, rng, cards=5):
            raise AssertionError

    for env, why in ((Shown(shown=True), "changed what the mover sees"), (Unrelated(), "exactly")):
        with pytest.warns(PeekingWarning, match=why):
            assert secrets(reset(env)) == {env.secret}
    for arguments, message in (
        ((Guess(), Redealt.redeal), "env_class"),
        ((Guess, lambda rng: 0), "function"),
    ):
        with pytest.raises(InputError, match=message):
            register_redeal(*arguments)


def test_a_redeal_of_what_is_shown_is_refused_though_the_env_cannot_be_asked():
    class Told(Arms):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.side = int(self.np_random.integers(2))
            return self.side, {}

        def step(self, action):
            return 0, float(action == self.side), True, False, {}

        def redeal(self, rng):
            self.side = int(rng.integers(2))

    with pytest.warns(PeekingWarning, match="changed 'side'"):
        assert evaluate(UCT(4), Told, 10).mean == 1


def test_after_a_hook_only_a_registered_redeal_is_applied(monkeypatch):
    class Hooked(Redealt):
        def clone_with_rng(self, rng):
            (twin := copy.copy(self)).np_random = np.random.default_rng(rng)
            return twin

    assert len(secrets(reset(Hooked()))) == 1
    monkeypatch.setattr(redealing, "registered", {})
    register_redeal(Hooked, Redealt.redeal)
    assert len(secrets(reset(Hooked()))) == 3


def test_a_hook_that_rebuilds_an_ezpickle_env_is_reported():
    class Rebuilt(Guess, gym.utils.EzPickle):
        turn = secret = 0

        def __init__(self):
            gym.utils.EzPickle.__init__(self)
            super().__init__(shown=True)

        def clone_with_rng(self, rng):
            (twin := copy.copy(self)).np_random = np.random.default_rng(rng)
            return twin

    env = reset(Rebuilt())
    env.step(0)
    with pytest.warns(UserWarning, match="lose its"):
        assert "copy.copy" in UCT(3, on_peeking="allow").plan(env).notes[0]


def test_the_check_leaves_the_env_and_the_plan_alone():
    env = gym.wrappers.TransformReward(started("VR/Pig-v0", turns=7), float)
    before, plans = env.unwrapped.match.frame.copy(), [UCT(8, seed=0).plan(env) for _ in ("checked", "known")]
    np.testing.assert_array_equal(before, env.unwrapped.match.frame)
    np.testing.assert_array_equal(plans[0].values, plans[1].values)


class Locked(Guess):
    def reset(self, **given):
        self.file = (line for line in "")
        return super().reset(**given)


@pytest.mark.parametrize(
    "kind, status, words",
    [
        (Guess, 1, ["peeking     yes", "redeal(self, rng)", "a decision  about"]),
        (Redealt, 0, ["dealt again", "peeking     no", "from generators", "crn=aligned"]),
        (Locked, 1, ["refused: cannot copy Locked.file", "save_state"]),
        (Steering, 1, ["PartMCTS(900)"]),
    ],
)
@pytest.mark.slow
def test_the_command_reports_on_one_screen(kind, status, words, capsys, monkeypatch):
    monkeypatch.setattr("vr_agents.cli.check._TIMING_SECONDS", 0.02)
    vr_envs.core.registry.register_env(f"Checked{kind.__name__}-v0", kind)
    assert main(["check", f"Checked{kind.__name__}-v0"]) == status
    text = capsys.readouterr().out
    assert all(word in text for word in words) and len(text.splitlines()) <= 24
