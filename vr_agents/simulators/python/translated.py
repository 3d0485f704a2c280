"""Simulates an env that `compile_env` has translated. Its requests are answered by compiled code.

Whatever is asked only once a decision, such as the verdict on peeking, stays with the `CloneSimulator`.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_agents.players import arguments_of, is_plain_rule
from vr_agents.simulators.protocol import NONE
from vr_agents.simulators.python.clones import CloneSimulator
from vr_agents.simulators.python.hosted_operations import REQUESTS, SLOT
from vr_agents.simulators.python.policies import checked_choice
from vr_agents.simulators.simulator import Episode, Needs
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.walking import require_some, walk
from vr_envs.core.frame import MAX_PLAYERS
from vr_envs.support.checks import InputError
from vr_envs.translation import draws, serving
from vr_envs.translation.building import Built, size_of
from vr_envs.translation.compiled_env import blocking_wrapper
from vr_envs.translation.machine import Machine
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.serving import AT_ROOT, REAL, RULE, SIMULATED
from vr_envs.translation.translating import rule_for, translation_for

_NATIVE = {name: getattr(serving, name.upper()) for name in ("restart", "step", "key", "show", "is_legal")}
_ERRORS = (IndexError, KeyError, ZeroDivisionError, ValueError, TypeError, AssertionError)


def why_not(needs: Needs, subject: Subject) -> str:
    """Why these simulations need the Python path, if they do."""
    if wrapper := blocking_wrapper(subject):
        return f"its wrapper {type(wrapper).__name__} changes what it does or shows"
    at_random = needs.policy is None or (needs.policy == "random" and not needs.every_seat)
    if needs.guides or needs.batch_size not in (None, 1) or not (at_random or is_plain_rule(needs.policy)):
        return "only a model= from learn, or a rule of the observation and the mask, can guide those"
    return ""


class TranslatedSimulator(CloneSimulator):
    first_slice = 256
    _machine: Machine
    _translation: Any = None
    _rule: Built | None = None

    _episode: Any = None

    @property
    def path(self) -> str:
        return "compiled"

    def _open(self) -> None:
        super()._open()
        self._about["in_place"], self.handle = (
            True,
            self.handle._replace(context=np.zeros(serving.CONTEXT_WORDS, np.int64)),
        )

    def _fit(self, env: Any, observation: Any) -> Any:
        """The env's state, loaded into a machine that suits it."""
        if (
            self._translation is None
            or not self._translation.built.unit.fits(env)
            or not (state := self._machine.load(env, observation))
        ):
            self._build(env)
            state = self._machine.load(env, observation)
        if self._rule is not None:  # What it reads may have changed.
            if not (self._rule.unit.fits(None) and (own := self._rule.load(None))):
                self._build(env)
                return self._fit(env, observation)
            self._machine.put(RULE, own)
        return state

    def _build(self, env: Any) -> None:
        host, needs, translation = self.handle, self._needs, translation_for(env, True)
        words, space = host.slots.view(np.int64), env.observation_space
        drew, coins = (SLOT.fields[name][1] // words.itemsize for name in ("drew", "coin_seed"))  # type: ignore[index]
        arrays = {
            "dice": host.state,
            "gains": words.view(np.float64)[: MAX_PLAYERS + 1],
            "drew": words[drew:],
            "coins": words[coins:],
        }
        arrays |= {name: getattr(host, name) for name in ("mask", "root_mask", "features")}
        arrays |= {
            "origin": needs.encoder.origin if needs.encoder else np.zeros(len(host.features)),
            "rows": host.actions,
        }
        keys = list(getattr(space, "spaces", ()))
        before = keys[: keys.index("observation")] if "observation" in keys and not needs.encoder else []
        machine = Machine(
            translation.built,
            env,
            self.actions,
            translation.masked,
            host.context,
            shown=sum(size_of(space[key]) for key in before),
            **arrays,
        )
        self._translation, self._machine, self._rule = translation, machine, None
        machine.put(SIMULATED, machine.load(env, None))  # type: ignore[arg-type]
        natives = {name: (translation.built.address, request) for name, request in _NATIVE.items()}
        answers: dict[str, Any] = {"seed": self._seed_dice, "begin": int}
        if self._episode is not None:
            own = {"advance": serving.ADVANCE, "show_root": serving.SHOW_ROOT}
            natives |= {name: (translation.built.address, request) for name, request in own.items()}
        if callable(needs.policy):
            found = rule_for(translation, needs.policy, len(arguments_of(needs.policy) or ()) > 1)
            if isinstance(found, NotCompilable):
                warnings.warn(
                    f"{needs.policy_name} is called in Python, which is slow: {found}", stacklevel=7
                )
                answers |= {"choose": self._ask_rule, "choose_at_root": lambda _: self._ask_rule(NONE)}
            else:
                self._rule, natives["choose"], answers["choose"] = (
                    found,
                    (found.address, serving.CHOOSE),
                    None,
                )
                natives["choose_at_root"] = found.address, serving.CHOOSE_AT_ROOT
        elif self.traits.parts:
            natives["choose"], answers["choose"] = (translation.built.address, serving.CHOOSE), None
        self._answer_with(
            self._general, answers, bool(translation.masked) or self._profile.constraint_depth is not None
        )
        host.natives[:] = [natives.get(name, (0, 0)) for name in REQUESTS]

    def _move_to(self, subject: Subject, observation: Any, info: Any) -> tuple[float, bool]:
        leads_to, self._may_be_direct = self.leads_to, False
        self.leads_to = None  # Its keys are not the tracker's, so a position that repeats begins afresh.
        found = super()._move_to(subject, observation, info)
        self.leads_to = leads_to
        self._machine_at(subject.inner, self._root.observation)
        self._about["root_key"] = self._machine.ask(serving.KEY, AT_ROOT)
        self._deals = Cloner(subject.inner) if self._cloner.redeals or self._translation.deals else None
        self.copies_exactly = self._deals is None
        if self._deals:
            self.handle.natives[REQUESTS.index("restart")] = 0
        return found

    def _machine_at(self, env: Any, observation: Any) -> None:
        state = self._fit(env, observation)
        self._machine.put(REAL, state)

    def _answer_for(self, subject: Subject) -> None:
        """`_build` has seen to that."""

    def _restart(self, mirrored: int) -> int:
        """Where the env deals hidden state again, which it does in Python."""
        assert self._deals is not None
        twin = self._deals.fork(np.random.default_rng(int(self.handle.state[0]) % 2**64)).env
        if (state := self._machine.load(twin, self._root.observation)) is None:
            raise InputError("a clone of this env holds other types than the env, so it cannot be compiled")
        state.chance[draws.MIRRORED], self.handle.slots["drew"] = mirrored, True
        self._machine.put(SIMULATED, state)
        return 0

    def _ask_rule(self, slot: int) -> int:
        observation, rule = self._machine.observation(REAL if slot == NONE else SIMULATED), self._needs.policy
        if observation is None:
            return NONE
        mask = self.handle.root_mask if slot == NONE else self.handle.mask
        action = rule(observation, *[mask.copy()] * (len(arguments_of(rule) or ()) > 1))
        is_legal = functools.partial(self._machine.ask, serving.IS_LEGAL, slot)
        return checked_choice(
            self._needs.policy_name, self.actions, action, mask, self.handle.actions, is_legal
        )

    def run(self, function: Callable[..., Any], *arguments: Any, interpreted: bool = False) -> Any:
        try:
            return super().run(function, *arguments, interpreted=interpreted)
        except _ERRORS as error:
            if not isinstance(error, InputError) and self._translation is not None:
                lines = "; or ".join(map(str, self._machine.last_lines(self._rule)))
                error.add_note(f"It came from the env's compiled code, at {lines or 'its start'}")
            raise

    def last_run(self) -> tuple[int, bool]:
        return int(self.handle.slots[0]["steps"]), bool(self.handle.slots[0]["drew"])

    def enter(self, episode: Episode) -> None:
        """An episode's `state` is its compiled one, its mask and its mover."""
        if self._episode is not None and self._episode.state is not None:
            self._episode.state[1:] = self.handle.root_mask.copy(), int(self._about["root_mover"])
        self._episode, self._about["steps_left"] = episode, 2**62
        if self._translation is None:  # The code must be there before it is run.
            self._reset(0)
        if episode.state is not None and episode.state[0].built is not self._translation.built:
            raise InputError("an attribute of the env changed its type between episodes: start it as a float")
        if episode.state is not None:
            state, self.handle.root_mask[:], self._about["root_mover"] = episode.state
            self._machine.put(REAL, state)

    def _reset(self, seed: int) -> int:
        env, observation, info = self._episode.start(seed % 2**32)
        self._machine_at(env.unwrapped, observation)
        self.handle.root_mask[:] = require_some(walk(env, self._profile, observation, info).mask())
        self._episode.state = [self._machine.states[REAL], self.handle.root_mask.copy(), 0]
        self.handle.slots["reward"], self._episode.state[0].chance[draws.SEED] = 0.0, seed
        return 0
