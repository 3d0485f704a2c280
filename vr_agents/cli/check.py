"""`vr check`."""

import contextlib
import io
import sys
import textwrap
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit

from vr_agents.cli.parsing import ENV_ARG, parse_env_settings
from vr_agents.continuous.planners import DEFAULT_CANDIDATE_SIMULATIONS, PartMCTS
from vr_agents.display.text import printable
from vr_agents.evaluation.independence import EXAMINED_EPISODES
from vr_agents.evaluation.task import Task, define_task
from vr_agents.search.choosing import take_backend, take_searcher
from vr_agents.search.plan import spell_technique, techniques_on
from vr_agents.search.planners import UCT, Rollout
from vr_agents.simulators.python.pacing import DEFAULT_SIMULATIONS, SLOW_SECONDS, spell_seconds
from vr_envs.cloning import redealing
from vr_envs.cloning.belief.checking import recorded_series
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.generators import generator_marks
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.inspection import verdicts
from vr_envs.cloning.inspection.conformance import compare_with_clones
from vr_envs.cloning.inspection.peeking import NO, POSSIBLE, YES
from vr_envs.cloning.inspection.probing import probe
from vr_envs.cloning.inspection.traces import Tracer
from vr_envs.cloning.stepping.engines import PositionEngine
from vr_envs.cloning.stepping.layers import sampling_layer
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.steppers import Stepper, stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.checks import InputError
from vr_envs.support.process import held_warnings
from vr_envs.translation.compiled_env import CompiledEnv, translate

_WIDTH, _LABELS, _MANY_LINES = 110, 12, 100
_TIMING_SECONDS, _QUICK_SECONDS, _STEPS_FOLLOWED = 0.5, 0.002, 30


_TIMED_SIMULATIONS = 100


def check_command(
    env: Annotated[
        str, Argument(help="An env id, such as CartPole-v1; or my_module:MyEnv, for a class or a function.")
    ],
    env_arg: Annotated[list[str] | None, ENV_ARG] = None,
) -> None:
    """Say whether a planner can be trusted in an env, and how slow it will be."""
    chatter, changes, trusted = _Chatter(), list[str](), False
    task = define_task(env, parse_env_settings(env_arg))
    with held_warnings() as held, contextlib.ExitStack() as stack:
        with chatter.held():
            made = stack.enter_context(contextlib.closing(task.make_env()))
        print(printable(env), end="\n\n")
        try:
            with chatter.held():
                lines = (findings := _Findings(task, made, changes)).lines()
            while True:
                with chatter.held():
                    line = next(lines, None)
                if line is None:
                    break
                _print(*line)
            trusted = findings.trusted
        except CloneError as error:
            cause, _, advice = str(error).partition(". Give")
            _print("clones", f"refused: {cause}")
            changes += [f"Give{advice}"] if advice else []
        with chatter.held():
            stack.close()
    if chatter.count > _MANY_LINES:
        changes.append(f"Clones print too, in every simulation: {chatter.count:,} lines were left out here.")
    ours = [text for text, category in held if issubclass(category, UserWarning) and "WARN:" not in text]
    for change in dict.fromkeys([*ours, *changes]):
        print()
        _print("to change", change)
    if not trusted:
        raise Exit(1)


class _Chatter(io.TextIOBase):
    """Counts the lines that the env prints, in place of showing them."""

    count = 0

    def write(self, text: str) -> int:
        if text.startswith("vr-planning:"):
            print(text, file=self._errors)
        self.count += text.count("\n")
        return len(text)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._errors = sys.stderr
        with contextlib.redirect_stdout(self), contextlib.redirect_stderr(self):
            yield


def _print(label: str, text: str) -> None:
    first, *code = text.split("\n")
    indents: Any = {"initial_indent": label.ljust(_LABELS), "subsequent_indent": " " * _LABELS}
    print(
        textwrap.fill(printable(first), _WIDTH, **indents),
        *(" " * _LABELS + line for line in code),
        sep="\n",
        flush=True,
    )


