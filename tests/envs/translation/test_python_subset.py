"""What simulators are written with. `compile_env` holds each step against Python's, on the same draws."""

import copy
import enum
import itertools
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from vr_agents import Rollout
from vr_envs import InputError, compile_env

pytestmark = pytest.mark.filterwarnings("ignore:These lines were compiled")


class Short(gym.Env):
    observation_space, action_space = spaces.Discrete(7), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        self.start()
        return 0, {}

    def step(self, action):
        if isinstance(action, np.ndarray):
            action = action[0]
        self.time += 1
        info = dict(note=f"at {self.time}")  # noqa: C408
        info.update({"time": self.time})
        return self.time, self.play(action), self.time == 6, False, info


class Part(NamedTuple):
    price: float
    sizes: list[int]


@dataclass
class Server:
    rate: float
    load: float = 0
    place: tuple[int, int] = (0, 0)
    served: np.ndarray = field(default_factory=lambda: np.zeros(2))

    @property
    def wait(self):
        return self.load / self.rate

    def serve(self, rng):
        self.load = max(self.load - rng.exponential(self.rate), 0)
        self.served[int(self.load > 0)] += 1


class Workshop(Short):
    """Lists of objects, dicts that are looped over, and a log that nothing reads."""

    parts = (Part(1.5, [1]), Part(2.0, [2, 1]), Part(0.5, [3, 1, 2]), Part(4.0, [1]))
    bonus: ClassVar = {(0, 1): 2.0, (3, 2): -1.0}

    def start(self):
        self.servers, self.stock, self.log = [Server(1.0), Server(0.5)], {"nuts": 0, "bolts": 1}, []

    def play(self, action):
        part, best = self.parts[action], min(self.servers, key=lambda server: server.wait)
        best.load += self.np_random.choice(part.sizes)
        best.place = (best.place[1], int(action))
        for at, server in enumerate(self.servers):
            server.serve(self.np_random)
            self.stock["nuts"] += at * (server is best)
        for name, count in self.stock.items():
            self.stock[name] = (count + len(part.sizes)) % 5
        self.log.append({"time": self.time})
        waits = sum(one.wait for one in self.servers) + self.servers[-1].served[1]
        return part.price - waits + self.bonus.get(best.place, 0.0) + sum(self.stock.values())


class Heading(enum.Enum):
    NORTH, EAST, SOUTH, WEST = range(4)


class Maze(Short):
    """Enums, strings, sets, and syntax that numba lacks."""

    plan = ("..#", "...", "G..")
    moves: ClassVar = dict(zip(Heading, np.array([(-1, 0), (0, 1), (1, 0), (0, -1)]), strict=True))

    def start(self):
        self.at, self.seen, self.mood, self.trail = np.zeros(2, int), set(), "calm", [0, 0, 0]
        self.heading, self.gold = Heading.NORTH, np.arange(9).reshape(3, 3)

    def cell(self, row, column):
        return self.plan[row][column]

    def play(self, action):
        def doubled(number):
            return 2 * number

        self.heading = Heading(action)
        to = np.clip(self.at + self.moves[self.heading], 0, 2)
        match self.cell(*to):
            case "#":
                self.mood = "cross"
            case "." | "G":
                self.at, self.mood = to, "calm"
        gain = self.gold[tuple(self.at)] * (tuple(self.at) not in self.seen)
        self.seen.add((int(self.at[0]), int(self.at[1])))
        first, *rest = self.trail
        self.trail = [*reversed(rest), self.heading.value]
        if (roll := self.np_random.integers(3)) in {0, 2}:
            gain += doubled(roll) + sorted(self.trail, key=lambda one: one % 2, reverse=True)[0]
        gain += sum(one * other for one, other in itertools.product(map(abs, rest), range(2)))
        return gain + first + len(set(self.trail)) - (self.mood == "cross") + (self.heading is Heading.EAST)


class Painter(gym.Env):
    """It keeps its observation as a dict, and takes an action as an index."""

    observation_space = spaces.Dict(wall=spaces.Box(0, 9, (2, 2)), left=spaces.Discrete(5))
    action_space = spaces.MultiDiscrete([2, 2])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = {"wall": np.zeros((2, 2), np.float32), "left": 4}
        return copy.deepcopy(self.state), {}

    def step(self, action):
        action, wall = tuple(action), copy.deepcopy(self.state["wall"])
        wall[action] += self.np_random.random() * (1 + action[0])
        self.state = {"left": self.state["left"] - 1, "wall": wall}
        return dict(self.state), wall.max(), not self.state["left"], False, {}


def values(env, **settings):
    return Rollout.plain(1200, seed=0, on_peeking="allow", **settings).plan(env, *env.reset(seed=0))


@pytest.mark.parametrize(
    "make", [Workshop, Maze, Painter, lambda: gym.make("FrozenLake-v1", desc=["SF", "HG"])]
)
def test_both_paths_find_the_same_values(make):
    fast, slow = values(compile_env(make())), values(make())
    assert (fast.path, slow.path) == ("compiled", "python")
    assert np.all(abs(fast.values - slow.values) <= 4 * np.hypot(fast.stderr, slow.stderr))


def test_a_table_that_changes_is_read_again():
    env = compile_env(Workshop())
    before = values(env).values
    env.unwrapped.parts = tuple(Part(part.price + 100, part.sizes) for part in Workshop.parts)
    np.testing.assert_allclose(values(env).values, before + 600)


class Queueing(Workshop):
    def play(self, action):
        self.servers.append(Server(1.0))
        return len(self.servers)


class Uneven(Short):
    def start(self):
        self.queues = [[1], [1, 2]]

    def play(self, action):
        self.queues[action % 2].append(3)
        return len(self.queues[0])


class Joining(Maze):
    def play(self, action):
        self.mood = self.mood + "er"
        return self.mood == "calmer"


@pytest.mark.parametrize("kind", [Queueing, Uneven])
def test_lists_may_grow(kind):
    fast, slow = values(compile_env(kind())), values(kind())
    assert fast.path == "compiled"
    assert np.all(abs(fast.values - slow.values) <= 4.5 * np.hypot(fast.stderr, slow.stderr))


def test_what_lies_beyond_is_refused_with_its_line():
    with pytest.raises(InputError, match=r"test_python_subset.py, line \d+.*not joined"):
        compile_env(Joining())
