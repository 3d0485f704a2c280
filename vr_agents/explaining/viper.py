"""`explain`, by VIPER (Bastani, Pu and Solar-Lezama, 2018)."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.comparison import Comparison
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.storage import run_store
from vr_agents.evaluation.task import as_rival, define_task
from vr_agents.explaining.departures import Departure, Patched, find_departures
from vr_agents.explaining.explanation import Explanation
from vr_agents.explaining.features import MOST_COMBINED, Features
from vr_agents.explaining.labelling import Labeller, label_block
from vr_agents.explaining.rules import Decision, TreeRule, fit_rules
from vr_agents.players import FunctionAgent
from vr_agents.runs.progress import show_progress
from vr_envs.cloning.inspection.turns import action_names
from vr_envs.cloning.stepping.constraints import find_constraint
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import MOST_CONSTRAINED, ActionParts, index_actions
from vr_envs.support.checks import InputError, UnsupportedError, check_choice, check_int
from vr_envs.support.seeds import derive_seed

_ROUNDS, _MOST_LEAVES, _MOST_DRAWN = 6, 1024, 1500
_MOST_CELLS = 2_000_000  # A round keeps at most so many numbers of its decisions.
_FORCED = "Where only one action is legal, the tree takes it, whatever its rules say."
_UNWEIGHTED = (
    "The agent gives no values for these actions, so the fit took all its decisions as equally important."
)


def _blank_rule(view: EnvView, names: Sequence[str] | None) -> TreeRule:
    actions = index_actions(view.action_spaces[0], MOST_CONSTRAINED)
    if any(space != actions.space for space in view.action_spaces):
        raise InputError(f"explain needs one action space for all agents of {view.name}")
    if isinstance(actions, ActionParts) and find_constraint(view.layers) is not None:
        raise UnsupportedError(
            f"with is_legal, explain takes at most {MOST_CONSTRAINED} actions, and no real ones"
        )
    return TreeRule(Features(view, names), actions, action_names(view, actions))


def _part_of(run: Run, purpose: Any, share: float) -> Run:
    """So many of its episodes, on other seeds."""
    return replace(
        run, seed=derive_seed("explain", run.seed, purpose) % 2**63, episodes=int(run.episodes * share)
    )


def _label(run: Run, labeller: Labeller) -> list[Decision]:
    blocks = run.blocks(label_block, {("labels", None): labeller}, {("labels", None): 0})
    noted = [one for _, _, found, _ in blocks for one in found]
    if len(decisions := [one for one in noted if one]) < len(noted) and _FORCED not in run.notes:
        run.notes.append(_FORCED)
    size = max((len(one.numbers) + np.size(one.regrets) for one in decisions[:1]), default=1)
    kept = np.random.default_rng(run.seed).permutation(len(decisions))[: max(_MOST_CELLS // size, 100)]
    return [decisions[at] for at in kept]


def _best_of(run: Run, rules: Sequence[TreeRule]) -> TreeRule:
    """By sequential halving, on shared episodes. The last two play a half of the run's."""
    field = list({repr(rule): rule for rule in rules}.values())
    while len(field) > 1:
        part = _part_of(run, len(field), max(1 / len(field), 1 / run.episodes))
        results = part.play({(str(at), None): FunctionAgent(rule) for at, rule in enumerate(field)})
        order = np.argsort([-one.mean for one in results.values()], kind="stable")
        field = [field[at] for at in order[: -(-len(field) // 2)]]
    return field[0]


def _fit(
    run: Run, blank: TreeRule, teacher: Agent, rival: Agent | None, leaves: int, sums: bool | None
) -> tuple[TreeRule, list[Decision]]:
    """The best tree, and the teacher's own decisions. Later rounds go where the last tree leads."""
    quiet, winners = replace(run, progress=False), list[TreeRule]()
    with show_progress("trees", _ROUNDS + 1, run.progress) as advance:
        decisions = own = _label(_part_of(quiet, "labels", 1 / 4), Labeller(blank, teacher, None, rival))
        if not own:
            raise InputError(f"the agent never had a choice to make in {run.task.name}")
        counts = (np.array([one.numbers for one in own]) % 1 == 0).all(axis=0)
        blank.features.add_sums(
            np.flatnonzero(counts if sums is None else counts | True if sums else []).tolist()
        )
        for at in range(_ROUNDS):
            if winners:
                student = Labeller(blank, teacher, FunctionAgent(winners[-1]), None)
                decisions = decisions + _label(_part_of(quiet, f"labels {at}", 1 / 8), student)
            winners.append(
                _best_of(_part_of(quiet, f"round {at}", 1 / 4), list(fit_rules(blank, decisions, leaves)))
            )
            advance(1)
        best = _best_of(_part_of(quiet, "final", 1), winners)
        advance(1)
    return best, own


def explain(
    agent: Any,
    env: Any,
    episodes: int = 400,
    *,
    leaves: int = 12,
    names: Sequence[str] | None = None,
    against: Any = None,
    sums: bool | None = None,
    seed: int | None = 0,
    workers: int = 1,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    opponent: Any = None,
    average_over: int | None = None,
    warm_up: int = 0,
    progress: bool = True,
) -> Explanation:
    """Fit a small decision tree to an agent, and measure what it loses. Other arguments are `evaluate`'s.

    Args:
        episodes: how many measure the loss. The agent labels about as many more, to fit the tree.
        leaves: the most that the tree may have.
        names: one for each number of the observation. By default, the env's `observation_names`.
        against: a rule of your own, or any agent. The result says where `agent` departs from it.
        sums: whether the tree may ask about sums and differences of up to 12 numbers, such as stock plus
            orders. By default it may for those that are always whole, since counts can usually be added.
        out: a folder for the measured episodes. The same call fits the tree again, and resumes those.
    """
    teacher, rival = as_rival(agent, "agent"), None if against is None else as_rival(against, "against")
    check_int("episodes", episodes, 8)
    check_int("leaves", leaves, 2, _MOST_LEAVES)
    task = define_task(env, env_kwargs, opponent, average_over=average_over, warm_up=warm_up)
    with task.sample() as sample:
        blank = _blank_rule(EnvView(sample), names)
    if check_choice("sums", sums, [None, True, False]) and len(blank.features.names) > MOST_COMBINED:
        raise InputError(f"sums=True takes an observation of at most {MOST_COMBINED} numbers")
    run = Run(task, episodes, run_store(out).seed(seed), workers, scheduler, progress)
    run.check(filter(None, [teacher, rival]))
    with run.opened() as opened:
        rule, decisions = _fit(opened, blank, teacher, rival, leaves, sums)
    notes, run.notes[:] = list(run.notes), []
    agents, regions = {"agent": teacher, "tree": FunctionAgent(rule)}, []
    if rival:
        regions, agents["rule"] = find_departures(blank, decisions), rival
        for at, (path, _) in enumerate(regions, 1):
            agents[f"rule, with the agent in region {at}"] = Patched(rival, teacher, blank.features, path)
    results = Comparison(task.name, run.results(agents, out), notes=run.notes)
    departures = [
        Departure(*facts, results.difference(name, "rule"))
        for name, (_, facts) in zip(list(agents)[3:], regions, strict=True)
    ]
    notes += [*[_UNWEIGHTED] * (not any(one.valued for one in decisions)), *results.notes]
    return Explanation(
        rule, results, departures, notes, np.array([one.numbers for one in decisions[:_MOST_DRAWN]])
    )
