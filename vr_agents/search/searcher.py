"""Spends a budget of simulations or seconds on one decision, on either path."""

import dataclasses
import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from vr_agents.search.compiled_path import Bound, sample_returns, search
from vr_agents.search.estimates import summarise_root
from vr_agents.search.plan import Plan
from vr_agents.search.settings import Settings, Traits
from vr_agents.search.sharing import ALIGNED
from vr_agents.search.tree import DEEPEST_TREE, ROOT, STEP
from vr_envs.core.checks import NotRunningError
from vr_envs.core.frame import GAME_OVER, RUN, Floats
from vr_envs.core.gym_env import GameEnv
from vr_envs.core.kernel import playout_mode
from vr_envs.core.layers import find_match
from vr_envs.core.match import Match

# Compiled code cannot hear Ctrl-C, so it returns about this often.
_SLICE_SECONDS = 0.05
_NEGLIGIBLE_WEIGHT = 1e-3  # Of a discounted reward at the horizon.


class Searcher(ABC):
    """One planner's tree for one kind of env, reused from decision to decision."""

    path_name: str
    action_space: Any
    FIRST_SLICE = 256
    DEFAULT_HORIZON: int

    def __init__(self, settings: Settings, traits: Traits) -> None:
        self.settings = settings
        self.techniques = settings.techniques(traits)
        self.tree = settings.build_tree(traits)
        self.memory = settings.build_memory(traits)
        self.horizon, self.steps_left = 0, math.inf
        self._stale = True
        self._loaded = self._warned = False

    @abstractmethod
    def simulate(self, seed: int, budget: int, done: int, count: int) -> int:
        """Add `count` simulations to the `done` of this decision. Returns the best action's index."""

    @abstractmethod
    def sample(self, seed: int, candidate: int, visits: range, actions: Sequence[Any] = ()) -> Floats:
        """The mover's returns, with no tree: after `actions`, the rollout policy plays."""

    @abstractmethod
    def try_out(self, seed: int, actions: Sequence[Any]) -> tuple[float, int, bool]:
        """One `sample`: its return, its steps, and whether the env may have drawn chance."""

    @abstractmethod
    def action_at(self, index: int) -> Any:
        """The env's action for an index."""

    def forget(self) -> None:
        """Drop what was learned, before the next search."""
        self._stale = True

    def _searched(self) -> None:
        """With one legal action nothing was searched, so nothing was forgotten."""
        if self.memory is not None and self.tree.nodes[ROOT]["edges"] > 1:
            self._stale = not self.settings.remember

    def load_code(self) -> None:
        """Run one simulation, once, so that compiling never counts against a clock."""
        if not self._loaded:
            self.simulate(0, 1, 0, 1)
            self.forget()
            self._loaded = self.tree.nodes[ROOT]["edges"] > 1

    def name_of(self, index: int) -> str:
        return str(self.action_at(index))

    def limit_horizon(self, steps_left: float) -> None:
        horizon = int(min(self.settings.horizon or self.DEFAULT_HORIZON, steps_left))
        self.steps_left = steps_left
        if horizon != self.horizon:
            self.horizon = horizon
            self.settings.limit_depth(self.tree, horizon)

    def doubts(self) -> tuple[str, ...]:
        """Why the values since the last `decide` may be wrong. Each is also a warning, once."""
        unasked = self.settings.horizon is None and self.horizon < self.steps_left
        matters = unasked and self.settings.gamma**self.horizon > _NEGLIGIBLE_WEIGHT
        if not (matters and self.tree.control[0]["cut_short"]):
            return ()
        doubt = (
            f"Simulations were cut at the default horizon of {self.horizon:,} steps, so later rewards "
            "count as 0. Set horizon=, to look further or to accept that."
        )
        if not self._warned:
            self._warned = True
            warnings.warn(doubt, stacklevel=3)
        return (doubt,)

    def decide(self, seed: int) -> int:
        budget = self.settings.simulations
        if budget is not None and budget <= self.FIRST_SLICE:
            return self.simulate(seed, budget, 0, budget)
        self.load_code()
        began = time.perf_counter()
        expected, done, count = budget or 2**40, 0, self.FIRST_SLICE if budget else 1
        while count > 0:
            best = self.simulate(seed, expected, done, count)
            if self.tree.nodes[ROOT]["edges"] == 1 or self.tree.control[0]["settled"]:
                break
            done += count
            elapsed = max(time.perf_counter() - began, 1e-9)
            count = min(int(done / elapsed * _SLICE_SECONDS) + 1, 8 * done)
            if self.settings.seconds is not None:
                expected = int(done / elapsed * self.settings.seconds)
                count = min(count, (expected - done) // 2 + 1)
            count = min(count, expected - done)
        return best

    def report(self, best: int) -> Plan:
        table = np.empty((4, self.tree.nodes[ROOT]["edges"]))
        summarise_root(self.tree, table)
        indexes = table[0].astype(int).tolist()
        return Plan(
            action=self.action_at(best),
            actions=np.array([self.action_at(index) for index in indexes]),
            values=table[1],
            stderr=table[2],
            visits=table[3].astype(np.int64),
            names=tuple(map(self.name_of, indexes)),
            path=self.path_name,
            techniques=dict(self.techniques),
            notes=self.doubts(),
        )


class CompiledSearcher(Searcher):
    path_name = "compiled"

    # Games end by their own rules. This only stops a broken one from hanging.
    DEFAULT_HORIZON = 1_000_000

    def __init__(self, settings: Settings, match: Match) -> None:
        game = match.game
        self.action_space = game.action_space()
        super().__init__(settings, Traits.of(game))
        control = self.tree.control[0]
        mode = playout_mode(
            settings.gamma, control["antithetic"], control["crn"] != ALIGNED, control["variate"]
        )
        self._game = match.bind_policy(settings.rollout_policy or game.rollout_policy, "rollout_policy", mode)
        self._path = np.zeros(DEEPEST_TREE + 1, STEP)
        self._scratch = np.empty_like(match.frame)
        self.match, self._position = match, (-1, 0)

    def attach(self, match: Match) -> None:
        """What was learned is kept only if this is a later position of the same episode."""
        if self.memory is not None:
            position = match.episodes, match.steps
            if match is not self.match or position[0] != self._position[0] or position <= self._position:
                self.forget()
            self._position = position
        self.match = match

    def _bound(self) -> Bound:
        return *self._game, self.match.frame

    def simulate(self, seed: int, budget: int, done: int, count: int) -> int:
        game = self._bound()
        best = search(
            self.tree, self._path, self.memory, game, self._scratch, seed, budget, done, count, self._stale
        )
        self._searched()
        return best

    def sample(self, seed: int, candidate: int, visits: range, actions: Sequence[Any] = ()) -> Floats:
        self.tree.control["seed"], returns = seed, np.empty(len(visits))
        first = np.array([self.match.check_action(action) for action in actions], np.float64)
        sample_returns(self.tree, self._bound(), self._scratch, first, candidate, visits.start, returns)
        return returns

    def try_out(self, seed: int, actions: Sequence[Any]) -> tuple[float, int, bool]:
        (total,) = self.sample(seed, 0, range(1), actions)
        return total, int(np.frombuffer(self._scratch, RUN, 1)[0]["step"]), True

    def action_at(self, index: int) -> int:
        return index

    def name_of(self, index: int) -> str:
        return f"{index} {self.match.game.action_names[index]}"


def _compiled_searcher(settings: Settings, match: Match) -> CompiledSearcher:
    if settings.threads == 1:
        return CompiledSearcher(settings, match)
    from vr_agents.search.threads import ThreadedSearcher  # It builds on this module.

    return ThreadedSearcher(settings, match)


def take_searcher(
    cache: dict[Any, Any], settings: Settings, env: Any, observation: Any, info: Any
) -> tuple[Any, Searcher]:
    """A searcher pointed at `env`, and its key. It leaves `cache`, so that two threads never share a tree."""
    match, steps_left = find_match(env)
    if steps_left <= 0:
        raise NotRunningError("the episode has reached its time limit: call env.reset() first")
    searcher: Any
    if match is None or settings.needs_python:
        from vr_agents.search.python_path import PythonSearcher  # The compiled path starts sooner without.
        from vr_envs.core.aec_env import GameAECEnv

        if isinstance(env, GameEnv) and env.match.mover not in (env.seat, GAME_OVER):
            # We are its opponent. Stepping the env itself would ask us to move again, without end.
            env, observation, info = GameAECEnv.viewing(env.match), None, None
        key = PythonSearcher.key_for(env)
        if settings.threads > 1 and key not in cache:
            warnings.warn(
                "threads= needs a compiled game and heuristic; this search uses one thread", stacklevel=4
            )
        searcher = cache.pop(key, None) or PythonSearcher(
            dataclasses.replace(settings, threads=1), env, observation, info
        )
        searcher.attach(env, observation, info)
    else:
        match.require_running()
        key = match.identity
        searcher = cache.pop(key, None) or _compiled_searcher(settings, match)
        searcher.attach(match)
        # An agent's moves as opponent are decisions to the search, but not steps to the time limit.
        timed = steps_left < math.inf and getattr(env.unwrapped, "rival", None) is not None
        control = searcher.tree.control[0]
        control["timed_seat"], control["clock"] = (
            (env.unwrapped.seat, min(steps_left, 2**62) + 1) if timed else (0, 0)
        )
        steps_left = math.inf if timed else steps_left
    searcher.limit_horizon(steps_left)
    return key, searcher
