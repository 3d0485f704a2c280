"""Luck by a model's values: what a real step brought, less the mean over other draws of the same step.

That has mean zero for any values. The other draws keep the real hidden state, since to deal it again would
ignore what rivals' moves have told of it. GNU Backgammon and AIVAT (Burch et al., 2018) work this way.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import gymnasium
import numpy as np

from vr_agents.model.learned import Model, core_of
from vr_agents.model.network import Perceptron, forward, value_to
from vr_agents.simulators import guided
from vr_agents.simulators.backend import Config, Needs
from vr_agents.simulators.choosing import choose_backend
from vr_agents.simulators.protocol import SCRATCH
from vr_envs.cloning.copying.cloner import CloneError, Cloner
from vr_envs.cloning.inspection.probing import probe
from vr_envs.cloning.stepping import gymnasium_wrappers
from vr_envs.cloning.stepping.protocol import read_finite, reset_env, step_env
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core import kernel
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Floats, Frame, Observation, copy_frame, run_of, seed_run
from vr_envs.core.linking import Constants
from vr_envs.core.match import Match
from vr_envs.core.stepping import deal, settle, take_action
from vr_envs.jit import compiled, inlined
from vr_envs.support.checks import InputError
from vr_envs.support.seeds import derive_seed

# With m draws it saves at most m + 1 times the episodes. A Python env's are a hundred times dearer.
_COMPILED_DRAWS, _PYTHON_DRAWS = 64, 16


class _Judge(NamedTuple):
    kernel: kernel.Kernel
    constants: Constants
    values: Perceptron
    seats: int
    player: int
    trial: Frame
    seen: Observation


@inlined
def _worth(judge: _Judge) -> float:
    """The last step's reward in `trial`, and the value there."""
    run = run_of(judge.trial)
    if run.mover == GAME_OVER:
        return run.outcome.reward[judge.player]
    viewer = run.mover if judge.seats > 1 else judge.player
    kernel.observe(judge.kernel, judge.trial, viewer, judge.seen)
    forward(judge.values, judge.seen)
    return run.outcome.reward[judge.player] + value_to(judge.values, judge.player, viewer, judge.seats)


@compiled
def _luck_of_episode(
    judge: _Judge, blank: Frame, real_seed: int, mirrored: bool, frames: Frame, actions: Floats, seed: int
) -> float:
    """`frames` stood before each of `actions`. Step -1 is the deal, and draw 0 is the real one."""
    luck, run = 0.0, run_of(judge.trial)
    for step in range(-1 if len(blank) else 0, len(actions)):
        real = 0.0
        for draw in range(1 + _COMPILED_DRAWS):
            chance = mix(mix(seed, step), draw)
            if step < 0:
                copy_frame(judge.trial, blank)
                deal(
                    judge.kernel,
                    judge.trial,
                    judge.constants,
                    chance if draw else real_seed,
                    mirrored and not draw,
                )
                settle(judge.kernel, judge.trial, judge.constants)
            else:
                copy_frame(judge.trial, frames[step])
                if draw:
                    seed_run(run, chance, False, False)
                take_action(judge.kernel, judge.trial, judge.constants, actions[step])
            worth = _worth(judge)
            if draw == 0:
                real = worth
            luck += (real - worth) / _COMPILED_DRAWS
    return luck


class CompiledLuck:
    """It replays a compiled game's journal after each episode."""

    def __init__(self, model: Model, view: EnvView, match: Match) -> None:
        self._model, self._match, self._view = model, match, view

    def before_reset(self, seed: int) -> None:
        self._seed, self._match.journal = derive_seed("luck", seed), []

    def after_reset(self, started: Any) -> None:
        """The journal has all that is needed."""

    def before_step(self, action: Any) -> None:
        """The journal keeps the action."""

    def after_step(self, result: Any) -> None:
        """The journal can replay the step."""

    def take(self, player: int | None = None) -> float:
        match, model, view = self._match, self._model, self._view
        frames, actions = (np.array([entry[part] for entry in match.journal or ()]) for part in (0, 1))
        spaces = (np.empty_like(match.frame), np.empty(match.observation_size, np.float32))
        seat = view.seat or 0 if player is None else player
        judge = _Judge(
            match.kernel,
            match.constants,
            core_of(model).own_networks()[1],
            core_of(model).metadata.seats,
            seat,
            *spaces,
        )
        blank = match.blank[: 0 if view.wrappers_choose_the_start else None]
        mirrored = bool(match.run["dice"]["mirror"])
        frames = frames.reshape(-1, len(match.frame)).astype(np.int64)
        return _luck_of_episode(
            judge, blank, match.seed or 0, mirrored, frames, actions.astype(float), self._seed
        )


