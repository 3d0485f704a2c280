"""The settings that `learn` takes where its `LearnConfig` names none."""

import math
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from vr_agents.learning.status import Request
from vr_agents.model.config import EQUAL_TIME, LearnConfig, overridden
from vr_agents.model.contents import Metadata
from vr_agents.model.learned import core_of
from vr_envs.support.checks import InputError

_CONSTANT = LearnConfig(
    td_lambda=0.6,
    target_period=24,
    round_steps=8192,
    copies=4,
    joint_share=0.3,
    preference_share=0.5,
    epsilon=0.3,
    temperature=0.75,
)
# Steps a second, fitting included. These stand for a measurement, since `steps` and a seed must fix a model.
PYTHON_RATE, COMPILED_RATE = 2e4, 2.5e5
_FITS_A_SECOND = 2.5e5
MOST_FITS = 12  # Beyond this, even in a slow env, the time is better spent on new steps.
_FEWEST_FITTED = 2e6  # Even cheap steps are fitted more often on a small budget.
# These are the batch and the rate for this budget of steps. They grow with it, over a range of so many times.
_USUAL_BUDGET, _USUAL_BATCH, _USUAL_RATE, _GROWTH = 300_000, 256, 0.002, 64
_USUAL_DEPTH, DEEPEST = 2, 16
_NARROWEST, _WIDEST, _WIDENING_SECONDS = 64, 256, 60


def tuned(env: str, env_kwargs: Mapping[str, Any]) -> LearnConfig:
    """The settings that `tuned.toml` has for this env."""
    for entry in tomllib.loads(Path(__file__).with_name("tuned.toml").read_text("utf-8"))["tuned"]:
        if env in entry["ids"] and entry.get("env_kwargs", {}).items() <= env_kwargs.items():
            return LearnConfig(**entry["config"])
    return LearnConfig()


def fill_in(about: Metadata, is_compiled: bool, clone_cost: float, request: Request) -> LearnConfig:
    """Every field of the result has a value."""
    if request.steps and request.config.replay_ratio == EQUAL_TIME:
        raise InputError(f'replay_ratio="{EQUAL_TIME}" needs seconds=, since steps= never reads the clock')
    rate = COMPILED_RATE if is_compiled else PYTHON_RATE
    steps = request.steps_at(rate)
    growth = min(max(steps / _USUAL_BUDGET, 1 / _GROWTH), _GROWTH)
    width = min(_NARROWEST * max(steps / rate / _WIDENING_SECONDS, 1) ** 0.5, _WIDEST)
    fits = min(max(_FITS_A_SECOND / rate, _FEWEST_FITTED / steps), MOST_FITS)
    # A dear clone is made seldom, and plays on for as long as it took to make.
    depth = min(math.hypot(_USUAL_DEPTH, clone_cost * (not is_compiled)), DEEPEST)
    usual = replace(
        _CONSTANT,
        depth=round(depth, 1),
        branching=round(_USUAL_DEPTH / depth, 2),
        hidden=core_of(request.model).hidden if request.model else (16 * round(width / 16),) * 2,
        replay_ratio=fits if request.steps else EQUAL_TIME,
        batch_size=round(_USUAL_BATCH * growth ** (1 / 3)),
        learning_rate=_USUAL_RATE * max(growth, 1) ** 0.2,
    )
    config = overridden(usual, request.config)
    return replace(
        config,
        gamma=about.gamma,
        components=about.components,
        octave_inputs=bool(about.doubling),
        act_by_value=about.draws > 0,
        depth=1 if about.draws else config.depth,  # A copy cannot go on by value.
    )
