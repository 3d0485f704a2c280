"""Shows a Python env's simulations to the learners, and tells a later position from a new episode."""

import contextlib
import math
import random
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_agents.search import learning
from vr_agents.search.graph import leads_to
from vr_agents.search.learning import Memory
from vr_agents.search.simulation import Simulation
from vr_agents.search.tree import Tree
from vr_envs.core.frame import Mask
from vr_envs.core.hosting import MatchHost
from vr_envs.core.layers import layers, steps_left
from vr_envs.core.walking import Layout, Walker, key_of, require_some

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_FEWEST_LEVELS = 8  # A smaller whole number is more often a label than a measurement.


def _measurements(value: Any) -> Any:
    """Of an observation or its space, without the action mask that PettingZoo keeps beside it."""
    wrapped = isinstance(value, dict | spaces.Dict) and "observation" in value.keys()  # noqa: SIM118
    return value["observation"] if wrapped else value


def _declared_space(env: Any, agent: Any) -> Any:
    """A planner does not need an observation space, so an env may lack one."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(AttributeError, NotImplementedError):
        return env.observation_space if agent is None else env.observation_space(agent)
    return None


def feature_count(env: Any, layout: Layout) -> int:
    """How many numbers every player observes, if they are a vector of measurements; else 0."""
    counts = set()
    for agent in layout.agents:
        space = _measurements(_declared_space(env, agent))
        if isinstance(space, spaces.MultiDiscrete):
            space = spaces.Box(0, space.nvec - 1, dtype=np.int64)
        measured = isinstance(space, spaces.Box) and (
            space.dtype.kind == "f" or np.max(space.high.astype(float) - space.low) + 1 >= _FEWEST_LEVELS
        )
        counts.add(math.prod(space.shape) if measured else 0)
    return counts.pop() if len(counts) == 1 else 0


class Tutor:
    def __init__(self, memory: Memory, tree: Tree) -> None:
        self.memory, self._tree, self._notes = memory, tree, memory.notes[0]
        self._uses_graph = bool(self._notes["uses_graph"])
        self._episode: list[Any] = []
        self._clock = -math.inf
        self._first_key = self._key = self._unseen = 0

    @property
    def teaching(self) -> bool:
        return bool(self._notes["teaching"])

    @property
    def steering(self) -> bool:
        return bool(self._notes["steerer"] != learning.NOBODY)

    def continues(self, env: Any, root: Walker, mask: Mask) -> bool:
        """Whether `env` is at a later position of the last search's episode, as far as can be told."""
        stack, last_key, last_clock = layers(env), self._key, self._clock
        match = stack[-1].match if isinstance(stack[-1], MatchHost) else None
        # A seeded reset replaces the env's generators.
        generators = [part for part in vars(stack[-1]).values() if isinstance(part, _GENERATORS)]
        episode = [match and match.episodes, env, *generators]
        self._clock = match.steps if match else -min(map(steps_left, stack))
        if match:
            self._key = int(match.run["key"])
        elif root.observation is None:
            self._key = self._unseen = self._unseen + 1
        else:
            self._key = key_of((root.mover, root.observation, mask))
        same = episode[:1] == self._episode[:1] and list(map(id, episode[1:])) == list(
            map(id, self._episode[1:])
        )
        if math.isfinite(self._clock):
            later = self._clock > last_clock
        else:  # Without a clock, a position seen before is a new start unless the last one leads to it.
            repeated = self._key in (self._first_key, last_key)
            later = root.observation is not None and not (
                repeated and not (same and self._leads_here(last_key))
            )
        continues = same and later
        self._episode, self._first_key = episode, self._first_key if continues else self._key
        return continues

    def _leads_here(self, key: int) -> bool:
        return self.memory.graph.counts[0]["nodes"] > 0 and leads_to(self.memory.graph, key, self._key)

    def begin(self, root: Walker, forget: bool) -> None:
        visible = root.observation is not None
        if visible:
            self._show(root)
        learning.begin_lessons(self.memory, self._key, visible, forget)

    def _show(self, walker: Walker) -> None:
        features = self.memory.features
        if len(features):
            numbers = np.ravel(_measurements(walker.observation))
            # Some envs stray from the space that they declare.
            features[:] = (
                numbers if len(numbers) == len(features) and numbers.dtype.kind in "fiub" else np.nan
            )

    def lesson_action(self, simulation: Simulation, default: int) -> int:
        walker = simulation.walker
        self._show(walker)
        key = simulation.key() if self._uses_graph else 0
        return learning.lesson_action(self.memory, self._tree, key, walker.mover, walker.mask(), default)

    def note_gains(self, walker: Walker) -> None:
        self.memory.gains[:] = walker.rewards, walker.luck

    def advise(self, simulation: Simulation) -> int:
        by_graph = self._notes["steerer"] == learning.GRAPH
        if not by_graph:
            self._show(simulation.walker)
        return learning.advise(
            self.memory, simulation.key() if by_graph else 0, require_some(simulation.walker.mask())
        )
