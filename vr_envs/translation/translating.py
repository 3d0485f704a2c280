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

from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.contents import key_of
from vr_envs.cloning.stepping.constraints import find_constraint
from vr_envs.spaces.actions import (
    ActionParts,
    index_actions,
    joined_mask,
    numbers_of,
    reported_mask,
)
from vr_envs.translation.building import Built, member_source, size_of
from vr_envs.translation.checking.comparing import Record, Widened, check, pending, settle
from vr_envs.translation.fields import ENV, Path, encoded
from vr_envs.translation.machine import Machine, State, keys_in
from vr_envs.translation.refusal import NotCompilable, all_of
from vr_envs.translation.rewriting.calls import Calls
from vr_envs.translation.rewriting.effects import ANYTHING, Analysis
from vr_envs.translation.rewriting.expressions import TOLD
from vr_envs.translation.rewriting.names import Names
from vr_envs.translation.rewriting.statements import translate
from vr_envs.translation.runtime import serving
from vr_envs.translation.unit import Blocked, Discovered, Fact, Samples, Unit
from vr_envs.translation.watching import Moment, copy_of, lines_of_steps, lines_run, mask_of, watch
from vr_envs.translation.wrappers import stepping_path

_TYPED_MOMENTS = 8  # So many of each episode give the types. Any other whose types are wider joins them.
_MOST_ATTEMPTS, _MOST_KEPT, _MOST_OBSTACLES = 50, 8, 20
_OUTDATED_BY = {
    Fact.LOG: {Fact.NEEDED},
    Fact.PACKED: set(Fact) - {Fact.PACKED, Fact.COUNTS, Fact.LOG, Fact.EXCUSED, Fact.MASKED},
}
_lock = threading.RLock()
_known: dict[type, list["Translation"]] = {}


@dataclass
class Translation:
    """
    Attributes:
        notes: what the user has yet to be told.
        deals: whether the env's `clone_with_rng` changes what its steps read.
    """

    built: Built
    episodes: list[list[Moment]]
    record: Record
    notes: list[str]
    deals: bool
    rules: list[tuple[Any, Built | NotCompilable]] = field(default_factory=list)

    @property
    def masked(self) -> int:
        """The length of the env's masks, or 0."""
        return self.built.unit.samples.masked

    def fits(self, env: Any) -> bool:
        spaces = [
            (one.action_space, size_of(one.observation_space), list(keys_in(one.observation_space)))
            for one in (self.episodes[0][0].env, env)
        ]
        return spaces[0] == spaces[1] and self.built.unit.fits(env)


def glue_for_env(unit: Unit, env: Any, analysis: Callable[[], Analysis]) -> str:
    """It translates the env's methods, and defines `serving`'s placeholders by them."""

    def method(name: str, is_step: bool = False) -> str:
        owner = stepping_path(unit, Path(ENV))
        if not isinstance(bound := unit.fixed(owner.then(".", name)), MethodType):
            raise NotCompilable(f"cannot compile {name}, which must be a method of the env.")
        own = next(iter(inspect.signature(bound.__func__, follow_wrapped=False).parameters))
        return translate(unit, analysis, Path(bound.__func__), {own: owner}, is_step)

    action, constrained = member_source(env.action_space), find_constraint([env]) is not None
    step, masks = [f"{method('step', True)}(_s, {action})"], "None"
    legal = f"bool({method('is_legal')}(_s, {action}))" if constrained else "True"
    if hasattr(env, "action_masks"):
        own = stepping_path(unit, Path(ENV)).then(".", "action_masks")
        mask = f"{method('action_masks')}(_s)" if callable(env.action_masks) else f"_s.{unit.field(own).name}"
        masks = f"serving.{'narrow' if unit.tells_masks else 'tell'}_mask(_s, {mask})"
    for one in list(unit.fields.values()):  # One that grew under another name knows nothing of its limit.
        path = Path(one.path.root, tuple(step for step in one.path.steps if step[1] is not encoded))
        if one.changes and getattr(unit.values(path)[0], "maxlen", None) is not None:
            longest = unit.field(path.then(".", "maxlen")).name
            step.append(f"assert len(_s.{one.name}) <= _s.{longest}, 'a deque grew under another name'")
    observe = ["@jit\ndef observe(_s, which):", "_m = _s.marks"]
    for at, (mark, text) in enumerate(unit.observers):
        observe += [
            f"if which == {at}:",
            f"    _m[LINE] = {mark}",
            f"    serving.tell_observation(_s, {text})",
        ]
    return "\n".join(
        [
            "\n    ".join(observe),
            "\n    ".join(
                ["@jit\ndef step(_s, numbers):", *["serving.allow_all(_s)"] * unit.tells_masks, *step]
            ),
            f"@jit\ndef masks(_s):\n    {masks}",
            f"@jit\ndef is_legal(_s, numbers):\n    return {legal}",
            f"HAS_CONSTRAINT = {constrained}",
        ]
    )


