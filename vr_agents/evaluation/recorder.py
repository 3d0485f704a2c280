"""Plays an agent's episodes into a `Recording`."""

import copy
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.episodes import Played, Step, play_episodes, play_steps
from vr_agents.evaluation.recording import Recording, joined
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.seeding import SeededEnv, episode_seeds
from vr_agents.evaluation.statistics.metrics import InfoReader
from vr_agents.evaluation.task import Task, define_task
from vr_agents.hosts.sb3_policy import planner_for_rows
from vr_agents.model.learned import Model
from vr_agents.players import as_agent
from vr_agents.search.parallel.guided_rows import GuidedRowPlanner
from vr_agents.search.planners import UCT, act_and_plan, with_root_noise
from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.inspection import turns
from vr_envs.cloning.stepping.protocol import read_number
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats, Frame
from vr_envs.core.self_play import SelfPlay
from vr_envs.core.vector_env import look_at, rows_of, vector_of
from vr_envs.spaces.actions import ActionIndex, index_actions
from vr_envs.support.batches import batch_of, each, row_of
from vr_envs.support.checks import InputError, check_int, check_real

_MOST_LISTED = 4096
_ROWS, _GUIDED_ROWS = 64, 256  # Episodes that a planner plays side by side. A network gains from more.


class _Options(NamedTuple):
    longest: int
    temperature: float
    info_keys: tuple[str, ...]


def decide(agent: Any, *shown: Any) -> tuple[Any, Any]:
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


def _drawn(weights: Any, temperature: float, seeds: list[int]) -> Any:
    """A place in each row, with a chance in proportion to its weight to the power of 1 / `temperature`."""
    weights = np.asarray(weights, np.float32).astype(float)
    sums = np.cumsum((weights / weights.max(axis=1, keepdims=True)) ** (1 / temperature), axis=1)
    shares = (np.array(seeds) >> 10) / 2**53
    return (sums > shares[:, None] * sums[:, -1:]).argmax(axis=1)


def _spaces_of(env: Any) -> tuple[Any, Any]:
    view = EnvView(env)
    both = view.observation_spaces, view.action_spaces
    if any(space != own[0] for own in both for space in own[1:]):
        raise InputError(
            f"record needs all agents of {view.name} to have the same observation and action spaces"
        )
    return both[0][0], both[1][0]


def _play_every_seat(env: Any, start: dict[str, Any], act: Callable[..., Any]) -> Iterator[Step]:
    """`play_steps` for a PettingZoo env. A reward is a row, with each player's.

    A step's `info` is filled in later, when its mover is next shown one. Only then has a round been played.
    """
    env.reset(**start)
    repeats = adapter_for(env.unwrapped).repeats_rewards
    awaited = dict[Any, dict[Any, Any]]()
    while env.agents:
        mover = env.agent_selection
        awaited.pop(mover, {}).update(env.infos[mover])
        awaited[mover] = info = dict[Any, Any]()
        env.step(act(env, env.observe(mover), env.infos[mover]))
        paid = {} if repeats and repeats(env.unwrapped) else env.rewards
        rewards: Any = [read_number("reward", paid.get(name, 0)) for name in env.possible_agents]
        last, cut = env.observe(mover), any(env.truncations.values())
        while env.agents and (env.terminations[name := env.agent_selection] or env.truncations[name]):
            awaited.pop(name, {}).update(env.infos[name])
            env.step(None)
        yield Step(last, rewards, not (env.agents or cut), cut and not env.agents, 0.0, info)


