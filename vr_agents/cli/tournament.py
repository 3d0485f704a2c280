"""`vr tournament`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vr_agents.cli.parsing import (
    ENV_ARG,
    OUT,
    SCHEDULER,
    WORKERS,
    AgentSpec,
    by_name,
    heuristics_of,
    inspect_task,
    new_folder,
    parse_budgets,
    parse_env_settings,
)
from vr_agents.evaluation.storage import PLOT_FILE, TABLE_FILE
from vr_agents.evaluation.task import define_task
from vr_agents.evaluation.tournaments import tournament
from vr_agents.runs.files import write_whole


def tournament_command(
    env: Annotated[str, Argument(help="A game for two or more, such as VR/Pig-v0.")],
    agent: Annotated[list[str], Option(help="NAME[:SETTING=VALUE,...] or my_module.rule; two or more.")],
    env_arg: Annotated[list[str] | None, ENV_ARG] = None,
    simulations: Annotated[str, Option(help="The planners' budgets, separated by commas.")] = "64",
    games: Annotated[int, Option(help="For each pair.")] = 200,
    seed: Annotated[int, Option(help="Fixes the games' luck and the agents' choices.")] = 0,
    workers: Annotated[int, WORKERS] = -1,
    scheduler: Annotated[str | None, SCHEDULER] = None,
    out: Annotated[Path | None, OUT] = None,
) -> None:
    """Play a round robin with the same chance from every seat; print Elo ratings and a cross table."""
    env_kwargs = parse_env_settings(env_arg)
    budgets = parse_budgets(simulations)
    folder = out or new_folder(env)
    task = define_task(env, env_kwargs, "random")
    heuristics = heuristics_of(inspect_task(task).game)
    agents = by_name(
        {spec.label: spec.build(budgets, heuristics, task) for spec in map(AgentSpec.parse, agent)}
    )
    print(f"Writing to {folder}; the same command with --out {folder} resumes.", file=sys.stderr)
    found = tournament(
        agents, env, games, seed=seed, workers=workers, scheduler=scheduler, out=folder, env_kwargs=env_kwargs
    )
    write_whole(folder / TABLE_FILE, f"{found}\n")
    found.plot(folder / PLOT_FILE)
    print(f"{found}\n\nWrote {TABLE_FILE} and {PLOT_FILE} in {folder}")
