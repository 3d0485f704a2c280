"""Attributes that a step reshapes: lists of objects, dicts that gain keys, and objects that may be None."""

import bisect
import collections
import dataclasses
import enum
import heapq
import statistics
from typing import NamedTuple

import gymnasium as gym
import numba
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from test_as_written import Short, values

from vr_envs import InputError, compile_env
from vr_envs.translation.compiled_env import translate
from vr_envs.translation.packing import Packing, has_shared_parts
from vr_envs.translation.runtime import equivalents, lists, packed, standins
from vr_envs.translation.text import number_for

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:These lines were compiled")]


class Patient:
    def __init__(self, severity):
        self.severity, self.left, self.visits = severity, None, []

    def worsen(self, rng):
        self.severity += int(rng.random() < 0.3)

    @property
    def cost(self):
        return 0.1 * self.severity + len(self.visits)


@dataclasses.dataclass(order=True)
class Event:
    time: float
    kind: str = dataclasses.field(compare=False, default="bonus")

    def __post_init__(self):
        self.late = self.time > 3


class Ward(Short):
    """A patient is in two places at once, so a copy that parted them would give other rewards."""

    def start(self):
        self.waiting, self.beds, self.newest, self.events = collections.deque(), [None, None], None, []

    def play(self, action):
        if self.newest:
            self.newest.visits.append(self.time)
        self.newest = Patient(action)
        self.waiting.append(self.newest)
        if None in self.beds and action:
            worst = max(self.waiting, key=lambda one: one.severity)
            self.waiting.remove(worst)
            worst.left, self.beds[self.beds.index(None)] = int(self.np_random.integers(1, 4)), worst
        total = 0.0
        for at, one in enumerate(self.beds):
            if one is not None:
                one.left -= 1
                if not one.left:
                    total, self.beds[at] = total + one.severity + (one is self.newest), None
                    heapq.heappush(self.events, Event(self.time + self.np_random.random()))
        for one in self.waiting:
            one.worsen(self.np_random)
        while self.events and self.events[0].time < self.time:
            event = heapq.heappop(self.events)
            total += event.late + (event.kind == "bonus")
        return total - sum(one.cost for one in self.waiting)


class Order(NamedTuple):
    due: int
    size: int


class Store(Short):
    def start(self):
        self.batches, self.coming, self.orders = [], collections.defaultdict(int), []
        self.queues, self.history = {"near": [], "far": []}, []

    def play(self, action):
        self.coming[self.time + int(self.np_random.integers(2))] += action
        self.batches.append(
            {"size": self.coming.pop(self.time, 0), "life": int(self.np_random.integers(1, 4))}
        )
        self.batches.sort(key=lambda one: one["life"])
        for one in self.batches:
            one["life"] -= 1
        self.batches = [one for one in self.batches if one["life"]]
        self.orders.append(Order(self.time + 2, action))
        del self.orders[:-2]
        self.queues[("near", "far")[action % 2]].append(self.time)
        self.history.append({"day": self.time, "text": f"ordered {action}"})
        waiting = sum(len(queue) ** 2 for _, queue in self.queues.items())
        return (
            sum(one["size"] for one in self.batches) - waiting + sum(due * size for due, size in self.orders)
        )


class Fault(enum.Enum):
    LEAK, JAM = range(2)


class Bill:
    due = True

    def __init__(self, waived):
        if waived:
            self.due = False


class Meanings(Short):
    """Each of these lines has a meaning in Python that numbers in arrays would not give it."""

    def start(self):
        self.lanes, self.events, self.bills, self.jobs = [[0], [0, 0]], [], [], []

    def play(self, action):
        for lane in self.lanes:
            lane.append(0)
        mine = self.lanes[action % 2]
        mine[:] = self.lanes[0]
        total = sum(len(lane) for lane in self.lanes if lane is not mine) + any(self.lanes)
        for kind in ("replace", "repair", "arrive"):
            heapq.heappush(self.events, (self.time, kind))
        total += heapq.heappop(self.events)[1] == "repair"
        self.bills.append(Bill(self.np_random.random() < 0.5))
        self.fault = [Fault.LEAK, Fault.JAM][action % 2]
        self.jobs.append({"near": action, "far": 2})
        self.jobs[0][("near", "far")[action % 2]] += 1
        counts = collections.Counter(job[("near", "far")[action % 2]] for job in self.jobs)
        return total + sum(one.due for one in self.bills) + (self.fault is Fault.JAM) + counts[2] + counts[99]


def heading(action):
    if action < 3:
        return action, 1


class Idioms(Short):
    table = pd.DataFrame({"price": np.arange(9.0)}, pd.date_range("2020", periods=9, freq="h"))
    demands = (stats.poisson(2), stats.gamma(3))

    def start(self):
        self.grid, self.counts = np.zeros((2, 3)), collections.defaultdict(int)

    def play(self, action):
        for row in self.grid:  # numba would drop this store, as nothing reads the row again.
            row[action] += 1
        self.counts[f"action {action}"] += 1
        self.counts["all"] += 1
        way = heading(action)
        self.level += way[0]
        costs, now = {0: 0.5, 1: self.level}, self.table.iloc[self.time]
        first = next((at for at, count in enumerate(self.grid[0]) if count > 1), -1)
        drawn = self.demands[action % 2].rvs(random_state=self.np_random)
        chance = (
            stats.norm.cdf(drawn, 2) + bisect.bisect([1, 3], drawn) + len({int(one) for one in self.grid[1]})
        )
        return costs.get(action, 3.0) + {0: 1, 1: 2, 2: 4}[action] + first + now.name.hour * chance

    def step(self, action):
        seen, reward, ended, cut, info = super().step(action)
        info.update(self.counts, order=Order(1, 2)._asdict())
        return seen, reward, ended, cut, info


