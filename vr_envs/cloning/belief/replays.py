"""Plays a real episode again under a tape, and holds it to what one player has seen."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from vr_envs.cloning.belief.history import History, mask_in, summary
from vr_envs.cloning.belief.intercepting import Interceptor, put_back, untraced
from vr_envs.cloning.belief.tape import WHOLE, Draw, Inconsistent, Proposal, Tape, Trace
from vr_envs.cloning.belief.tracing import Sources, TracedGenerator, traced
from vr_envs.cloning.copying import generators
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.contents import ATOMS, is_frozen, key_of, plain_bytes
from vr_envs.cloning.copying.lending import entropy_from
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.replaying import ADVICE, changes, put, settings_of
from vr_envs.cloning.stepping.layers import layers, makes_masks
from vr_envs.cloning.stepping.protocol import reset_env, step_env
from vr_envs.spaces.actions import MOST_ACTIONS, ActionIndex, allows, index_actions

RivalModel = Callable[[Any, int], Any]
"""From an env and a seed, the action that its mover would take."""

SEED, OUTSIDE, RIVAL = ((name, 0, 0) for name in ("the seed", "a library's generator", "a rival's move"))
_NOTHING: Any = ((), {})
_AS_USUAL = contextlib.nullcontext()
SURPRISE = 0.1  # A rival is taken to leave its model so often, for any legal move.


def log_likelihood_of_move(agrees: bool, legal: int) -> float:
    return math.log(agrees * (1 - SURPRISE) + SURPRISE / legal)


def _comparable(value: Any) -> Any:
    """It is equal where `plain_bytes` is, and several times quicker for the usual kinds."""
    kind = type(value)
    if kind in ATOMS:
        return value if value == value else None
    if kind is dict:
        return {name: _comparable(part) for name, part in value.items()}
    return list(map(_comparable, value)) if kind is tuple or kind is list else plain_bytes(value)


class Sample:
    """An env that has played a `trace`. It is never stepped again."""

    def __init__(self, env: Any, trace: Trace, like: "Sample | None" = None) -> None:
        """The study of a sample that is `like` it may spare it its own."""
        self.env, self.trace, self._like = env, trace, like

    @functools.cached_property
    def cloner(self) -> Cloner:
        """The tape serves outside chance, or else the wrapper's own loan."""
        return Cloner(self.env, use_hook=False, lends=False)

    @functools.cached_property
    def copier(self) -> Callable[[np.random.Generator], Any]:
        quick = self._like.copier_of(self.env) if self._like else None
        return quick or self.cloner.copier()

    def copier_of(self, env: Any) -> Callable[[np.random.Generator], Any] | None:
        self.copier  # noqa: B018  # To make it finds whether this env is plain.
        return self.cloner.plain_copier_of(env)