class _Recorder:
    """Plays episodes for `play_episodes`, and keeps them in `parts`."""

    def __init__(self, options: _Options, first_seed: int) -> None:
        self.parts, (self._longest, self._temperature, self._keys) = list[Recording](), options
        self._infos, self._first_seed = InfoReader(self._keys), first_seed

    def __call__(self, agent: Agent, env: Any, start: dict[str, Any]) -> Played:
        (seen_space, action_space), alone = _spaces_of(env), isinstance(env, gymnasium.Env)
        actions, decisions = index_actions(action_space, _MOST_LISTED), list[Any]()
        cache: dict[Any, Any] = {}
        count = actions.count * (isinstance(actions, ActionIndex) and actions.count <= _MOST_LISTED)

        def act(env: Any, observation: Any, info: Any) -> Any:
            seen, weights = copy.deepcopy(observation), np.zeros(count, np.float32)
            shown: tuple[Any, Any] = (observation, info) if alone else (None, None)
            mask = turns.mask_of(EnvView(env), *shown, cache) != 0 if count else weights != 0
            action, plan = decide(agent, env, *shown)
            if plan is not None:
                value = plan.values[plan.action_weights.argmax()]
                shares = list(zip(plan.actions, plan.action_weights, strict=True))
            else:
                value, shares = agent.value(seen) if isinstance(agent, Model) else np.nan, [(action, 1)]
            if self._temperature:
                place = _drawn([[share for _, share in shares]], self._temperature, [agent.draw_seed()])[0]
                action = shares[place][0]
            for one, share in shares if count else ():
                if (index := actions.index(one)) < 0:
                    raise InputError(f"the agent chose {one!r}, which is not in {action_space}")
                weights[index] = share
            mover = 0 if alone else env.possible_agents.index(env.agent_selection)
            decisions.append((seen, mask, copy.deepcopy(action), weights, value, mover))
            return action

        episode = play_steps(agent, env, start, act) if alone else _play_every_seat(env, start, act)
        steps = [
            step._replace(info={**(step.info or {})})
            if alone and self._keys
            else step  # It may be used again.
            for step in itertools.islice(episode, self._longest)
        ]
        infos = [self._infos.read(step.info) for step in steps if self._keys]
        if start["seed"] == self._first_seed:
            self._infos.require_all_met()
        _, rewards, terminated, truncated, seconds, _ = zip(*steps, strict=True)
        terminations, truncations = np.array(terminated), np.array(truncated)
        truncations[-1] |= len(steps) == self._longest
        terminations[-1] |= not truncations[-1]  # An episode also ends where no action is legal.
        seen, masks, played, weights, values, movers = zip(*decisions, strict=True)
        self.parts.append(
            Recording(
                _batch("observations", seen_space, seen),
                np.array(masks),
                _batch("actions", action_space, played),
                np.array(weights),
                np.array(values),
                np.array(rewards),
                terminations,
                truncations,
                _batch("observations", seen_space, [steps[-1].observation]),
                np.array([start["seed"]]),
                (seen_space, action_space),
                np.array(movers),
                dict(zip(self._keys, np.array(infos).T, strict=True)) or None,
            )
        )
        return float(np.sum(rewards)), 0.0, len(steps), sum(seconds)


class _GymRows:
    """A Gymnasium env's rows, with the face of `SelfPlay`. One whose episode has ended plays on."""

    def __init__(self, view: EnvView, seeds: list[int]) -> None:
        self._envs = vector_of(view.inner, len(seeds), view.steps_left)
        self._envs.reset(seed=seeds)
        self.rows, self.movers = rows_of(self._envs), np.zeros(len(seeds), np.int64)
        self.observations, info = look_at(self._envs)
        self.masks = info["action_mask"]

    def step(self, actions: Frame) -> Floats:
        self.observations, rewards, self.over, self.truncated, info = self._envs.step(actions)
        self.masks = info["action_mask"]
        return rewards


def _planned_rows(agent: Agent, env: Any, seeds: list[int]) -> tuple[Any, Any] | None:
    """A row for each seed that plays as this env does, and their planner, if they can be planned at once."""
    view = EnvView(env)
    match = view.compiled_episodes if view.shows_raw_observations else None
    if (
        not (match and isinstance(agent, UCT))
        or hasattr(agent, "observe")
        or env.render_mode == "human"
        or not 0 < len(match.mask) <= _MOST_LISTED
    ):
        return None
    games = _GymRows(view, seeds) if view.gym else SelfPlay(match, seeds)
    return (planner := planner_for_rows(agent, games.rows)) and (games, planner)


def _copy_rows(rows: Any, target: Any, source: Any) -> None:
    target[rows] = source[rows]


