"""`vr compare`."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vr_agents.bandits.learners import is_bandit
from vr_agents.cli.parsing import (
    AVERAGE_OVER,
    BANDITS,
    COMPILE,
    ENV_ARG,
    OUT,
    PLANNERS,
    SCHEDULER,
    TRAINED,
    WARM_UP,
    WORKERS,
    AgentSpec,
    by_name,
    find_model,
    heuristics_of,
    inspect_task,
    new_folder,
    parse_budgets,
    parse_env_settings,
    parse_variants,
    source_of,
)
from vr_agents.cli.report import TAIL, print_report
from vr_agents.evaluation import storage
from vr_agents.evaluation.baselines.baseline import Baseline, check_baselines, seeds_of
from vr_agents.evaluation.comparison import compare
from vr_agents.evaluation.curves import BASELINE
from vr_agents.evaluation.episodes import play_episodes
from vr_agents.evaluation.learning_curves import POINTS, LearningCurves
from vr_agents.evaluation.result import Result
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.statistics.tails import check_level
from vr_agents.evaluation.task import Task, define_task
from vr_agents.heuristic import Heuristic
from vr_agents.runs.describing import describe
from vr_agents.runs.files import write_whole
from vr_agents.search.planners import UCT
from vr_envs.core.game import Game
from vr_envs.support.checks import InputError, check_int

_BANDIT_EPISODES = 1000


def compare_command(
    env: Annotated[str, Argument(help="An env id, such as VR/Pig-v0 or my_module:MyEnv-v0.")],
    agent: Annotated[
        list[str] | None, Option(help="NAME[:SETTING=VALUE,...]; repeatable. See `vr list`.")
    ] = None,
    env_arg: Annotated[list[str] | None, ENV_ARG] = None,
    simulations: Annotated[str, Option(help="The planners' budgets, separated by commas.")] = "16,32,64",
    episodes: Annotated[int | None, Option(help="Default: up to 2000, fewer in long games.")] = None,
    seed: Annotated[int, Option(help="Fixes the episodes' luck and the agents' choices.")] = 0,
    workers: Annotated[int, WORKERS] = -1,
    scheduler: Annotated[str | None, SCHEDULER] = None,
    antithetic: Annotated[bool, Option(help="Play episodes in mirrored pairs.")] = False,
    luck_adjusted: Annotated[bool, Option(help="Subtract the game's control variate from returns.")] = False,
    luck_model: Annotated[
        str | None, Option(help="Adjust for luck by a model's values: its file or folder, or pretrained.")
    ] = None,
    match_up_to: Annotated[
        int | None,
        Option(help="Plain UCT's largest budget; 0 leaves it out. Default: 16 times the planners'."),
    ] = None,
    train_steps: Annotated[int, Option(help="Env steps of training for each learner.")] = 100_000,
    out: Annotated[Path | None, OUT] = None,
    compiled: Annotated[bool, COMPILE] = False,
    seeds: Annotated[
        int, Option(help="How many times each learner is trained. Its interval covers them.")
    ] = 1,
    average_over: Annotated[int | None, AVERAGE_OVER] = None,
    warm_up: Annotated[int, WARM_UP] = 0,
    metric: Annotated[
        list[str] | None, Option(help="[NAME=]KEY of info to sum, or [NAME=]KEY/KEY for a ratio; repeatable.")
    ] = None,
    tail: Annotated[float | None, TAIL] = None,
    variant: Annotated[
        list[str] | None, Option(help="NAME=VALUE,... to change in the env, on the same seeds; repeatable.")
    ] = None,
) -> None:
    """Play the same episodes with several agents; print a table, and write a plot and the results."""
    budgets = parse_budgets(simulations)
    env_kwargs = parse_env_settings(env_arg)
    judge = luck_adjusted if luck_model is None else find_model(luck_model, define_task(env, env_kwargs))
    options: dict[str, Any] = {"antithetic": antithetic, "luck_adjusted": judge, "warm_up": warm_up}
    options |= {"average_over": average_over, "metrics": dict(map(_parse_metric, metric or []))}
    task = define_task(source := source_of(env, compiled), env_kwargs, **options)
    if tail is not None:
        check_level("--tail", tail)
    game, continuous, charted = inspect_task(task)
    specs = [AgentSpec.parse(text) for text in agent or _default_agents(game, continuous)]
    heuristics = heuristics_of(game)
    agents = {spec.label: spec.build(budgets, heuristics, task) for spec in specs if spec.name not in TRAINED}
    trainees = {spec.label: _baseline(spec, train_steps, seeds) for spec in specs if spec.name in TRAINED}
    check_baselines(trainees.values(), task)
    check_int("--train-steps", train_steps, 1)
    planned = {budget for spec in specs if spec.name in PLANNERS for budget in agents[spec.label]}
    if planned and match_up_to != 0 and not (continuous or variant):
        budgets = sorted({budget or budgets[0] for budget in planned})
        agents = {BASELINE: AgentSpec.parse(BASELINE).build(budgets, []), **agents}
    ceiling = (
        budgets[-1] * (16 if game else 1)
        if match_up_to is None
        else check_int("--match-up-to", match_up_to, 0)
    )

    entries = {(label, budget): one for label, curve in agents.items() for budget, one in curve.items()}
    if episodes is None:
        episodes = (
            _BANDIT_EPISODES if is_bandit(game) and not planned else _default_episodes(task, game, continuous)
        )
    run, variants = Run(task, episodes, seed, workers, scheduler), parse_variants(variant or [])
    run.check(entries.values())
    folder = out or new_folder(env)
    resuming = f"Writing to {folder}; the same command with --out {folder} resumes."
    if variant:
        print(resuming, file=sys.stderr)
        options |= {"seed": seed, "workers": workers, "scheduler": scheduler, "env_kwargs": env_kwargs}
        found = compare(
            by_name(agents) | trainees, source, episodes, out=folder, variants=variants, **options
        )
        print(table := found.table(tail))
        write_whole(folder / storage.TABLE_FILE, table + "\n")
        return
    described = [[label, ", ".join(map(describe, curve.values()))] for label, curve in agents.items()]
    about = {
        "agents": described
        + [
            [name, f"trained for {train_steps} steps"]
            for label, one in trainees.items()
            for name in one.names(label)
        ]
    }
    about |= seeds_of(trainees)
    with run.opened(folder, about | {"match_up_to": ceiling}) as opened:
        print(resuming, file=sys.stderr)
        results = opened.play(entries, POINTS if charted and not (task.judge or task.metrics) else 0)
        for label, trainee in trainees.items():
            if any(len(opened.store.rows((name, None))) < run.episodes for name in trainee.names(label)):  # type: ignore[union-attr]
                opened.train_and_play(label, trainee)
        rivals = {spec.label for spec in specs if spec.name in PLANNERS} - {BASELINE}
        if rivals and BASELINE in agents:
            _let_plain_catch_up(opened, results, rivals, ceiling)
    print_report(folder, tail)
    if opened.curves:
        sums = {label: curve for (label, _), curve in opened.curves.items()}
        LearningCurves(task.name, sums).plot(folder / storage.LEARNING_FILE)
        print(f"Wrote {folder / storage.LEARNING_FILE}")


def _parse_metric(text: str) -> tuple[str, str | list[str]]:
    name, _, keys = text.rpartition("=")
    return name or keys, keys.split("/") if "/" in keys else keys


def _baseline(spec: AgentSpec, steps: int, seeds: int) -> Baseline:
    own = {} if "seconds" in spec.settings else {"steps": check_int("--train-steps", steps, 1)}
    return Baseline(spec.name, **own | {"seeds": seeds} | spec.settings)


def _default_agents(game: Game | None, continuous: bool) -> list[str]:
    if is_bandit(game):
        return list(BANDITS)
    if continuous:
        return ["part-mcts", "kr-uct", game.heuristic_names()[-1] if game else "random"]
    if game is None:
        return ["uct", "random"]
    paper = ["uct-paper"] if "event" in game.control_variates else []
    return [*paper, "uct", game.heuristic_names()[-1]]


def _default_episodes(task: Task, game: Game | None, continuous: bool) -> int:
    """An episode's planning grows with the square of its length, and Python is far slower."""
    sample = play_episodes(Heuristic(game.rollout_policy if game else "random"), task, 0, range(8))
    affordable = (200 if continuous else 2e6 if game else 1e4) / max(sample["decisions"].mean(), 1) ** 2
    return int(float(f"{min(max(affordable, 10), 2000):.1g}"))


def _let_plain_catch_up(
    run: Run, results: Mapping[storage.Entry, Result], rivals: set[str], ceiling: int
) -> None:
    target = max(result.mean for (label, _), result in results.items() if label in rivals)
    budget = max(budget or 0 for label, budget in results if label == BASELINE)
    mean = results[BASELINE, budget].mean
    while mean < target and 2 * budget <= ceiling:
        budget *= 2
        try:
            run.check([UCT.plain(budget)])
        except InputError:  # The tree no longer fits in memory.
            return
        mean = run.play({(BASELINE, budget): UCT.plain(budget)})[BASELINE, budget].mean
