"""Plays an agent's episodes into a `Recording`."""

import contextlib
import copy
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.recording import Recording
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.seeding import episode_seeds
from vr_agents.evaluation.task import Task, define_task
from vr_agents.model.learned import Model
from vr_agents.players import as_agent
from vr_agents.runs.progress import show_progress
from vr_envs.cloning.stepping import viewing
from vr_envs.cloning.stepping.actions import ActionIndex, index_actions
from vr_envs.cloning.stepping.protocol import read_number, reset_env, step_env
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.core.vector_env import GameVectorEnv
from vr_envs.support.batches import batch_of
from vr_envs.support.checks import InputError, check_int

_MOST_LISTED = 4096
_BLOCK, _BLOCK_OF_ROWS = 16, 64  # Episodes in one job: one after another, and side by side.


def _choose(agent: Any, env: Any, shown: tuple[Any, Any], actions: Any, count: int) -> tuple[Any, Any, float]:
    """The action, the weights of all `count` actions, and the value."""
    weights = np.zeros(count, np.float32)
    if hasattr(agent, "plan"):
        plan = agent.plan(env, *shown)
        if count:
            weights[list(map(actions.index, plan.actions))] = plan.action_weights
        return plan.action, weights, plan.values[plan.action_weights.argmax()]
    action = agent.act(env, *shown)
    if count:
        weights[actions.index(action)] = 1
    return action, weights, agent.value(shown[0]) if isinstance(agent, Model) else np.nan


def _record_episode(agent: Agent, env: Any, seed: int, longest: int) -> Recording:
    observation, info = reset_env(env, seed=seed)
    actions, over = index_actions(env.action_space, _MOST_LISTED), False
    steps, cache = list[Any](), dict[Any, Any]()
    count = actions.count * (isinstance(actions, ActionIndex) and actions.count <= _MOST_LISTED)
    agent.reseed(seed)
    while not over:
        seen = copy.deepcopy(observation)
        mask = viewing.mask_of(Subject(env), observation, info, cache) != 0 if count else np.zeros(0, bool)
        choice = _choose(agent, env, (observation, info), actions, count)
        observation, reward, terminated, truncated, info = step_env(env, copy.copy(choice[0]))
        ending = bool(terminated), bool(truncated or len(steps) + 1 == longest)
        steps.append((seen, mask, *choice, read_number("reward", reward), *ending))
        over = any(ending)
    seen, masks, played, *columns = zip(*steps, strict=True)
    spaces = env.observation_space, env.action_space
    arrays = (
        batch_of(spaces[0], seen),
        np.array(masks),
        batch_of(spaces[1], played),
        *map(np.array, columns),
    )
    return Recording(*arrays, batch_of(spaces[0], [observation]), np.array([seed]), spaces)  # type: ignore[call-arg, arg-type]


def _planned_rows(agent: Agent, env: Any, seeds: list[int]) -> tuple[GameVectorEnv, Any] | None:
    """A row for each seed that plays as this env does, and their planner, if they can be planned at once."""
    subject, find = Subject(env), getattr(agent, "_planner_for_rows", None)
    plain = subject.match and subject.shows_raw_observations and not subject.wrappers_choose_the_start
    if not (find and plain) or env.render_mode == "human" or len(subject.inner.match.mask) > _MOST_LISTED:
        return None
    (rows := GameVectorEnv._of(subject.inner, len(seeds), subject.steps_left)).reset(seed=seeds)
    return (planner := find(rows)) and (rows, planner)


def _record_rows(
    agent: Agent, rows: GameVectorEnv, planner: Any, seeds: list[int], longest: int
) -> Recording:
    """As `_record_episode` would give them. A row whose episode has ended plays on unrecorded."""
    agents, running, steps = [copy.copy(agent) for _ in seeds], np.ones(len(seeds), bool), list[Any]()
    for twin, seed in zip(agents, seeds, strict=True):
        twin.reseed(seed)
    observations, info = rows._look(~running)
    last = np.empty_like(observations)
    while running.any():
        seen, masks = observations, info["action_mask"] != 0
        targets = np.empty(masks.shape, np.float32), np.empty(len(seeds))
        chosen = planner.act([twin._next_seed() for twin in agents], running, targets)
        actions = np.where(running, chosen, masks.argmax(axis=1))
        observations, rewards, terminated, truncated, info = rows.step(actions)
        truncated |= len(steps) + 1 == longest
        columns = (np.arange(len(seeds)), seen, masks, actions, *targets, rewards, terminated, truncated)
        steps.append([column[running] for column in columns])
        last[running], running = observations[running], running & ~(terminated | truncated)
    owners, *arrays = map(np.concatenate, zip(*steps, strict=True))
    order, spaces = (
        np.argsort(owners, kind="stable"),
        (rows.single_observation_space, rows.single_action_space),
    )
    return Recording(*(array[order] for array in arrays), last, np.array(seeds), spaces)  # type: ignore[call-arg, arg-type]


def _fill_in_forced_values(tape: Recording) -> None:
    """With one legal action a planner simulates nothing, so the next step's value stands in."""
    ends = tape.terminations | tape.truncations
    for at in np.flatnonzero(np.isnan(tape.values))[::-1]:
        tape.values[at] = tape.rewards[at] + (0.0 if ends[at] else tape.values[at + 1])


def _record_block(agent: Agent, task: Task, seed: int, episodes: range, longest: int) -> Recording:
    seeds, parts = list(episode_seeds(seed, episodes)), []
    with task.opened(agent := copy.deepcopy(agent)) as (opened, _):
        if planned := _planned_rows(agent, opened.env, seeds):
            parts.append(_record_rows(agent, *planned, seeds, longest))
        for own in () if planned else seeds:
            opened.prepare(own)
            parts.append(_record_episode(agent, opened.env, own, longest))
    tape = Recording._join(parts)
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
    with contextlib.closing(task.make_env()) as sample:
        if not isinstance(sample, gymnasium.Env):
            raise InputError(
                'record needs a Gymnasium env; in our games, name a rival in env_kwargs={"opponent": ...}'
            )
        size = _BLOCK if Subject(sample).match is None else _BLOCK_OF_ROWS
    (run := Run(task, episodes, seed, workers, scheduler)).check([player])
    parts, blocks = [], [range(at, min(at + size, episodes)) for at in range(0, episodes, size)]
    with run.opened() as opened, show_progress("episodes", episodes, progress) as advance:
        assert opened.pool is not None
        for doubt in opened.task.seeding.doubts:
            warnings.warn(doubt, stacklevel=2)
        jobs = [(player, opened.task, opened.seed, block, longest) for block in blocks]
        for part in opened.pool.run(_record_block, jobs):
            parts.append(part)
            advance(len(part.seeds))
    return Recording._join(parts)
