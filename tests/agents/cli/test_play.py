"""`vr play`, and how plans and comparisons are shown."""

import io
import itertools
import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import started
from matplotlib.text import Text

from vr_agents import UCT, Heuristic, PartMCTS, Rollout, compare
from vr_agents.cli import main
from vr_agents.search.plan import margins

ODD_NAME = "<b>$\\oops$\x1b[31m\n"


@pytest.fixture
def play(monkeypatch, capsys):
    def run(env_id, typed, *options, status=0):
        monkeypatch.setattr("sys.stdin", io.StringIO("".join(f"{line}\n" for line in typed)))
        assert main(["play", env_id, "--seed", "1", "--simulations", "40", *options]) == status
        captured = capsys.readouterr()
        return captured.out + captured.err

    return run


def story(output):
    return [line for line in output.splitlines() if re.match(r"you:|player_\d:|reward|Game over", line)]


def test_a_game_is_the_episode_of_its_seed(play):
    env, typed = started("VR/Pig-v0", seed=1), [0, 0, 1] * 10
    total = 0.0
    for action in typed:
        _, reward, over, *_ = env.step(action)
        total += reward
        if over:
            break
    assert total > 0
    assert play("VR/Pig-v0", typed).endswith(f"Game over. Your return: {total:g}\n")


def test_names_typos_and_hints_change_nothing(play):
    plain = play("VR/Pig-v0", [0, 1] * 4, "--opponent", "uct")
    noise = ["", "rool", "7", "-1", "0 1", "1.0", "9" * 5000, "hint", "H", "?"]
    noisy = play("VR/Pig-v0", [*noise, "ROLL", "?", " s "] * 4, "--agent", "uct")
    assert story(noisy) == story(plain)
    assert any(line.startswith("player_1: roll") for line in story(plain))
    assert (noisy.count("is not an action"), noisy.count("95% interval")) == (24, 16)


def test_an_illegal_action_asks_again(play):
    output = play("VR/CantStop-v0", ["stop", "advance"], "--seed", "0")
    assert "1 stop is illegal here" in output
    assert "begins more than one action" in output
    assert not story(output)


def test_a_hint_has_an_interval_for_every_action(play):
    assert len(re.findall(r"\d+ pay \d+% .*\[.+, .+\]", play("VR/FTVAF-v0", ["?"]))) == 101


@pytest.mark.parametrize("env_id", [env_id for env_id in gym.registry if env_id.startswith("VR/")])
def test_every_env_can_be_played(play, env_id):
    env = started(env_id, seed=1)
    typed = ["0.5"] if isinstance(env.action_space, gym.spaces.Box) else range(env.action_space.n)
    output = play(env_id, typed)
    assert output.count("actions: ") > 1 or "Game over" in output


def test_continuous_actions_are_numbers_within_bounds(play):
    output = play("VR/Himmelblau-v0", ["nan", "7", "1e99", "1 2", "x", "?", "3", "2"])
    assert output.count("is not an action") == 5
    assert output.endswith("Game over. Your return: 0\n")


def test_a_strangers_env_can_be_played(play):
    output = play("FrozenLake-v1", ["?", 4, 1, 1, 2, 2, 1, 2], "--env-arg", "is_slippery=false")
    assert all(part in output for part in ("FHFH", "95% interval", "Game over. Your return: 1"))


def test_the_opponents_cards_stay_hidden_until_the_showdown(play):
    output = play("VR/OmahaHiLo-v0", ["call", "?"] * 9, "--opponent", "call", "--seat", "1")
    during, _, after = output.partition("hand over")
    for card in started("VR/OmahaHiLo-v0", seed=1).position["hands"][0]:
        assert (f" {card} " in during, f" {card} " in after) == (False, True)


def test_a_game_that_ends_before_the_first_turn_asks_nothing(play):
    folds = ("--opponent", "random", "--seed")
    outputs = (play("VR/OmahaHiLo-v0", [], *folds, str(seed)) for seed in range(40))
    output = next(output for output in outputs if "player_1: fold" in output)
    assert story(output) == ["player_1: fold", "reward +0.5, return 0.5", "Game over. Your return: 0.5"]


def test_leaving_is_clean(play, monkeypatch):
    assert not story(play("VR/Pig-v0", ["quit", "roll"]))

    def interrupt(prompt):
        raise KeyboardInterrupt

    monkeypatch.setattr("builtins.input", interrupt)
    play("VR/Pig-v0", [], status=130)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("VR/FTVAF-v0 --opponent uct", "--opponent needs a game of several players"),
        ("FrozenLake-v1 --seat 1", "--seat needs a game of several players"),
        ("VR/Pig-v0 --seat 2", "seat must be a whole number from 0 to 1"),
        ("VR/Pig-v0 --opponent nobody", "hold-at-20"),
        ("VR/Pig-v0 --opponent ppo", "needs training"),
        ("VR/Pig-v0 --opponent part-mcts", "needs a Box"),
        ("VR/Pig-v0 --opponent uct --env-arg opponent=random", "disagree"),
        ("VR/Pig-v0 --simulations 0", "--simulations"),
        ("VR/Pug-v0", "unknown env"),
    ],
)
def test_a_mistake_is_one_line(play, arguments, message):
    env_id, *options = arguments.split()
    (line,) = play(env_id, [], *options, status=2).splitlines()
    assert message in line


@pytest.mark.parametrize("env_id", ["VR/Pig-v0", "VR/FTVAF-v0"])
def test_a_plans_plot_marks_the_choice_and_its_labels_do_not_collide(env_id, tmp_path):
    plan = Rollout.plain(808, seed=0).plan(started(env_id))
    figure = plan.plot(tmp_path / "plan.png")
    values, visits = figure.axes
    assert values.containers[1].lines[0].get_xydata().tolist() == [[plan.values[plan.action], plan.action]]
    assert sum(bar.get_width() for bar in visits.patches) == 808
    boxes = [label.get_window_extent() for label in values.get_yticklabels()]
    assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))
    assert (tmp_path / "plan.png").read_bytes()[:4] == figure._repr_png_()[:4] == b"\x89PNG"


def test_a_plans_intervals_are_students():
    plan = Rollout.plain(20, seed=0).plan(started("VR/Pig-v0"))
    np.testing.assert_allclose(margins(plan), 2.262 * plan.stderr, rtol=1e-3)


def test_plans_with_gaps_and_continuous_plans_display():
    sparse = UCT.plain(3, seed=0).plan(started("VR/FTVAF-v0"))
    assert sparse._repr_html_().count("<tr>") == 102
    assert "nan" not in sparse._repr_html_()
    assert sparse.plot()._repr_png_()
    assert PartMCTS(40, seed=0).plan(started("VR/Himmelblau-v0"))._repr_html_().count("<tr>") == 11


def test_names_stay_plain_text():
    plan = replace(UCT(16, seed=0).plan(started("VR/Pig-v0")), names=(ODD_NAME, "stop"))
    results = compare({ODD_NAME: Heuristic("paper"), "other": Heuristic()}, "VR/Pig-v0", 4, progress=False)
    for shown in (plan, results):
        assert "<b>$\\oops$\\x1b[31m\\n" in str(shown)
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
        figure = shown.plot()
        figure.draw_without_rendering()  # It would raise if the name were read as mathematics.
        assert not any("\x1b" in text.get_text() for text in figure.findobj(Text))
