"""`vr learn`."""

import functools
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vr_agents.cli.parsing import (
    COMPILE,
    ENV_ARG,
    OUT,
    AgentSpec,
    heuristics_of,
    import_named,
    inspect_task,
    new_folder,
    parse_env_settings,
    source_of,
)
from vr_agents.evaluation.result import with_margin
from vr_agents.evaluation.task import define_task
from vr_agents.learning.learner import PLOT_FILE, learn
from vr_agents.model.learned import MODEL_FILE, Model
from vr_agents.simulators.python.pacing import DEFAULT_SIMULATIONS
from vr_envs.core.registry import OPENSPIEL, aec_games, make_aec
from vr_envs.support.checks import InputError


def learn_command(
    env: Annotated[str, Argument(help="An env id, such as VR/Ludo-v0 or my_module:MyEnv-v0.")],
    seconds: Annotated[float | None, Option(help="The budget. Default: 60.")] = None,
    steps: Annotated[int | None, Option(help="A budget of env steps instead, which is repeatable.")] = None,
    env_arg: Annotated[list[str] | None, ENV_ARG] = None,
    self_play: Annotated[bool, Option("--self-play", help="Play every seat of one of our envs.")] = False,
    opponent: Annotated[str | None, Option(help="In a PettingZoo env: NAME[:SETTING=VALUE,...].")] = None,
    model: Annotated[Path | None, Option(help="An earlier model's file or folder, to go on from.")] = None,
    seed: Annotated[int, Option(help="With --steps, fixes the result.")] = 0,
    workers: Annotated[int, Option(help="Threads or processes; -1 is one per core.")] = 1,
    out: Annotated[Path | None, OUT] = None,
    policy: Annotated[
        str | None, Option(help="A rule to start from: a heuristic, or my_module.rule.")
    ] = None,
    hidden: Annotated[list[int] | None, Option(help="A hidden layer's width; repeat it for each.")] = None,
    gamma: Annotated[float | None, Option(help="The discount per step.")] = None,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler, whose workers step the env.")] = None,
    compiled: Annotated[bool, COMPILE] = False,
) -> None:
    """Learn a policy and a value, and write the model and its learning curve."""
    env_kwargs, folder, rival = parse_env_settings(env_arg), out or new_folder(env), None
    source = source_of(env, compiled)
    if self_play:
        if env not in (seated := [*aec_games, OPENSPIEL]) or opponent is not None:
            raise InputError(f"--self-play takes no --opponent, and one of {', '.join(seated)}")
        source = functools.partial(make_aec, env)
    elif opponent is not None and env in (*aec_games, OPENSPIEL):
        source = functools.partial(make_aec, env)
    if opponent is not None:
        heuristics = heuristics_of(inspect_task(define_task(source, env_kwargs)).game)
        (rival,) = AgentSpec.parse(opponent).build([DEFAULT_SIMULATIONS], heuristics).values()
    print(f"Writing to {folder}; the same command with --out {folder} resumes.", file=sys.stderr)
    options: dict[str, Any] = {
        "seconds": seconds,
        "steps": steps,
        "seed": seed,
        "workers": workers,
        "out": folder,
    }
    earlier = None if model is None else Model.load(model)
    options |= {
        "policy": import_named("--policy", policy) if policy and "." in policy else policy,
        "hidden": hidden,
        "gamma": gamma,
    }
    curve = learn(
        source, env_kwargs=env_kwargs, opponent=rival, model=earlier, scheduler=scheduler, **options
    ).curve
    taken, spent, *score = (curve[name][-1] for name in ("steps", "seconds", "score", "margin"))
    print(f"Learned for {spent:.0f} s and {taken:,.0f} steps. The last score: {with_margin(*score)}")
    if "rule" in curve:
        print(f"The rule scores {curve['rule'][-1]:.4g} in the same episodes.")
    print(f"Wrote {folder / MODEL_FILE} and {folder / PLOT_FILE}.")
    print(f"`vr compare` plays it as --agent model:path={folder}, or --agent uct:model={folder}")
