"""Spends a budget of simulations or seconds on one decision."""

import math
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vr_agents.search import loop
from vr_agents.search.estimates import summarise_root
from vr_agents.search.plan import Plan, as_array
from vr_agents.search.settings import Settings
from vr_agents.search.simulator import Simulator
from vr_agents.search.tree import ROOT, Tree
from vr_envs.cloning import verdicts
from vr_envs.cloning.peeking import YES
from vr_envs.cloning.subject import Subject
from vr_envs.core.frame import Floats

_SLICE_SECONDS = 0.05  # Compiled code cannot hear Ctrl-C, so it returns about this often.
_SLICE_GROWTH = 8  # A slice is at most so many times all before it, since the first rates are rough.
UNKNOWN_BUDGET = 2**40  # A timed search's, until it has measured its rate.
_NEGLIGIBLE_WEIGHT = 1e-3  # Of a discounted reward at the horizon.


class Searcher:
    """One planner's tree for one kind of env, reused from decision to decision."""

    def __init__(self, settings: Settings, simulator: Simulator) -> None:
        self.settings, self.simulator, self.first_slice = settings, simulator, simulator.first_slice
        self.techniques = settings.techniques(simulator.traits)
        self.tree = settings.build_tree(simulator.traits)
        self.memory = settings.build_memory(simulator.traits)
        self.past = settings.build_hindsight(simulator.traits, self.tree)
        simulator.serve(self.tree, self.memory, self.past)
        self.horizon, self.steps_left = 0, math.inf
        self.stale = self.proves = True
        self._loaded = self._warned = False
        self.verdict, self._name = verdicts.NEVER_CLONES, ""
        self._checked: Callable[[], Any] = lambda: None
        self.crew: Any = None  # With workers, it makes the decisions.

    def attach(self, subject: Subject, observation: Any, info: Any) -> None:
        """What was learned is kept only if this is a later position of the same episode."""
        steps_left, continues = self.simulator.attach(subject, observation, info)
        self.stale |= not continues
        self.limit_horizon(steps_left)
        self._check_peeking(subject)
        if self.crew:
            self.crew.attach(subject, observation, info)

    def _check_peeking(self, subject: Subject) -> None:
        """Again in each new env, since its arguments may differ."""
        known, env = self.verdict, subject.identity
        if self._checked() is not env or self.simulator.has_new_doubts():
            self.verdict, self._name = self.simulator.check_peeking(subject), self.simulator.traits.name
            self._checked = weakref.ref(env)
            if self.past is not None:
                self.past.notes["peeks"] = self.verdict.word == YES
        verdicts.respond(self.verdict, self._name, self.settings.on_peeking, self.verdict != known)

    def peeking(self) -> dict[str, Any]:
        """A plan's fields."""
        return {"peeking": self.verdict.word, "peeking_note": verdicts.describe(self.verdict, self._name)}

    def simulate(self, seed: int, budget: int, done: int, count: int) -> int:
        """Add `count` simulations to the `done` of this decision. Returns the best action's index."""
        learners = self.memory, self.past
        best = self.simulator.run(loop.search, self.tree, *learners, seed, budget, done, count, self.stale)
        # With one legal action nothing was searched, so nothing was forgotten.
        if any(learners) and self.tree.nodes[ROOT]["edges"] > 1:
            self.stale = not self.settings.remember
        return best

    def sample(self, seed: int, candidate: int, visits: range, actions: Sequence[Any] = ()) -> Floats:
        self.tree.control["seed"] = seed
        return self.simulator.sample(candidate, visits, actions)

    def try_out(self, seed: int, actions: Sequence[Any]) -> tuple[float, int, bool]:
        self.tree.control["seed"] = seed
        return self.simulator.try_out(actions)

    def forget(self) -> None:
        """Drop what was learned, before the next search."""
        self.stale = True

    def load_code(self) -> None:
        """Run one simulation, once, so that compiling never counts against a clock."""
        if not self._loaded:
            self.simulate(0, 1, 0, 1)
            self.forget()
            self._loaded = self.tree.nodes[ROOT]["edges"] > 1

    def limit_horizon(self, steps_left: float) -> None:
        horizon = int(min(self.settings.horizon or self.simulator.default_horizon, steps_left))
        self.steps_left = steps_left
        if horizon != self.horizon:
            self.horizon = horizon
            self.settings.limit_depth(self.tree, horizon)

    def doubts(self) -> tuple[str, ...]:
        """Why the values since the last `decide` may be wrong. Each is also a warning, once."""
        unasked = self.settings.horizon is None and self.horizon < self.steps_left
        matters = unasked and self.settings.gamma**self.horizon > _NEGLIGIBLE_WEIGHT
        if not (matters and self.tree.control[0]["cut_short"]):
            return self.simulator.doubts
        doubt = (
            f"Simulations were cut at the default horizon of {self.horizon:,} steps, so later rewards "
            "count as 0. Set horizon=, to look further or to accept that."
        )
        if not self._warned:
            self._warned = True
            warnings.warn(doubt, stacklevel=3)
        return (doubt, *self.simulator.doubts)

    def decide(self, seed: int) -> int:
        best, count = self._search(seed), self.tree.nodes[ROOT]["edges"]
        if self.past is not None and count > 1 and self.past.proofs.tally[0]["marked"]:
            proven = self.tree.edges["action"][:count][self.past.proofs.marks[:count] != 0].tolist()
            if proven and not self.simulator.upholds(proven):
                self.proves = False
                return self._search(seed)
        return best

    def _search(self, seed: int) -> int:
        if self.crew:
            return self.crew.decide(seed)
        budget = self.settings.simulations
        if budget is not None and budget <= self.first_slice:
            return self.simulate(seed, budget, 0, budget)
        self.load_code()
        began = time.perf_counter()
        expected, done, count = budget or UNKNOWN_BUDGET, 0, self.first_slice if budget else 1
        while count > 0:
            best = self.simulate(seed, expected, done, count)
            if self.tree.nodes[ROOT]["edges"] == 1 or self.tree.control[0]["settled"]:
                break
            done += count
            elapsed = max(time.perf_counter() - began, 1e-9)
            count = min(int(done / elapsed * _SLICE_SECONDS) + 1, _SLICE_GROWTH * done)
            if self.settings.seconds is not None:
                expected = int(done / elapsed * self.settings.seconds)
                count = min(count, (expected - done) // 2 + 1)
            count = min(count, expected - done)
        return best

    def leads(self) -> Any:
        """What else a lane knows of the root's actions."""

    def pool_leads(self, root: Tree, leads: list[Any]) -> None:
        """Revalue a pooled root by its lanes' `leads`."""

    def report(self, best: int) -> Plan:
        table = np.empty((4, self.tree.nodes[ROOT]["edges"]))
        summarise_root(self.tree, table)
        indexes = table[0].astype(int).tolist()
        return Plan(
            action=self.simulator.action_at(best),
            actions=as_array([self.simulator.action_at(index) for index in indexes]),
            values=table[1],
            stderr=table[2],
            visits=table[3].astype(np.int64),
            names=tuple(map(self.simulator.name_of, indexes)),
            path=self.simulator.path_name,
            techniques=self.techniques | ({"root": "ucb"} if self.tree.control[0]["deep"] else {}),
            notes=self.doubts(),
            **self.peeking(),
        )
