"""`vr cache`."""

import contextlib
import functools
from typing import Annotated

from typer import Option

from vr_agents.cli.parsing import inspect_task
from vr_agents.continuous.planners import PartMCTS
from vr_agents.evaluation.task import Task, define_task
from vr_agents.search.planners import UCT
from vr_envs.cloning.copying.cloner import clone
from vr_envs.core.registry import aec_games, make_aec
from vr_envs.jit import cache


def cache_command(
    clear: Annotated[
        bool, Option("--clear", help="Remove this package's compiled code, and nothing else.")
    ] = False,
    warm: Annotated[
        list[str] | None, Option(metavar="ID", help="Compile this env and its planners now; repeatable.")
    ] = None,
) -> None:
    """Show where compiled code is kept, and its size."""
    tasks = [define_task(env_id, None) for env_id in warm or ()]
    if clear:
        cache.shrink_to(0)
    for env_id, task in zip(warm or (), tasks, strict=True):
        print(f"Compiling {env_id}", flush=True)
        _warm(task)
        if env_id.rpartition(":")[2] in aec_games:
            _warm(define_task(functools.partial(make_aec, env_id), None))
    sizes = [size for _, size in cache.files()]
    print(cache.folder())
    print(f"{len(sizes)} files, {sum(sizes) / 1e6:.1f} MB of at most {cache.MOST_BYTES / 1e6:.0f} MB")


def _warm(task: Task) -> None:
    """Compiled code is whole, so one decision compiles all that later ones need."""
    continuous = inspect_task(task).continuous
    planners = [PartMCTS(16, seed=0)] if continuous else [UCT(16, seed=0), UCT.plain(16, seed=0)]
    with contextlib.closing(task.make_env()) as env:
        started = env.reset(seed=0) or ()
        actions = [planner.plan(env, *started).action for planner in planners]
        clone(env, 0).step(actions[0])
