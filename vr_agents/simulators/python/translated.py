"""Simulates an env that `compile_env` has translated. Its requests are answered by compiled code."""

import dataclasses
import functools
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_agents.players import arguments_of, is_plain_rule
from vr_agents.simulators.backend import Episode, Needs, States
from vr_agents.simulators.protocol import NONE
from vr_agents.simulators.python.hosted_operations import REQUESTS, SLOT
from vr_agents.simulators.python.policies import checked_choice, find_rollout_policy
from vr_agents.simulators.python.python_env import PythonEnvBackend
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.mirror import MirroredGenerator
from vr_envs.cloning.stepping.gymnasium_wrappers import asks_for_compiling
from vr_envs.cloning.stepping.layers import layers, playing_layers, sampling_layer
from vr_envs.cloning.stepping.steppers import require_some, stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import MAX_PLAYERS
from vr_envs.translation.building import Built, size_of
from vr_envs.translation.checking.comparing import pending, settle
from vr_envs.translation.checking.supervising import Supervisor
from vr_envs.translation.machine import Machine, State
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.runtime import serving
from vr_envs.translation.runtime.arithmetic import GIVEN_UP
from vr_envs.translation.runtime.serving import AT_ROOT, REAL, RULE, SIMULATED
from vr_envs.translation.translating import rule_for, same_action, translation_for
from vr_envs.translation.wrappers import matters, translated_layer

_NATIVE = {
    name: getattr(serving, name.upper()) for name in ("restart", "step", "key", "show", "is_legal", "decide")
}


def why_not(needs: Needs, view: EnvView) -> str:
    """Why these simulations need the Python path, if they do."""
    for wrapper in filter(matters, itertools.takewhile(lambda one: not asks_for_compiling(one), view.layers)):
        return (
            f"its wrapper {type(wrapper).__name__} changes what it does or shows, and is outside compile_env"
        )
    at_random = needs.policy is None or (needs.policy == "random" and not needs.every_seat)
    if needs.guides or needs.batch_size not in (None, 1) or not (at_random or is_plain_rule(needs.policy)):
        return "only a model= from learn, or a rule of the observation and the mask, can guide those"
    return ""


