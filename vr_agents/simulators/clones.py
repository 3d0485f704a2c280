"""Simulates any env, in clones. Its requests are those of `hosted_operations`."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from vr_agents.model.sb3 import Network
from vr_agents.simulators import direct, policies
from vr_agents.simulators.chance import consulting_scenario
from vr_agents.simulators.clone import Simulation
from vr_agents.simulators.episodes import EpisodeTracker
from vr_agents.simulators.features import feature_count, write_features
from vr_agents.simulators.hosted import HostedSimulator
from vr_agents.simulators.hosted_operations import REQUESTS, UNLISTED, restart
from vr_agents.simulators.pacing import DEFAULT_SIMULATIONS, Pacer
from vr_agents.simulators.protocol import NONE
from vr_agents.simulators.simulator import Needs
from vr_agents.simulators.traits import Traits
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.contents import key_of
from vr_envs.cloning.hidden.peeking import Verdict
from vr_envs.cloning.hidden.verdicts import lost_by_hook, verdict_on
from vr_envs.cloning.stepping.probing import legal_mask, probe, read_observation, repeats_exactly
from vr_envs.cloning.stepping.profile import Profile
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.walking import Walker, require_some
from vr_envs.core.frame import MAX_PLAYERS, VARIATES
from vr_envs.support.checks import InputError

_HOOK_TRIES = 3  # Decisions. At the first, an env made afresh may not differ yet.
_REPLAYS = 32  # Of a decision's certain actions, in all.


def _candidates_for(simulations: int | None) -> int:
    """Among actions too many to list. The number widens with the budget, and each gets more visits too."""
    return max(round(2 * math.sqrt(simulations or DEFAULT_SIMULATIONS)), 2)


def _traits_of(subject: Subject, profile: Profile) -> Traits:
    own: dict[str, Any] = {"players": len(profile.agents), "actions": profile.most_actions, "path": "python"}
    own["features"] = feature_count(subject)
    if subject.game_inside:
        return dataclasses.replace(Traits.of(subject.game_inside), **own)
    return Traits(
        name=subject.name,
        hidden=len(profile.agents) > 1,
        draws=profile.draws or profile.simultaneous,
        kind_of_actions="sampled" if profile.sampled else "real" if profile.continuous else "listed",
        control_variates=dict.fromkeys(VARIATES if profile.offers_variate else (), 0.0),
        variate_helps=profile.offers_variate,
        **own,
    )


class CloneSimulator(HostedSimulator):
    def __init__(self, needs: Needs, subject: Subject, observation: Any, info: Any) -> None:
        super().__init__(needs, len(subject.agents))
        profile = self._profile = probe(subject, observation, info)
        self._match, self._seat, self._hook_tries = subject.game_inside, subject.seat, _HOOK_TRIES
        for actions in profile.sampled:
            actions.widen(_candidates_for(needs.simulations), np.random.default_rng(0))
        profile.count_actions()
        self.traits, self._steps_at_first = _traits_of(subject, profile), subject.steps_left
        self._pacer = Pacer(subject.name, needs.simulations, needs.workers)

    def _open(self) -> None:
        needs, config, profile = self._needs, self.config, self._profile
        self._pacer.foresee(profile, min(config.horizon or math.inf, self._steps_at_first))
        self._policy = policies.find_rollout_policy(needs.policy, self._match)
        self._open_host(needs.model._encoder.size if needs.model else config.features)
        self._about["outside_chance"] = profile.outside_chance
        self._slots = [
            Simulation(self.record[0], self.handle.slots[at : at + 1], profile, bool(self._match), self._seat)
            for at in range(config.slots)
        ]
        for simulation in self._slots if profile.simultaneous else ():
            simulation.others = self._policy
        self._write = needs.model._write if needs.model else write_features
        self._tracker = EpisodeTracker() if config.follows_episodes else None
        self._general = {name: getattr(self, f"_{name}") for name in REQUESTS}
        self._unlisted: Sequence[Any] = ()
        unguided = self._policy is policies.play_at_random and config.slots == 1 and not needs.guides
        self._may_be_direct = unguided and config.crn != "state" and direct.suits(profile)

    def _move_to(self, subject: Subject, observation: Any, info: Any) -> tuple[float, bool]:
        self._cloner, profile, tracker = Cloner(subject.env), self._profile, self._tracker
        if self._hook_tries and not self._doubts and (lost := lost_by_hook(subject)):
            self._doubt(lost)
        self._hook_tries = max(self._hook_tries - 1, 0)
        self._pacer.begin()
        twin = self._cloner.fork(np.random.default_rng(0)).env
        if observation is None and subject.gym and (self._needs.reads_observations or tracker):
            observation = read_observation(profile, subject.env)
        self._root, self._root_mask = root, mask = legal_mask(profile, twin, observation, info)
        known = root.reported() is not None or not profile.reports_masks or profile.translates
        self._root_info = info if known else {"action_mask": mask}
        self.action_space = profile.indexes[root.mover].space
        continues = tracker.continues(subject, root, mask, self.leads_to) if tracker else False
        self._stand_at(root.mover, mask, tracker.key if tracker else 0, subject.steps_left)
        quick = {}
        if self._may_be_direct:
            stepper = direct.Stepper(profile, subject, self._cloner, self._dice)
            quick = stepper.requests(self.handle, self._paid[0], self._write, self._pacer.count)
        self._answer_with(self._general, quick)
        return subject.steps_left, continues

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

    def action_at(self, index: int) -> Any:
        return self._profile.indexes[self._root.mover].action(index)

    def walker_in(self, slot: int) -> Walker:
        """For what reads observations in Python. `NONE` is the root."""
        return self._root if slot == NONE else self._slots[slot].walker

    def last_run(self) -> tuple[int, bool]:
        return super().last_run()[0], self._slots[0].met_chance or self._profile.outside_chance

    def _encode(self, actions: Sequence[Any]) -> Any:
        if len(actions) == 0 and self._root.observation is None and self._needs.reads_observations:
            raise InputError("this env does not show its current observation: pass observation=")
        self._unlisted = actions
        return UNLISTED + np.arange(len(actions))

    def _begin(self, seed: int) -> int:
        """Draws the candidates of a space too large to list, with the rollout policy's own among them."""
        if not self._profile.sampled:
            return 0
        rng = np.random.default_rng(seed % 2**64)
        for actions in self._profile.sampled:
            actions.widen(actions.count, rng)
        if self._needs.reads_observations and self._root.observation is not None:
            restart(self.handle, 0, consulting_scenario(seed))
            if isinstance(own := self._policy(self._slots[:1])[0], np.ndarray):
                self._profile.indexes[self._root.mover].candidates[0] = own
        return 0

    def _show_root(self, _: int) -> int:
        visible = self._root.observation is not None
        if visible:
            self._write(self._root.observation, self.handle.features)
        elif self._needs.model:
            raise InputError("this env does not show its current observation: pass act(env, observation)")
        return visible

    def _restart(self, slot: int) -> int:
        simulation = self._slots[slot]
        self._pacer.count()
        simulation.begin(self._cloner)
        if self._profile.gym:  # The rollout policy may be asked for the first move.
            simulation.walker.observation, simulation.walker.info = self._root.observation, self._root_info
        return simulation.walker.mover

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
        action = (
            NONE
            if blind and not isinstance(self._needs.policy, str | None)
            else self._policy([simulation])[0]
        )
        return int(simulation.actions.nearest(action) if isinstance(action, np.ndarray) else action)

    def _action_in(self, request: int) -> tuple[int, Any]:
        """A request's slot and action. A network chooses for all running slots at once."""
        number, slot = divmod(request, len(self._slots))
        if number:
            return slot, number - 1 if number <= UNLISTED else self._unlisted[number - 1 - UNLISTED]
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
        return walker.mover
