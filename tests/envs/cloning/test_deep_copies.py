"""The quick deep copy gives what Python's does."""

import copy
import pickle
import weakref
from collections import deque
from types import SimpleNamespace

import gymnasium as gym
import numba
import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from vr_envs import check_cloneable, clone
from vr_envs.cloning.copying.contents import reachable
from vr_envs.cloning.copying.deep import deep_copy


class Card:
    def __init__(self, value):
        self.value = value


def containers(inner):
    lists = st.lists(inner, max_size=3)
    return st.one_of(
        lists,
        *(lists.map(kind) for kind in (tuple, deque, Card, lambda items: dict(enumerate(items)))),
        inner.map(lambda one: SimpleNamespace(first=one, again=one)),
    )


def shape_of(value, met):
    """Its contents, with each mutable part numbered by when it was first met."""
    if isinstance(value, int | str | None):
        return value
    if not isinstance(value, tuple):
        if id(value) in met:
            return "again", met[id(value)]
        met[id(value)] = len(met)
    parts = value.tolist() if isinstance(value, np.ndarray) else getattr(value, "__dict__", value)
    return type(value), [shape_of(one, met) for one in (parts.values() if type(parts) is dict else parts)]


@given(
    st.recursive(
        st.integers() | st.text(max_size=2) | st.none() | st.integers(0, 3).map(np.arange), containers
    )
)
@settings(derandomize=True, deadline=None)
def test_it_keeps_contents_and_aliases_and_shares_nothing_mutable(value):
    twin, own, its = deep_copy(value, {}), {}, {}
    assert shape_of(twin, its) == shape_of(value, own) == shape_of(copy.deepcopy(value), {})
    assert not own.keys() & its.keys()


class Prices(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(9), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.table = 0, pd.DataFrame({"price": np.arange(9.0)}, pd.date_range("2020", periods=9))
        return 0, {}

    def step(self, action):
        self.day += 1
        self.table.loc[(today := self.table.index[self.day]), "price"] += self.np_random.random()
        return self.day, action * self.table.loc[today, "price"], self.day == 8, False, {}


def test_a_data_frames_caches_are_no_change_to_the_env():
    (env := Prices()).reset(seed=0)
    check_cloneable(env)
    env.reset(seed=0)
    before = pickle.dumps(env.table.price.tolist())
    assert clone(env, 0).step(1)[1] > 1 and pickle.dumps(env.table.price.tolist()) == before


def test_a_search_of_an_envs_contents_stops_at_dead_proxies_and_compiled_functions():
    compiled = numba.njit(lambda: 1)
    held = SimpleNamespace(gone=weakref.proxy(Card(1)), function=compiled)
    found = list(reachable([held], set()))
    assert compiled.py_func in found and len(found) < 10
