"""Simulates any env, in clones. Its requests are those of `hosted_operations`."""

import copy
import dataclasses
import functools
import math
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from vr_agents.model.sb3 import Network
from vr_agents.players import is_plain_rule
from vr_agents.simulators.backend import Episode, Needs, States
from vr_agents.simulators.chance import TURN
from vr_agents.simulators.protocol import NONE, SCRATCH
from vr_agents.simulators.python import direct, policies
from vr_agents.simulators.python.clone import Simulation
from vr_agents.simulators.python.features import feature_count, write_features
from vr_agents.simulators.python.hosted import HostedBackend
from vr_agents.simulators.python.hosted_operations import REQUESTS, SLOT
from vr_agents.simulators.python.pacing import Pacer
from vr_agents.simulators.python.tracking import EpisodeTracker
from vr_agents.simulators.traits import Traits
from vr_envs.cloning.copying.cloner import Cloner, fork_with_hidden_state
from vr_envs.cloning.copying.contents import is_frozen, key_of
from vr_envs.cloning.hidden.peeking import Verdict
from vr_envs.cloning.hidden.verdicts import lost_by_hook, verdict_on
from vr_envs.cloning.stepping.probing import legal_mask, probe, read_observation, repeats_exactly
from vr_envs.cloning.stepping.profile import Profile
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.walking import Walker, require_some, walk
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, VARIATES, Records
from vr_envs.support.checks import InputError

_HOOK_TRIES = 3  # Decisions. At the first, an env made afresh may not differ yet.
_REPLAYS = 32  # Of a decision's certain actions, in all.


def _traits_of(subject: Subject, profile: Profile) -> Traits:
    own: dict[str, Any] = {"players": len(profile.agents), "actions": profile.most_actions, "path": "python"}
    parts = len(profile.indexes[0].lows) if profile.in_parts else 0
    own |= {"features": feature_count(subject), "parts": parts}
    own["constrained"] = bool(parts) and profile.constraint_depth is not None
    if profile.offers_variate:  # Around one of our games, a wrapper's takes the place of the game's own.
        own |= {"control_variates": dict.fromkeys(VARIATES, 0.0), "variate_helps": True}
    if subject.game_inside:
        return dataclasses.replace(Traits.of(subject.game_inside), **own)
    return Traits(
        name=subject.name,
        hidden=len(profile.agents) > 1,
        draws=profile.draws or profile.simultaneous,
        **own,
    )


