"""What the backends of a Python env's own code share: all that is done once in a decision, at its root."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vr_agents.simulators.backend import Needs
from vr_agents.simulators.python.hosted import HostedBackend
from vr_agents.simulators.python.pacing import Pacer
from vr_agents.simulators.python.tracking import EpisodeTracker
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.inspection.peeking import Verdict
from vr_envs.cloning.inspection.probing import legal_mask, read_observation, repeats_exactly
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.cloning.inspection.turns import action_names
from vr_envs.cloning.inspection.verdicts import lost_by_hook, verdict_on
from vr_envs.cloning.stepping.layers import sampling_layer
from vr_envs.cloning.stepping.steppers import Stepper
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import Actions
from vr_envs.spaces.observations import ObservationCodec
from vr_envs.support.checks import InputError

_HOOK_TRIES = 3  # It counts decisions. At the first, an env made afresh may not differ yet.
_REPLAYS = 32  # A decision's certain actions are played again so often in all.


class PythonEnvBackend(HostedBackend):
    def __init__(self, needs: Needs, view: EnvView, spec: EnvSpec) -> None:
        super().__init__(needs, spec.players)
        conventions = self._conventions = spec.conventions
        self.spec, self.actions = spec, conventions.indexes[0]
        if spec.parts and any(one.space != self.actions.space for one in conventions.indexes):
            raise InputError(
                f"where actions are real or too many to list, all agents of {view.name} "
                "need the same action space"
            )
        self._names = action_names(view, self.actions)
        self._hook_tries, self._steps_at_first = _HOOK_TRIES, view.steps_left
        self._pacer = Pacer(view.name, needs.simulations, needs.workers)

    def name_of(self, index: int) -> str:
        named = self._names and self.actions.space == self._conventions.indexes[0].space
        return super().name_of(index) + (f" {self._names[index]}" if named else "")

    def _open(self) -> None:
        config, encoder = self.config, self._needs.encoder
        self._pacer.foresee(self.spec, min(config.horizon or math.inf, self._steps_at_first))
        self._open_host(encoder.numbers if encoder else config.features)
        self._about["outside_chance"] = self.spec.outside_chance
        self._write = encoder.write if encoder else ObservationCodec([((), [config.features])]).write_or_nan
        self._tracker = EpisodeTracker() if config.follows_episodes else None

    def _study_root(
        self, view: EnvView, observation: Any, info: Any, leads_to: Callable[[int, int], bool] | None
    ) -> bool:
        """Returns whether the last episode goes on."""
        self._cloner, tracker = Cloner(view.env), self._tracker
        if self._hook_tries and not self._doubts and (lost := lost_by_hook(view)):
            self._doubt(lost)
        self._hook_tries = max(self._hook_tries - 1, 0)
        self._pacer.begin()
        twin = self._cloner.fork(np.random.default_rng(0)).env
        if observation is None and view.gym and (self._needs.reads_observations or tracker):
            observation = read_observation(self._conventions, view.env)
        root, mask = legal_mask(self._conventions, twin, observation, info)
        self._take_root(root)
        continues = tracker.continues(view, root, mask, leads_to) if tracker else False
        self._stand_at(root.mover, mask, tracker.key if tracker else 0, view.steps_left)
        return continues

    def _take_root(self, root: Stepper) -> None:
        conventions, self._root, self._root_mask = self._conventions, root, root.mask()
        known = not conventions.reports_masks or conventions.translates or root.reported() is not None
        self._root_info = root.info if known else {"action_mask": self._root_mask}
        self.actions = conventions.indexes[root.mover]

    def _show_root(self, _: int) -> int:
        visible = self._root.observation is not None
        if visible:
            self._write(self._root.observation, self.handle.features)
        elif self._needs.encoder:
            raise InputError("this env does not show its current observation: pass act(env, observation)")
        return visible

    def _doubt(self, doubt: str) -> None:
        self._doubts = (*self._doubts, doubt)
        warnings.warn(doubt, stacklevel=7)

    def _check_peeking(self, view: EnvView) -> Verdict:
        verdict = verdict_on(view, self._conventions)
        self._pacer.begin()
        return verdict

    def _has_new_secret(self, view: EnvView) -> bool:
        """A sampler may fail in the middle of an episode, so it is asked at each position."""
        return sampling_layer(view.layers) is not None

    def repeats_exactly(self, actions: Sequence[int]) -> bool:
        """Chance may come from where neither its code nor a trial showed any, such as a library in C."""
        times = min(max((self._needs.simulations or _REPLAYS) // 4, 8), _REPLAYS) // len(actions)
        if not self.spec.has_users_code or all(
            repeats_exactly(self._cloner, self._conventions, action, max(times, 2)) for action in actions
        ):
            return True
        self._about["outside_chance"] = True
        self._doubt(
            f"{self.spec.name} has chance that its clones cannot replace, so plans do not repeat and that "
            "luck is not cancelled. Draw all chance from self.np_random."
        )
        return False

    def actions_of(self, player: int) -> Actions:
        return self._conventions.indexes[player]

    def _encode(self, actions: Sequence[Any]) -> Any:
        if len(actions) == 0 and self._root.observation is None and self._needs.reads_observations:
            raise InputError("this env does not show its current observation: pass observation=")
        return super()._encode(actions)