class PythonLuck:
    """It steps exact copies beside the real env."""

    def __init__(self, model: Model, view: EnvView) -> None:
        self._model, self._view, self._agents = model, view, view.agents
        self._luck = np.zeros(len(self._agents))

    def _copies(self) -> Iterator[Any]:
        cloner = Cloner(self._view.env, exact=True)
        return (cloner.fork(self._rng).env for _ in range(_PYTHON_DRAWS))

    def _worth(self, env: Any, result: Any) -> Floats:
        """Each player's reward and value. In Gymnasium `result` begins as a step's does."""
        model = self._model
        if self._view.gym:
            return np.array(
                [read_finite("reward", result[1]) + (0 if any(result[2:4]) else model.value(result[0]))]
            )
        worth = np.array([read_finite("reward", env.rewards.get(agent, 0)) for agent in self._agents])
        live = [agent for agent in env.agents if not (env.terminations[agent] or env.truncations[agent])]
        if core_of(model).metadata.seats > 1 and env.agent_selection in live:
            values = core_of(model).values_by_seat(env.observe(env.agent_selection))
            return worth + np.roll(values, self._agents.index(env.agent_selection))
        for agent in live if core_of(model).metadata.seats == 1 else ():
            worth[self._agents.index(agent)] += model.value(env.observe(agent))
        return worth

    def _real_worth(self, result: Any) -> Floats:
        """To observe may change a PettingZoo env, so a copy is asked."""
        return self._worth(None if self._view.gym else next(self._copies()), result)

    def before_reset(self, seed: int) -> None:
        self._rng, values = np.random.default_rng(derive_seed("luck", seed) % 2**64), []
        for twin in self._copies():
            other = int(self._rng.integers(2**32))
            started = reset_env(twin, seed=other) if self._view.gym else twin.reset(seed=other)
            values.append(self._worth(twin, started and (started[0], 0.0)))
        self._luck = -np.mean(values, axis=0)

    def after_reset(self, started: Any) -> None:
        self._luck += self._real_worth(started and (started[0], 0.0))

    def before_step(self, action: Any) -> None:
        step = step_env if self._view.gym else lambda env, chosen: env.step(chosen)
        self._luck -= np.mean(
            [self._worth(twin, step(twin, copy.copy(action))) for twin in self._copies()], axis=0
        )

    def after_step(self, result: Any) -> None:
        self._luck += self._real_worth(result)

    def take(self, player: int | None = None) -> float:
        return float(self._luck[player or 0])


class TranslatedLuck(PythonLuck):
    """After `compile_env`, a simulator takes each step's other draws."""

    def __init__(self, model: Model, view: EnvView) -> None:
        super().__init__(model, view)
        self._needs = Needs(
            model=model, encoder=core_of(model).encoder, most_listed=core_of(model).most_listed
        )
        networks, self._simulator, self._unless_stuck = core_of(model).own_networks(), cast(Any, None), 0.0
        self._networks = networks._replace(metadata=networks.metadata.copy())
        self._networks.metadata["gamma"] = 1.0  # A score is not discounted.

    def after_reset(self, started: Any) -> None:
        super().after_reset(started)
        self._shown, self._unless_stuck = started, 0.0

    def before_step(self, action: Any) -> None:
        _, make, where = choose_backend(self._needs, self._view.env, *self._shown)
        if self._simulator is None:
            self._simulator = make()
            self._simulator.configure(Config(rolls_out=False))
        simulator, mean = self._simulator, np.zeros(1, np.float32)
        simulator.attach(*where, judged=False)
        self._simulates = simulator.copies_exactly and simulator.action_space.contains(action)
        if not self._simulates:
            return super().before_step(action)
        index = simulator.actions.index(action)
        if simulator.spec.parts:
            simulator.handle.actions[SCRATCH], index = index, SCRATCH
        chance = (int(self._rng.integers(2**62)), _COMPILED_DRAWS)
        simulator.run(guided.look_one_step, self._networks, index, chance, (False, False), mean)
        self._luck -= mean

    def after_step(self, result: Any) -> None:
        worth, self._shown = self._real_worth(result), (result[0], result[4])
        self._luck += worth
        self._unless_stuck = float(worth[0] - result[1]) * self._simulates

    def take(self, player: int | None = None) -> float:
        """If no legal action ended the episode, its last state has no value, as in a simulation."""
        return super().take(player) - self._unless_stuck


def luck_meter(model: Model, env: Any) -> CompiledLuck | PythonLuck:
    if core_of(model).meet(view := EnvView(env)) and view.match:
        return CompiledLuck(model, view, view.match)
    translated = any(map(gymnasium_wrappers.asks_for_compiling, view.layers))
    return (TranslatedLuck if translated else PythonLuck)(model, view)


def require_exact_copies(model: Model, env: Any) -> None:
    observation, info = (
        reset_env(env, seed=0) if isinstance(env, gymnasium.Env) else (env.reset(seed=0), None)
    )
    if not (core_of(model).meet(view := EnvView(env)) and view.match):
        try:
            probe(view, observation, info, exact=True)
        except CloneError as error:
            cause = str(error).partition(". Give")[0]
            raise InputError(
                "luck_adjusted=model needs exact copies of the env, which keep its hidden state and replace "
                f"only its coming chance. A clone_with_rng may deal again, so it is not used, and {cause}"
            ) from error
