"""Plays an agent's episodes into a `Recording`."""

import copy
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.episodes import Played, play_episodes, play_steps
from vr_agents.evaluation.recording import Recording, joined
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.seeding import SeededEnv, episode_seeds
from vr_agents.evaluation.task import Task, define_task
from vr_agents.hosts.sb3_policy import planner_for_rows
from vr_agents.model.learned import Model
from vr_agents.players import as_agent
from vr_agents.search.planners import UCT, act_and_plan
from vr_envs.cloning.inspection import turns
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.vector_env import GameVectorEnv, rows_of, vector_of
from vr_envs.spaces.actions import ActionIndex, index_actions
from vr_envs.support.batches import batch_of
from vr_envs.support.checks import InputError, check_int

_MOST_LISTED = 4096
_ROWS = 64  # Episodes that a planner plays side by side.


def _decide(agent: Any, *shown: Any) -> tuple[Any, Any]:
    """The action that `act` gives, and the plan behind it, if any. A subclass may not act as it plans."""
    if isinstance(agent, UCT):
        return act_and_plan(agent, *shown)
    lineage = [vars(kind).keys() & {"act", "plan"} for kind in type(agent).__mro__]
    if "plan" not in next(filter(None, lineage)):
        return agent.act(*shown), None
    return (plan := agent.plan(*shown)).action, plan


def _batch(role: str, space: Any, members: Any) -> Any:
    try:
        return batch_of(space, members)
    except (InputError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"record cannot keep the {role} as arrays of {space}: {error}") from error


class _Recorder:
    """Plays episodes for `play_episodes`, and keeps them in `parts`."""

    def __init__(self, longest: int) -> None:
        self.parts, self._longest = list[Recording](), longest

    def __call__(self, agent: Agent, env: Any, start: dict[str, Any]) -> Played:
        actions, decisions = index_actions(env.action_space, _MOST_LISTED), list[Any]()
        cache: dict[Any, Any] = {}
        count = actions.count * (isinstance(actions, ActionIndex) and actions.count <= _MOST_LISTED)

        def act(env: Any, observation: Any, info: Any) -> Any:
            seen, weights = copy.deepcopy(observation), np.zeros(count, np.float32)
            mask = turns.mask_of(EnvView(env), observation, info, cache) != 0 if count else weights != 0
            action, plan = _decide(agent, env, observation, info)
            if plan is not None:
                value = plan.values[plan.action_weights.argmax()]
                shares = list(zip(plan.actions, plan.action_weights, strict=True))
            else:
                value, shares = agent.value(seen) if isinstance(agent, Model) else np.nan, [(action, 1)]
            for one, share in shares if count else ():
                if (index := actions.index(one)) < 0:
                    raise InputError(f"the agent chose {one!r}, which is not in {env.action_space}")
                weights[index] = share
            decisions.append((seen, mask, copy.deepcopy(action), weights, value))
            return action

        steps = list(itertools.islice(play_steps(agent, env, start, act), self._longest))
        _, rewards, terminated, truncated, seconds = zip(*steps, strict=True)
        terminations, truncations = np.array(terminated), np.array(truncated)
        truncations[-1] |= len(steps) == self._longest
        terminations[-1] |= not truncations[-1]  # An episode also ends where no action is legal.
        seen, masks, played, weights, values = zip(*decisions, strict=True)
        self.parts.append(
            Recording(
                _batch("observations", env.observation_space, seen),
                np.array(masks),
                _batch("actions", env.action_space, played),
                np.array(weights),
                np.array(values),
                np.array(rewards),
                terminations,
                truncations,
                _batch("observations", env.observation_space, [steps[-1].observation]),
                np.array([start["seed"]]),
                (env.observation_space, env.action_space),
            )
        )
        return sum(rewards), 0.0, len(steps), sum(seconds)


def _planned_rows(agent: Agent, env: Any, seeds: list[int]) -> tuple[GameVectorEnv, Any] | None:
    """A row for each seed that plays as this env does, and their planner, if they can be planned at once."""
    view = EnvView(env)
    plain = view.compiled_episodes and view.shows_raw_observations
    if (
        not (plain and isinstance(agent, UCT))
        or hasattr(agent, "observe")
        or env.render_mode == "human"
        or len(view.inner.match.mask) > _MOST_LISTED
    ):
        return None
    (rows := vector_of(view.inner, len(seeds), view.steps_left)).reset(seed=seeds)
    return (planner := planner_for_rows(agent, rows)) and (rows, planner)


