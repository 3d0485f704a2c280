"""One search on one backend, and the spending of a budget on a decision."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, cast

from vr_agents.search import loop
from vr_agents.search.auto.situation import LOOKAHEAD, Resolution
from vr_agents.search.components import COMPONENTS
from vr_agents.search.components.component import Component, Parts
from vr_agents.search.components.guides import Guides
from vr_agents.search.components.selection import Selection
from vr_agents.search.on_model.lookahead import revalue_root
from vr_agents.search.parallel import queries
from vr_agents.search.parallel.queries import WAITING
from vr_agents.search.plan import Plan, as_array
from vr_agents.search.report.evidence import (
    Evidence,
    action_weights,
    evidence_in,
    evidence_of,
    reported_errors,
)
from vr_agents.search.report.tree_view import snapshot
from vr_agents.search.selection import ScoreIsNaN
from vr_agents.search.settings import STATISTICS, Settings
from vr_agents.search.state import FIRST_CANDIDATE, allocate_search
from vr_agents.search.tree import ROOT
from vr_agents.simulators.backend import Backend, Config, next_slice
from vr_agents.simulators.protocol import NONE, linked
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats, Frame
from vr_envs.jit.interpreting import always_interprets, interpret, may_interpret, needs_compiling

UNKNOWN_BUDGET = 2**40  # A timed search's, until it has measured its rate.
# A timed search sizes its tree for the fastest game. If it fills up, simulations go on without new nodes.
_NODES_PER_SECOND, _MOST_TIMED_NODES = 3_000_000, 1_000_000
MOST_CANDIDATES = 1024  # Where actions are in parts, so many can be at the root at once.
_MOST_INTERPRETED = {"python": 2000, "compiled": 128}  # A decision with more simulations is compiled.
_FEWEST_TIMED = 4


def config_of(settings: Settings, resolution: Resolution, features: int = 0) -> Config:
    used = resolution.techniques
    return Config(
        **{name: used[name] for name in ("crn", "crn_depth", "antithetic", "control_variates")},
        gamma=settings.gamma,
        horizon=settings.horizon,
        on_peeking=settings.on_peeking,
        slots=resolution.slots,
        features=features * (used["regression"] or used["forecast"]),
        candidates=MOST_CANDIDATES,
        rolls_out=resolution.model_use != LOOKAHEAD,
        follows_episodes=any(used[name] for name in ("graph", "regression", *STATISTICS)),
    )


class Searcher(Parts):
    """It is reused from decision to decision, in one kind of env.

    Attributes:
        stale: whether what was learned online is to be dropped before the next decision.
        driver: if searches run side by side, what makes the decisions.
    """

    def __init__(self, settings: Settings, resolution: Resolution, simulator: Backend) -> None:
        self.settings, self.resolution, self.simulator = settings, resolution, simulator
        spec = simulator.spec
        simulator.configure(config_of(settings, resolution, spec.features))
        timed_nodes = min(int((settings.seconds or 0) * _NODES_PER_SECOND) + 1, _MOST_TIMED_NODES)
        nodes = (
            math.ceil((settings.simulations or timed_nodes) / resolution.threads)
            if resolution.deepest > 1
            else 1
        )
        arms = len(simulator.handle.actions) or spec.actions
        self.search = allocate_search(nodes, arms, resolution.slots, resolution.threads, spec.parts > 0)
        self.root = self.search.root.state[0]
        self._components = {kind: kind(self) for kind in COMPONENTS}
        # A short decision would notice even the calls that do nothing.
        self._attaching = [
            one.attach for kind, one in self._components.items() if kind.attach is not Component.attach
        ]
        self.offered: tuple[Floats, float] | None = None  # What `offer` last took.
        self.stale, self._loaded = True, False
        self.driver: Any = None
        alone = resolution.slots == resolution.processes == 1 and not self.needs_compiling
        reads_a_network = getattr(simulator.handle, "network", None) is not None
        # A short search need not wait for the compiler.
        short = 0 < (settings.simulations or 0) <= _MOST_INTERPRETED[simulator.path]
        self._interprets = alone and (short or always_interprets()) and not reads_a_network
        self._has_decided = False

    def attach(self, view: EnvView, observation: Any, info: Any, judged: bool = True) -> None:
        """What was learned is kept only if this is a later position of the same episode."""
        self.stale |= not self.simulator.attach(view, observation, info, judged)
        for attach in self._attaching:
            attach(self, judged)
        if self.driver:
            self.driver.attach(view, observation, info)

    @property
    def actions(self) -> int:
        """The root's."""
        return int(self.search.tree.nodes[ROOT]["edges"])

    def simulate(self, seed: int, budget: int, done: int, count: int) -> int:
        """Add `count` simulations to the `done` of this decision. Returns the best action's index."""
        if self.guides:
            best = self.advance(seed, budget, done, count, False)
            while best == WAITING:
                self.guides.answer()
                best = self.advance(seed, budget, done, count, True)
            return best
        parts = self.search, self.evaluator, self.online
        arguments = (*parts, seed, budget, done, count, self.stale)
        if self._interprets and done == 0:
            entry = linked(loop.decide, self.simulator.operations)
            self._interprets = needs_compiling(entry, (self.simulator.handle, *arguments))
        best = self._run(loop.decide, *arguments)
        # With one legal action nothing was searched, so nothing was forgotten.
        if self.stale and any(self.online) and self.actions > 1:
            self.stale = not self.settings.remember
        return best

    def advance(self, seed: int, budget: int, done: int, count: int, answered: bool) -> int:
        """`simulate` with `guides`, as far as it can go without them. It then gives `WAITING`."""
        asked = cast(Guides, self.guides).queries
        asked.size[0] = 0
        return self._run(queries.advance, self.search, asked, seed, budget, done, count, answered)

    def _run(self, function: Any, *arguments: Any) -> int:
        try:
            return self.simulator.run(function, *arguments, interpreted=self._interprets)
        except ScoreIsNaN:
            raise cast(Selection, self._components[Selection]).function.failure() from None

    def load_code(self) -> None:
        """Run one simulation, once, so that compiling never counts against a clock."""
        self._interprets &= always_interprets()
        if not self._loaded:
            self.simulate(0, 1, 0, 1)
            self.stale, self._loaded = True, self.actions > 1

    def decide(self, seed: int) -> int:
        """Returns the best action's index."""
        if self._has_decided and not self.simulator.spec.calls_python:  # The loop is nearly all its time.
            self._interprets &= always_interprets()
        self._has_decided = True
        best = self.simulator.last_choice = self._decide(seed)
        return best

    def _decide(self, seed: int) -> int:
        search = functools.partial(self.spend, seed, self.settings.simulations, self.settings.seconds)
        best, stats = search(), self.online[1]
        if stats is not None and stats.solver.tally[0]["marked"] and (count := self.actions) > 1:
            proven = self.search.tree.edges["action"][:count][stats.solver.marks[:count] != 0].tolist()
            if proven and not self.simulator.repeats_exactly(proven):
                stats.state["uses_solver"] = False
                return search()
        return best

    def spend(self, seed: int, budget: int | None, seconds: float | None) -> int:
        if self.driver:
            return self.driver.decide(seed, budget, seconds)
        if self._interprets and budget is not None:
            return self._interpret(seed, budget)
        if budget is not None and budget <= self.simulator.first_slice:
            return self.simulate(seed, budget, 0, budget)
        self.load_code()
        return self.in_slices(functools.partial(self.simulate, seed), budget, seconds)

    def _interpret(self, seed: int, budget: int) -> int:
        """It compiles as soon as the rest of the decision looks too long for that."""
        began, each = 0.0, 0.0
        for done in range(budget):
            self._interprets = self._interprets and may_interpret(each * (budget - done))
            best = self.simulate(seed, budget, done, 1)
            if self.actions == 1 or self.root["settled"]:
                break
            began = began or time.perf_counter()  # The first has read the source too.
            each = (time.perf_counter() - began) / max(done, _FEWEST_TIMED)
        return best

    def in_slices(self, run: Callable[[int, int, int], int], count: int | None, seconds: float | None) -> int:
        """Calls `run(expected, done, more)` until `count` simulations have run, or the time is up."""
        began, best = time.perf_counter(), 0
        expected, done = UNKNOWN_BUDGET if count is None else count, 0
        more = min(self.simulator.first_slice if seconds is None else 1, expected)
        while more > 0:
            best = run(expected, done, more)
            if self.actions == 1 or self.root["settled"]:
                break
            done += more
            elapsed = max(time.perf_counter() - began, 1e-9)
            more = next_slice(done, elapsed)
            if seconds is not None:
                expected = min(int(done / elapsed * seconds), UNKNOWN_BUDGET if count is None else count)
                more = min(more, (expected - done) // 2 + 1)
            more = min(more, expected - done)
        return best

    def offer(self, rows: Floats, deference: float) -> None:
        """Where actions are in parts: the root's are now these, of which the first may be the default."""
        places = slice(FIRST_CANDIDATE, FIRST_CANDIDATE + len(rows))
        self.simulator.handle.actions[places], self.offered = rows, (rows, deference)
        self.search.candidates[:], self.root["deference"] = 0, deference
        self.search.candidates[places] = 1

    def leads(self) -> Any:
        """What else a worker knows of the root's actions."""
        return self.lookahead and self.lookahead.leads[: self.actions].copy()

    def pool_leads(self, pooled: Any, leads: list[Any]) -> None:
        """Revalue a pooled root by its workers' `leads`."""
        if self.lookahead:
            for name in ("sums", "squares"):
                leads[0][name] = sum(one[name] for one in leads)
            revalue_root(self.lookahead._replace(leads=leads[0]), pooled.root, pooled.edges)
            self.lookahead.leads["stderr"][: len(leads[0])] = leads[0]["stderr"]

    def evidence(self, best: int) -> Evidence:
        return evidence_of(self.search, self.online[1], self.lookahead, best, self._call)

    def _call(self, function: Any, *arguments: Any) -> Any:
        return interpret(function, *arguments) if self._interprets else function(*arguments)

    def report(self, best: int) -> Plan:
        found, simulator = self.evidence(best), self.simulator
        tree = None if simulator.spec.parts else snapshot(self.search.tree, simulator)
        weights = action_weights(self.search, found, self._call)
        found = found._replace(lead_stderr=reported_errors(found))
        return _plan_of(found, weights, *self._spelled(found.actions), tree, self._remarks())

    def reports(self, tables: Floats, places: Frame, trees: list[Any] | None) -> list[Plan]:
        """The plans of other searches like this one, from what `evidence_in` takes."""
        remarks, name = self._remarks(), functools.cache(self.simulator.name_of)
        return [
            _plan_of(
                found, weights, actions := found.actions.tolist(), tuple(map(name, actions)), tree, remarks
            )
            for (found, weights), tree in zip(
                evidence_in(tables, places), trees or [None] * len(tables), strict=True
            )
        ]

    def _remarks(self) -> dict[str, Any]:
        techniques, reasons = dict(self.resolution.techniques), dict(self.resolution.reasons)
        for component in self._components.values():
            component.explain(self, techniques, reasons)
        said = {"techniques": techniques, "reasons": reasons, "notes": self.simulator.doubts()}
        return {"path": self.simulator.path} | said | self.simulator.peeking()

    def _spelled(self, actions: Any) -> tuple[list[Any], tuple[str, ...]]:
        """The env's actions and their names."""
        indexes = actions.tolist()
        return list(map(self.simulator.action_at, indexes)), tuple(map(self.simulator.name_of, indexes))


def _plan_of(
    found: Evidence,
    weights: Floats,
    actions: list[Any],
    names: tuple[str, ...],
    tree: Any,
    remarks: dict[str, Any],
) -> Plan:
    return Plan(
        action=actions[found.chosen],
        actions=as_array(actions),
        values=found.values,
        stderr=found.stderr,
        visits=found.visits,
        names=names,
        default_action=None if found.default == NONE else actions[found.default],
        leads=found.leads,
        lead_stderr=found.lead_stderr,
        action_weights=weights,
        _tree=tree,
        **remarks,
    )
