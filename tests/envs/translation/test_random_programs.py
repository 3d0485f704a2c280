"""Random envs. Each rewritten step gives Python's result, or raises, so that Python is asked."""

import contextlib
import functools
import importlib.util
import itertools
import re
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, reject, settings
from hypothesis import strategies as st

from vr_agents import Rollout
from vr_envs import InputError, compile_env
from vr_envs.translation import translating
from vr_envs.translation.building import source_of
from vr_envs.translation.checking.same_draws import SameDraws
from vr_envs.translation.fields import encoded
from vr_envs.translation.rewriting.effects import Analysis
from vr_envs.translation.runtime import draws, serving
from vr_envs.translation.watching import copy_of, watch

pytestmark = pytest.mark.filterwarnings("ignore:.*(These lines were compiled|Some steps are taken|This )")
ENV = """
import collections, enum, math, gymnasium as gym, numpy as np
Mode = enum.Enum("Mode", ["IDLE", "BUSY"], start=0)
class Part:
    def __init__(self, price):
        self.price = price
    @property
    def double(self):
        return 2 * self.price
class Env(gym.Env):
    observation_space, action_space = gym.spaces.Box(-4, 4, (3,), float), gym.spaces.Discrete(3)
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.count, self.level, self.last, self.word, self.mode = 0, 1, 0.0, None, "", Mode.IDLE
        self.row, self.queue, self.grid = np.ones(3), collections.deque([1, 2], maxlen=3), [[0, 1], [2, 3]]
        self.before, self.seen, self.stock = self.row, {{2}}, {{"nuts": 1, "bolts": 2}}
        self.parts, self.slots, self.log = [Part(1.0), Part(2.5)], [Part(1.0), None, Part(3.0)], []
        return self.row.copy(), {{}}
    def first_above(self, limit):
        for at in range(3):
            if self.row[at] > limit:
                return at
    def bump(self, by=None):
        if by is None:
            by = 1
        self.count = int(self.count + by) % 7
        return self.count
    def play(self, action, rng):
        returns = 0.0
{}
        return returns
    def step(self, action):
        self.time += 1
        reward = self.play(action, self.np_random) + self.level + self.count + self.queue[0] + self.grid[1][0]
        reward += self.before[0] + self.stock["nuts"] + self.parts[0].double + len(self.seen)
        reward = reward + (self.word == "a") + (self.mode is Mode.BUSY)
        return self.row.copy(), reward, self.time == 4, False, {{"at": f"{{self.time}}"}}
"""


def filled(templates, **parts):
    """One of the templates, with a draw from each strategy in place of its name."""
    return st.builds(lambda template, **drawn: template.format(**drawn), st.sampled_from(templates), **parts)


ATOMS = ["action", "self.count", "self.level", "self.row[action]", "self.queue[-1]", "2", "0.5", "returns"]
ATOMS += ["rng.poisson(2)", "rng.normal()", "self.bump()", "self.parts[action % 2].double", "self.grid[0][1]"]
ATOMS += ["rng.choice(list(self.seen))", "min(rng.permutation(3), key=lambda at: self.row[at] + at / 7)"]
ATOMS += ["self.stock.get('screws', 3)", "sum(self.queue)", "self.row.flat[action]"]
NUMBERS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: filled(
        [
            *("({a} + {b})", "({a} * {b} % 7)", "min({a}, {b})", "({a} // (1 + abs({b})))", "({a} or {b})"),
            *(
                "({a} if {b} > 1 else -1.5)",
                "math.floor({a} / 2)",
                "2.0 ** -int(abs({a}) % 3)",
                "self.bump({a})",
            ),
        ],
        a=inner,
        b=inner,
    ),
    max_leaves=3,
)
TESTS = filled(
    [
        *(
            "{a} > {b}",
            "not {a} < 1 <= {b}",
            "self.first_above({a}) is None",
            "self.last is None",
            "self.last",
        ),
        *("self.observation_space.contains(self.row + {a})", "int({a}) in self.action_space", "self.word"),
        *(
            "self.mode",
            "self.slots[action] is None",
            "int({a}) in self.seen or {b} > 2",
            "isinstance(self.row, list)",
        ),
        *("self.word in ('a', 'b') and {a} > 0", "any(one > self.level for one in self.row)"),
    ],
    a=NUMBERS,
    b=NUMBERS,
)
SIMPLE = filled(
    [
        *(
            "self.count = int({a}) % 50",
            "self.level += 0.5 * {a}",
            "self.row[action] = {a}",
            "returns = 1.0 * {a}",
        ),
        *("self.row = np.clip(self.row[::-1] + {a}, -9, 9)", "self.before = self.row", "self.row[1:] *= 0.5"),
        *("self.queue.append(int({a}))", "line = self.queue; line.append(1)", "self.grid[1][0] = {a}"),
        *("self.count, self.level = self.count + 1, float({a})", "self.row[rng.integers(3)] += {a}"),
        *(
            "cells = self.grid[1]; cells[0] += {a}",
            "self.last = None",
            "self.last = int({a})",
            "self.word = 'a'",
        ),
        *(
            "self.mode = Mode(action % 2)",
            "self.seen.add(int({a}) % 19)",
            "self.stock.update({{'nuts': {a}}})",
        ),
        *("self.parts[0].price -= {a}", "self.log.append({{'at': self.time}})", "note = {{'count': {a}}}"),
        *("assert self.bump() >= 0", "assert isinstance(returns, float)", "if {test}: return 1.0 + {a}"),
        *("text = f'{{self.time}}'; self.log.append(text)", "if (found := {a}) > 1: returns += found"),
    ],
    a=NUMBERS,
    test=TESTS,
)