def flattened():
    return gym.wrappers.FlattenObservation(Idioms())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.filterwarnings("ignore:These lines were compiled")
@pytest.mark.parametrize(
    "make, reshaped",
    [
        (Ward, "beds events newest waiting"),
        (Store, "batches coming orders queues"),
        (Meanings, "bills jobs lanes"),
        (flattened, ""),
    ],
)
def test_both_paths_find_the_same_values_and_logs_are_left_out(make, reshaped):
    fast, slow = values(compile_env(make())), values(make())
    assert fast.path == "compiled" and not fast.notes
    assert np.all(abs(fast.values - slow.values) <= 4.5 * np.hypot(fast.stderr, slow.stderr))
    fields = translate(make()).built.unit.fields.values()
    assert sorted(one.path.steps[-1][1] for one in fields if one.is_packed) == reshaped.split()


def test_items_of_several_classes_are_refused():
    class Mixed(Short):
        def start(self):
            self.things = []

        def play(self, action):
            self.things.append(Patient(1) if action else Event(1.0))
            return len(self.things)

    with pytest.raises(InputError, match=r"self.things changes its length.*of one kind"):
        compile_env(Mixed())


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("ab_é", max_size=9).map("stage ".__add__) | st.text(max_size=5), unique=True))
def test_the_numbers_of_strings_are_in_their_order(texts):
    numbers = list(map(number_for, texts))
    assert len(set(numbers)) == len(texts) and sorted(texts, key=number_for) == sorted(texts)


def test_a_list_that_two_objects_hold_is_noticed():
    one, other = Patient(1), Patient(2)
    assert not has_shared_parts([[one, other, one], one])
    other.visits = one.visits
    assert has_shared_parts([[one], other])


def test_a_copy_keeps_values_and_which_objects_are_one():
    def ward(rows, places):
        people = [Patient(severity) for severity, _, _ in rows]
        for one, (_, left, visits) in zip(people, rows, strict=True):
            one.left, one.visits = left, visits
        return {key: [people[at] if at < len(people) else None for at in own] for key, own in places.items()}

    packing = Packing({0: [ward([(1, None, [0.5]), (1, 2, [])], {0: [0, 1, 2]})]})
    kind = packing.kinds[0]

    @numba.njit
    def copied(rows):
        own = packed.unpack(kind, rows, packed.no_objects())
        return packed.pack(
            packed.copied(kind, own, packed.no_objects(), packed.no_objects()), packed.no_objects()
        )

    whole = st.integers(-(2**62), 2**62)
    rows = st.tuples(whole, st.none() | whole, st.lists(st.floats(allow_nan=False), max_size=3))

    @settings(derandomize=True, deadline=None, database=None)
    @given(st.lists(rows, max_size=3), st.dictionaries(whole, st.lists(st.integers(0, 3), max_size=4)))
    def compare(rows, places):
        expected = packing.pack(0, ward(rows, places), {})
        assert [one.tolist() for one in copied(expected)] == [one.tolist() for one in expected]

    compare()
    one, other = Patient(1), Patient(1)
    assert len(packing.pack(0, {0: [one, one]}, {})[0]) < len(packing.pack(0, {0: [one, other]}, {})[0])
    with pytest.raises(TypeError):
        packing.pack(0, {0: [Patient(1.5)]}, {})


def edited(moves):
    items = [np.full(1, at) for at in range(4)]
    for number, (move, at, end) in enumerate(moves):
        if move == 0 and -len(items) <= at < len(items):
            lists.pop(items, at)
        elif move == 1:
            lists.delete(items, slice(at, end))
        elif move == 2:
            lists.assign(items, slice(at, end), [np.full(1, -number), np.full(1, -number)])
        elif move == 3:
            lists.push(items, np.full(1, -number), 5, at > 0)
        elif move == 4:
            lists.clear(items)
        items.append(np.full(1, 10 + number))
    return [one[0] for one in items]


compiled_edits = numba.njit(edited)


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(-6, 6), st.integers(-6, 6)), min_size=1, max_size=30)
)
def test_lists_of_arrays_are_edited_as_in_python(moves):
    assert compiled_edits(np.array(moves)) == edited(moves)


@pytest.mark.parametrize(
    "theirs, given",
    [
        *((one, ([1, 2, 2, 5], 2)) for one in (bisect.bisect_left, bisect.bisect_right)),
        *((one, ([1, 2.5, 4],)) for one in (statistics.mean, statistics.fmean)),
        *((one, (-0.7,)) for one in (special.expit, special.ndtr)),
        *((one, (-9.0, 1.0, 2.0)) for one in (stats.norm.cdf, stats.norm.sf, stats.norm.pdf)),
    ],
)
def test_each_equivalent_gives_what_its_original_does(theirs, given):
    assert equivalents.equivalent_of(theirs)(*given) == pytest.approx(theirs(*given), rel=1e-12, abs=0)


def test_an_observation_is_flattened_as_gymnasium_does():
    parts = spaces.Discrete(3, start=-1), spaces.Box(0, 1, (2, 2)), spaces.MultiDiscrete([2, 3], start=[1, 0])
    member = (space := spaces.Tuple((*parts, spaces.MultiBinary(2)), seed=0)).sample()
    ours = standins.one_hot(equivalents.one_hot_places(space), member, np.float64)
    assert ours.tolist() == spaces.flatten(space, member).tolist()