class _Findings:
    def __init__(self, task: Task, env: Any, changes: list[str]) -> None:
        self._task = task
        self._started = reset_env(env, seed=0) if EnvView(env).gym else env.reset(seed=0) or (None, None)
        self._view, self._changes, self.trusted = EnvView(env), changes, True
        self._spec, self._cloner = probe(self._view, *self._started), Cloner(env)
        self._conventions = self._spec.conventions

    def lines(self) -> Iterator[tuple[str, str]]:
        yield "clones", self._clones()
        yield "peeking", self._peeking()
        yield "masks", self._masks()
        yield "chance", self._chance()
        yield "seeds", self._seeds()
        clone, step = map(spell_seconds, (self._spec.clone_seconds, self._spec.step_seconds))
        yield "cost", f"a clone {clone}, a step {step}"
        yield from self._planning()
        if self.trusted and self._view.gym and not self._view.engine:
            yield "compiling", self._compiling()

    def _compiling(self) -> str:
        """Both paths simulate the same start, by random play."""
        try:
            translate(self._view.env)
        except InputError as refusal:
            return f"no: {refusal}"
        rates, settings = [], Rollout(horizon=50, on_peeking="allow").settings
        stepper = self._walk(self._cloner, 0)
        action = stepper.draw(np.random.default_rng(0))
        for env in (self._view.env, CompiledEnv(self._view.env)):
            simulator = take_backend({}, settings, env, *self._started)[1]
            first = [self._conventions.indexes[0].action(action)]
            simulator.sample(0, 0, range(1), first)
            began = time.perf_counter()
            simulator.sample(0, 0, range(_TIMED_SIMULATIONS), first)
            rates.append(1 / (time.perf_counter() - began))
        gain = rates[1] / rates[0]
        return f"yes: with compile_env or --compile, a simulation is {gain:.{int(gain < 10)}f} times as quick"

    def _walk(self, cloner: Cloner, seed: int) -> Stepper:
        return stepper_for(cloner.fork(np.random.default_rng(seed)).env, self._conventions, *self._started)

    def _clones(self) -> str:
        cloner, moved = self._cloner, self._walk(self._cloner, 0)
        Tracer().trace(moved, 0, 2)
        if lost := verdicts.lost_by_hook(EnvView(moved.env)):
            self._changes.append(lost)
            self.trusted = False
            return "wrong: its clone_with_rng loses state"
        if sampling_layer(self._view.layers):
            return "by SampleHiddenState, whose replays are checked against the env. They leave the env alone"
        quick = self._spec.clone_seconds + self._spec.step_seconds < _QUICK_SECONDS
        if quick and compare_with_clones(cloner, self._conventions)[0]:
            self._changes.append("Clones must go on from where the env is: copy all that step() reads.")
            self.trusted = False
            return "wrong: they do not continue from the env's position"
        how = (
            "by its clone_with_rng"
            if cloner.hooked
            else "by restoring a saved state"
            if cloner.restorer
            else "by copying"
        )
        dealt = ", with hidden state dealt again" if cloner.redeals else ""
        close = (
            "close, but not exact: Box2D's world is built again" if cloner.approximate else f"faithful, {how}"
        )
        untried = "" if quick else ". It is too slow to compare them with the env itself"
        return f"{close}{dealt}. They repeat under one seed, and leave the env alone{untried}"

    def _peeking(self) -> str:
        verdict = verdicts.verdict_on(self._view, self._conventions)
        self.trusted &= verdict.word != YES
        if verdict.word != NO:
            doubt = "If it hides nothing, there is nothing to do. Otherwise: " * (verdict.word == POSSIBLE)
            self._changes.append(f"{doubt}{redealing.REMEDY}.")
        for name in recorded_series(self._view.env):
            self._changes.append(
                f"Its {name!r} looks like recorded data, whose future every clone knows. If so, wrap it as "
                f'vr_envs.SampleHiddenState(env, series={{"{name}": index}}), where index names the '
                "attribute with the current row, or is a function of the env."
            )
        return f"{verdict.word}: {verdict.reason}"

    def _masks(self) -> str:
        conventions = self._conventions
        sources = ["action_masks()"] * (conventions.mask_depth is not None)
        sources += ['"action_mask" in the info or the observation'] * conventions.reports_masks
        if (
            sources == ['"action_mask" in the info or the observation']
            and conventions.gym
            and not conventions.mask_attribute
        ):
            self._changes.append("Call act(env, observation, info), or give the env action_masks().")
        parts = "; the actions are searched a part at a time" * conventions.in_parts
        return (
            f"from {', and '.join(sources)}" if sources else "none, so every action counts as legal"
        ) + parts

    def _chance(self) -> str:
        if self._view.game_inside:
            return "the game's own, by address"
        if isinstance(engine := self._view.engine, PositionEngine):
            return "from OpenSpiel, seeded anew in each clone" if engine.rules.has_chance else "none"
        if (outside := self._cloner.outside).names or outside.others:
            sources = [
                *sorted(outside.names),
                *["generators in its modules or classes"] * bool(outside.others),
            ]
            return f"from {' and '.join(sources)}, which each clone replaces for a step at a time"
        stepper = self._walk(self._cloner, 0)
        unused = generator_marks(stepper.env)
        steps = len(Tracer().trace(stepper, 0, _STEPS_FOLLOWED))
        if generator_marks(stepper.env) != unused:
            return "from generators that it holds, which each clone replaces"
        if self._spec.outside_chance:
            return f"none was drawn in {steps} steps, but its code may draw where a clone cannot replace it"
        return f"none was drawn in {steps} steps" + ", but a clone deals some" * bool(self._cloner.redeals)

    def _seeds(self) -> str:
        slow = self._spec.step_seconds > _QUICK_SECONDS
        seeding = self._task.examined(1 if slow else EXAMINED_EPISODES, in_order=True).seeding
        self._changes += seeding.doubts
        if seeding.doubts:
            return "they do not fix its episodes as they should; see below"
        if seeding.needed_help:
            return "reset(seed=) does not fix all of its chance, but evaluate sees to the rest"
        return "equal ones give equal episodes"

    def _planning(self) -> Iterator[tuple[str, str]]:
        env, continuous = self._view.env, self._conventions.continuous
        planner = PartMCTS if continuous else UCT
        budget = DEFAULT_CANDIDATE_SIMULATIONS if continuous else DEFAULT_SIMULATIONS
        agent = planner(seconds=_TIMING_SECONDS, on_peeking="allow", seed=0)
        searcher = take_searcher({}, agent.settings, env, *self._started)[1]
        used = ["shared chance"] if continuous else techniques_on(searcher.resolution.techniques)
        yield "techniques", f"{', '.join(used)}; on the {searcher.simulator.path} path"
        values, reasons = searcher.resolution.techniques, defaultdict[str, list[str]](list)
        for name, reason in searcher.resolution.reasons.items():
            reasons[reason] += [spell_technique(name, values[name])] * (name != "crn_depth")
        if not continuous:
            yield (
                "why",
                "; ".join(f"{', '.join(names)}: {reason}" for reason, names in reasons.items() if names),
            )
        each = self._spec.simulation_seconds(self._view.steps_left)
        if each < _TIMING_SECONDS:
            agent.plan(env, *self._started)  # It may compile.
            began = time.perf_counter()
            simulations = int(agent.plan(env, *self._started).visits.sum())
            each = (time.perf_counter() - began) / simulations if simulations else each
        if each * budget > SLOW_SECONDS:
            self._changes.append("For quicker decisions, lower simulations= or horizon=, or set seconds=.")
        yield (
            "a decision",
            f"about {spell_seconds(each * budget)} for {planner.__name__}({budget}), at the start",
        )
