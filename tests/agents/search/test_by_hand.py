"""A small tree taken through selection, halving and backup, against values worked out by hand."""

import math

import numpy as np
import pytest

from vr_agents.search import root as roots
from vr_agents.search.report.evidence import evidence_of
from vr_agents.search.selection import enter_edge, reset_exploration, select
from vr_agents.search.state import allocate_search
from vr_agents.search.tree import ROOT, add_edges, find_node
from vr_agents.search.values.backup import back_up
from vr_agents.simulators.protocol import CONFIG, NONE


def new_search(actions, rule=roots.UCB, budget=100, exploration=1.0, players=1, gamma=1.0):
    search, config = allocate_search(8, actions), np.zeros(1, CONFIG)[0]
    config["players"], config["gamma"] = players, gamma
    search.tree.size[["max_depth", "expand_after"]] = (9, 1)
    search.root.state[["rule", "visits_per_action"]] = (rule, 1)
    search.ucb["exploration"] = exploration
    reset_exploration(search.ucb[0])
    roots.begin_decision(search.root, search.tree, np.ones(actions, np.int8), 0, budget)
    return search, config


def simulate(search, config, path, tail, luck=0.0):
    """`path` has each step's node, edge, mover and rewards, and `tail` the rollout's."""
    for step, (node, edge, mover, rewards) in zip(search.paths[0], path, strict=False):
        enter_edge(search.tree, node, edge)
        step["node"], step["edge"], step["mover"], step["luck"] = node, edge, mover, 0
        step["reward"][: len(rewards)] = rewards
    search.leaves["depth"], search.tails["reward"][0, : len(tail)], search.tails["luck"] = (
        len(path),
        tail,
        luck,
    )
    search.root.state["started"] += 1
    back_up(search, 0, config)
    roots.finish_simulation(search.root, search.tree)


def pull(search, config, arm, total, luck=0.0):
    simulate(search, config, [(ROOT, arm, 0, [0])], [total], luck)


def chosen(search):
    return select(search.tree, search.ucb[0], ROOT, 0, 0)


def test_ucb_tries_each_action_and_then_follows_its_bound():
    search, config = new_search(2)
    pull(search, config, 0, 1.0)
    assert chosen(search) == 1
    pull(search, config, 1, 0.6)
    # The bounds are value + √(ln N / n): 1.83 and 1.43, then 1.74 and 1.65, then 1.68 and 1.78.
    for expected in (0, 0, 1):
        assert chosen(search) == expected
        pull(search, config, 0, 1.0)


def test_a_prior_weighs_the_bonus():
    search, config = new_search(2)
    search.ucb["guided"], search.tree.edges["prior"][:2] = True, (0.9, 0.1)
    pull(search, config, 0, 0.0)
    pull(search, config, 1, 0.5)
    # The bounds are value + prior √(N + 1) / (1 + n): 0.78 and 0.59, then 0.60 and 0.60, then 0.50 and 0.61.
    assert chosen(search) == 0
    for _ in range(2):
        pull(search, config, 0, 0.0)
    assert chosen(search) == 1


def test_exploration_follows_the_range_of_returns():
    search, config = new_search(2, exploration=math.nan)
    pull(search, config, 0, 3.0)
    pull(search, config, 1, 13.0)
    assert search.ucb[0]["scale"][0] == pytest.approx(10 * math.sqrt(2))


def test_a_backup_discounts_and_gives_each_edge_its_own_movers_return():
    search, config = new_search(2, players=2, gamma=0.5)
    assert find_node(search.tree, 0, 77) == (NONE, 1) and find_node(search.tree, 0, 77) == (1, NONE)
    add_edges(search.tree, 1, np.array([0, 1], np.int8))
    simulate(search, config, [(ROOT, 0, 0, [1, 0]), (1, 2, 1, [0, 2])], [8, -8])
    # From the second step: (0, 2) + (8, -8) / 2 = (4, -2). From the first: (1, 0) + (4, -2) / 2 = (3, -1).
    assert search.tree.edges["value"][[0, 2]].tolist() == [3, -2] and search.tree.edges[2]["action"] == 1
    simulate(search, config, [(ROOT, 0, 0, [1, 0])], [0, 0])
    assert search.tree.edges["value"][[0, 2]].tolist() == [2, -2]
    assert search.tree.edges["visits"][:3].tolist() == [2, 0, 1]


def test_a_control_variate_enters_the_value_and_its_error():
    search, config = new_search(2)
    search.coefficient["value"] = -1.0
    for total, luck in ((12, 2), (9, -3), (15, 4)):
        pull(search, config, 0, total, luck)
    found = evidence_of(search, None, None, 0, lambda function, *arguments: function(*arguments))
    # Less their luck the returns are 10, 12 and 11.
    assert [found.values[0], found.stderr[0], found.visits[0]] == pytest.approx([11, 1 / math.sqrt(3), 3])


def run_halving(search, config, returns):
    counts = [0] * len(returns)
    while search.root.state[0]["finished"] < search.root.state[0]["budget"]:
        arm = roots.next_edge(search.root, search.tree, search.ucb[0], 0)
        pull(search, config, arm, returns[arm][counts[arm] % len(returns[arm])])
        counts[arm] += 1
    return counts, roots.best_action(search.root, search.tree)


def test_halving_drops_the_worse_half_after_its_share_of_the_budget():
    # Of 16 simulations, two rounds get 8 each: two sweeps of four arms, and four of two.
    search, config = new_search(4, roots.HALVING, 16)
    assert run_halving(search, config, [[1], [4, 4, 0, 0, 0, 0], [2], [3]]) == ([2, 6, 2, 6], 3)


@pytest.mark.parametrize("margin, expected", [(1.0, 3), (2.0, 0)])
def test_the_default_action_is_never_dropped_and_yields_to_a_clear_lead(margin, expected):
    search, config = new_search(4, roots.HALVING, 16)
    roots.set_default(search.root, search.tree, 0, margin)
    # Arm 3 leads by 5 and -1 in turn: a mean of 2, whose error over six sweeps is 3 / √5 = 1.34.
    assert run_halving(search, config, [[0], [1], [1.5], [5, -1]]) == ([6, 2, 2, 6], expected)