class Replayer:
    """
    Attributes:
        truth: the real episode so far. Its env is the only one that goes on.
        views: what the viewer saw, by step.
        failure: of the last run that failed: its step, and what the viewer would have seen, if anything.
        edited: whether the real env has held something that the truth's replay did not.
        has_untraced_chance: whether a library draws for it from a global generator, past the stand-ins.
    """

    def __init__(
        self, history: History, interceptor: Interceptor, viewer: Any, model: RivalModel | None
    ) -> None:
        self.history, self.interceptor, self._viewer, self._model = history, interceptor, viewer, model
        self.rng = np.random.default_rng([history.events[0].action[0], 1])
        self._sources, self._stand_in = Sources(self.rng), TracedGenerator(self.rng)
        self._before = None if isinstance(history.before, tuple) else Sample(history.before, [])
        self.truth, self.views = Sample(None, []), dict[int, Any]()
        self._keys, self._movers, self._edits = dict[int, Any](), list[Any](), dict[int, Any]()
        self._studied: Sample | None = None
        self._has_masks = True
        self._actions: dict[Any, Any] = {}
        self.failure: tuple[int, Any] = (0, None)
        self.edited, self.can_copy, self.has_untraced_chance = False, True, False

    def catch_up(self, history: History, real: Any) -> None:
        """Record the draws of the steps since the last call."""
        self._has_masks = any(map(makes_masks, layers(real)))
        self.history, tape = history, Tape(self.truth.trace, Proposal([]), None)
        with self.interceptor.through(tape, self._sources):
            env = self.truth.env or self._first(self._recording)
            self._play(env, tape, len(history.events))
        if edits := changes(settings_of(real), settings_of(env)):
            put(env, edits)
            self._edits[len(tape.trace) - 1], self.edited = edits, True
        self.truth = Sample(env, tape.trace)
        if self.can_copy:
            try:
                self._studied = Sample(self.truth.cloner.copy_with(self._replaying), tape.trace)
            except CloneError:
                self.can_copy = False
        if self.interceptor.outside and not self.has_untraced_chance:
            for generator in self.interceptor.outside.values():
                generators.reseed(generator, int(self.rng.integers(2**32)))
            run = self.run(Proposal(tape.trace), len(tape.trace))
            self.has_untraced_chance = not run or bool(changes(settings_of(run[0].env), settings_of(env)))

    def _recording(self, generator: Any) -> Any:
        outside = any(generator is one for one in self.interceptor.outside.values())
        return self.interceptor.stand_in(generator if outside else copy.deepcopy(generator))

    def _replaying(self, generator: Any) -> Any:
        return traced(generators.replacement(generator, self.rng))

    def _first(self, replace: Callable[[Any], Any]) -> Any:
        """The env before its reset."""
        if self._before and replace == self._recording:
            return self._before.cloner.copy_with(replace)
        if self._before:
            return self._copy(self._before)
        blueprint, edits, held = self.history.before
        put(env := blueprint.make(), edits)
        vars(layers(env)[-1]).update({name: replace(one) for name, one in held.items()})
        return env

    def _copy(self, sample: Sample) -> Any:
        studied = self._studied if sample is not self._before else sample
        if self.can_copy and (studied or sample).cloner.has_only_new_generators:
            return sample.copier(self._stand_in)
        return sample.cloner.copy_with(self._replaying)

    def run(self, proposal: Proposal, steps: int, start: Sample | None = None) -> tuple[Sample, Tape] | None:
        """Play until the trace has so many steps, from the reset or else from a sample's end."""
        if start and not self.can_copy:
            proposal, start = (
                Proposal(start.trace + proposal.old[len(start.trace) :], self._all_of(start, proposal)),
                None,
            )
        env = start and self._copy(start)
        tape = Tape(start.trace if start else [], proposal, self.rng)
        env = env or (self._before and self._first(self._replaying)) if self.can_copy else None
        self.failure = (0, None)
        try:
            with self.interceptor.through(tape, self._sources):
                self._play(env := env or self._first(self._replaying), tape, steps)
        except (Inconsistent, Exception):  # Under other chance, the real actions may be illegal.
            self.failure = len(tape.trace) - 1, self.failure[1]
            return None
        return Sample(env, tape.trace, self._studied), tape

    @staticmethod
    def _all_of(start: Sample, proposal: Proposal) -> Any:
        own = {
            (step, at): range(draw.sites)
            for step, draws in enumerate(start.trace)
            for at, draw in draws.items()
        }
        return {**(proposal.kept or {}), **own}

    def _play(self, env: Any, tape: Tape, steps: int) -> None:
        is_gym, events = isinstance(env, gymnasium.Env), self.history.events
        for step in range(len(tape.trace), steps):
            action, states, entropy, shown = events[step]
            tape.next_step()
            if states and (self.has_untraced_chance or tape.rng is None):
                self._seed_outside(tape, states)
            with entropy_from(entropy[::-1].pop) if entropy and tape.rng is None else _AS_USUAL:
                if step == 0:
                    seed = tape.whole(SEED, "seed", _NOTHING, self._fresh_seed(tape) or action[0])
                    given = {"seed": seed, "options": copy.deepcopy(action[1])}
                    result = reset_env(env, **given) if is_gym else env.reset(**given)
                else:
                    if not is_gym and action is not None and env.agent_selection != self._viewer:
                        action = self._rivals_move(env, tape, action)
                    action = action if is_frozen(action) else copy.deepcopy(action)
                    result = step_env(env, action) if is_gym else env.step(action)
            if tape.rng is None and key_of(summary(env, result)) != shown:
                name = type(layers(env)[-1]).__name__
                raise CloneError(
                    f"{name} played otherwise when it was replayed from the same seed and actions", ADVICE
                )
            if step in self._edits:
                put(env, self._edits[step])
            self._check(env, tape, step, result if is_gym else None)

    def _fresh_seed(self, tape: Tape) -> int:
        """It is 0 in the truth's replay, and else never."""
        return int(self.rng.integers(1, 2**32)) if tape.rng else 0

    def _seed_outside(self, tape: Tape, states: dict[Any, Any]) -> None:
        """A library may draw from them where no stand-in is asked. One step's such draws are one site."""
        seed = tape.whole(OUTSIDE, "seed", _NOTHING, self._fresh_seed(tape))
        for place, (name, state) in enumerate(states.items()):
            if seed:
                generators.reseed(self.interceptor.outside[name], seed + place)
            else:
                put_back(self.interceptor.outside[name], state)

    def _check(self, env: Any, tape: Tape, step: int, result: Any) -> None:
        view: Any = None
        if result is not None:
            view = (*result[:-1], mask_in(env, result[0], result[-1], self._has_masks))
        else:
            if tape.rng is None:
                self._movers.append(env.agent_selection)
            if env.agent_selection != self._movers[step]:
                raise Inconsistent
            if env.agent_selection != self._viewer:
                return
            with untraced():
                *view, info = env.last()
                view += [mask_in(env, view[0], info, self._has_masks), len(env.agents)]
        if tape.rng is None:
            self.views[step], self._keys[step] = copy.deepcopy(view), _comparable(view)
        elif _comparable(view) != self._keys[step]:
            self.failure = step, view
            raise Inconsistent

    def _rivals_move(self, env: Any, tape: Tape, real: Any) -> Any:
        """It is a site too, since the viewer may not have seen it."""
        if (agent := env.agent_selection) not in self._actions:
            self._actions[agent] = index_actions(env.action_space(agent))
        actions = self._actions[agent]
        with untraced():
            observation, *_, info = env.last()
            mask = mask_in(env, observation, info, self._has_masks)
            mask = np.ones(actions.count, np.int8) if mask is None else actions.flatten_mask(mask)
            given: Any = ((_comparable(observation),), {}) if self._model else _NOTHING
            old, sites = tape.kept(RIVAL, "move")
            if tape.rng and old and sites and not allows(actions, actions.index(old.value), mask, None):
                raise Inconsistent
            if old and sites and old.given == given:
                return tape.keep(RIVAL, old)
            expected = self._model(env, int(self.rng.integers(2**62))) if self._model else None
        if tape.rng is None or (old and sites):
            action = old.value if old else real
        elif self._model and self.rng.random() > SURPRISE:
            action = expected
        else:
            action = actions.action(actions.draw(self.rng, mask))
        legal = int(np.count_nonzero(mask)) if isinstance(actions, ActionIndex) else MOST_ACTIONS
        agrees = self._model is not None and np.array_equal(actions.index(action), actions.index(expected))
        weight = log_likelihood_of_move(agrees, legal or 1) if self._model else 0.0
        if old and sites:
            tape.parameters_changed(RIVAL)
            tape.log_ratio += weight - old.log_weight
        return tape.keep(RIVAL, Draw(WHOLE, "move", given, action, weight))