class CloneBackend(HostedBackend):
    def __init__(
        self, needs: Needs, subject: Subject, observation: Any, info: Any, profile: Profile | None = None
    ) -> None:
        super().__init__(needs, len(subject.agents))
        profile = self._profile = profile or probe(subject, observation, info, most_listed=needs.most_listed)
        if profile.in_parts and any(one.space != profile.indexes[0].space for one in profile.indexes):
            raise InputError(
                f"where actions are real or too many to list, all agents of {subject.name} "
                "need the same action space"
            )
        self._match, self._seat, self._hook_tries = subject.game_inside, subject.seat, _HOOK_TRIES
        self.traits, self._steps_at_first = _traits_of(subject, profile), subject.steps_left
        self._pacer, self.actions = Pacer(subject.name, needs.simulations, needs.workers), profile.indexes[0]
        self._stepper: direct.Stepper | None = None
        self._moved = False  # Whether a real episode has gone on since it was last copied.

    def _open(self) -> None:
        needs, config, profile = self._needs, self.config, self._profile
        self._pacer.foresee(profile, min(config.horizon or math.inf, self._steps_at_first))
        self._policy = policies.find_rollout_policy(needs.policy, self._match, needs.policy_name)
        self._others = self._policy if profile.simultaneous and not needs.every_seat else None
        if needs.opponent is not None:
            self._others = policies.find_rollout_policy(needs.opponent, self._match, "opponent")
        self._open_host(needs.encoder.numbers if needs.encoder else config.features)
        self._about["outside_chance"] = profile.outside_chance
        self._slots = [self._new_simulation(self.handle.slots[at : at + 1]) for at in range(config.slots)]
        self._write = needs.encoder.write if needs.encoder else write_features
        self._tracker = EpisodeTracker() if config.follows_episodes else None
        self._general: Any = {name: getattr(self, f"_{name}", None) for name in (*REQUESTS, "take", "put")}
        at_random = self._policy is policies.play_at_random and not profile.in_parts
        plain = is_plain_rule(needs.policy)
        self._function = needs.policy if plain else None
        alone = config.slots == 1 and not needs.guides and config.crn != "state"
        # A compiled game within addresses its own chance, which only the general way keeps.
        simple = at_random or (self._match is None and (plain or not config.rolls_out))
        self._may_be_direct = simple and alone and direct.suits(profile)

    def _new_simulation(self, slot: Records) -> Simulation:
        simulation = Simulation(self.record[0], slot, self._profile, bool(self._match), self._seat)
        simulation.others = self._others
        return simulation

    def _move_to(self, subject: Subject, observation: Any, info: Any) -> tuple[float, bool]:
        self._cloner, profile, tracker = Cloner(subject.env), self._profile, self._tracker
        if self._hook_tries and not self._doubts and (lost := lost_by_hook(subject)):
            self._doubt(lost)
        self._hook_tries = max(self._hook_tries - 1, 0)
        self._pacer.begin()
        twin = self._cloner.fork(np.random.default_rng(0)).env
        if observation is None and subject.gym and (self._needs.reads_observations or tracker):
            observation = read_observation(profile, subject.env)
        root, mask = legal_mask(profile, twin, observation, info)
        self._take_root(root)
        self.action_space = self.actions.space
        continues = tracker.continues(subject, root, mask, self.leads_to) if tracker else False
        self._stand_at(root.mover, mask, tracker.key if tracker else 0, subject.steps_left)
        self._answer_for(subject)
        return subject.steps_left, continues

    def _take_root(self, root: Walker) -> None:
        profile, self._root, self._root_mask = self._profile, root, root.mask()
        known = not profile.reports_masks or profile.translates or root.reported() is not None
        self._root_info = root.info if known else {"action_mask": self._root_mask}
        self.actions = profile.indexes[root.mover]

    def _answer_for(self, subject: Subject) -> None:
        quick: Any = {}
        if self._may_be_direct:
            self._stepper = direct.Stepper(self._profile, subject, self._cloner, self._dice)
            root, count = functools.partial(getattr, weakref.proxy(self), "_root"), self._pacer.count
            opening = functools.partial(CloneBackend._opening, weakref.proxy(self))
            quick = self._stepper.requests(
                self.handle, self._paid[0], self._write, count, root, opening, self._function
            )
        self._answer_with(self._general, quick, self._profile.has_masks or not self._profile.in_parts)

    def enter(self, episode: Episode) -> None:
        self._episode, self._about["steps_left"] = episode, 2**62
        if episode.state is None:
            episode.state = self._new_simulation(np.zeros(1, SLOT))
        if self._stepper is None:
            self._answer_with(self._general, {})
        if episode.state.steps >= 0:
            self._about["root_mover"] = max(self._follow(episode.state), GAME_OVER)

    def _reset(self, seed: int) -> int:
        env, observation, info = self._episode.start(seed % 2**32)
        walker = walk(env, self._profile, observation, info)
        self._episode.state.stand_in(walker, max(int(self._about["seat"]), 0), seed)
        return self._follow(self._episode.state)

    def _advance(self, action: int) -> int:
        real = self._episode.state
        real.seed_coins(real.steps * TURN)
        real.step(self.handle.actions[action] if self.traits.parts else action)
        return self._follow(real)

    def _follow(self, real: Simulation) -> int:
        """The root is now where this real episode stands."""
        self._root, self._moved, paid = real.walker, True, self._paid[0]
        for player, reward in enumerate(real.walker.rewards):
            paid[player] = reward
        if not real.over:
            self._take_root(real.walker)
            self.handle.root_mask[:] = require_some(self._root_mask)
        return real.status

    def _choose_at_root(self, seed: int) -> int:
        self._episode.state.seed_coins(seed)
        return self._as_index(self._policy([self._episode.state])[0])

    def _doubt(self, doubt: str) -> None:
        self._doubts = (*self._doubts, doubt)
        warnings.warn(doubt, stacklevel=6)

    def _check_peeking(self, subject: Subject) -> Verdict:
        verdict = verdict_on(subject, self._profile)
        self._pacer.begin()
        return verdict

    def repeats_exactly(self, actions: Sequence[int]) -> bool:
        """Chance may come from where neither its code nor a trial showed any, such as a library in C."""
        times = min(max((self._needs.simulations or _REPLAYS) // 4, 8), _REPLAYS) // len(actions)
        if not self._profile.is_users or all(
            repeats_exactly(self._cloner, self._profile, action, max(times, 2)) for action in actions
        ):
            return True
        self._about["outside_chance"] = self._profile.outside_chance = True
        self._doubt(
            f"{self.traits.name} has chance that its clones cannot replace, so plans do not repeat and that "
            "luck is not cancelled. Draw all chance from self.np_random."
        )
        return False

    def use_policy(self, policy: Any) -> bool:
        plain = is_plain_rule(policy)
        if isinstance(policy, Network) or (self._stepper and not (isinstance(policy, str | None) or plain)):
            return False
        if policy is not None or self._needs.policy is not None:
            self._policy = policies.find_rollout_policy(policy, self._match, self._needs.policy_name)
            self._needs, self._function = (
                dataclasses.replace(self._needs, policy=policy),
                policy if plain else None,
            )
            if self._stepper:
                self._answer_for(self._stepper.subject)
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
        return [one[1] if self._stepper else one.walker.observation for one in states.objects]

    def env_of(self, states: States, row: int, root: Subject) -> Any:
        return states.objects[row][0] if self._stepper else states.objects[row].walker.env

    def info_of(self, states: States, row: int, root: Subject) -> Any:
        return states.objects[row][2] if self._stepper else states.objects[row].walker.info

    def actions_of(self, player: int) -> Any:
        return self._profile.indexes[player]

    def walker_in(self, slot: int) -> Walker:
        """For what reads observations in Python. `NONE` is the root."""
        return self._root if slot == NONE else self._slots[slot].walker

    def last_run(self) -> tuple[int, bool]:
        return super().last_run()[0], self._slots[0].met_chance or self._profile.outside_chance

    def _encode(self, actions: Sequence[Any]) -> Any:
        if len(actions) == 0 and self._root.observation is None and self._needs.reads_observations:
            raise InputError("this env does not show its current observation: pass observation=")
        return super()._encode(actions)

    def _begin(self, seed: int) -> int:
        if self._moved and self._stepper is not None:
            self._stepper.move_to(self._root.env)
        elif self._moved:
            self._cloner = Cloner(self._root.env)
            if self._may_be_direct:
                self._answer_for(Subject(self._root.env))
        self._moved = False
        return 0

    def _show_root(self, _: int) -> int:
        visible = self._root.observation is not None
        if visible:
            self._write(self._root.observation, self.handle.features)
        elif self._needs.encoder:
            raise InputError("this env does not show its current observation: pass act(env, observation)")
        return visible

    def _restart(self, slot: int) -> int:
        simulation = self._slots[slot]
        self._pacer.count()
        simulation.begin(self._cloner)
        if self._profile.gym:  # The rollout policy may be asked for the first move.
            simulation.walker._mask = self._root_mask
            simulation.walker.observation, simulation.walker.info = self._opening()
        return simulation.walker.mover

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
        mask = require_some(simulation.walker.mask()) if simulation.steps else self._root_mask
        shown[: len(mask)] = mask
        if len(mask) < len(shown):
            shown[len(mask) :] = 0
        return 0

    def _show(self, slot: int) -> int:
        self._write(self._slots[slot].walker.observation, self.handle.features)
        return 0

    def _drew(self, slot: int) -> int:
        return self._slots[slot].drew() or self._profile.hides_draws or self._profile.simultaneous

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
        is_legal: Any = self.walker_in(slot).is_legal
        return is_legal(self.action_at(SCRATCH))

    def _action_in(self, request: int) -> tuple[int, Any]:
        """A request's slot and action. A network chooses for all running slots at once."""
        number, slot = divmod(request, len(self._slots))
        if number:
            return slot, self.handle.actions[number - 1] if self.traits.parts else number - 1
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
        walker = simulation.walker
        for player, reward in enumerate(walker.rewards):
            paid[player], paid[MAX_PLAYERS + player] = reward, walker.luck[player]
        if self._match is not None:
            for raw, wrapped in zip(simulation.raw_rewards, walker.rewards, strict=True):
                self._about["reward_products"] += raw * wrapped
                self._about["raw_squares"] += raw * raw
        return simulation.status
