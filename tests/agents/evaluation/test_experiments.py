"""Rules as agents, endless envs, duplicate play, tournaments, baselines with seeds, and recordings."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_mean
from operations import FewMachines, LostSales, Reservoirs, lost_sales_cost
from own_env import Shop

from vr_agents import (
    UCT,
    Baseline,
    Estimate,
    Heuristic,
    Model,
    Recording,
    compare,
    evaluate,
    load_results,
    record,
    tournament,
    tune_agent,
)
from vr_agents.cli import main
from vr_agents.evaluation.tournaments import fit_ratings
from vr_envs import InputError

PIG = "VR/Pig-v0"


def base_stock(observation, level=10):
    return int(np.clip(level - observation.sum(), 0, 12))


def test_the_reward_per_step_is_the_markov_chains():
    exact = lost_sales_cost(lambda states: np.clip(24 - states.sum(axis=1), 0, 12).astype(int), 4, 2)
    rule, make = functools.partial(base_stock, level=24), functools.partial(LostSales, 4, 2)
    assert_mean(evaluate(rule, make, 30, average_over=300, warm_up=30).returns, -exact)
    with pytest.raises(InputError, match="warm_up= needs"):
        evaluate(rule, make, warm_up=3)


@pytest.mark.filterwarnings("error:An episode is still")
def test_an_endless_episode_says_what_to_pass(monkeypatch):
    monkeypatch.setattr("vr_agents.evaluation.episodes._LONG_SECONDS", 0)
    with pytest.raises(UserWarning, match="average_over="):
        evaluate(base_stock, LostSales, 1)


def test_a_users_act_gets_its_observation():
    class Own:
        def act(self, env, observation):
            return 8 - observation[1]

    assert evaluate(Own(), Shop, 5).mean == evaluate(lambda observation: 8 - observation[1], Shop, 5).mean


def test_a_rules_keywords_are_tuned_and_the_command_takes_it(tmp_path, capsys):
    def make():
        return gym.wrappers.TimeLimit(LostSales(4, 2), 40)

    tuning = tune_agent(base_stock, make, 1000)
    assert 14 <= tuning.agent.keywords["level"] <= 18 and tuning.gain.interval[0] > 0
    options = ["--episodes", "4", "--workers", "1", "--out", str(tmp_path), "--average-over", "30"]
    assert main(["compare", "CartPole-v1", "--agent", "test_experiments.lean:gain=2.0", *options]) == 0
    assert "1 ± 0" in capsys.readouterr().out


def lean(observation, gain=1.0):
    return int(gain * observation[2] + observation[3] > 0)


@pytest.mark.parametrize(
    "agent, players", [(Heuristic("random"), 2), (UCT(4), 2), (Heuristic("hold-at-20"), 3)]
)
def test_in_duplicate_play_an_agent_ties_itself_exactly(agent, players, tmp_path):
    result = evaluate(
        agent, PIG, 20, opponent=agent, duplicate=True, env_kwargs={"players": players}, out=tmp_path
    )
    assert result.returns.std() > 0 and len(result.samples) == -(-20 // players)
    np.testing.assert_allclose([*result.samples, *load_results(tmp_path)["agent"].samples], 0, atol=1e-12)


def test_each_seat_may_have_its_own_opponent():
    seen = set()

    def rival(number, env):
        seen.add((number, env.possible_agents.index(env.agent_selection)))
        return Heuristic("hold-at-20").act(env)

    rivals = [functools.partial(rival, number) for number in range(3)]
    evaluate(Heuristic(), PIG, 3, opponent=rivals, env_kwargs={"players": 3})
    assert seen == {(0, 0), (1, 1), (2, 2)}
    seen.clear()
    evaluate(Heuristic(), PIG, 1, opponent=rivals[:2], env_kwargs={"players": 3})
    assert seen == {(0, 1), (1, 2)}


def test_ratings_intervals_cover_the_truth():
    rng, truth = np.random.default_rng(0), np.array([-200.0, -50, 40, 210])
    chances = [1 / (1 + 10 ** ((b - a) / 400)) for a, b in itertools.combinations(truth, 2)]
    found = [fit_ratings(4, rng.binomial(2, np.c_[chances], (6, 60)) / 2) for _ in range(300)]
    covered = [
        low < true < high
        for one in found
        for true, (low, high) in zip(truth, (e.interval for e in one), strict=True)
    ]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize("between_seeds", [0.0, 0.1, 1.0])
def test_an_interval_over_seeds_covers_the_truth(between_seeds):
    rng = np.random.default_rng(0)
    tables = (
        rng.normal(0, between_seeds, (1000, 5, 1))
        + rng.normal(size=(1000, 1, 50))
        + rng.normal(size=(1000, 5, 50))
    )
    assert np.mean([abs((one := Estimate.of(table)).mean) < one.margin for table in tables]) == pytest.approx(
        0.955, abs=0.025
    )


def test_a_tournament_finds_a_known_order_and_resumes(tmp_path, capsys):
    agents = {"random": "random", "good": "hold-at-20", "timid": lambda mask, env: int(mask[1])}
    found = tournament(agents, PIG, 60, out=tmp_path / "python")
    assert next(iter(found.ratings)) == "good" and sum(
        one.mean for one in found.ratings.values()
    ) == pytest.approx(0, abs=1e-6)
    assert sum(found.wins.values()) == sum(found.losses.values()) == 180 - sum(found.draws.values()) // 2
    assert str(tournament(agents, PIG, 60, out=tmp_path / "python")) == str(found)
    options = ["--games", "10", "--workers", "1", "--out", str(tmp_path / "command")]
    assert main(["tournament", PIG, "--agent", "random", "--agent", "hold-at-20", *options]) == 0
    assert "Elo" in capsys.readouterr().out and (tmp_path / "command/plot.png").exists()


@pytest.mark.slow
def test_baselines_are_trained_once_with_several_seeds(tmp_path, monkeypatch):
    pytest.importorskip("sb3_contrib")
    agents = {
        "rule": lean,
        "ppo": Baseline("ppo", 256, seeds=2, search=2, n_steps=32),
        "ours": Baseline("learned", 2000, seeds=2),
    }
    first = compare(agents, "CartPole-v1", 4, out=tmp_path, env_kwargs={"max_episode_steps": 30})
    assert list(first) == list(agents) and first["ppo"].samples.shape == (2, 4)
    rows = (tmp_path / "episodes.csv").read_text().splitlines(keepends=True)
    (tmp_path / "episodes.csv").write_text("".join(rows[:3]))
    monkeypatch.setattr("vr_agents.evaluation.baselines.training.Trainee.train", None)
    monkeypatch.setattr("vr_agents.learning.learner.learn", None)
    again = compare(agents, "CartPole-v1", 4, out=tmp_path, env_kwargs={"max_episode_steps": 30})
    for name in agents:
        np.testing.assert_array_equal(first[name].samples, again[name].samples)
        assert load_results(tmp_path)[name].interval == first[name].interval


@pytest.mark.parametrize("name, env", [("sac", Reservoirs), ("td3", Reservoirs), ("ppo", FewMachines)])
def test_baselines_take_real_and_constrained_actions(name, env):
    pytest.importorskip("sb3_contrib")
    baseline = Baseline(name, 128, seeds=1, **({"n_steps": 32} if name == "ppo" else {}))
    assert np.isfinite(compare({name: baseline}, env, 2)[name].mean)  # The second env asserts its constraint.


class Strict(gym.Env):
    observation_space = gym.spaces.Discrete(1)

    def __init__(self, space):
        self.action_space = space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(self.action_space.contains(action)), True, False, {}


@pytest.mark.parametrize("name", ["ppo", "dqn", "sac"])
@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.Dict(on=gym.spaces.Discrete(2), level=gym.spaces.Discrete(3, start=1)),
        gym.spaces.Tuple([gym.spaces.Discrete(2), gym.spaces.MultiBinary(2)]),
        gym.spaces.MultiDiscrete([2, 3], start=[1, -1]),
        gym.spaces.Box(1, 3, (2,), np.int64),
    ],
)
def test_a_baselines_actions_lie_in_the_envs_own_space(name, space):
    pytest.importorskip("sb3_contrib")
    baseline = Baseline(name, 8, seeds=1, **({"n_steps": 2, "batch_size": 16} if name == "ppo" else {}))
    assert compare({name: baseline}, lambda: Strict(space), 2)[name].mean == 1


@pytest.mark.parametrize("env", [PIG, "Blackjack-v1"])
def test_a_recording_is_evaluates_episodes_and_survives_a_file_and_minari(env, tmp_path, monkeypatch):
    tape = record(agent := UCT(16), env, 20)
    ends = np.flatnonzero(tape.terminations | tape.truncations)
    np.testing.assert_allclose(
        np.add.reduceat(tape.rewards, [0, *ends[:-1] + 1]), evaluate(agent, env, 20).returns
    )
    assert np.array_equal(tape.action_weights.argmax(axis=1), tape.actions) and np.isfinite(tape.values).all()
    assert not tape.action_weights[~tape.action_masks].any()
    tape.save(tmp_path / "tape.npz")
    np.testing.assert_equal(vars(Recording.load(tmp_path / "tape.npz")), vars(tape) | {"spaces": None})
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    assert tape.to_minari("game/uct-v0").total_steps == len(tape)
    np.testing.assert_equal(
        vars(Recording.from_minari("game/uct-v0")) | {"spaces": None}, vars(tape) | {"spaces": None}
    )


class OneAtATime(UCT):
    def act(self, env, observation=None, info=None):
        return super().act(env, observation, info)


@pytest.mark.parametrize(
    "env_id, options, modelled",
    [
        (PIG, {"turns": 3}, False),
        (PIG, {"max_episode_steps": 7}, True),
        ("VR/Ludo-v0", {"opponent": "greedy", "illegal_action": "raise"}, False),
        ("VR/RandomMDP-v0", {}, False),
    ],
)
@pytest.mark.slow
def test_episodes_that_are_recorded_side_by_side_are_those_recorded_in_turn(
    env_id, options, modelled, monkeypatch
):
    settings = {"seed": 3, "model": Model.pretrained(PIG) if modelled else None}
    in_turn = record(OneAtATime(24, **settings), env_id, 5, env_kwargs=options, max_steps=30)
    monkeypatch.setattr(UCT, "plan", None)
    together = record(UCT(24, **settings), env_id, 5, env_kwargs=options, max_steps=30)
    np.testing.assert_equal(vars(together) | {"spaces": None}, vars(in_turn) | {"spaces": None})


@pytest.mark.parametrize("env_id, options", [(PIG, {}), ("Taxi-v4", {"max_episode_steps": 5})])
def test_planners_take_gymnasiums_vector_envs(env_id, options):
    envs, agent, ended = gym.make_vec(env_id, 3, **options), UCT(4, horizon=5, seed=0), 0
    observations, infos = envs.reset(seed=0)
    for _ in range(60):
        observations, _, terminated, truncated, infos = envs.step(agent.act(envs, observations, infos))
        ended += np.sum(terminated | truncated)
    assert ended >= 3
