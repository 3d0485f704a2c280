"""One decision of a Python env in several `lanes`: one here, and each other in a worker process.

Each lane takes its own lessons. This process's lane names the incumbent, and ends up with the pooled root.
"""

import math
import time
import warnings
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

from vr_agents.model.sb3 import Network
from vr_agents.runs import servers, surroundings
from vr_agents.search import hindsight, pacing
from vr_agents.search.lanes import add_lane, share_of
from vr_agents.search.proofs import stands_beside
from vr_agents.search.root import EQUAL, HALVING, UCB, best_action, drop_worse_half, round_end
from vr_agents.search.searcher import UNKNOWN_BUDGET, Searcher
from vr_agents.search.settings import Settings
from vr_agents.search.tree import ROOT, Tree
from vr_envs.cloning import redealing, shipping
from vr_envs.cloning.copying import clone
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.peeking import YES
from vr_envs.cloning.subject import Subject
from vr_envs.core.checks import InputError

Builder = Callable[[Settings, Subject, Any, Any], Searcher]

_ORDERS = ("arms_left", "incumbent", "margin", "deep")  # What lanes take from the pooled root.


class Report(NamedTuple):
    root: Tree
    marks: Any  # The root's proofs, if there are any.
    tally: Any  # The returns that they rest on.
    leads: Any  # A model's, if there is one.


class Lane:
    def __init__(self, searcher: Searcher, index: int) -> None:
        self.searcher, self._index, self._seed = searcher, index, 0
        self.rule = int(searcher.tree.control[0]["root_rule"])

    def open(self, seed: int, budget: int | None, stale: bool, peeks: bool) -> Report:
        """Begin a decision, and take the lessons."""
        searcher, began, self._seed = self.searcher, time.perf_counter(), seed
        control, memory, searcher.stale = searcher.tree.control[0], searcher.memory, stale
        if searcher.past is not None:
            searcher.past.notes["peeks"] = peeks
        # With several lanes, the loop stops after the lessons.
        control["lane"], control["lanes"], control["root_rule"] = self._index, 2, self.rule
        searcher.simulate(seed, budget or UNKNOWN_BUDGET, 0, 0 if memory is None else budget or 1)
        while memory is not None and memory.notes[0]["teaching"] and searcher.tree.nodes[ROOT]["edges"] > 1:
            done, seconds = int(control["lessons"]), searcher.settings.seconds or 1
            share = (time.perf_counter() - began) / seconds
            searcher.simulate(seed, budget or int(done / share), max(done, 1), 1)
        control["lanes"], control["root_rule"] = 1, UCB if self.rule == UCB else EQUAL
        return self._report()

    def run(self, order: Any, orders: dict[str, Any], count: int, seconds: float | None) -> Report:
        searcher, control = self.searcher, self.searcher.tree.control[0]
        searcher.tree.order[: len(order)], control["round_start"] = order, control["finished"]
        for name, value in orders.items():
            control[name] = value
        if seconds is None:
            searcher.simulate(self._seed, UNKNOWN_BUDGET, 1, count)
            return self._report()
        end = time.perf_counter() + seconds
        while count and time.perf_counter() < end:
            searcher.simulate(self._seed, UNKNOWN_BUDGET, 1, 1)
            count -= 1
        return self._report()

    def _report(self) -> Report:
        tree, past = self.searcher.tree, self.searcher.past
        count = tree.nodes[ROOT]["edges"]
        parts = (tree.control, tree.nodes[:1], tree.slots[:1], tree.hints[:1], tree.edges[:count])
        root = Tree._make(part.copy() for part in (*parts, tree.arms[:count], tree.order[:count]))
        return Report(
            root,
            past and past.proofs.marks[:count].copy(),
            past and past.proofs.tally.copy(),
            self.searcher.leads(),
        )

    def close(self, root: Tree, marks: Any) -> int:
        """Take the pooled root for its own, and return the best action."""
        tree, past, count = self.searcher.tree, self.searcher.past, len(root.edges)
        tree.edges[:count], tree.arms[:count], tree.order[:count] = root.edges, root.arms, root.order
        for name in (*_ORDERS, "sweeps", "cut_short"):
            tree.control[name] = root.control[name]
        tree.control["root_rule"] = self.rule
        if past is None or count == 1:
            return best_action(tree)
        past.proofs.marks[:count] = marks
        past.proofs.tally["marked"] = max(past.proofs.tally[0]["marked"], count)
        return hindsight.best_action(past, tree, best_action(tree))