def indented(statements):
    return st.lists(statements, min_size=1, max_size=3).map(
        lambda own: textwrap.indent("\n".join(own), "    ")
    )


STATEMENTS = st.recursive(
    SIMPLE,
    lambda inner: filled(
        [
            "if {test}:\n{one}\nelse:\n{other}",
            "for _ in range(2):\n{one}\n    if {test}: break\nelse:\n{other}",
            "try:\n    assert {test}\n{one}\nexcept AssertionError:\n{other}",
            "try:\n    returns += math.sqrt({a})\nexcept ValueError:\n{other}",
            "try:\n{one}\n    if {test}: return -1.0\nfinally:\n    self.level += 1",
        ],
        one=indented(inner),
        other=indented(inner),
        test=TESTS,
        a=NUMBERS,
    ),
    max_leaves=4,
)
PROGRAMS = st.lists(STATEMENTS, min_size=2, max_size=5).map(
    lambda own: textwrap.indent("\n".join(own), 8 * " ")
)
SEEDED = {"derandomize": True, "deadline": None, "suppress_health_check": list(HealthCheck), "database": None}
_numbers = itertools.count()


def env_of(folder, program):
    (path := folder / f"random_env{next(_numbers)}.py").write_text(ENV.format(program))
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.Env()


def run_in_python(unit, glue):
    """The translation's own `load` and `step`, with no compiler."""
    source = source_of(unit, glue, "serve").replace("@numba.njit(cache=True)", "").replace("@jit", "")
    source = source.replace("_s = held_at(State, address)", "_s = address").partition("def new_buffers")[0]
    exec(source.replace("opaque(", "str("), scope := {"__name__": "rewritten"})
    return unit, scope


def steps_compared(folder, program):
    """How many steps were held against Python's, and how many raised."""
    env, counts = env_of(folder, program), np.zeros(2, int)
    env.reset(seed=0)
    episodes = watch(env)[:8]
    glue = functools.partial(
        translating.glue_for_env, env=env, analysis=functools.cache(lambda: Analysis(env))
    )
    unit, scope = translating.build(translating.samples_of(episodes), glue, run_in_python)
    for seed, moment in enumerate(one for episode in episodes for one in episode[:-1]):
        chance = np.zeros(draws.COUNTS + unit.place_count, np.int64)
        chance[draws.SEED], chance[draws.SORTS] = seed, True
        state = SimpleNamespace(chance=chance.copy(), out=np.zeros(serving.HEADER + 3), numbers=3)
        state.marks = [0] * len(unit.lines)
        scope["load"](state, unit.read(copy_of(moment.env)))
        twin = copy_of(moment.env, SameDraws(chance, unit.places))
        observation, reward, *_ = twin.step(moment.action)
        try:
            scope["step"](state, [moment.action])
            if (which := int(state.out[serving.VISIBLE]) - serving.DEFERRED) >= 0:
                scope["observe"](state, which)
        except (AssertionError, TypeError, ValueError) as error:
            assert re.search("assertion|fraction|math domain|deque grew|read-only", str(error))
            counts[1] += 1
            continue
        counts[0] += 1
        np.testing.assert_allclose(
            [state.out[serving.REWARD], *state.out[serving.HEADER :]], [reward, *observation]
        )
        for field in unit.fields.values():
            value = field.path.read(twin)
            missing = value is None or getattr(state, f"{field.name}_none", False)
            assert missing == (value is None) == getattr(state, f"{field.name}_none", False), field.path
            if not missing:
                np.testing.assert_allclose(
                    getattr(state, field.name), encoded(value), err_msg=str(field.path)
                )

    return counts


def test_the_rewritten_source_means_what_python_does(tmp_path):
    counts = []

    @settings(max_examples=300, phases=[Phase.generate], **SEEDED)
    @given(PROGRAMS)
    def compare(program):
        with contextlib.suppress(InputError):  # To refuse is allowed.
            counts.append(steps_compared(tmp_path, program))

    compare()
    compared, raised = np.sum(counts, axis=0)
    assert len(counts) > 270
    assert compared > 2 * raised


@settings(max_examples=3, phases=[Phase.generate], **SEEDED)
@given(st.lists(PROGRAMS, min_size=2, max_size=2).map("\n".join))
def test_a_few_are_compiled_and_find_the_same_values(tmp_path_factory, program):
    make = type(env_of(tmp_path_factory.getbasetemp(), program))
    try:
        compiled = compile_env(make())
    except InputError:  # As where most of its steps raise, and would be taken in Python.
        reject()
    fast, slow = (
        Rollout.plain(600, seed=0, on_peeking="allow").plan(env, *env.reset(seed=0))
        for env in (compiled, make())
    )
    assert fast.path == "compiled"
    assert np.all(abs(fast.values - slow.values) <= 4.5 * np.hypot(fast.stderr, slow.stderr) + 1e-9)