def build(samples: Samples, glue: Callable[[Unit], str], finish: Callable[[Unit, str], Any]) -> Any:
    """After a refusal it goes on without that line, so as to name the other obstacles too."""
    facts, refusals = dict[Any, Any](), list[NotCompilable]()
    while True:
        try:
            built = _build_with(facts, samples, glue, finish)
        except NotCompilable as refusal:
            line = refusal.line
            if line is None or (line, Fact.EXCUSED) in facts or len(refusals) == _MOST_OBSTACLES:
                raise all_of(refusals or [refusal]) from None
            # An empty list has no type once the lines that fill it are passed over.
            refusals += [refusal] * (not refusals or "imprecise type" not in refusal.cause)
            facts = {key: one for key, one in facts.items() if getattr(one, "line", None) != line}
            facts[line, Fact.EXCUSED] = True
        else:
            if refusals:
                raise all_of(refusals)
            return built


def _build_with(facts: dict[Any, Any], samples: Samples, glue: Any, finish: Any) -> Any:
    """It begins again whenever an attempt has found something out."""
    while True:
        try:
            source = glue(unit := Unit(samples, facts))
            unit.require_consistency(ANYTHING)
            return finish(unit, source)
        except Blocked:  # The outermost function is blocked, so no more obstacles can be found.
            raise NotCompilable("An earlier obstacle leaves it with no result.") from None
        except Discovered as found:
            if found.key in facts:
                raise facts[found.key] if isinstance(found.detail, Exception) else _CHANGED from None
            for key in [key for key in facts if key[1] in _OUTDATED_BY.get(found.key[1], ())]:
                del facts[key]
            facts[found.key] = found.detail
            if found.key == (ENV, Fact.MASKED):
                samples.told.add("action_mask")
                samples.masked = ActionParts(samples.episodes[0][0].action_space).count


_CHANGED = NotCompilable("cannot compile it: it changes something that is no attribute of the env.")


