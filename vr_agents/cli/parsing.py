"""Turns what users type into agents and settings."""

import ast
import contextlib
import datetime
import functools
import pkgutil
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from typer import Option

import vr_envs
from vr_agents.agent import Agent
from vr_agents.bandits.learners import (
    UCB1,
    AntitheticArmBandit,
    EpsilonGreedy,
    GradientBandit,
    ThompsonSampling,
    reports_regret,
)
from vr_agents.continuous.planners import KRUCT, PartMCTS
from vr_agents.evaluation.task import Task, define_task
from vr_agents.heuristic import Heuristic
from vr_agents.model.learned import Model
from vr_agents.players import as_agent
from vr_agents.search.planners import UCT, Rollout
from vr_agents.simulators.python.pacing import DEFAULT_SIMULATIONS
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.game import Game
from vr_envs.spaces.actions import is_real
from vr_envs.support.checks import InputError, check_int, check_keys, check_settings, require_extra

PLANNERS: dict[str, tuple[Callable[..., Agent], str]] = {
    "uct": (UCT, "tree search with every technique that helps in the game"),
    "plain": (UCT.plain, "textbook UCT"),
    "uct-paper": (
        functools.partial(UCT.plain, crn="stream", control_variates="event"),
        "the best variant of Veness et al.: a shared stream and the event variate",
    ),
    "rollout": (Rollout, "one-step lookahead with every technique that helps"),
    "rollout-plain": (Rollout.plain, "textbook one-step lookahead"),
    "part-mcts": (PartMCTS, "continuous actions, by partitioning and Gaussian processes"),
    "kr-uct": (KRUCT, "continuous actions, by kernel regression"),
}

TRAINED = {
    "ppo": "Stable-Baselines3's PPO, or MaskablePPO where there are masks",
    "dqn": "Stable-Baselines3's DQN",
    "a2c": "Stable-Baselines3's A2C",
    "sac": "Stable-Baselines3's SAC",
    "td3": "Stable-Baselines3's TD3",
    "learned": "a model from `learn`",
}

BANDITS: dict[str, tuple[Callable[..., Agent], str]] = {
    "gradient": (GradientBandit, "the gradient bandit"),
    "aab": (AntitheticArmBandit, "the Antithetic-Arm Bandit"),
    "epsilon-greedy": (EpsilonGreedy, "the best arm so far, or sometimes any"),
    "ucb1": (UCB1, "the arm with the highest upper bound"),
    "thompson": (ThompsonSampling, "Thompson sampling with a Gaussian model"),
}

PRETRAINED, SEARCH_BOT = "pretrained", "mcts-bot"

_WORDS = {"true": True, "false": False, "none": None}


def parse_value(text: str) -> Any:
    """A number, list or other Python literal if it is one; else the text itself."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if text.isascii() and text.isdigit():
        return int(text)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def parse_settings(option: str, pairs: Iterable[str]) -> dict[str, Any]:
    settings = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or not name:
            raise InputError(f"{option} takes settings as NAME=VALUE, not {pair!r}")
        if name in settings:
            raise InputError(f"{option} sets {name} twice")
        settings[name] = parse_value(value)
    return settings


def parse_env_settings(pairs: Iterable[str] | None) -> dict[str, Any]:
    return _with_heuristics(parse_settings("--env-arg", pairs or []))


def parse_variants(texts: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The env as it is comes first, so that the others are compared with it."""
    own = {text: parse_settings("--variant", _split_outside_brackets(text)) for text in texts}
    return {"as it is": {}} | {text: _with_heuristics(settings) for text, settings in own.items()}


def by_name(curves: Mapping[str, Mapping[Any, Any]]) -> dict[str, Any]:
    """Each agent at each of its budgets."""
    return {
        f"{label} ({budget})" if len(curve) > 1 else label: one
        for label, curve in curves.items()
        for budget, one in curve.items()
    }


def _with_heuristics(settings: dict[str, Any]) -> dict[str, Any]:
    """Where a heuristic's name may go, so may an agent's, or NAME:weights=[...]."""
    resolved = dict(settings)
    for role in ("rollout_policy", "opponent"):
        if isinstance(text := settings.get(role), str) and (
            ":" in text or "." in text or text in (*PLANNERS, SEARCH_BOT)
        ):
            spec = AgentSpec.parse(text)
            resolved[role] = spec.build([DEFAULT_SIMULATIONS], [spec.name]).popitem()[1]
    return resolved


class EnvKind(NamedTuple):
    game: Game | None  # The compiled game, if it is one.
    continuous: bool
    reports_regret: bool


def inspect_task(task: Task) -> EnvKind:
    with contextlib.closing(task.make_env()) as env:
        match, action_space = EnvView(env).match, EnvView(env).action_spaces[0]
        return EnvKind(match.game if match else None, is_real(action_space), reports_regret(env))


def heuristics_of(game: Game | None) -> list[str]:
    return game.heuristic_names() if game else ["random"]


def find_model(text: str, task: Task | None) -> Model:
    """The shipped model for the task, or a file or folder."""
    if text != PRETRAINED:
        return Model.load(text)
    if task is None:
        raise InputError(
            f"{PRETRAINED} can be the model of an --agent or --opponent, but not within --env-arg"
        )
    return Model.pretrained(task.source, task.env_kwargs)


