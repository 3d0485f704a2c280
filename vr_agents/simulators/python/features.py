"""A Python env's observations as the regression's features."""

import contextlib
import math
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.cloning.stepping.subject import Subject
from vr_envs.core.frame import Observation
from vr_envs.support.process import held_warnings

_FEWEST_LEVELS = 8  # A smaller whole number is more often a label than a measurement.


def _measurements(value: Any) -> Any:
    """Of an observation or its space, without the action mask that PettingZoo keeps beside it."""
    wrapped = isinstance(value, dict | spaces.Dict) and "observation" in value.keys()  # noqa: SIM118
    return value["observation"] if wrapped else value


def declared_space(env: Any, agent: Any) -> Any:
    """A planner does not need an observation space, so an env may lack one."""
    with held_warnings(), contextlib.suppress(AttributeError, NotImplementedError):
        return env.observation_space if agent is None else env.observation_space(agent)
    return None


def feature_count(subject: Subject) -> int:
    """How many numbers every player observes, if they are a vector of measurements; else 0."""
    counts = set()
    for agent in subject.agents:
        space = _measurements(declared_space(subject.env, agent))
        if isinstance(space, spaces.MultiDiscrete):
            space = spaces.Box(0, space.nvec - 1, dtype=np.int64)
        measured = isinstance(space, spaces.Box) and (
            space.dtype.kind == "f" or np.max(space.high.astype(float) - space.low) + 1 >= _FEWEST_LEVELS
        )
        counts.add(math.prod(space.shape) if measured else 0)
    return counts.pop() if len(counts) == 1 else 0


def write_features(observation: Any, features: Observation) -> None:
    if (
        type(observation) is np.ndarray
        and observation.shape == features.shape
        and observation.dtype.kind in "fiub"
    ):
        features[:] = observation
    elif len(features):
        numbers = np.ravel(_measurements(observation))
        # Some envs stray from the space that they declare.
        features[:] = numbers if len(numbers) == len(features) and numbers.dtype.kind in "fiub" else np.nan
