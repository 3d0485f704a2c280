"""An env's translation, and a rule's: made and checked once, and found again for any env that they fit."""

import ast
import copy
import functools
import inspect
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from vr_envs.cloning.stepping.actions import index_actions, numbers_of, reported_mask
from vr_envs.cloning.stepping.constraints import find_constraint
from vr_envs.translation import serving
from vr_envs.translation.building import Built, member_source, size_of
from vr_envs.translation.calls import Calls
from vr_envs.translation.checking import ROUNDED, Widened, check
from vr_envs.translation.expressions import TOLD
from vr_envs.translation.fields import ENV, Path, same
from vr_envs.translation.machine import Machine, keys_in
from vr_envs.translation.names import Names
from vr_envs.translation.refusal import Line, NotCompilable
from vr_envs.translation.statements import translate
from vr_envs.translation.unit import Unit, Written
from vr_envs.translation.watching import Moment, copy_of, mask_of, watch

_TYPED_MOMENTS = 8  # Of each episode. Any other whose types are wider joins them.
_MOST_ATTEMPTS, _MOST_KEPT = 50, 8
_lock = threading.RLock()
_known: dict[type, list["Translation"]] = {}


@dataclass
class Translation:
    """
    Attributes:
        masked: the length of the env's masks, or 0.
        unreached: the lines that the check did not reach.
        deals: whether the env's `clone_with_rng` changes what its steps read.
    """

    built: Built
    episodes: list[list[Moment]]
    masked: int
    unreached: list[Line]
    deals: bool
    rules: list[tuple[Any, Built | NotCompilable]] = field(default_factory=list)

    def fits(self, env: Any) -> bool:
        first = self.episodes[0][0].env
        alike = first.action_space == env.action_space and size_of(first.observation_space) == size_of(
            env.observation_space
        )
        return alike and self.built.unit.fits(env)


def _method(unit: Unit, name: str, is_step: bool = False) -> str:
    method = unit.fixed(Path(ENV).then(".", name))
    if not isinstance(method, MethodType):
        raise NotCompilable(f"cannot compile {name}, which must be a method of the env.")
    own = next(iter(inspect.signature(method.__func__).parameters))
    return translate(unit, Path(method.__func__), {own: Path(ENV)}, is_step)


def _glue_for_env(unit: Unit, env: Any) -> str:
    action, constrained = member_source(env.action_space), find_constraint([env]) is not None
    own, masks = Path(ENV).then(".", "action_masks"), "None"
    if hasattr(env, "action_masks"):
        mask = (
            f"{_method(unit, 'action_masks')}(_s)"
            if callable(env.action_masks)
            else f"_s.{unit.field(own).name}"
        )
        masks = f"serving.tell_mask(_s, {mask})"
    return "\n".join(
        [
            f"@jit\ndef step(_s, numbers):\n    {_method(unit, 'step', True)}(_s, {action})",
            f"@jit\ndef masks(_s):\n    {masks}",
            "@jit\ndef is_legal(_s, numbers):",
            f"    return bool({_method(unit, 'is_legal')}(_s, {action}))"
            if constrained
            else "    return True",
            f"HAS_CONSTRAINT = {constrained}",
        ]
    )


def _build(make_unit: Callable[[set[Any]], Unit], glue: Callable[[Unit], str], entry: str) -> Built:
    """It begins again whenever something that was taken to be constant turns out to be written."""
    written: set[Any] = set()
    while True:
        try:
            unit = make_unit(written)
            source = glue(unit)
            unit.refuse_logs_that_are_read()
            return Built(unit, source, entry)
        except Written as found:
            written.add(found.args[0])
        except PermissionError as error:
            if ENV in written:
                raise NotCompilable(
                    "cannot compile it: it changes an array that is no attribute of the env."
                ) from error
            written.add(ENV)


