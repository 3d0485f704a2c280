"""Metrics, tails, seats, variants and tables, against closed forms."""

import json
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from scipy import stats

from vr_agents import (
    Comparison,
    Heuristic,
    Recording,
    Result,
    compare,
    evaluate,
    load_results,
    record,
    tournament,
)
from vr_agents.cli import main
from vr_agents.evaluation.episodes import EPISODE
from vr_envs import InputError

METRICS = {"served": "served", "fill rate": ("served", "demand")}


class Counter(gym.Env):
    """Each of four days brings a demand from 0 to 3, and the action is the stock. It reuses its info."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(4)

    def __init__(self, most=3):
        self.most, self.info = most, {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return 0, {}

    def step(self, action):
        self.day, demand = self.day + 1, self.np_random.integers(self.most + 1)
        self.info.clear()
        self.info |= {
            "demand": demand,
            "served": min(demand, action),
            '=a, "b"': True,
            "note": "7",
            "never": 0,
        }
        self.info |= {"closed": np.array([1.0])} if self.day == 4 else {}
        return self.day, float(min(demand, action)), self.day == 4, False, self.info


class Bids(AECEnv):
    """Each player bids once, and scores the bid, a die, and a bonus for going first."""

    metadata = {"render_modes": ["ansi"]}  # noqa: RUF012
    action_names = ("low", "middle", "high")

    def __init__(self, players=3, bonus=2, render_mode=None):
        self.possible_agents, self.bonus, self.render_mode = list("abcd"[:players]), bonus, render_mode
        self.observation_spaces = dict.fromkeys(self.possible_agents, spaces.Discrete(5))
        self.action_spaces = dict.fromkeys(self.possible_agents, spaces.Discrete(3))

    def observation_space(self, agent):
        return self.observation_spaces[agent]

    def action_space(self, agent):
        return self.action_spaces[agent]

    def reset(self, seed=None, options=None):
        self.np_random, self.agents, self.turn = np.random.default_rng(seed), self.possible_agents[:], 0
        self.rewards, self._cumulative_rewards = dict.fromkeys(self.agents, 0), dict.fromkeys(self.agents, 0)
        self.terminations, self.truncations = (
            dict.fromkeys(self.agents, False),
            dict.fromkeys(self.agents, False),
        )
        self.infos, self.agent_selection = {name: {} for name in self.agents}, "a"

    def observe(self, agent):
        return self.turn

    def render(self):
        return f"{self.turn} bids so far"

    def step(self, action):
        if self.terminations[mover := self.agent_selection]:
            return self._was_dead_step(action)
        self._clear_rewards()
        self.rewards[mover] = action + int(self.np_random.integers(2)) + self.bonus * (self.turn == 0)
        self.infos[mover], self.turn = {"bid": action}, self.turn + 1
        self.terminations = dict.fromkeys(self.agents, self.turn == len(self.agents))
        self.agent_selection = self.agents[self.turn % len(self.agents)]
        return self._accumulate_rewards()


def always(action):
    return lambda observation: action


def near(estimate, truth):
    return abs(estimate.mean - truth) <= 4 * estimate.stderr + 1e-12


def result_of(returns, **named):
    rows = np.zeros(len(returns), EPISODE)
    rows["return"] = returns
    return Result(rows, **named)


def test_metrics_match_their_closed_forms_and_are_paired():
    metrics = METRICS | {"closed": "closed"}
    results = compare({"one": always(1), "two": always(2)}, Counter, 600, metrics=metrics, progress=False)
    own = results["two"].metrics
    assert near(own["served"], 5) and near(own["fill rate"], 5 / 6) and own["closed"].mean == 1
    gain = results.difference("two", "one", metric="served")
    assert near(gain, 2) and gain.stderr < math.hypot(
        own["served"].stderr, results["one"].metrics["served"].stderr
    )
    assert near(results.difference("two", metric="fill rate"), 1 / 3)
    assert "fill rate minus one" in results.table() and results["one"].length.mean == 4
    assert results["one"].episodes.dtype == EPISODE


def test_with_average_over_a_sum_is_per_step_and_leaves_out_the_warm_up():
    result = evaluate(
        always(2), Counter, 4, metrics=["served", "closed"], average_over=2, warm_up=3, progress=False
    )
    assert result.metrics["served"].mean == result.mean and result.metrics["closed"].mean == 0.5


@pytest.mark.parametrize(
    "metrics, message",
    [
        (["sold"], "'sold' in its info, whose keys were.*served"),
        (["note"], r"info\['note'\] must be one number"),
        (["return"], "cannot be named"),
        ("served", "metrics must be a list"),
        ({"rate": ("a", "b", "c")}, "two for a ratio"),
    ],
)
def test_a_bad_metric_is_named(metrics, message):
    with pytest.raises(InputError, match=message):
        evaluate(always(1), Counter, 10**6, metrics=metrics, progress=False)


def test_a_ratio_with_nothing_below_says_so():
    with pytest.warns(UserWarning, match="its denominator is 0"):
        evaluate(always(1), Counter, 4, metrics={"rate": ("served", "never")}, progress=False)


def test_metrics_are_stored_and_resume_from_a_torn_row(tmp_path):
    given = {"metrics": {"odd": '=a, "b"'} | METRICS, "out": tmp_path, "progress": False}
    whole = evaluate(always(2), Counter, 40, **given)
    data = (tmp_path / "episodes.csv").read_bytes()
    assert data.splitlines()[0].endswith(b"seconds,info1_a_b_,info2_served,info3_demand")
    (tmp_path / "episodes.csv").write_bytes(data[: data.index(b"\n", len(data) // 2) - 1])
    assert evaluate(always(2), Counter, 40, workers=2, **given).metrics == whole.metrics
    assert (
        load_results(tmp_path)["agent"].metrics == whole.metrics == pickle.loads(pickle.dumps(whole)).metrics
    )
    with pytest.raises(InputError, match="other settings: metrics"):
        evaluate(always(2), Counter, 40, out=tmp_path)


DISTRIBUTIONS = {
    "normal": stats.norm(),
    "costs": stats.weibull_max(1),
    "gains": stats.lognorm(1),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize("duplicates", [1, 2])
def test_the_intervals_of_tails_cover(name, duplicates):
    """Duplicates are exact copies here, which halves what is known."""
    law, rng, trials = DISTRIBUTIONS[name], np.random.default_rng(0), 600
    truths = law.ppf(0.05), law.expect(ub=law.ppf(0.05), conditional=True)
    covered = np.zeros(2)
    for _ in range(trials):
        result = result_of(law.rvs(600, random_state=rng).repeat(duplicates), duplicates=duplicates)
        intervals = result.quantile(0.05).interval, result.cvar(0.05).interval
        covered += [low <= truth <= high for truth, (low, high) in zip(truths, intervals, strict=True)]
    print(covered / trials)
    assert np.all(abs(covered / trials - 0.95) < 3.5 * math.sqrt(0.95 * 0.05 / trials))


def test_the_interval_of_a_ratio_covers():
    rng, trials, covered = np.random.default_rng(0), 2000, 0
    for _ in range(trials):
        demand = rng.poisson(5, 100)
        columns = {"info served": np.minimum(demand, 6), "info demand": demand}
        result = result_of(demand, columns=columns, metric_keys=(("rate", ("served", "demand")),))
        low, high = result.metrics["rate"].interval
        covered += low <= stats.poisson(5).sf(range(6)).sum() / 5 <= high
    print(covered / trials)
    assert abs(covered / trials - 0.95) < 3.5 * math.sqrt(0.95 * 0.05 / trials)


def test_tails_are_of_raw_returns_and_say_when_episodes_are_too_few():
    result = result_of(np.arange(200.0))
    result.episodes["luck"] = 50
    assert (result.quantile(0.1).mean, result.cvar(0.1).mean) == (19, pytest.approx(9.5))
    assert str(result.quantile(0.01)).startswith("1 (-inf to ")
    with pytest.warns(UserWarning, match="only 2 episodes"):
        result.cvar(0.01)
    with pytest.raises(InputError, match="level must be above 0 and below 1"):
        result.quantile(5)


@pytest.mark.parametrize("duplicate", [False, True])
def test_seats_and_length(duplicate, tmp_path):
    evaluate(always(1), Bids, 300, duplicate=duplicate, metrics=["bid"], out=tmp_path, progress=False)
    result = load_results(tmp_path)["agent"]
    assert all(map(near, result.by_seat, [3.5, 1.5, 1.5])) and len(result.by_seat) == 3
    assert (result.length.mean, result.metrics["bid"].mean) == (3, 1)


def test_a_run_of_format_2_resumes_and_says_that_it_has_no_seats(tmp_path):
    whole = evaluate(always(1), Bids, 6, out=tmp_path, progress=False)
    run = json.loads((tmp_path / "run.json").read_text()) | {"format_version": 2}
    del run["columns"]
    (tmp_path / "run.json").write_text(json.dumps(run))
    head, first = (
        line.rsplit(",", 2)[0] for line in (tmp_path / "episodes.csv").read_text().splitlines()[:2]
    )
    (tmp_path / "episodes.csv").write_text(f"{head}\n2{first[1:]}\n")
    evaluate(always(1), Bids, 6, out=tmp_path, progress=False)
    np.testing.assert_array_equal((old := load_results(tmp_path)["agent"]).returns, whole.returns)
    with pytest.raises(InputError, match="no seats or lengths"):
        print(old.length)


def test_variants_share_their_seeds(tmp_path):
    variants = {"as it is": {}, "fair": {"bonus": 0}, "for four": {"players": 4}}
    given = {"variants": variants, "seed": None, "out": tmp_path, "progress": False}
    results = compare({"one": always(1)}, Bids, 24, **given)
    assert results.difference("one, fair", metric="seat 0").interval == (-2, -2)
    assert results.difference("one, for four", metric="length").mean == 1 and "seat 3" in results.table()
    assert compare({"one": always(1)}, Bids, 24, **given).table() == results.table()
    with pytest.raises(InputError, match="their seats differ"):
        results.difference("one, for four", metric="seat 0")


def test_a_tournament_of_three_players_cancels_the_seats():
    """A bid that is higher by 1 is ahead with chance 3/4, and else level."""
    agents = {"low": always(0), "twin": always(0), "higher": always(1)}
    found = tournament(agents, Bids, 600, env_kwargs={"bonus": 0}, progress=False)
    assert found.cross_table["low"]["twin"] == 0.5 and next(iter(found.ratings)) == "higher"
    assert abs((pair := found.results["low", "higher"]).mean + 0.75) < 4 * pair.stderr
    assert found.wins["low"] + found.draws["low"] + found.losses["low"] == 1200


def test_names_stay_text_in_every_table(tmp_path):
    from markdown import markdown

    name = r"[a|b] *c* _d_ $x^2$ <i> 5% & \e"
    results = Comparison("t", {"first": result_of(np.arange(400.0)), name: result_of(np.arange(400.0) + 1)})
    page = markdown(results.to_markdown(), extensions=["tables"])
    assert page.count("<td") == 8 and "<em>" not in page and "<i>" not in page
    assert (
        r"{[a\textbar{}b] *c* \_d\_ \$x\textasciicircum{}2\$ \textless{}i\textgreater{} 5\% \& "
        in results.to_latex()
    )
    row = results.to_pandas(tail=0.05).loc[name]
    assert (row["minus first"], row["quantile 0.05"], row["return low"]) == (1, 20, results[name].interval[0])
    figure = results.plot_distributions(tmp_path / "plot.png")
    assert figure.axes[0].lines[1].get_xydata()[-1].tolist() == [400, 1]


def test_record_keeps_info_keys(tmp_path):
    record(always(2), Counter, 3, info_keys=["served", "closed"], progress=False).save(tmp_path / "tape.npz")
    tape = Recording.load(tmp_path / "tape.npz")
    np.testing.assert_equal(tape.infos, {"served": tape.rewards, "closed": tape.terminations * 1.0})
    tape = record(Heuristic(), Bids, 3, info_keys=["bid"], progress=False)
    np.testing.assert_array_equal(tape.infos["bid"], tape.actions)
    with pytest.raises(InputError, match="'sold'"):
        record(always(2), Counter, 3, info_keys=["sold"], progress=False)


def test_the_command_line_has_metrics_and_tails(tmp_path, capsys):
    command = ["compare", f"{__name__}:Counter", "--agent", "random", "--episodes", "200", "--workers", "1"]
    assert (
        main([*command, "--metric", "fill rate=served/demand", "--tail", "0.1", "--out", str(tmp_path)]) == 0
    )
    assert "fill rate" in capsys.readouterr().out and (tmp_path / "distributions.png").exists()
    assert near(load_results(tmp_path)["random"].metrics["fill rate"], 14 / 24)


def test_the_command_line_compares_variants(tmp_path, capsys):
    command = ["compare", f"{__name__}:Bids", "--agent", "random", "--episodes", "12", "--workers", "1"]
    assert main([*command, "--variant", "bonus=0,players=4", "--out", str(tmp_path)]) == 0
    assert "random, bonus=0,players=4" in capsys.readouterr().out
    assert [len(load_results(tmp_path / own)["random"].by_seat) for own in "12"] == [3, 4]


def test_a_person_plays_a_pettingzoo_game_against_an_agent_in_each_seat(monkeypatch, capsys):
    typed = iter(["hint", "nonsense", "mid"])
    monkeypatch.setattr("builtins.input", lambda _: next(typed))
    rivals = [
        "--opponent",
        "random",
        "--opponent",
        "uct",
        "--seat",
        "1",
        "--seed",
        "0",
        "--simulations",
        "200",
    ]
    assert main(["play", f"{__name__}:Bids", *rivals]) == 0
    shown = capsys.readouterr().out
    assert all(
        part in shown for part in ("You are b", "a: high", "1 bids so far", "2 high", "Game over", "(a ")
    )


class Round(ParallelEnv):
    """Both players choose at once, twice, and each is paid for their own choice."""

    metadata, render_mode, action_names = {}, None, ("no", "yes")
    possible_agents, space = ["a", "b"], spaces.Discrete(2)

    def observation_space(self, agent):
        return self.space

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.agents, self.time = self.possible_agents[:], 0
        return dict.fromkeys("ab", 0), {"a": {}, "b": {}}

    def step(self, actions):
        self.time += 1
        self.agents, over = self.agents * (self.time < 2), dict.fromkeys("ab", self.time == 2)
        infos = {name: {"choice": one, "time": self.time} for name, one in actions.items()}
        return dict.fromkeys("ab", 1), dict(actions), over, dict.fromkeys("ab", False), infos


def test_in_a_parallel_env_a_step_has_its_own_rounds_info():
    tape = record(Heuristic(), Round, 4, info_keys=["choice", "time"], progress=False)
    np.testing.assert_equal(tape.infos, {"choice": tape.actions, "time": [1, 1, 2, 2] * 4})


def test_a_simultaneous_move_is_told_only_after_the_persons_own(monkeypatch, capsys):
    monkeypatch.setattr("builtins.input", lambda _: "yes")
    assert main(["play", f"{__name__}:Round", "--opponent", "random", "--seat", "1"]) == 0
    shown = capsys.readouterr().out
    assert shown.index("actions: 0 no, 1 yes") < shown.index("\na: ") and "Your return: 2" in shown


def test_a_plan_shows_the_envs_names():
    from vr_agents import UCT

    (env := Bids()).reset(seed=0)
    assert UCT(30, seed=0).plan(env).names == ("0 low", "1 middle", "2 high")
