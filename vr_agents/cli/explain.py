"""`vr explain`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vr_agents.cli.parsing import (
    AVERAGE_OVER,
    ENV_ARG,
    OUT,
    PRETRAINED,
    SCHEDULER,
    WARM_UP,
    WORKERS,
    AgentSpec,
    heuristics_of,
    inspect_task,
    new_folder,
    parse_env_settings,
)
from vr_agents.evaluation.task import define_task
from vr_agents.explaining.viper import explain
from vr_agents.runs.files import write_whole
from vr_envs.support.checks import check_int

RULES_FILE, MAP_FILE = "rules.txt", "map.png"


def explain_command(
    env: Annotated[str, Argument(help="An env id, such as VR/Pig-v0 or my_module:MyEnv-v0.")],
    agent: Annotated[str, Option(help="NAME[:SETTING=VALUE,...], such as model:path=FILE.")] = PRETRAINED,
    against: Annotated[str | None, Option(help="A rule to compare it with, such as my_module.rule.")] = None,
    leaves: Annotated[int, Option(help="The most that the tree may have.")] = 12,
    names: Annotated[str | None, Option(help="The observation's numbers, separated by commas.")] = None,
    env_arg: Annotated[list[str] | None, ENV_ARG] = None,
    simulations: Annotated[int, Option(help="A planner's budget for one decision.")] = 64,
    episodes: Annotated[int, Option(help="How many measure what the tree loses.")] = 400,
    average_over: Annotated[int | None, AVERAGE_OVER] = None,
    warm_up: Annotated[int, WARM_UP] = 0,
    seed: Annotated[int, Option(help="Fixes the whole run.")] = 0,
    workers: Annotated[int, WORKERS] = -1,
    scheduler: Annotated[str | None, SCHEDULER] = None,
    out: Annotated[Path | None, OUT] = None,
) -> None:
    """Fit a small decision tree to an agent; print its rules and what it loses, and draw a map of them."""
    task, folder = define_task(env, env_kwargs := parse_env_settings(env_arg)), out or new_folder(env)
    given = [check_int("--simulations", simulations, 1)], heuristics_of(inspect_task(task).game), task
    player, rule = (text and AgentSpec.parse(text).build(*given).popitem()[1] for text in (agent, against))
    found = explain(
        player,
        env,
        episodes,
        leaves=leaves,
        names=None if names is None else [name.strip() for name in names.split(",")],
        against=rule,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        out=folder,
        env_kwargs=env_kwargs,
        average_over=average_over,
        warm_up=warm_up,
    )
    write_whole(folder / RULES_FILE, f"{found}\n")
    found.plot(folder / MAP_FILE)
    print(f"{found}\n\nWrote {RULES_FILE} and {MAP_FILE} in {folder}")