def _translate(env: Any, extra: list[Any]) -> Translation:
    episodes = watch(env)
    moments = [moment for episode in episodes for moment in episode]
    first, keys = moments[0], [*keys_in(env.observation_space), *keys_in(env.action_space)]
    told = {key for key in TOLD for moment in moments if key in moment.info}
    if hasattr(env, "action_masks") and reported_mask(first.observation, first.info) is not None:
        told.discard("action_mask")
    mask = mask_of(first.env, first.observation, first.info)
    masked = 0 if mask is None else sum(np.size(one) for one in mask)
    typed = [
        [
            one.env
            for one in (*episode[: -1 : max(len(episode) // _TYPED_MOMENTS, 1)], *episode[1:2], episode[-1])
        ]
        for episode in episodes
    ]

    def glue(unit: Unit) -> str:
        unit.action = first.action
        source = _glue_for_env(unit, env)
        if wider := next((one.env for one in moments if unit.read(one.env) is None), None):
            raise Widened(wider)  # Before it is compiled, which takes far longer.
        return source

    for _ in range(_MOST_ATTEMPTS):
        try:
            samples = [*typed, *([one] for one in extra)]
            built = _build(functools.partial(Unit, samples, keys, told), glue, "serve")
            return Translation(built, episodes, masked, check(built, moments, masked), _deals(built, moments))
        except Widened as found:
            extra = [*extra, found.args[0]]
    raise NotCompilable(f"cannot compile {type(env).__name__}: the types of its attributes keep changing.")


def _deals(built: Built, moments: list[Moment]) -> bool:
    if not hasattr(type(moments[0].env), "clone_with_rng"):
        return False
    for seed, moment in enumerate(moments[:: max(len(moments) // 200, 1)]):
        own, dealt = (
            built.unit.read(env)
            for env in (moment.env, moment.env.clone_with_rng(np.random.default_rng(seed)))
        )
        if own is None or dealt is None or not all(map(same, own, dealt)):
            return True
    return False


def translation_for(env: Any, running: bool) -> Translation:
    """Of an unwrapped env. If it is `running`, its attributes must fit their types as they stand."""
    with _lock:
        known = _known.setdefault(type(env), [])
        for found in known:
            if found.fits(env) and not (running and found.built.unit.read(env) is None):
                return found
        known.insert(0, _translate(env, [copy_of(env)] * running))
        del known[_MOST_KEPT:]
        return known[0]


def rule_for(translation: Translation, rule: FunctionType, takes_mask: bool) -> Built | NotCompilable:
    """A function of the observation, and perhaps the mask, compiled; or why it cannot be."""
    with _lock:
        for known, found in translation.rules:
            if known is rule and (isinstance(found, NotCompilable) or found.unit.fits(None)):
                return found
        try:
            found = _translate_rule(translation, rule, takes_mask)
        except NotCompilable as refusal:
            found = refusal
        translation.rules = [(rule, found), *translation.rules[:_MOST_KEPT]]
        return found


def _translate_rule(translation: Translation, rule: Any, takes_mask: bool) -> Built:
    env = translation.episodes[0][0].env
    keys = [*keys_in(env.observation_space), *keys_in(env.action_space)]

    def glue(unit: Unit) -> str:
        bound, arguments = (
            {"rule": Path(rule.func if isinstance(rule, functools.partial) else rule)},
            ["observation", "mask"][: 1 + takes_mask],
        )
        if isinstance(rule, functools.partial):
            bound |= {f"given{at}": Path(value) for at, value in enumerate(rule.args)}
            bound |= {f"named_{name}": Path(rule.keywords).then("[", name) for name in rule.keywords}
            arguments[:0] = [f"given{at}" for at in range(len(rule.args))]
            arguments += [f"{name}=named_{name}" for name in rule.keywords]
        (names := Names(unit, Path(_call), bound)).locals |= bound.keys()
        call = ast.parse(f"rule({', '.join(arguments)})", mode="eval").body
        text = ast.unparse(Calls(names, lambda *given: translate(unit, *given)).visit(call))
        observation = member_source(env.observation_space)
        return f"@jit\ndef rule(_s, numbers, mask):\n    observation = {observation}\n    return {text}"

    built = _build(lambda written: Unit([], keys, set(), written), glue, "follow")
    actions = index_actions(env.action_space)
    machine, own = Machine(translation.built, env, actions, translation.masked), built.load(None)
    assert own is not None
    machine.put(serving.RULE, own)
    moments = [moment for episode in translation.episodes for moment in episode if moment.action is not None]
    wrong = 0
    for moment in moments:
        state = machine.load(moment.env, moment.observation)
        assert state is not None
        machine.put(serving.REAL, state)
        if (mask := mask_of(moment.env, moment.observation, moment.info)) is not None:
            machine.desk["root_mask"][:] = actions.flatten_mask(mask)
        try:
            expected = rule(
                copy.deepcopy(moment.observation), *[machine.desk["root_mask"].copy()] * takes_mask
            )
            found = machine.desk["rows"][machine.ask(serving.CHOOSE, serving.AT_ROOT, built)]
        except Exception as error:
            raise NotCompilable(f"It raised {error!r}.").at(
                next(machine.last_lines(built), built.unit.lines[0])
            ) from None
        wrong += not same(found, numbers_of(env.action_space, expected))
    if wrong > ROUNDED * len(moments):
        raise NotCompilable(f"Compiled, it chose otherwise in {wrong} of {len(moments)} states.").at(
            built.unit.lines[0]
        )
    return built


def _call(rule: Any, observation: Any, mask: Any) -> None:
    """The scope in which a rule's call is translated."""