def _record_rows(agent: Agent, games: Any, planner: Any, seeds: list[int], options: _Options) -> Recording:
    """Record all rows at once, as a `_Recorder` would one by one."""
    agents, running, steps = [copy.copy(agent) for _ in seeds], np.ones(len(seeds), bool), list[Any]()
    for twin, seed in zip(agents, seeds, strict=True):
        twin.reseed(seed)
    last = each(np.empty_like, games.observations)
    while running.any():
        seen, masks, movers, live = (
            games.observations,
            games.masks != 0,
            games.movers,
            np.flatnonzero(running),
        )
        targets, drawn = (np.empty(masks.shape, np.float32), np.empty(len(seeds))), np.zeros(len(seeds), int)
        drawn[live] = [agents[row].draw_seed(signed=True) for row in live]
        actions = np.where(running, planner.act(drawn, running, targets), masks.argmax(axis=1))
        if options.temperature:
            coins = [agents[row].draw_seed() for row in live]
            actions[live] = _drawn(targets[0][live], options.temperature, coins)
        rewards = games.step(actions)
        truncated = np.full(len(seeds), games.truncated) | (len(steps) + 1 == options.longest)
        columns = (
            np.arange(len(seeds)),
            movers,
            seen,
            masks,
            actions,
            *targets,
            rewards,
            games.over,
            truncated,
        )
        steps.append(row_of(columns, live))
        each(functools.partial(_copy_rows, live), last, games.observations)
        running = running & ~(games.over | truncated)
    owners, *arrays = each(lambda *parts: np.concatenate(parts), *steps)
    movers, *arrays = row_of(tuple(arrays), np.argsort(owners, kind="stable"))
    return Recording(*arrays, last, np.array(seeds), _spaces_of(games.rows.single), movers)  # type: ignore[call-arg]


def _fill_in_forced_values(tape: Recording) -> None:
    """With one legal action a planner simulates nothing, so that player's next value stands in."""
    rewards, ends = tape.rewards.reshape(len(tape), -1), tape.terminations | tape.truncations
    for at in np.flatnonzero(np.isnan(tape.values))[::-1].tolist():
        mover, last = tape.movers[at], at
        while not ends[last] and tape.movers[last + 1] != mover:
            last += 1
        tape.values[at] = rewards[at : last + 1, mover].sum() + (0.0 if ends[last] else tape.values[last + 1])


def _record_block(
    agent: Agent,
    task: Task,
    seed: int,
    episodes: range,
    kept: SeededEnv | None,
    options: _Options,
    by_rows: bool,
) -> Recording:
    recorder = _Recorder(options, episode_seeds(seed, [0])[0])
    if by_rows:
        seeds = episode_seeds(seed, episodes)
        with task.opened(agent := copy.deepcopy(agent), kept=kept) as (opened, _):
            if planned := _planned_rows(agent, opened.env, seeds):
                recorder.parts.append(_record_rows(agent, *planned, seeds, options))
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
    temperature: float = 0.0,
    root_noise: float | None = None,
    info_keys: Sequence[str] = (),
) -> Recording:
    """Play the episodes that `evaluate` would, and keep every step. In a PettingZoo env it plays every seat.

    In a compiled game a planner plays many episodes side by side, with the same result. The arguments that
    are not listed here are `evaluate`'s.

    Args:
        max_steps: an episode is truncated after so many.
        temperature: above 0, a planner's action is drawn in proportion to its plan's `action_weights`, to the
            power of 1 / `temperature`.
        root_noise: it replaces the planner's own.
        info_keys: the numbers in each step's `info` to keep. A step that lacks one has 0.
    """
    player, task = as_agent(agent, "agent"), define_task(env, env_kwargs)
    if not (isinstance(info_keys, list | tuple) and all(isinstance(key, str) for key in info_keys)):
        raise InputError(f"info_keys must be a list of the keys' names, not {info_keys!r}")
    longest, temperature = check_int("max_steps", max_steps, 1), check_real("temperature", temperature, 0)
    options = _Options(longest, temperature, tuple(dict.fromkeys(info_keys)))
    if (temperature and not hasattr(player, "plan")) or (
        root_noise is not None and not isinstance(player, UCT)
    ):
        raise InputError(f"temperature= and root_noise= need a planner, such as UCT, and not {player!r}")
    if root_noise is not None and isinstance(player, UCT):
        player = with_root_noise(player, root_noise)
    (run := Run(task, episodes, seed, workers, scheduler, progress, may_sample=False)).check([player])
    with run.opened() as opened:
        with opened.task.opened() as (made, (observation, _)):
            seen = observation if isinstance(made.env, gymnasium.Env) else made.env.last()[0]
            _batch("observations", _spaces_of(made.env)[0], [seen])
            planned = None if info_keys else _planned_rows(copy.deepcopy(player), made.env, [0])
        for doubt in opened.task.seeding.doubts:
            warnings.warn(doubt, stacklevel=2)
        size = planned and (_GUIDED_ROWS if isinstance(planned[1], GuidedRowPlanner) else _ROWS)
        entry = ("agent", None)
        blocks = opened.blocks(_record_block, {entry: player}, {entry: 0}, options, bool(planned), size=size)
        return joined([tape for _, _, tape, _ in blocks])
