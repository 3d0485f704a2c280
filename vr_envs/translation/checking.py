"""Holds a translation against the original: from each watched moment, one step of both on the same draws."""

import copy
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from vr_envs.cloning.stepping.actions import ActionParts, numbers_of
from vr_envs.cloning.stepping.constraints import constraint_in, find_constraint
from vr_envs.cloning.stepping.protocol import read_step
from vr_envs.core.frame import GAME_OVER, TIMED_OUT
from vr_envs.translation import draws, serving
from vr_envs.translation.building import Built
from vr_envs.translation.fields import same
from vr_envs.translation.machine import Machine
from vr_envs.translation.refusal import Line, NotCompilable
from vr_envs.translation.watching import Moment, copy_of, mask_of, same_draws

ROUNDED = 0.002  # Of steps may differ, where float32's rounding falls on the other side of a test.


class Widened(Exception):
    """Its argument is a copy of the env in which an attribute has a wider type than was seen."""


def _traced(call: Callable[[], Any], codes: set[Any], reached: set[Line]) -> Any:
    def note(frame: Any, event: str, _: Any) -> Any:
        if frame.f_code not in codes:
            return None
        reached.add(Line(frame.f_code.co_filename, frame.f_lineno))
        return note

    earlier = sys.gettrace()
    sys.settrace(note)
    try:
        return call()
    finally:
        sys.settrace(earlier)


def check(built: Built, moments: list[Moment], masked: int) -> list[Line]:
    """Returns the lines that no moment reached."""
    env, reached = moments[0].env, set[Line]()
    machine = Machine(built, env, ActionParts(env.action_space, False), masked, mask=np.ones(masked, np.int8))
    faults = [
        fault
        for seed, moment in enumerate(moments)
        if moment.action is not None
        for fault in [next(_faults(machine, moment, seed, reached), "")]
        if fault
    ]
    rounds = any("float32" in repr(space) for space in (env.observation_space, env.action_space))
    if len(faults) > ROUNDED * len(moments) * rounds:
        raise NotCompilable(
            f"cannot compile {type(env).__name__}: in {len(faults)} of {len(moments)} steps on the same "
            f"draws, {faults[0]}. Look for a whole number that overflows, two attributes that share one "
            "array, or chance that is drawn only for `info`."
        )
    # A statement of several lines may be traced at a later one.
    return sorted(
        {
            line
            for line in built.unit.lines
            if line not in reached and Line(line.file, line.number + 1) not in reached - set(built.unit.lines)
        }
    )


def _faults(machine: Machine, moment: Moment, seed: int, reached: set[Line]) -> Iterator[str]:
    built, desk, state = machine.built, machine.desk, machine.load(moment.env, None)
    assert state is not None
    state.chance[draws.ADDRESSED], state.chance[draws.SEED], desk["dice"][0] = 0, seed, seed
    twin = copy_of(moment.env, same_draws(state.chance.copy()))
    constraint = None if find_constraint([twin]) is None else constraint_in([twin], 0)
    other = ActionParts(twin.action_space).draw(np.random.default_rng(seed))

    def play() -> Any:
        legal = constraint is None or constraint(ActionParts(twin.action_space).action(other))
        result = read_step(twin.step(copy.deepcopy(moment.action)))
        return legal, result, None if any(result[2:4]) else mask_of(twin, result[0], result[4])

    legal, (observation, reward, terminated, truncated, info), mask = _traced(play, built.unit.codes, reached)
    if (expected := built.unit.read(twin)) is None:
        raise Widened(twin)
    machine.put(serving.SIMULATED, state)
    machine.put(serving.REAL, state)
    try:
        desk["rows"][0] = other
        if machine.ask(serving.IS_LEGAL) != legal:
            yield "is_legal gave another answer"
        desk["rows"][0] = numbers_of(twin.action_space, moment.action)
        ending = machine.ask(serving.STEP)
    except Exception as error:
        advice = f"It raised {error!r} when compiled, and not in Python. Write it so that it needs no try."
        raise NotCompilable(advice).at(next(machine.last_lines())) from None
    own = numbers_of(twin.observation_space, observation)
    pairs = {
        "the ending": (ending, GAME_OVER if terminated else TIMED_OUT if truncated else 0),
        "the reward": (desk["gains"][0], float(np.ravel(reward)[0])),
        "the observation": (state.out[serving.HEADER :][: len(own)], own),
        "the control variate": (desk["gains"][-1], float(info.get("control_variate", 0.0))),
        "the mask": (0, 0)
        if mask is None
        else (desk["mask"], np.concatenate([np.ravel(one) for one in mask]) != 0),
    }
    found, places = built.module.dump(state.address), iter(range(1, len(expected)))
    for field in built.unit.fields.values():
        for _ in range(1 + field.optional):
            at = next(places)
            pairs[str(field.path)] = (np.ravel(found[at]), np.ravel(expected[at]))
            if field.optional and (found[at] is True or expected[at] is True) and _ == 0:
                next(places)
                break
    for name, (compiled, python) in pairs.items():
        if not same(compiled, python):
            yield f"{name} came out otherwise than in Python: {compiled} for {python}"[:300]
