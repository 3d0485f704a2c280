"""`PartMCTS` and `KRUCT`: a search on a box, over the next action and what follows it."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_agents.continuous.kernel_regression import KernelRegression
from vr_agents.continuous.partition import MOST_EVALUATIONS, Partitioning
from vr_agents.continuous.samples import Optimum, Region, Samples
from vr_agents.model.learned import Model, core_of
from vr_agents.search.choosing import take_backend
from vr_agents.search.plan import Plan
from vr_agents.search.planners import Rollout
from vr_agents.search.settings import DEFERENCE_TO_A_POLICY
from vr_agents.simulators import guided
from vr_agents.simulators.backend import Backend
from vr_envs.core.chance import mix
from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_int, check_keys

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPEN_LOOP_HORIZON = 30
_MODEL_STEPS = 2  # That a model plays after a candidate, before its value is read.
_MOST_SEGMENTS, _MOST_DIMENSIONS = 4, 8
_MOST_STEPWISE_DIMENSIONS, _FAR_HORIZON = 64, 1000
# This is the paper's budget. A timed search also plans its rounds and scenarios for it.
DEFAULT_CANDIDATE_SIMULATIONS = 900


@dataclass(frozen=True, eq=False)
class ContinuousPlan(Plan):
    """A `Plan` with one entry for each candidate tried.

    Attributes:
        promising: first actions of the distinct candidates that are nearly as good as the best, best first.
        search: the search itself. Its points are whole candidates: the actions of all segments, end to end.
    """

    promising: Floats
    search: Optimum

    @property
    def regions(self) -> tuple[Region, ...]:
        return self.search.regions

    def plot(self, path: str | Path | None = None) -> "Figure":
        from vr_agents.display.figures import mark_peeking, saved

        return saved(mark_peeking(self.search.plot(), [self.peeking]), path)

    def __str__(self) -> str:
        lines = [f"action {self.action}, value {self.search.value:.6g}"]
        error = self.stderr[np.argmin(abs(self.values - self.search.value))]
        lines[0] += f", with a standard error of {error:.3g}" * bool(
            self.default_action is not None and error >= 0
        )
        lines += [f"promising: {point.round(4)}" for point in self.search.promising]
        used = f"{len(self.values)} candidates on {self.visits[0]} scenario(s) each, {self.path} path"
        return "\n".join([*lines, used, *self._remarks()])


class _ContinuousPlanner(Agent):
    _METHOD: ClassVar[type[Partitioning] | type[KernelRegression]]

    def __init__(
        self,
        simulations: int | None = None,
        *,
        seconds: float | None = None,
        scenarios: int | None = None,
        segments: int | None = None,
        horizon: int | None = None,
        gamma: float = 1.0,
        rollout_policy: Any = None,
        model: Model | None = None,
        on_peeking: str = "warn",
        seed: int | None = None,
        **method: Any,
    ) -> None:
        own = [
            "simulations",
            "seconds",
            "scenarios",
            "segments",
            "horizon",
            "gamma",
            "rollout_policy",
            "model",
            "on_peeking",
            "seed",
        ]
        check_keys(
            type(self).__name__, method, [], own + [field.name for field in dataclasses.fields(self._METHOD)]
        )
        super().__init__(seed)
        self.method = self._METHOD(**method)
        simulations = (
            DEFAULT_CANDIDATE_SIMULATIONS if simulations is None and seconds is None else simulations
        )
        shared = {"seconds": seconds, "horizon": horizon, "gamma": gamma, "rollout_policy": rollout_policy}
        self.settings = Rollout(simulations, on_peeking=on_peeking, model=model, **shared).settings
        self.simulations = self.settings.simulations and check_int(
            "simulations", simulations, 1, MOST_EVALUATIONS
        )
        self.scenarios = (
            scenarios if scenarios is None else check_int("scenarios", scenarios, 1, self.simulations)
        )
        self.segments = segments if segments is None else check_int("segments", segments, 1, 1000)
        self._last_actions: Floats | None = None

    def reseed(self, episode: int) -> None:
        super().reseed(episode)
        self._last_actions = None

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        if isinstance(env, VectorEnv):
            return self._act_in_vector(env, observation, info)
        return self.plan(env, observation, info).action

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        key, simulator = self._take_simulator(env, observation, info)
        self._returns(simulator, 0, 1, [simulator.action_space.low])
        self._cache = {key: simulator}

    def _returns(self, simulator: Backend, seed: int, count: int, actions: Any) -> Floats:
        if (model := self.settings.learned) is None:
            return simulator.sample(seed, 0, range(count), actions)
        rows, out = np.array(actions, float).reshape(len(actions), simulator.spec.parts), np.empty(count)
        simulator.run(guided.sample, core_of(model).own_networks(), rows, _MODEL_STEPS, seed, out)
        return out

    def _or_the_models(self, simulator: Backend, seed: int, count: int, actions: Any, own: Any) -> Any:
        """The best of many candidates may only have been lucky, so it must win again on fresh scenarios."""
        leads = np.subtract(*(self._returns(simulator, mix(seed, 1), count, one) for one in (actions, own)))
        error = leads.std(ddof=1) / math.sqrt(count) if count > 1 else 0.0
        return actions if leads.mean() > DEFERENCE_TO_A_POLICY * error else own

    def _take_simulator(self, env: Any, observation: Any, info: Any) -> tuple[Any, Backend]:
        key, simulator = take_backend(self._cache, self.settings, env, observation, info)
        space = simulator.action_space
        if not isinstance(space, Box) or space.dtype.kind != "f":
            raise InputError(f"{type(self).__name__} needs a Box of real actions; for {space} use UCT")
        if not space.is_bounded():
            raise InputError(f"{type(self).__name__} needs a bounded action space, not {space}")
        return key, simulator

    def plan(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> ContinuousPlan:
        key, simulator = self._take_simulator(env, observation, info)
        space, seed = simulator.action_space, self._next_seed()
        budget = self.simulations or DEFAULT_CANDIDATE_SIMULATIONS
        lengths, scenarios, spent = self._lay_out(simulator, seed, budget)
        errors, model = [], self.settings.learned
        if model is not None:
            simulator.run(guided.greedy_at_root, networks := core_of(model).own_networks())
            own, spent = networks.numbers.copy(), spent + 2 * scenarios
        simulator.record["cut_short"] = 0

        def unfold(candidate: Floats) -> Any:
            actions = np.repeat(candidate.reshape(-1, *space.shape), lengths, axis=0)
            return np.clip(actions.astype(space.dtype), space.low, space.high)

        def score(candidate: Floats) -> float:
            returns = self._returns(simulator, seed, scenarios, unfold(candidate))
            errors.append(returns.std(ddof=1) / math.sqrt(scenarios) if scenarios > 1 else math.nan)
            return float(returns.mean())

        bounds = np.tile(
            np.column_stack([space.low.ravel(), space.high.ravel()]).astype(float), (len(lengths), 1)
        )
        evaluations = MOST_EVALUATIONS if self.simulations is None else max((budget - spent) // scenarios, 1)
        samples = Samples(score, bounds, evaluations, self.settings.seconds)
        first = self._carry_over(lengths, bounds)
        if model is not None:
            own = np.tile(own, len(lengths))
            first = [(own - bounds[:, 0]) / np.maximum(bounds[:, 1] - bounds[:, 0], 1e-300)]
        found = self.method.search(samples, np.random.default_rng(seed % 2**64), first)
        actions = unfold(found.x)
        if model is not None:
            actions = self._or_the_models(simulator, seed, scenarios, actions, unfold(own))
        self._last_actions, self._cache = actions, {key: simulator}

        def first_actions(candidates: Floats) -> Any:
            return np.array([unfold(candidate)[0] for candidate in candidates])

        return ContinuousPlan(
            action=actions[0].copy(),
            default_action=None if model is None else unfold(own)[0],
            actions=first_actions(found.points),
            values=found.values,
            stderr=np.array(errors),
            visits=np.full(len(errors), scenarios),
            names=(),
            path=simulator.path,
            techniques={"scenarios": scenarios, "segments": lengths.tolist()},
            promising=first_actions(found.promising),
            search=found,
            notes=simulator.doubts() or self._shortsightedness(simulator),
            **simulator.peeking(),
        )

    def _shortsightedness(self, simulator: Backend) -> tuple[str, ...]:
        cut = simulator.horizon == _OPEN_LOOP_HORIZON and simulator.record[0]["cut_short"]
        note = (
            f"It looked {_OPEN_LOOP_HORIZON} steps ahead, and not to the episode's end. horizon= sets that."
        )
        return (note,) if cut and self.settings.horizon is None else ()

    def _lay_out(self, simulator: Backend, seed: int, budget: int) -> tuple[Any, int, int]:
        """The steps that each segment lasts, the scenarios to use, and the trial runs that this took."""
        space, own_policy = simulator.action_space, simulator.spec.rollout_policy
        if self.settings.learned:
            scenarios = max(round(math.sqrt(budget)), 1) if simulator.spec.draws else 1
            return np.ones(self.segments or 1, int), self.scenarios or scenarios, 0
        steered = self.settings.policy is not None or own_policy != "random"
        longest, reach = simulator.horizon, simulator.steps_left
        runs: list[tuple[float, int, bool]] = []

        def try_out(horizon: int, share: float = 0.618) -> tuple[float, int, bool]:
            simulator.limit_horizon(horizon)
            action = (space.low + (space.high - space.low) * share).astype(space.dtype)
            (total,) = simulator.sample(
                mix(seed, len(runs)), 0, range(1), [action] * (1 if steered else horizon)
            )
            runs.append((total, *simulator.last_run()))
            return runs[-1]

        usual = longest if steered or self.settings.horizon else min(longest, _OPEN_LOOP_HORIZON)
        total, steps, _ = try_out(usual)
        if total == 0 and steps == usual < longest:  # No reward is in sight, so look to the episode's end.
            total, steps, _ = try_out(usual := min(longest, _FAR_HORIZON))
        # If only the last step pays, every step before it matters alike.
        paid_last = not steered and total != 0 and steps > 1 and try_out(steps - 1)[0] == 0
        try_out(usual, 0.271)
        if usual == longest:
            simulator.limit_horizon(reach)
        noisy = any(met_chance for _, _, met_chance in runs) or self.settings.needs.reads_observations
        scenarios = self.scenarios or (max(round(math.sqrt(budget)), 1) if noisy else 1)
        if steered:
            return np.ones(self.segments or 1, int), scenarios, len(runs)
        size = space.low.size
        stepwise = steps * size <= (_MOST_STEPWISE_DIMENSIONS if paid_last else _MOST_DIMENSIONS)
        count = self.segments or (
            steps if stepwise else max(min(_MOST_SEGMENTS, _MOST_DIMENSIONS // size), 1)
        )
        # Near segments are short, since only the first action is played. The last runs to the horizon.
        lengths = np.ones(min(count, usual), int)
        if not stepwise:
            ends = np.round((np.arange(len(lengths) + 1) / len(lengths)) ** 1.6 * (usual - len(lengths)))
            lengths += np.diff(ends).astype(int)
        lengths[-1] += usual - lengths.sum()
        return lengths, scenarios, len(runs)

    def _carry_over(self, lengths: Any, bounds: Floats) -> list[Floats]:
        """The rest of the last answer, as a first candidate.

        It is scored afresh, so it is safe in any env.
        """
        last = self._last_actions
        if not self.method.fortified or last is None or last[0].size * len(lengths) != len(bounds):
            return []
        rest = np.concatenate([last[1:], np.repeat(last[-1:], lengths.sum(), axis=0)])
        candidate = np.ravel([part.mean(axis=0) for part in np.split(rest, np.cumsum(lengths))[:-1]])
        widths = bounds[:, 1] - bounds[:, 0]
        return [np.clip((candidate - bounds[:, 0]) / np.where(widths > 0, widths, 1), 0, 1)]

    def __repr__(self) -> str:
        given = {
            name: getattr(self.settings, name)
            for name in ("simulations", "seconds", "horizon", "gamma", "rollout_policy", "model")
        }
        given |= {
            "scenarios": self.scenarios,
            "segments": self.segments,
            **vars(self.method),
            "on_peeking": None if self.settings.on_peeking == "warn" else self.settings.on_peeking,
            "seed": self.seed,
        }
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in given.items() if v is not None)})"


class PartMCTS(_ContinuousPlanner):
    """Plans in a bounded `Box` by cutting it into regions, each with a Gaussian process (Liu et al.).

    Args:
        simulations: the paper's T, the total for one decision; 900 unless `seconds` is given.
        scenarios: how many draws of chance every candidate is scored on. By default 1 in a deterministic
            env, else the square root of the budget.
        segments: how many actions a candidate has. With a rollout policy, that plays on after them;
            without one they are held in turn up to the horizon, 30 steps by default.
        model: a `Model`, whose value stands for what follows. Its own action stands until it is beaten.
        method: `round_budget` (Δ), `initial_samples` (N⁰), `significance`, `smallest_side`, `fortified`.

    The other arguments are `UCT`'s.
    """

    _METHOD = Partitioning


class KRUCT(_ContinuousPlanner):
    """Plans in a bounded `Box` by UCB on kernel-regression estimates (Yee et al.).

    It takes `PartMCTS`'s arguments, but its method's are `bandwidth`, `exploration` and `fortified`.
    """

    _METHOD = KernelRegression