def samples_of(episodes: list[list[Moment]]) -> Samples:
    moments = [moment for episode in episodes for moment in episode]
    first, space = moments[0], moments[0].env.action_space
    told = {key for key in TOLD for moment in moments if key in moment.info}
    masks = [(mask_of(*one[:3]), reported_mask(*one[1:3])) for one in moments if one.action is not None]
    flat = [[joined_mask(space, one) for one in pair if one is not None] for pair in masks]
    if hasattr(first.env, "action_masks") and all(
        len(one[0]) != len(one[-1]) or (one[0] <= one[-1]).all() for one in flat if one
    ):
        told.discard("action_mask")  # It forbids no more than the method does.
    typed = [
        [
            one.env
            for one in (*episode[: -1 : max(len(episode) // _TYPED_MOMENTS, 1)], *episode[1:2], episode[-1])
        ]
        for episode in episodes
    ]
    keys = [*keys_in(first.env.observation_space), *keys_in(space)]
    lines = functools.cache(lambda: lines_of_steps(moments))
    masked = next((len(one[0]) for one in flat if one), 0)
    return Samples(
        typed,
        keys,
        lambda line: line in lines(),
        told,
        masked,
        first.action,
        Cloner(first.env, use_hook=False).outside,
        lambda: copy_of(first.env),
    )


def _translate(env: Any, extra: list[Any]) -> Translation:
    episodes = watch(env)
    moments, samples = [moment for episode in episodes for moment in episode], samples_of(episodes)
    analysis = functools.cache(lambda: Analysis(episodes[0][-1].env))
    samples.episodes += [[one] for one in extra]

    def finish(unit: Unit, source: str) -> Built:
        if wider := next((one.env for one in moments if unit.read(one.env) is None), None):
            raise Widened(wider)  # It is raised before compiling, which takes far longer.
        return Built(unit, source, "serve")

    for _ in range(_MOST_ATTEMPTS):
        try:
            built = build(samples, functools.partial(glue_for_env, env=env, analysis=analysis), finish)
            return Translation(built, episodes, *check(built, moments), _deals(built, moments))
        except Widened as found:
            samples.episodes.append([found.args[0]])
    raise NotCompilable(f"cannot compile {type(env).__name__}: the types of its attributes keep changing.")


def _deals(built: Built, moments: list[Moment]) -> bool:
    if not hasattr(type(moments[0].env), "clone_with_rng"):
        return False
    for seed, moment in enumerate(moments[:: max(len(moments) // 200, 1)]):
        own, dealt = (
            built.unit.read(env)
            for env in (moment.env, moment.env.clone_with_rng(np.random.default_rng(seed)))
        )
        if own is None or key_of(own) != key_of(dealt):
            return True
    return False


def translation_for(env: Any, running: bool) -> Translation:
    """`env` has no wrappers. If it is `running`, its attributes must fit their types as they stand."""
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
    keys, actions = translation.built.unit.samples.keys, index_actions(env.action_space)
    moments = [moment for episode in translation.episodes for moment in episode if moment.action is not None]
    analysis = functools.cache(lambda: Analysis(rule))

    def mask_at(moment: Moment) -> Any:
        mask = mask_of(*moment[:3])
        return np.ones(actions.count, np.int8) if mask is None else actions.flatten_mask(mask)

    def choice_at(moment: Moment) -> Any:
        return rule(copy.deepcopy(moment.observation), *[mask_at(moment)] * takes_mask)

    def glue(unit: Unit) -> str:
        bound = {"rule": Path(rule.func if isinstance(rule, functools.partial) else rule)}
        arguments = ["observation", "mask"][: 1 + takes_mask]
        if isinstance(rule, functools.partial):
            bound |= {f"given{at}": Path(value) for at, value in enumerate(rule.args)}
            bound |= {f"named_{name}": Path(rule.keywords).then("[", name) for name in rule.keywords}
            arguments[:0] = [f"given{at}" for at in range(len(rule.args))]
            arguments += [f"{name}=named_{name}" for name in rule.keywords]
        (names := Names(unit, Path(_call), bound)).locals |= bound.keys()
        call = ast.parse(f"rule({', '.join(arguments)})", mode="eval").body
        calls = Calls(names, analysis, functools.partial(translate, unit, analysis))
        calls.statement = names.definition
        text = ast.unparse(calls.visit(call))
        observation = member_source(env.observation_space)
        return f"@jit\ndef rule(_s, numbers, mask):\n    observation = {observation}\n    return {text}"

    lines = functools.cache(lambda: lines_run(lambda: list(map(choice_at, moments))))
    samples = Samples([], keys, lambda line: line in lines(), masked=1)
    built = build(samples, glue, functools.partial(Built, entry="follow"))
    machine, wrong, errors = Machine(translation.built, env, actions, translation.masked), 0, list[Any]()
    machine.put(serving.RULE, own := State(built))
    own.load(None, built.unit.read(None))
    for moment in moments:
        machine.load(machine.states[serving.REAL], moment.env, moment.observation)
        machine.buffers["root_mask"][:] = mask_at(moment)
        try:
            expected = numbers_of(env.action_space, choice_at(moment))
            index = machine.ask(serving.CHOOSE, serving.AT_ROOT, built)
        except Exception as error:
            errors.append(NotCompilable(f"It raised {error!r}.").at(built.last_line))
            index = None
        answered = index is not None and machine.context[serving.OUTCOME] != serving.UNFINISHED
        wrong += answered and not same_action(machine, machine.buffers["rows"][index], expected)
        settle(built, pending(built) if answered else None)
    settle(translation.built)
    if 2 * len(errors) > len(moments):
        raise errors[0]
    if wrong:
        raise NotCompilable(f"Compiled, it chose otherwise in {wrong} of {len(moments)} states.").at(
            built.unit.line_at(0)
        )
    return built


def same_action(machine: Machine, one: Any, other: Any) -> bool:
    """Their real parts may differ by float32's rounding, at the size of the part's range."""
    buffers = machine.buffers
    sizes = np.nan_to_num(buffers["highs"] - buffers["lows"], posinf=1.0) + abs(one)
    return len(one) == len(other) and bool(
        (abs(one - other) <= 1e-5 * sizes * (buffers["levels"] == 0)).all()
    )


def _call(rule: Any, observation: Any, mask: Any) -> None:
    """The scope in which a rule's call is translated."""