def import_named(option: str, name: str) -> Any:
    """What `my_module.rule` stands for."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{option} {name!r} must name a function in a module that imports: {error}"
        ) from None


WORKERS = Option(help="Processes; -1 is one per core.")
SCHEDULER = Option(help="A Dask scheduler's address, whose workers are used instead.")
OUT = Option(help="The folder to write, or to resume from. Default: a new one in runs/.")
ENV_ARG = Option(help="NAME=VALUE for the env; repeatable.")
AVERAGE_OVER = Option(help="If the env never ends: score the reward per step over so many.")
WARM_UP = Option(help="The steps to play before those.")
COMPILE = Option("--compile", help="Compile the env's simulations, as vr_envs.compile_env does.")


def make_compiled(env_id: str, **env_kwargs: Any) -> Any:
    return vr_envs.compile_env(define_task(env_id, env_kwargs).make_env())


def source_of(env_id: str, compiled: bool) -> Any:
    """An id, or with `--compile` a function that goes by its name."""
    if not compiled:
        return env_id
    (source := functools.partial(make_compiled, env_id)).__name__ = env_id  # type: ignore[attr-defined]
    return source


def new_folder(env: str) -> Path:
    name = re.sub(r"[^\w-]+", "-", env)
    return Path("runs") / f"{name}-{datetime.datetime.now():%Y%m%d-%H%M%S}"


def _split_outside_brackets(text: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def parse_budgets(text: str) -> list[int]:
    parts = [part for part in re.split(r"[,\s]+", text) if part] or [text]
    return sorted({check_int("--simulations", parse_value(part), 1) for part in parts})


@dataclass(frozen=True)
class AgentSpec:
    """One `--agent NAME[:SETTING=VALUE,...]`."""

    label: str
    name: str
    settings: dict[str, Any]

    @classmethod
    def parse(cls, text: str) -> "AgentSpec":
        name, _, rest = text.partition(":")
        pairs = _split_outside_brackets(rest) if rest.strip() else []
        return cls(
            text.strip(),
            name.strip() if "." in name else name.strip().lower(),
            parse_settings("--agent", pairs),
        )

    def with_settings(self, changed: dict[str, Any]) -> str:
        """The text that names this agent with some settings replaced, to six digits."""

        def spell(value: Any) -> str:
            if isinstance(value, list):
                return f"[{','.join(map(spell, value))}]"
            return f"{value:.6g}" if isinstance(value, float) else str(value)

        return f"{self.name}:" + ",".join(
            f"{name}={spell(value)}" for name, value in (self.settings | changed).items()
        )

    def build(
        self, budgets: list[int], heuristics: list[str], task: Task | None = None
    ) -> dict[int | None, Agent]:
        """The agent at each budget; at one, if it has no such setting or fixes its own."""
        if self.name in PLANNERS:
            settings = _with_heuristics(self.settings)
            if settings.get("model") is not None:
                settings["model"] = find_model(str(settings["model"]), task)
            make = functools.partial(PLANNERS[self.name][0], **settings)
            if "simulations" in self.settings or "seconds" in self.settings:
                return {self.settings.get("simulations"): make()}
            return {budget: make(simulations=budget) for budget in budgets}
        if self.name in BANDITS:
            check_settings(self.name, self.settings, BANDITS[self.name][0])
            return {None: BANDITS[self.name][0](**self.settings)}
        if self.name == PRETRAINED:
            check_settings(self.name, self.settings, lambda: None)
            return {None: find_model(PRETRAINED, task)}
        if self.name == "model":
            check_keys("--agent model", self.settings, ["path"])
            return {None: Model.load(str(self.settings["path"]))}
        if self.name == "mcraise":
            from vr_agents.poker import McRaise  # Its evaluator builds tables on import.

            check_settings(self.name, self.settings, McRaise)
            return {None: McRaise(**self.settings)}
        if self.name == SEARCH_BOT:
            require_extra("openspiel", "pyspiel")
            from vr_envs.openspiel.bots import SearchBot

            check_settings(self.name, self.settings, SearchBot)
            sizes = [self.settings["simulations"]] if "simulations" in self.settings else budgets
            bots = {size: SearchBot(**self.settings | {"simulations": size}) for size in sizes}
            return {size: as_agent(bot, self.name) for size, bot in bots.items()}
        if "." in self.name:
            found = import_named("--agent", self.name)
            if isinstance(found, type) or (callable(found) and self.settings):
                check_settings(self.name, self.settings, found)
                found = (
                    found(**self.settings)
                    if isinstance(found, type)
                    else functools.partial(found, **self.settings)
                )
            return {None: as_agent(found, "--agent")}
        if self.name not in heuristics:
            others = [PRETRAINED, "model", "mcraise", SEARCH_BOT]
            known = ", ".join([*PLANNERS, *BANDITS, *TRAINED, *others, *heuristics])
            raise InputError(
                f"--agent {self.name!r} is unknown for this env; choose from {known}, "
                "or name a function as my_module.rule"
            )
        check_settings(self.name, self.settings, lambda weights, seed: None)
        return {None: Heuristic(self.name, **self.settings)}
