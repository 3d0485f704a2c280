"""Which of the public envs `compile_env` takes as they stand, and how much sooner a plan is then made.

They are those of `as_they_stand.py` that have one agent. Arguments choose envs by part of their names.
"""

import contextlib
import io
import statistics
import sys
import time
import warnings
from typing import Any

from as_they_stand import ARGUMENTS, ENVS
from joblib import Parallel, delayed

from vr_agents import UCT, PartMCTS
from vr_agents.evaluation.seeding import reset_any
from vr_agents.evaluation.task import define_task
from vr_envs import compile_env
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import is_real

SIMULATIONS, HORIZON = 2000, 50


def seconds_of_a_plan(env: Any) -> tuple[float, str]:
    view, times = EnvView(env), []
    started = reset_any(view.env, seed=0)
    planner: Any = PartMCTS if is_real(view.action_spaces[0]) else UCT.plain
    agent = planner(SIMULATIONS, horizon=HORIZON, on_peeking="allow", seed=0)
    agent.prepare(env, *started)
    while len(times) < 2 or (len(times) < 20 and sum(times) < 3):
        began = time.process_time()
        plan = agent.plan(env, *started)
        times.append(time.process_time() - began)
    return statistics.median(times[1:]), plan.path


def row(name: str) -> tuple[str, float | None, str]:
    """The ratio is 0 for a refusal, and None where the env has several agents."""
    task = define_task(name, ARGUMENTS.get(name))
    with warnings.catch_warnings(record=True), contextlib.redirect_stdout(io.StringIO()):
        try:
            if not EnvView(env := task.factory(**task.env_kwargs)).gym:
                return name, None, ""
            began, compiled = time.perf_counter(), compile_env(env)
            waited, (quick, path) = time.perf_counter() - began, seconds_of_a_plan(compiled)
            slow = seconds_of_a_plan(task.factory(**task.env_kwargs))[0]
            return name, slow / quick * (path == "compiled"), f"{waited:.0f} s to compile; {path} path"
        except Exception as error:
            return name, 0.0, f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    chosen = [name for name in ENVS if any(word in name for word in sys.argv[1:] or [""])]
    print("| env | times as quick | remark |\n| --- | --- | --- |")
    ratios = []
    for name, ratio, remark in Parallel(2, return_as="generator_unordered")(map(delayed(row), chosen)):
        if ratio is not None:
            ratios.append(ratio)
            shown = remark if sys.argv[1:] else remark[:300].replace("\n", " ")
            print(f"| {name} | {ratio:.0f} | {shown} |", flush=True)
    taken = [ratio for ratio in ratios if ratio]
    median = statistics.median(taken or [0])
    print(f"\n{len(taken)} of {len(ratios)} compile, at {median:.0f} times the speed in the median.")