class _Worker:
    """What a worker process serves."""

    def __init__(self, build: Builder, settings: bytes, index: int) -> None:
        pacing.keep_quiet()
        self._build, self._settings, self._index = build, cloudpickle.loads(settings), index
        self._lane: Any = None

    def adopt(self, around: Any) -> list[str]:
        return surroundings.adopt(around)

    def attach(self, env: bytes, observation: Any, info: Any, redeals: dict[type, Any]) -> None:
        redealing.registered.clear()
        redealing.registered.update(redeals)
        self._env = shipping.unpack(env)
        subject = Subject(self._env)
        self._lane = self._lane or Lane(self._build(self._settings, subject, observation, info), self._index)
        searcher = self._lane.searcher
        searcher.limit_horizon(searcher.simulator.attach(subject, observation, info)[0])
        searcher.load_code()

    def try_out(self, observation: Any, info: Any) -> Any:
        return shipping.try_out(self._env, observation, info)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._lane, name)


def _release(leased: list[servers.Server]) -> None:
    while leased:
        leased.pop().release()


class Crew:
    """Its workers go back to a common pool when it is gone."""

    def __init__(self, searcher: Searcher, build: Builder) -> None:
        self._settings, self._build, self._sent = searcher.settings, build, b""
        self._own, self._servers = Lane(weakref.proxy(searcher), 0), list[servers.Server]()
        self._around: tuple[surroundings.Entry, ...] = ()
        self._code, self._unlike = set[surroundings.Entry](), list[str]()
        weakref.finalize(self, _release, self._servers)

    def attach(self, subject: Subject, observation: Any, info: Any) -> None:
        settings = self._settings
        if any(server.inherited for server in self._servers):
            _release(self._servers)
        env, fresh = shipping.pack(subject.env, check=not self._servers), not self._servers
        guides = (settings.rollout_policy, settings.prior, settings.leaf_value)
        if fresh or any(isinstance(guide, Network) for guide in guides):  # It may have trained since.
            try:
                sent = cloudpickle.dumps(settings)
            except Exception as error:
                raise InputError(
                    f"workers= needs policies and models that can be pickled: {error}"
                ) from error
            fresh, self._sent = fresh or sent != self._sent, sent
        around = surroundings.survey([subject.env, *guides])
        code = {entry for entry in around if entry.pickled is None}
        fresh, self._code = fresh or not code <= self._code, code
        if fresh:
            self._servers += [servers.lease() for _ in range(settings.workers - 1 - len(self._servers))]
            self._in_each(lambda lane: (None, _Worker, self._build, self._sent, lane), False)
        if fresh or around != self._around:
            unlike: Any = self._in_each(lambda lane: ("adopt", around), False)
            self._around, self._unlike = around, unlike[0]
        if isinstance(info, dict):
            info = {name: info[name] for name in ("action_mask",) if name in info}
        kinds = {kind for layer in redealing.holders(subject.layers) for kind in type(layer).__mro__}
        redeals = {kind: one for kind, one in redealing.registered.items() if kind in kinds}
        self._in_each(lambda lane: ("attach", env, observation, info, redeals), False)
        if fresh:
            self._compare_envs(subject, observation, info)
            if self._unlike:
                warnings.warn(surroundings.describe_mismatch(self._unlike), stacklevel=6)

    def _compare_envs(self, subject: Subject, observation: Any, info: Any) -> None:
        answers: Any = self._in_each(lambda lane: ("try_out", observation, info), False)
        own = shipping.try_out(clone(subject.env, 0), observation, info)
        if any(
            here[: len(there)] != there[: len(here)]
            for theirs in answers
            for here, there in zip(own, theirs, strict=True)
        ):
            while self._servers:  # They may hold code that has since been reloaded.
                self._servers.pop().stop()
            raise CloneError(
                f"{subject.name} plays otherwise in a worker, which imports its module afresh",
                "Keep all that step() reads in the env's own attributes, and do not patch its methods",
            )

    def _in_each(self, call: Callable[[int], tuple[Any, ...]], here_too: bool = True) -> list[Report]:
        try:
            for lane, server in enumerate(self._servers, 1):
                server.ask(*call(lane))
            own = [getattr(self._own, call(0)[0])(*call(0)[1:])] if here_too else []
            return own + [server.answer() for server in self._servers]
        except BaseException:
            _release(self._servers)
            raise

    def decide(self, seed: int) -> int:
        searcher, settings, lanes = self._own.searcher, self._settings, self._settings.workers
        if settings.seconds is not None:
            searcher.load_code()
        self._end = time.perf_counter() + (settings.seconds or math.inf)
        budget = settings.simulations if settings.learned else settings.lane_simulations
        opening = ("open", seed, budget, searcher.stale, searcher.verdict.word == YES or not searcher.proves)
        reports = self._in_each(lambda lane: opening)
        self._root, self._marks = reports[0].root, reports[0].marks
        control = self._root.control[0]
        if len(self._root.edges) == 1:
            return self._own.close(self._root, self._marks)
        for report in reports[1:]:
            self._root.arms["lessons"] += report.root.arms["lessons"]
        control["root_rule"] = self._own.rule
        control["budget"] = (settings.simulations or UNKNOWN_BUDGET) - self._root.arms["lessons"].sum()
        if control["deep"]:  # A first sweep shows whether there is chance.
            self._run(min(lanes * control["arms_left"], control["budget"]), 1.0)
        while control["finished"] < control["budget"] and time.perf_counter() < self._end:
            self._run_round(lanes)
        return self._own.close(self._root, self._marks)

    def _run_round(self, lanes: int) -> None:
        control = self._root.control[0]
        arms, sweeps = int(control["arms_left"]), int(control["sweeps"])
        halves = control["root_rule"] == HALVING and not control["deep"] and arms > 2
        end, stride = int(control["budget"]), lanes * arms
        if halves and self._settings.seconds is None:  # Every lane gets as many sweeps.
            start = int(control["round_start"])
            end = min(end, start + math.ceil((round_end(control) - start) / stride) * stride)
        self._run(end - int(control["finished"]), 1 / math.ceil(math.log2(arms)) if halves else 1.0)
        timed = self._settings.seconds is not None
        if halves and (control["sweeps"] > sweeps if timed else control["finished"] < control["budget"]):
            drop_worse_half(self._root)

    def _run(self, count: int, share_of_time: float) -> None:
        root, control, lanes = self._root, self._root.control[0], self._settings.workers
        swept = control["root_rule"] != UCB and not (control["deep"] and control["finished"])
        arms, orders = int(control["arms_left"]) if swept else 1, {name: control[name] for name in _ORDERS}
        seconds = self._settings.seconds and share_of_time * (self._end - time.perf_counter())
        shares = [share_of(lane, lanes, int(count), arms) for lane in range(lanes)]
        reports = self._in_each(lambda lane: ("run", root.order, orders, shares[lane], seconds))
        controls = [report.root.control[0] for report in reports]
        control["started"] = control["finished"] = sum(one["finished"] for one in controls)
        control["deep"] &= all(one["deep"] for one in controls)
        control["coefficient"] = controls[0]["coefficient"]
        for lane, report in enumerate(reports):
            add_lane(root, report.root, lane == 0)
        if self._marks is not None:
            self._marks[:] = 0
            for report in reports:  # One lane's proof holds for all, unless others saw what would undo it.
                proven = (report.marks != 0) & stands_beside(report.tally, [one.tally for one in reports])
                self._marks[proven], root.arms["return_squares"][proven] = report.marks[proven], 0
                root.edges["value"][proven] = report.root.edges["value"][proven]
        self._own.searcher.pool_leads(root, [report.leads for report in reports])