class TranslatedBackend(PythonEnvBackend):
    first_slice = 256
    _machine: Machine
    _supervisor: Supervisor
    _translation: Any = None
    _rule: Built | None = None
    _episode: Any = None
    _refused = False  # Whether the root has changed in a way that no translation suits.

    @property
    def path(self) -> str:
        return (
            "python"
            if self._refused or (self._translation and self._translation.record.fault)
            else "compiled"
        )

    def _open(self) -> None:
        super()._open()
        self._about["in_place"], self.handle = (
            True,
            self.handle._replace(context=np.zeros(serving.CONTEXT_WORDS, np.int64)),
        )

    def _stand_in(self, env: Any, observation: Any, seed: int = 0) -> None:
        """Load the root. A planner's env that the translation does not suit is translated again."""
        if self._translation is None:
            self._build(env, translation_for(env, True))
        machine = self._machine
        suits, self._refused = machine.load(machine.states[REAL], env, observation, seed), False
        if self._episode is None and not (suits and (self._rule is None or self._rule.unit.fits(None))):
            try:
                self._build(env, translation_for(env, True))
            except NotCompilable as refusal:
                self._refused = True
                warnings.warn(f"{self.spec.name}'s simulations now run in Python: {refusal}", stacklevel=7)
            self._machine.load(self._machine.states[REAL], env, observation, seed)
        self._load_rule()

    def _load_rule(self) -> None:
        if self._rule is not None:  # What it reads may have changed.
            unit = self._rule.unit
            self._machine.states[RULE].load(None, unit.read(None) if unit.fits(None) else None)

    def _build(self, env: Any, translation: Any) -> None:
        host, needs = self.handle, self._needs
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
        self._translation, self._machine, self._rule, machine.context[RULE] = translation, machine, None, 0
        self._supervisor = Supervisor(machine, env, translation.record)
        self._was_sound = not translation.record.fault
        requests = _NATIVE | (
            {"advance": serving.ADVANCE, "show_root": serving.SHOW_ROOT} if self._episode else {}
        )
        requests |= {"choose": serving.CHOOSE} if self.spec.parts and not callable(needs.policy) else {}
        natives = {name: (translation.built.address, request) for name, request in requests.items()}
        answers: dict[str, Any] = {"put": self._put, "reset": self._reset, "show_root": self._show_root}
        answers |= {"deal": self._deal}
        answers |= {name: functools.partial(self._supervisor.answer, one) for name, one in requests.items()}
        if callable(needs.policy):
            found = rule_for(translation, needs.policy, len(arguments_of(needs.policy) or ()) > 1)
            answers |= {"choose": self._ask_rule, "choose_at_root": lambda _: self._ask_rule(AT_ROOT)}
            if isinstance(found, NotCompilable):
                self._warn_of_rule(found)
            else:
                self._rule = found
                machine.put(RULE, State(found))
                natives["choose"] = found.address, serving.CHOOSE
                natives["choose_at_root"] = found.address, serving.CHOOSE_AT_ROOT
        self._answer_with(
            {}, answers, bool(translation.masked) or self._conventions.constraint_depth is not None
        )
        host.natives[:] = [natives.get(name, (0, 0)) for name in REQUESTS]

    def _move_to(self, view: EnvView, observation: Any, info: Any) -> tuple[float, bool]:
        # Its keys are not the tracker's, so a position that repeats begins afresh.
        continues = self._study_root(view, observation, info, None)
        self._stand_in(env := translated_layer(view), self._root.observation)
        self._about["root_key"] = self._machine.ask(serving.KEY, AT_ROOT)
        self._depth = len(playing_layers(env))
        self._deals = Cloner(env) if self._cloner.redeals or self._translation.deals else None
        self._deals = self._cloner if sampling_layer(view.layers) else self._deals
        self.copies_exactly = self._deals is None
        self._choose_restart()
        return view.steps_left, continues

    def _choose_restart(self) -> None:
        if self._deals:
            self.handle.natives[REQUESTS.index("restart")] = 0
            self.handle.requests[REQUESTS.index("restart")] = id(self._requests["deal"])

    def _deal(self, mirrored: int) -> int:
        """Restart an env that deals hidden state again, which it does in Python."""
        assert self._deals is not None
        bits = np.random.PCG64(int(self.handle.state[0]) % 2**64)
        fork = self._deals.fork(MirroredGenerator(bits) if mirrored else np.random.Generator(bits))
        twin = layers(fork.env)[-self._depth]
        machine = self._machine
        self.handle.state[0] ^= 1  # The search takes a run for certain if its dice have not moved.
        machine.load(machine.states[SIMULATED], twin, self._root.observation, 0, mirrored)
        return 0

    def use_policy(self, policy: Any) -> bool:
        if isinstance(policy, str):
            find_rollout_policy(policy, None, self._needs.policy_name)  # It refuses any but "random".
            policy = None
        if not (policy is None or is_plain_rule(policy)):
            return False
        earlier, self._needs = self._needs, dataclasses.replace(self._needs, policy=policy)
        if self._translation is not None and (policy is not None or earlier.policy is not None):
            root = self._machine.states[REAL]
            self._build(root.env, self._translation)
            self._machine.put(REAL, root)
            self._load_rule()
            self._choose_restart()
        return True

    def new_states(self, count: int) -> States:
        self._machine.put(SIMULATED, self._machine.new_state())  # The last one belongs to other copies.
        return super().new_states(count)

    def _save(self, row: int) -> int:
        machine = self._machine
        if self._held[row] is None:
            self._held[row] = machine.states[SIMULATED]
            machine.put(SIMULATED, machine.new_state())
        return 0

    def _put(self, state: Any) -> None:
        self._machine.put(SIMULATED, state)

    def _fork(self, state: State, mirrored: int) -> State:
        return self._supervisor.forked(state)

    def observations(self, states: States) -> Any:
        return [self._machine.observation_of(self._supervisor.observed(one)) for one in states.objects]

    def env_of(self, states: States, row: int, root: EnvView) -> Any:
        return self._supervisor.in_python(states.objects[row])[0]

    def info_of(self, states: States, row: int, root: EnvView) -> Any:
        begun = states.arrays[0][row]["steps"] > 0
        return self._supervisor.in_python(states.objects[row])[1] if begun else self._root_info

    def _warn_of_rule(self, reason: Any) -> None:
        warnings.warn(f"{self._needs.policy_name} is called in Python, which is slow: {reason}", stacklevel=8)

    def _ask_rule(self, slot: int) -> int:
        """Python asks the rule where it has no translation, where that raised, and where a check is due."""
        machine, rule, built = self._machine, self._needs.policy, self._rule
        state = self._supervisor.observed(machine.states[REAL if slot == AT_ROOT else SIMULATED])
        if (observation := machine.observation_of(state)) is None:
            return NONE
        due = built is not None and machine.context[serving.OUTCOME] == serving.DUE_FOR_CHECK
        compiled = int(machine.context[serving.RESULT])
        numbers, machine.context[serving.CHECKS_RULE] = machine.buffers["rows"][compiled * due].copy(), False
        mask = self.handle.root_mask if slot == AT_ROOT else self.handle.mask
        action = rule(observation, *[mask.copy()] * (len(arguments_of(rule) or ()) > 1))
        is_legal = functools.partial(self._supervisor.ask, serving.IS_LEGAL, slot)
        index = checked_choice(
            self._needs.policy_name, self.actions, action, mask, self.handle.actions, is_legal
        )
        if built is not None:
            settle(built, pending(built) if due else None)
            if due and same_action(machine, numbers, machine.buffers["rows"][index]):
                machine.buffers["rows"][index] = numbers  # A check that passes must change nothing.
            elif due:
                built.marks[GIVEN_UP] = 1
                self._warn_of_rule(f"compiled, it chose {numbers} for {action}, and may have erred before.")
        return index

    def run(self, function: Callable[..., Any], *arguments: Any, interpreted: bool = False) -> Any:
        self._supervisor.busy_since = time.perf_counter()
        result = super().run(function, *arguments, interpreted=interpreted)
        self._supervisor.earn()
        return result

    def doubts(self) -> tuple[str, ...]:
        failed = self._translation is not None and self._was_sound and self._translation.record.fault
        return (*super().doubts(), *([self._supervisor.doubt()] if failed else []))

    def last_run(self) -> tuple[int, bool]:
        return int(self.handle.slots[0]["steps"]), bool(self.handle.slots[0]["drew"])

    def enter(self, episode: Episode) -> None:
        """An episode's `state` is its compiled one, its mask and its mover."""
        if self._episode is not None and self._episode.state is not None:
            self._episode.state[1:] = self.handle.root_mask.copy(), int(self._root_slot["mover"])
        self._episode, self._about["steps_left"] = episode, 2**62
        if self._translation is None:  # The code must be there before it is run.
            self._reset(0)
        if episode.state is not None:
            state, self.handle.root_mask[:], self._root_slot["mover"] = episode.state
            self._machine.put(REAL, state)

    def _reset(self, seed: int) -> int:
        env, observation, info = self._episode.start(seed % 2**32)
        if self._translation is not None and self._episode.state is None:
            self._machine.put(REAL, self._machine.new_state())
        self._stand_in(translated_layer(EnvView(env)), observation, seed)
        self.handle.root_mask[:] = require_some(stepper_for(env, self._conventions, observation, info).mask())
        self._episode.state = [self._machine.states[REAL], self.handle.root_mask.copy(), 0]
        self.handle.slots["reward"] = 0.0
        return 0
