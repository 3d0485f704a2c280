"""`vr tune`."""

import functools
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vr_agents.cli.parsing import (
    AVERAGE_OVER,
    ENV_ARG,
    OUT,
    SCHEDULER,
    WARM_UP,
    WORKERS,
    AgentSpec,
    heuristics_of,
    inspect_task,
    new_folder,
    parse_env_settings,
    parse_settings,
)
from vr_agents.evaluation.task import define_task
from vr_agents.heuristic import Heuristic
from vr_agents.runs.files import write_whole
from vr_agents.tuning.agents import tune_agent
from vr_envs.support.checks import InputError, check_int

CHECKPOINT_FILE, AGENT_FILE, PLOT_FILE = "tuning.json", "agent.txt", "tuning.png"


def tune_command(
    env: Annotated[str, Argument(help="An env id, such as VR/CantStop-v0 or my_module:MyEnv-v0.")],
    agent: Annotated[str, Option(help="NAME[:SETTING=VALUE,...]: a heuristic or a planner. See `vr list`.")],
    parameter: Annotated[
        list[str] | None,
        Option(help="A planner's constant, as NAME or NAME=[LOW,HIGH]; repeatable. Default: exploration."),
    ] = None,
    env_arg: Annotated[list[str] | None, ENV_ARG] = None,
    episodes: Annotated[
        int | None, Option(help="The budget. Default: a million for a compiled heuristic, else 10,000.")
    ] = None,
    simulations: Annotated[int, Option(help="A planner's budget for one decision.")] = 64,
    method: Annotated[str, Option(help="rspsa, spsa, rfdsa or fdsa.")] = "rspsa",
    antithetic: Annotated[bool, Option(help="Play episodes in mirrored pairs.")] = False,
    seed: Annotated[int, Option(help="Fixes the whole run.")] = 0,
    workers: Annotated[int, WORKERS] = -1,
    scheduler: Annotated[str | None, SCHEDULER] = None,
    out: Annotated[Path | None, OUT] = None,
    average_over: Annotated[int | None, AVERAGE_OVER] = None,
    warm_up: Annotated[int, WARM_UP] = 0,
) -> None:
    """Tune a heuristic's weights or a planner's constants, and print the tuned agent as --agent takes it."""
    env_kwargs, spec = parse_env_settings(env_arg), AgentSpec.parse(agent)
    budget = check_int("--simulations", simulations, 1)
    task = define_task(env, env_kwargs)
    ((budget_used, untuned),) = spec.build([budget], heuristics_of(inspect_task(task).game), task).items()
    parameters = _parse_parameters(parameter)
    folder = out or new_folder(env)
    options: dict[str, Any] = {
        "method": method,
        "antithetic": antithetic,
        "average_over": average_over,
        "warm_up": warm_up,
        "seed": seed,
        "workers": workers,
        "scheduler": scheduler,
    }
    tuning = tune_agent(
        untuned,
        env,
        episodes,
        parameters=parameters,
        env_kwargs=env_kwargs,
        checkpoint=folder / CHECKPOINT_FILE,
        **options,
    )
    if isinstance(untuned, Heuristic):
        found: dict[str, Any] = {"weights": tuning.x.tolist()}
    elif isinstance(tuning.agent, functools.partial):
        found = dict(tuning.agent.keywords)
    else:
        found = {name: tuning.agent.made_with[1][name] for name in parameters or ["exploration"]}
        found |= {"simulations": budget_used} if budget_used else {}
    text = spec.with_settings(found)
    write_whole(folder / AGENT_FILE, text + "\n")
    tuning.plot(folder / PLOT_FILE)
    print(f"Return {tuning.value}, which is {tuning.gain:+} on the start (fresh episodes, 95% intervals)")
    print(f'\n--agent "{text}"\n\nWrote {AGENT_FILE}, {PLOT_FILE} and {CHECKPOINT_FILE} in {folder}')


def _parse_parameters(texts: list[str] | None) -> list[str] | dict[str, Any] | None:
    if not texts:
        return None
    if not any("=" in text for text in texts):
        return [name.strip().replace("-", "_") for text in texts for name in text.split(",")]
    if not all("=" in text for text in texts):
        raise InputError("--parameter takes bounds, as NAME=[LOW,HIGH], for every constant or for none")
    return parse_settings("--parameter", texts)
