"""`tune_agent`: tuning a heuristic's weights or an agent's constants by playing episodes."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.episodes import play_episodes
from vr_agents.evaluation.independence import EXAMINED_EPISODES
from vr_agents.evaluation.task import Task, define_task
from vr_agents.heuristic import Heuristic
from vr_agents.model.fit import changes_since
from vr_agents.players import FunctionAgent, as_agent
from vr_agents.runs.describing import describe
from vr_agents.tuning.episodes import MeanReturn, compiled_game
from vr_agents.tuning.run import Tuning, checkpoint_at
from vr_agents.tuning.tuner import tune
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_array, check_bounds, check_int, check_list


@dataclass(frozen=True)
class Family:
    """Agents that differ only in some numbers: `make(x)`, with `x0` where tuning starts."""

    make: Callable[[Floats], Any]
    x0: Any
    bounds: Any = None
    scale: Any = None
    whole: Sequence[bool] = ()


def tune_agent(
    agent: Any,
    env: Any,
    episodes: int | None = None,
    *,
    parameters: Sequence[str] | Mapping[str, tuple[float, float]] | None = None,
    x0: Any = None,
    env_kwargs: Mapping[str, Any] | None = None,
    opponent: Any = None,
    antithetic: bool = False,
    average_over: int | None = None,
    warm_up: int = 0,
    **options: Any,
) -> Tuning:
    """Maximise an agent's mean return. The result's `agent` can play, roll out or be an opponent.

    If some parameters are whole numbers, half of the episodes go to a race among the result's neighbours.

    Args:
        agent: a `Heuristic` or its name, whose weights are tuned; any other agent of this package, whose
            `parameters` are; a rule, whose keyword arguments are; or a function `x -> agent`, with `x0`.
        episodes: the budget. By default a million for a compiled heuristic, else 10,000.
        parameters: the names of the agent's arguments to tune, or `{name: (low, high)}`. They start from
            the agent's own values. By default "exploration".
        env, env_kwargs, opponent, antithetic, average_over, warm_up: as for `evaluate`.
        options: `tune`'s. Its `evaluations` are blocks of episodes, which `episodes` sets.
    """
    if "evaluations" in options:
        raise InputError("tune_agent counts its budget in episodes=, not evaluations=")
    task = define_task(env, env_kwargs, opponent, antithetic, False, average_over, warm_up)
    store = checkpoint_at(options.get("checkpoint"))
    task = task.as_in_format(store.version).examined(EXAMINED_EPISODES)
    family = _find_family(agent, task, parameters, x0)
    first = as_agent(family.make(np.array(family.x0, float, ndmin=1)), "what agent(x) returns")
    play_episodes(first, task, 0, range(0))
    game = compiled_game(task) if type(first) is Heuristic and not task.window else None
    episodes = check_int(
        "episodes", (10**6 if game else 10**4) if episodes is None else episodes, 100, 10**12
    )
    # Each block costs some setting up, so it holds enough episodes to repay that.
    block = math.ceil(episodes / (10_000 if game else 2000))
    block += block % 2 * antithetic
    about = task.stored() | {
        "agent": describe(agent),
        "parameters": describe(parameters),
        "episodes": episodes,
    }
    about |= {"window": task.window} if task.window or "window" in store.settings else {}
    whole, racing = np.flatnonzero(family.whole).tolist(), 0
    if whole and (
        "race" in store.settings or not store.settings
    ):  # Earlier releases' runs go on as they began.
        about["race"] = whole, (racing := episodes // block // 2)
    doubts = list(task.seeding.doubts)
    if store.path:
        if (earlier := store.settings).keys() >= about.keys():  # Other arguments are the plainer cause.
            store.require_same(about)
        doubts += changes_since(store.path, earlier.get("env_record"), record := task.env_record())
        if "env_record" in earlier or not earlier:
            about["env_record"] = earlier.get("env_record", record)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    defaults = {"bounds": family.bounds, "scale": family.scale, "antithetic": False}
    objective = MeanReturn(family.make, task, game, block, about)
    tuning = tune(objective, family.x0, evaluations=episodes // block - racing, **defaults | options)
    if tuning.gain.mean < 0:
        warnings.warn(
            f"Tuning ended below its start, by {tuning.gain}: keep the start, or raise episodes=.",
            stacklevel=2,
        )
    return replace(tuning, agent=family.make(tuning.x))


def _find_family(agent: Any, task: Task, parameters: Any, x0: Any) -> Family:
    agent = Heuristic(agent) if isinstance(agent, str) else agent
    function = agent.function if isinstance(agent, FunctionAgent) else agent
    if x0 is None and callable(function) and not isinstance(function, Agent | type):
        return _keywords(function, parameters)
    if not isinstance(agent, Agent):
        if not callable(agent) or x0 is None or parameters is not None:
            raise InputError(
                "agent must be a heuristic's name, an agent of this package, or a function x -> agent; "
                "a function needs x0= and takes no parameters="
            )
        return Family(agent, check_array("x0", x0))
    if x0 is not None:
        raise InputError("x0= belongs to a function x -> agent; an agent starts from its own values")
    if not isinstance(agent, Heuristic):
        return _constants(agent, task, ["exploration"] if parameters is None else parameters)
    if parameters is not None:
        raise InputError("parameters= names a planner's constants; all of a heuristic's weights are tuned")
    return _weights(agent, task)


def _keywords(rule: Any, parameters: Any) -> Family:
    """One that starts as a whole number stays whole, unless its bounds are floats."""
    own = inspect.signature(rule).parameters.values()
    starts = {
        one.name: one.default
        for one in own
        if isinstance(one.default, Real) and type(one.default) is not bool
    }
    names = list(
        starts
        if parameters is None
        else parameters
        if isinstance(parameters, Mapping)
        else check_list("parameters", parameters)
    )
    if not names or not set(names) <= starts.keys():
        raise InputError(
            f"parameters must name keyword arguments of the rule whose defaults are numbers "
            f"({', '.join(starts) or 'it has none'}); "
            "a function x -> agent needs x0="
        )
    x0, bounds = np.array([starts[name] for name in names], float), None
    whole = [isinstance(starts[name], Integral) for name in names]
    scale = np.maximum(abs(x0) / 5, np.where(whole, 1.0, 0.2 * (x0 == 0)))
    if isinstance(parameters, Mapping):
        bounds = [check_bounds(f"parameters[{name!r}]", parameters[name])[0].tolist() for name in names]
        whole = [
            one and all(isinstance(end, Integral) for end in parameters[name])
            for one, name in zip(whole, names, strict=True)
        ]
    return Family(functools.partial(_with_keywords, rule, names, whole), x0, bounds, scale, whole)


def _with_keywords(rule: Any, names: list[str], whole: list[bool], x: Floats) -> Any:
    values = (round(value) if rounds else value for value, rounds in zip(x.tolist(), whole, strict=True))
    return functools.partial(rule, **dict(zip(names, values, strict=True)))


def _weights(agent: Heuristic, task: Task) -> Family:
    with task.sample() as env:
        match = EnvView(env).game_inside
    named = match.game.heuristics() if match else {}
    tunable = [name for name, policy in named.items() if not callable(policy.weights) and len(policy.weights)]
    name = str(agent.heuristic_name)
    if match is None or name not in tunable:
        raise InputError(
            f"heuristic {name!r} has no weights to tune in {task.name}; those that do: "
            f"{', '.join(tunable) or 'none'}"
        )
    weights, (low, high) = match.game.find_policy(agent.heuristic_name)[1], named[name].bounds
    # A weight of zero says nothing about its own size.
    scale = np.minimum(np.maximum(abs(weights), abs(weights).mean() or 1) / 5, (high - low) / 10)
    return Family(lambda x: Heuristic(name, weights=x, seed=agent.seed), weights, (low, high), scale)


def _constants(agent: Agent, task: Task, parameters: Any) -> Family:
    kind: Any = type(agent)
    positional, named = agent.made_with
    given = inspect.signature(kind.__init__).bind(agent, *positional, **named)
    given.apply_defaults()
    arguments: dict[str, Any] = {}
    for name, value in list(given.arguments.items())[1:]:
        variadic = given.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        arguments |= value if variadic else {name: value}

    def accepts(name: str, value: float) -> bool:
        try:
            kind(**arguments | {name: value})
        except (TypeError, ValueError):
            return False
        return True

    names = list(parameters) if isinstance(parameters, Mapping) else check_list("parameters", parameters)
    if not names or len(set(names)) < len(names):
        raise InputError(f"parameters must name one or more different arguments, not {parameters!r}")
    x0, bounds, whole = [], [], []
    for name in names:
        start = arguments.get(name)
        if name == "exploration" and start is None and accepts(name, 1.0):
            start = float(np.ptp(play_episodes(Heuristic(), task, 0, range(16))["return"])) or 1.0
        if (
            name in ("seed", "simulations", "seconds")
            or not isinstance(start, Real)
            or isinstance(start, bool)
        ):
            raise InputError(
                f"parameters cannot tune {name!r} in {agent!r}: name one of its constants (not a seed or a "
                "budget), and make the agent with a number to start it from"
            )
        start = float(start)
        whole.append(not accepts(name, start))
        x0.append(start)
        if isinstance(parameters, Mapping):
            bounds.append(check_bounds(f"parameters[{name!r}]", parameters[name])[0].tolist())
            continue
        number = int if whole[-1] else float
        lows = [
            value
            for value in (-1e9, 0, abs(start) / 1000, 1)
            if value <= start and accepts(name, number(value))
        ]
        highs = [value for value in (1e9, 1, 0.999) if value >= start and accepts(name, number(value))]
        bounds.append([min(lows, default=start), max(highs, default=start)])

    def make(x: Floats) -> Agent:
        values = (
            round(value) if integer else value for value, integer in zip(x.tolist(), whole, strict=True)
        )
        return kind(**arguments | dict(zip(names, values, strict=True)))

    scale = np.ptp(bounds, axis=1) / 10
    if not isinstance(parameters, Mapping):
        scale = np.minimum(scale, np.where(x0, np.abs(x0), 1) / 4)
    # A whole number shows no slope to a perturbation that rounds away.
    return Family(make, x0, bounds, np.maximum(scale, np.where(whole, 1, 1e-300)), whole)
