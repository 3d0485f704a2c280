"""Simulates any env, in clones. Its requests are those of `hosted_operations`."""

import copy
import dataclasses
import functools
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.model.sb3 import Network
from vr_agents.players import is_plain_rule
from vr_agents.simulators.backend import STRONGEST, Episode, Needs, Shown, States
from vr_agents.simulators.chance import TURN
from vr_agents.simulators.protocol import AT_ROOT, NONE, SCRATCH
from vr_agents.simulators.python import direct, policies
from vr_agents.simulators.python.clone import Simulation
from vr_agents.simulators.python.hosted_operations import REQUESTS, SLOT
from vr_agents.simulators.python.python_env import PythonEnvBackend
from vr_agents.simulators.python.rivals import RivalReader
from vr_envs.cloning.copying.cloner import Cloner, fork_with_hidden_state
from vr_envs.cloning.copying.contents import is_frozen, key_of
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.cloning.stepping.steppers import Stepper, require_some, stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Mask, Observation, Records


class CloneBackend(PythonEnvBackend):
    def __init__(self, needs: Needs, view: EnvView, spec: EnvSpec) -> None:
        super().__init__(needs, view, spec)
        self._match, self._seat, self._players = view.game_inside, view.seat, view.players
        self._direct: direct.DirectStepper | None = None

    def _open(self) -> None:
        needs, config, conventions = self._needs, self.config, self._conventions
        self._policy = policies.find_rollout_policy(needs.policy, self._match, needs.policy_name)
        self._others = self._policy if conventions.simultaneous and not needs.every_seat else None
        if needs.opponent is not None:
            opponent = (
                "random"
                if isinstance(needs.opponent, str) and needs.opponent == STRONGEST
                else needs.opponent
            )
            role = "opponent_model" if needs.reads_rivals else "opponent"
            self._others = policies.find_rollout_policy(opponent, self._match, role)
        self._reader = RivalReader(needs.opponent, self.spec) if needs.reads_rivals else None
        if self._reader:
            self.record["redeals"] = False  # The reader has dealt.
        super()._open()
        self._slots = [self._new_simulation(self.handle.slots[at : at + 1]) for at in range(config.slots)]
        self._general: Any = {name: getattr(self, f"_{name}", None) for name in (*REQUESTS, "take", "put")}
        at_random = self._policy is policies.play_at_random and not conventions.in_parts
        plain = is_plain_rule(needs.policy)
        self._function = needs.policy if plain else None
        alone = config.slots == 1 and not needs.guides and config.crn != "state"
        # A compiled game within addresses its own chance, which only the general way keeps.
        simple = at_random or (self._match is None and (plain or not config.rolls_out))
        self._may_be_direct = simple and alone and direct.suits(self.spec)

    def _new_simulation(self, slot: Records) -> Simulation:
        simulation = Simulation(self.record[0], slot, self._conventions, bool(self._match), self._seat)
        simulation.others = self._others
        return simulation

    def _move_to(self, view: EnvView, observation: Any, info: Any) -> tuple[float, bool]:
        continues = self._study_root(view, observation, info, self.leads_to)
        if self._reader:
            self._cloner, doubt = self._reader.deals(view, self._cloner, self.last_choice)
            if doubt and doubt not in self._doubts:
                self._doubt(doubt)
        self._answer_for(view)
        return view.steps_left, continues

    def _answer_for(self, view: EnvView) -> None:
        quick: Any = {}
        if self._may_be_direct:
            self._direct = direct.DirectStepper(self._conventions, view, self._cloner, self._dice)
            root, count = functools.partial(getattr, weakref.proxy(self), "_root"), self._pacer.count
            opening = functools.partial(CloneBackend._opening, weakref.proxy(self))
            quick = self._direct.requests(
                self.handle, self._paid[0], self._write, count, root, opening, self._function
            )
        self._answer_with(self._general, quick, self._conventions.has_masks or not self._conventions.in_parts)

    def enter(self, episode: Episode) -> None:
        self._episode, self._about["steps_left"] = episode, 2**62
        if episode.state is None:
            episode.state = self._new_simulation(np.zeros(1, SLOT))
        if self._direct is None:
            self._answer_with(self._general, {})
        if episode.state.steps >= 0:
            self._root_slot["mover"] = max(self._follow(episode.state), GAME_OVER)

    def _reset(self, seed: int) -> int:
        env, observation, info = self._episode.start(seed % 2**32)
        stepper = stepper_for(env, self._conventions, observation, info)
        self._episode.state.stand_in(stepper, max(int(self._about["seat"]), 0), seed)
        return self._follow(self._episode.state)

    def _advance(self, action: int) -> int:
        real = self._episode.state
        real.seed_coins(real.steps * TURN)
        real.step(self.handle.actions[action] if self.spec.parts else action)
        return self._follow(real)

    def _follow(self, real: Simulation) -> int:
        """The root is now where this real episode stands."""
        self._root, self._about["moved"], paid = real.stepper, True, self._paid[0]
        for player, reward in enumerate(real.stepper.rewards):
            paid[player] = reward
        if not real.over:
            self._take_root(real.stepper)
            self.handle.root_mask[:] = require_some(self._root_mask)
        return real.status

    def _choose_at_root(self, seed: int) -> int:
        self._episode.state.seed_coins(seed)
        return self._as_index(self._policy([self._episode.state])[0])

    def use_policy(self, policy: Any) -> bool:
        plain = is_plain_rule(policy)
        if isinstance(policy, Network) or (self._direct and not (isinstance(policy, str | None) or plain)):
            return False
        if policy is not None or self._needs.policy is not None:
            self._policy = policies.find_rollout_policy(policy, self._match, self._needs.policy_name)
            self._needs = dataclasses.replace(self._needs, policy=policy)
            self._function = policy if plain else None
            if self._direct:
                self._answer_for(self._direct.view)
        return True

    def _take(self) -> Simulation:
        return copy.copy(self._slots[0])

    def _put(self, simulation: Simulation) -> None:
        vars(self._slots[0]).update(vars(simulation))

    def _fork(self, state: Any, mirrored: int) -> Any:
        if isinstance(state, Simulation):
            return state.forked(mirrored)
        env = fork_with_hidden_state(state[0], self._dice.generators[mirrored]).env
        return env, copy.deepcopy(state[1]), copy.copy(state[2])

    def observations(self, states: States) -> Any:
        return [one[1] if self._direct else one.stepper.observation for one in states.objects]

    def env_of(self, states: States, row: int, root: EnvView) -> Any:
        return states.objects[row][0] if self._direct else states.objects[row].stepper.env

    def info_of(self, states: States, row: int, root: EnvView) -> Any:
        return states.objects[row][2] if self._direct else states.objects[row].stepper.info

    def shown(self, slots: NDArray[np.int64], features: Observation, masks: Mask) -> Shown | None:
        steppers = list(map(self._stepper_in, slots.tolist()))
        if steppers[0].observation is None:
            return None
        observations, space = policies.shown(steppers)
        return Shown(observations, policies.masks_of(steppers), self._players, space)

    def _stepper_in(self, slot: int) -> Stepper:
        return self._root if slot == AT_ROOT else self._slots[slot].stepper

    def last_run(self) -> tuple[int, bool]:
        return super().last_run()[0], self._slots[0].met_chance or bool(self._about["outside_chance"])

    def _recopy(self, _: int) -> int:
        """Copies come from where the real episode now stands."""
        if self._direct is not None:
            self._direct.move_to(self._root.env)
        else:
            self._cloner = Cloner(self._root.env)
            if self._may_be_direct:
                self._answer_for(EnvView(self._root.env))
        return 0

    def _restart(self, slot: int) -> int:
        simulation = self._slots[slot]
        self._pacer.count()
        simulation.begin(self._cloner)
        if self._conventions.gym:  # The rollout policy may be asked for the first move.
            simulation.stepper.known_mask = self._root_mask
            simulation.stepper.observation, simulation.stepper.info = self._opening()
        return simulation.stepper.mover

    def _opening(self) -> tuple[Any, Any]:
        """A new copy's observation and info. A user's policy may change the first in place."""
        observation = self._root.observation
        if self._needs.as_the_env and not is_frozen(observation):
            observation = copy.deepcopy(observation)
        return observation, self._root_info

    def _seed(self, slot: int) -> int:
        self._slots[slot].seed()
        return 0

    def _key(self, slot: int) -> int:
        return self._slots[slot].key(self.config.crn == "state")

    def _look(self, slot: int) -> int:
        simulation, shown = self._slots[slot], self.handle.mask
        mask = require_some(simulation.stepper.mask()) if simulation.steps else self._root_mask
        shown[: len(mask)] = mask
        if len(mask) < len(shown):
            shown[len(mask) :] = 0
        return 0

    def _show(self, slot: int) -> int:
        self._write(self._slots[slot].stepper.observation, self.handle.features)
        return 0

    def _drew(self, slot: int) -> int:
        return (
            self._slots[slot].drew()
            or self.spec.hides_draws
            or self._conventions.simultaneous
            or bool(self._reader)
        )

    def _choose(self, slot: int) -> int:
        simulation = self._slots[slot]
        blind = simulation.steps == 0 and self._root.observation is None
        if blind and not isinstance(self._needs.policy, str | None):
            return NONE
        return self._as_index(self._policy([simulation])[0])

    def _as_index(self, action: Any) -> int:
        if not isinstance(action, np.ndarray):
            return int(action)
        self.handle.actions[SCRATCH] = action
        return SCRATCH

    def _is_legal(self, slot: int) -> int:
        is_legal: Any = self._stepper_in(slot).is_legal
        return is_legal(self.action_at(SCRATCH))

    def _action_in(self, request: int) -> tuple[int, Any]:
        """A request's slot and action. A network chooses for all running slots at once."""
        number, slot = divmod(request, len(self._slots))
        if number:
            return slot, self.handle.actions[number - 1] if self.spec.parts else number - 1
        simulation = self._slots[slot]
        if simulation.chosen is None:
            waiting = [simulation]
            if isinstance(self._needs.policy, Network):
                later = (one for one in self._slots[slot + 1 :] if 0 <= one.steps < self.horizon)
                waiting += [one for one in later if not one.over and one.chosen is None]
            for one, action in zip(waiting, self._policy(waiting), strict=True):
                one.chosen = action
        return slot, simulation.chosen

    def _decide(self, request: int) -> int:
        action = self._action_in(request)[1]
        return key_of(action) if isinstance(action, np.ndarray) else int(action)

    def _step(self, request: int) -> int:
        slot, action = self._action_in(request)
        simulation, paid = self._slots[slot], self._paid[slot]
        simulation.step(action)
        stepper = simulation.stepper
        for player, reward in enumerate(stepper.rewards):
            paid[player], paid[MAX_PLAYERS + player] = reward, stepper.luck[player]
        if self._match is not None:
            for raw, wrapped in zip(simulation.raw_rewards, stepper.rewards, strict=True):
                self.record[0]["reward_products"] += raw * wrapped
                self.record[0]["raw_squares"] += raw * raw
        return simulation.status
