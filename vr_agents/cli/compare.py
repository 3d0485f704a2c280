"""`vr compare`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vr_agents.agent import Agent
from vr_agents.bandits.curves import learning_curves
from vr_agents.bandits.learners import is_bandit
from vr_agents.cli.parsing import (
    BANDITS,
    PLANNERS,
    TRAINED,
    AgentSpec,
    heuristics_of,
    inspect_task,
    new_folder,
    parse_budgets,
    parse_env_settings,
)
from vr_agents.evaluation import storage
from vr_agents.evaluation.curves import BASELINE, Curve, Training, curve_table
from vr_agents.evaluation.result import Result, check_run, run_agents
from vr_agents.evaluation.task import Task, define_task, play_episodes
from vr_agents.heuristic import Heuristic
from vr_agents.models import ModelAgent
from vr_agents.search.planners import UCT
from vr_envs.core.checks import InputError, check_int, require_extra
from vr_envs.core.game import Game

Runner = Callable[[Mapping[str, Agent]], dict[str, Result]]

_BANDIT_EPISODES = 1000


def compare_command(
    env: Annotated[str, Argument(help="An env id, such as VR/Pig-v0 or my_module:MyEnv-v0.")],
    agent: Annotated[
        list[str] | None, Option(help="NAME[:SETTING=VALUE,...]; repeatable. See `vr list`.")
    ] = None,
    env_arg: Annotated[list[str] | None, Option(help="NAME=VALUE for the env; repeatable.")] = None,
    simulations: Annotated[str, Option(help="The planners' budgets, separated by commas.")] = "16,32,64",
    episodes: Annotated[int | None, Option(help="Default: up to 2000, fewer in long games.")] = None,
    seed: Annotated[int, Option(help="Fixes the episodes' luck and the agents' choices.")] = 0,
    workers: Annotated[int, Option(help="Processes; -1 is one per core.")] = -1,
    match_up_to: Annotated[
        int | None,
        Option(help="Plain UCT's largest budget; 0 leaves it out. Default: 16 times the planners'."),
    ] = None,
    train_steps: Annotated[int, Option(help="Env steps of training for ppo, dqn and a2c.")] = 100_000,
    out: Annotated[
        Path | None, Option(help="The folder for the results. Default: a new one in runs/.")
    ] = None,
) -> None:
    """Play the same episodes with several agents; print a table, and write a plot and the results."""
    budgets = parse_budgets(simulations)
    task = define_task(env, parse_env_settings(env_arg))
    game, continuous = inspect_task(task)
    specs = [AgentSpec.parse(text) for text in agent or _default_agents(game, continuous)]
    heuristics = heuristics_of(task)
    agents = {spec.label: spec.build(budgets, heuristics) for spec in specs if spec.name not in TRAINED}
    trainees = {spec.label: _new_trainee(spec, task, seed) for spec in specs if spec.name in TRAINED}
    check_int("--train-steps", train_steps, 1)
    planned = {budget for spec in specs if spec.name in PLANNERS for budget in agents[spec.label]}
    if planned and match_up_to != 0 and not continuous:
        budgets = sorted({budget or budgets[0] for budget in planned})
        agents = {BASELINE: AgentSpec.parse(BASELINE).build(budgets, []), **agents}
    ceiling = (
        budgets[-1] * (16 if game else 1)
        if match_up_to is None
        else check_int("--match-up-to", match_up_to, 0)
    )

    flat = {f"{label} {budget}": one for label, curve in agents.items() for budget, one in curve.items()}
    if episodes is None:
        episodes = (
            _BANDIT_EPISODES if is_bandit(game) and not planned else _default_episodes(task, game, continuous)
        )
    check_run(flat, task, episodes, seed, workers)
    folder = out or new_folder(env)
    storage.claim_folder(folder)

    def run(batch: Mapping[str, Agent]) -> dict[str, Result]:
        return run_agents(batch, task, episodes, seed, workers, progress=True)

    training = {}
    for label, trainee in trainees.items():
        training[label] = trainee.train(label, train_steps)
        flat[f"{label} None"] = ModelAgent(trainee.model)
        agents[label] = {None: flat[f"{label} None"]}
    results = run(flat)
    curves = {
        label: {budget: results[f"{label} {budget}"] for budget in curve} for label, curve in agents.items()
    }
    rivals = [spec.label for spec in specs if spec.name in PLANNERS and spec.label != BASELINE]
    try:
        if rivals and BASELINE in curves:
            target = max(result.mean for label in rivals for result in curves[label].values())
            _let_plain_catch_up(curves[BASELINE], target, ceiling, run)
    finally:  # Ctrl-C during the catch-up keeps what has finished.
        settings = {"env": env, "env_kwargs": task.env_kwargs, "episodes": episodes, "seed": seed}
        described = {label: [repr(one) for one in curve.values()] for label, curve in agents.items()}
        storage.save_run(folder, settings | {"agents": described, "training": training}, curves)
        _report(folder, " ".join([env, *(env_arg or [])]), curves, training)
    if is_bandit(game) and (learners := {s.label: agents[s.label][None] for s in specs if s.name in BANDITS}):
        drawn = learning_curves(
            learners, env, episodes, seed=seed, workers=workers, env_kwargs=task.env_kwargs
        )
        drawn.plot(folder / storage.LEARNING_FILE)
        print(f"Wrote {folder / storage.LEARNING_FILE}")


def _new_trainee(spec: AgentSpec, task: Task, seed: int) -> Any:
    require_extra("sb3", "stable_baselines3", "sb3_contrib")
    from vr_agents.evaluation.training import Trainee

    return Trainee(spec.name, task, seed, spec.settings)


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


def _let_plain_catch_up(plain: Curve, target: float, ceiling: int, run: Runner) -> None:
    budget = max(budget or 0 for budget in plain)
    while plain[budget].mean < target and 2 * budget <= ceiling:
        budget *= 2
        try:
            plain[budget] = run({BASELINE: UCT.plain(budget)})[BASELINE]
        except InputError:  # The tree no longer fits in memory.
            return


def _report(folder: Path, title: str, curves: Mapping[str, Curve], training: Mapping[str, Training]) -> None:
    from vr_agents.evaluation.plots import plot_curves  # Matplotlib is slow to import.

    table = curve_table(title, curves, training)
    print(table)
    (folder / storage.TABLE_FILE).write_text(table + "\n", encoding="utf-8")
    plot_curves(title, curves).savefig(folder / storage.PLOT_FILE)
    print(f"\nWrote {folder / storage.PLOT_FILE} and {folder / storage.EPISODES_FILE}")
