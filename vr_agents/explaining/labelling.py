"""Plays episodes by one agent, and notes at each decision what another would do, and what else would cost."""

import copy
import functools
from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.episodes import play_episodes
from vr_agents.evaluation.recorder import decide
from vr_agents.evaluation.seeding import SeededEnv
from vr_agents.evaluation.task import Task
from vr_agents.explaining.rules import Decision, TreeRule
from vr_agents.model.learned import Model, core_of, gaps_of
from vr_envs.cloning.inspection import turns
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats
from vr_envs.spaces.actions import ActionIndex
from vr_envs.support.checks import InputError


class Team(Agent):
    """Its members are prepared and seeded together. A subclass says who acts."""

    def __init__(self, *members: Agent | None) -> None:
        super().__init__(0)
        self.members = members

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        for member in filter(None, self.members):
            member.prepare(env, observation, info)

    def reseed(self, episode: int) -> None:
        for member in filter(None, self.members):
            member.reseed(episode)

    def observe(self, action: Any, reward: float) -> None:
        for member in filter(None, self.members):
            if hasattr(member, "observe"):
                member.observe(action, reward)


def _values(agent: Agent, plan: Any, actions: ActionIndex, observation: Any) -> Floats | None:
    """What the agent thinks each action is worth, up to a constant; NaN for any that it did not try."""
    if plan is not None:
        values = np.full(actions.count, np.nan)
        values[[actions.index(one) for one in plan.actions]] = plan.values
        return values
    if isinstance(agent, Model):
        values = functools.reduce(np.add.outer, gaps_of(core_of(agent), observation)).ravel()
        return values if len(values) == actions.count else None
    return None


class Labeller(Team):
    """`student` plays, or if it is None the `teacher`. A decision with one legal action is noted as None."""

    def __init__(self, blank: TreeRule, teacher: Agent, student: Agent | None, rival: Agent | None) -> None:
        super().__init__(teacher, student, rival)
        self._blank, self.decisions = blank, list[Decision | None]()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Labeller":
        """The copy that `play_episodes` makes adds to the same `decisions`."""
        twin = Labeller(self._blank, *copy.deepcopy(self.members, memo))  # type: ignore[arg-type]
        twin.decisions = self.decisions
        return twin

    def _index(self, action: Any) -> Any:
        if np.ndim(index := self._blank.actions.index(action)) == 0 and index < 0:
            raise InputError(f"an agent chose {action!r}, which is not in {self._blank.actions.space}")
        return index

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        (teacher, student, rival), actions, view = self.members, self._blank.actions, EnvView(env)
        seen = turns.require_observation(view, observation, self._cache)
        action, plan = decide(teacher, env, observation, info)
        chosen, regrets, values = self._index(action), None, None
        if isinstance(actions, ActionIndex):
            mask = turns.mask_of(view, observation, info, self._cache)
            legal = np.ones(actions.count, bool) if mask is None else actions.flatten_mask(mask) != 0
            if legal.sum() < 2:
                self.decisions.append(None)
                return action
            regrets = np.ones(actions.count)
            if (values := _values(teacher, plan, actions, seen)) is not None:  # type: ignore[arg-type]
                regrets = np.maximum(values[chosen] - values, 0)
                regrets[np.isnan(regrets)] = np.nanmax(regrets[legal], initial=0) or 1
            regrets[chosen], regrets[~legal] = 0, np.nan
        if not np.isfinite(numbers := self._blank.features.numbers_in(seen)).all():
            raise InputError(f"explain needs finite observations, not {seen!r:.200}")
        other = rival and self._index(rival.act(env, observation, info))
        self.decisions.append(Decision(numbers, chosen, regrets, values is not None, other))
        return student.act(env, observation, info) if student else action


def label_block(
    labeller: Labeller, task: Task, seed: int, episodes: range, kept: SeededEnv | None
) -> list[Decision | None]:
    (own := copy.copy(labeller)).decisions = []
    play_episodes(own, task, seed, episodes, kept)
    return own.decisions