def _record_rows(
    agent: Agent, rows: GameVectorEnv, planner: Any, seeds: list[int], longest: int
) -> Recording:
    """Record all rows at once, as a `_Recorder` would one by one.

    A row whose episode has ended plays on unrecorded.
    """
    agents, running, steps = [copy.copy(agent) for _ in seeds], np.ones(len(seeds), bool), list[Any]()
    for twin, seed in zip(agents, seeds, strict=True):
        twin.reseed(seed)
    observations, info = rows_of(rows).look()
    last = np.empty_like(observations)
    while running.any():
        seen, masks = observations, info["action_mask"] != 0
        targets = np.empty(masks.shape, np.float32), np.empty(len(seeds))
        chosen = planner.act([twin.draw_seed(signed=True) for twin in agents], running, targets)
        actions = np.where(running, chosen, masks.argmax(axis=1))
        observations, rewards, terminated, truncated, info = rows.step(actions)
        truncated |= len(steps) + 1 == longest
        columns = (np.arange(len(seeds)), seen, masks, actions, *targets, rewards, terminated, truncated)
        steps.append([column[running] for column in columns])
        last[running], running = observations[running], running & ~(terminated | truncated)
    owners, *arrays = map(np.concatenate, zip(*steps, strict=True))
    order = np.argsort(owners, kind="stable")
    spaces = (rows.single_observation_space, rows.single_action_space)
    return Recording(*(array[order] for array in arrays), last, np.array(seeds), spaces)  # type: ignore[call-arg, arg-type]


def _fill_in_forced_values(tape: Recording) -> None:
    """With one legal action a planner simulates nothing, so the next step's value stands in."""
    ends = tape.terminations | tape.truncations
    for at in np.flatnonzero(np.isnan(tape.values))[::-1]:
        tape.values[at] = tape.rewards[at] + (0.0 if ends[at] else tape.values[at + 1])


def _record_block(
    agent: Agent, task: Task, seed: int, episodes: range, kept: SeededEnv | None, longest: int, by_rows: bool
) -> Recording:
    recorder = _Recorder(longest)
    if by_rows:
        seeds = episode_seeds(seed, episodes)
        with task.opened(agent := copy.deepcopy(agent), kept=kept) as (opened, _):
            if planned := _planned_rows(agent, opened.env, seeds):
                recorder.parts.append(_record_rows(agent, *planned, seeds, longest))
    if not recorder.parts:
        play_episodes(agent, task, seed, episodes, kept, player=recorder)
    tape = joined(recorder.parts)
    if hasattr(agent, "plan"):
        _fill_in_forced_values(tape)
    return tape


def record(
    agent: Any,
    env: Any,
    episodes: int = 100,
    *,
    seed: int | None = 0,
    workers: int = 1,
    scheduler: Any = None,
    env_kwargs: Mapping[str, Any] | None = None,
    max_steps: int = 10_000,
    progress: bool = True,
) -> Recording:
    """Play the episodes that `evaluate` would, in a Gymnasium env, and keep every step.

    In a compiled game a planner plays many episodes side by side, with the same result. An episode is
    truncated after `max_steps`. The other arguments are `evaluate`'s.
    """
    player, task = as_agent(agent, "agent"), define_task(env, env_kwargs)
    longest = check_int("max_steps", max_steps, 1)
    with task.sample() as sample:
        if not isinstance(sample, gymnasium.Env):
            raise InputError(
                'record needs a Gymnasium env; in our games, name a rival in env_kwargs={"opponent": ...}'
            )
    (run := Run(task, episodes, seed, workers, scheduler, progress, may_sample=False)).check([player])
    with run.opened() as opened:
        with opened.task.opened() as (made, (observation, _)):
            _batch("observations", made.env.observation_space, [observation])
            by_rows = bool(_planned_rows(copy.deepcopy(player), made.env, [0]))
        for doubt in opened.task.seeding.doubts:
            warnings.warn(doubt, stacklevel=2)
        entry, size = ("agent", None), _ROWS if by_rows else None
        blocks = opened.blocks(_record_block, {entry: player}, {entry: 0}, longest, by_rows, size=size)
        return joined([tape for _, _, tape, _ in blocks])
