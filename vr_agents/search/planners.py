"""`UCT` and `Rollout`, the public faces of the search."""

import copy
import inspect
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any, ClassVar, Self, overload

from gymnasium.vector import VectorEnv
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_agents.hosts.sb3_policy import planner_for_rows
from vr_agents.hosts.vector_env import Turn
from vr_agents.search.choosing import take_searcher
from vr_agents.search.on_model.weighing import WeighedSearch
from vr_agents.search.parallel.guided_rows import GuidedRowPlanner
from vr_agents.search.parallel.queries import WAITING
from vr_agents.search.parallel.rows import RowPlanner, suits_rows
from vr_agents.search.plan import Plan
from vr_agents.search.searcher import Searcher
from vr_agents.search.settings import STATISTICS, TEXTBOOK_SETTINGS, Settings
from vr_envs.cloning.copying.contents import key_of
from vr_envs.core.vector_env import Rows
from vr_envs.spaces.actions import is_real
from vr_envs.support.checks import InputError, check_real, check_settings

_ARGUMENTS = [field.name for field in fields(Settings) if not field.name.startswith("_")]


class UCT(Agent):
    """Monte Carlo tree search that cancels luck. Each player maximises its own return.

    Most uses need only the first five settings. "auto" is what measured best for the game, among what the env
    supports.

    Args:
        simulations: the budget for one decision, 256 unless `seconds` is given.
        seconds: a budget of time instead. Results then vary with the machine's speed.
        model: a `Model` to search on, from `learn`; or one from Stable-Baselines3.
        horizon: how many steps a whole simulation may take; in a Python env, 1000 by default.
        seed: makes the decisions repeatable.

    Args: sometimes useful
        rollout_policy: a heuristic's name, an agent, a trained model, or a function
            `(observation[, mask[, rng]]) -> action`. By default the game's own, or random play.
        opponent_model: any of those, as the rivals are taken to play. They then do so in simulations, and
            hidden state is sampled in agreement with their moves so far. Simulations run in Python.
        on_peeking: what to do where clones are found to know hidden state: "warn", "raise" or "allow".
        gamma: the discount per step.
        workers: the processes that share one decision in a slow Python env; -1 is one per core. A seed and
            their number fix the result.
        threads: the same, in a compiled game.
        stop_early: whether to stop once one action leads by three standard errors.
        prior: a trained model, or a function `(observations) -> probabilities`, to steer the tree.
        leaf_value: a trained model, or a function `(observations) -> values`, in place of rollouts. It gives
            the mover's value, or each player's with the mover's first. If `rollout_policy` is given too, the
            two are averaged. A function that is also the `prior` gives `(probabilities, values)`.
        batch_size: how many of a search's simulations share each call of those. By default 16. In a vector
            env, all rows share each call too.
        root_noise: the share of Dirichlet noise in the root's `prior`, for exploring in self-play.

    Args: for experiments, from the papers
        selection: a function `(mean, visits, parent_visits, prior, scale) -> score`, in place of UCB1. At
            each node the action with the highest score is tried. It runs compiled where numba can take it.
        exploration: UCB1's constant, in units of reward. None is √2 times the range of returns seen.
        crn: common random numbers across root actions: "off", "stream", "state" or "aligned".
        crn_depth: how many first steps keep their own chance.
        antithetic: whether visits come in pairs, the second with mirrored chance.
        control_variates: "off", "event" or "stake".
        coefficient: the control variate's coefficient for an action's first 50 visits, if not the game's.
        max_depth: how many decisions deep the tree may grow. The rollout policy plays on from there.

    Args: for experiments, our own
        root: how root actions share the budget: "ucb", "equal" or "halving".
        deference: by how many standard errors an action must beat the rollout policy's own choice.
        visits_per_action: for actions on a scale: try as many, evenly spaced, as can have this many.
        expand_after: how many visits to a position follow the rollout policy before the tree branches there.
        graph: whether a decision's first simulations build a graph of states, which steers the rest.
        regression: whether they fit actions' advantages to the observation, which steers the rest.
        proofs: whether lines that end with no number drawn get exact values, which are backed up.
        habits: whether random rollouts and new nodes lean to the actions that have done well anywhere.
        forecast: whether a value that is learned from the simulations helps to rank the root's actions.
        remember: whether what was learned is kept through the episode.
    """

    _TEXTBOOK: ClassVar[dict[str, Any]] = {
        "crn": "off",
        "antithetic": False,
        "control_variates": "off",
        "root": "ucb",
        "deference": 0.0,
        "visits_per_action": 1,
        "expand_after": 1,
        "graph": False,
        "regression": False,
    }

    def __init__(
        self,
        simulations: int | None = None,
        *,
        seconds: float | None = None,
        exploration: float | None = None,
        crn: str = "auto",
        crn_depth: int | str = "auto",
        antithetic: bool | str = "auto",
        control_variates: str = "auto",
        coefficient: float | None = None,
        root: str = "auto",
        deference: float | str = "auto",
        visits_per_action: int | str = "auto",
        expand_after: int | str = "auto",
        graph: bool | str = "auto",
        regression: bool | str = "auto",
        proofs: bool | str = "auto",
        habits: bool | str = "auto",
        forecast: bool | str = "auto",
        remember: bool = True,
        stop_early: bool = False,
        threads: int = 1,
        workers: int = 1,
        max_depth: int | None = None,
        horizon: int | None = None,
        gamma: float = 1.0,
        rollout_policy: Any = None,
        prior: Any = None,
        leaf_value: Any = None,
        batch_size: int | None = None,
        model: Any = None,
        on_peeking: str = "warn",
        seed: int | None = None,
        selection: Callable[[float, int, int, float, float], float] | None = None,
        opponent_model: Any = None,
        root_noise: float = 0.0,
        **unknown: Any,
    ) -> None:
        plain = unknown.pop("_plain", False)
        check_settings(type(self).__name__, unknown, UCT.__init__)
        super().__init__(seed)
        arguments = locals() | {"rollout_policy": getattr(rollout_policy, "heuristic_name", rollout_policy)}
        self.settings = Settings(**{name: arguments[name] for name in _ARGUMENTS}, _plain=plain)

    @classmethod
    def plain(cls, simulations: int | None = None, **settings: Any) -> Self:
        """The textbook algorithm: every enhancement is off unless it is named."""
        implied: dict[str, Any] = (
            {"crn": "auto"} if settings.get("crn_depth") not in (None, 0, "auto") else {}
        )
        if (
            {"deference", "visits_per_action"} & settings.keys() or settings.get("stop_early")
        ) and cls._TEXTBOOK["root"] == "ucb":
            implied["root"] = "equal"
        if settings.get("model") is not None:
            implied["root"] = "equal"
        if any(settings.get(name) == "auto" for name in TEXTBOOK_SETTINGS[1:]):
            implied |= dict.fromkeys(STATISTICS, False)
        return cls(simulations, **(cls._TEXTBOOK | implied | settings), _plain=True)

    @property
    def simulations(self) -> int | None:
        return self.settings.simulations

    _plans: list[Plan] | None = None  # During `act_and_plan`, `act` keeps its plans here.

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        if isinstance(env, VectorEnv):
            together = _act_together if type(self).act is UCT.act else None
            return self._rows_of(env).act(observation, info, together)
        if self._plans is not None:
            self._plans.append(plan := UCT.plan(self, env, observation, info))
            return plan.action
        key, searcher = self._take_searcher(env, observation, info)
        action = searcher.simulator.action_at(searcher.decide(self._next_seed()))
        self._cache = {key: searcher}
        searcher.simulator.doubts()
        return action

    @overload
    def plan(
        self, env: VectorEnv[Any, Any, Any], observation: Any = None, info: dict[str, Any] | None = None
    ) -> list[Plan | None]: ...

    @overload
    def plan(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Plan: ...

    def plan(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        """Search like `act`, and return each legal action's value, standard error and visits.

        In a parallel env it is the plan of the first of `env.agents`. In a vector env it is a list, with
        a `Plan` for each row, or None for one whose episode has ended.
        """
        if isinstance(env, VectorEnv):
            rows = self._rows_of(env)
            if self.settings.needs.guided_by_functions and (planner := rows.planner):
                return planner.plan(rows.seeds(), rows.running())
            decided = _decide_together(rows.turns(observation, info))
            return rows.by_row([searcher.report(best) for searcher, best in decided])
        key, searcher = self._take_searcher(env, observation, info)
        plan = searcher.report(searcher.decide(self._next_seed()))
        self._cache = {key: searcher}
        return plan

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        key, searcher = self._take_searcher(env, observation, info)
        searcher.load_code()
        self._cache = {key: searcher}

    def reseed(self, episode: int) -> None:
        super().reseed(episode)
        for searcher in self._cache.values():
            searcher.stale = True

    def _twin_for_a_row(self) -> Self:
        """Rows share the user's networks, which may train between decisions."""
        return copy.deepcopy(self, {id(guide): guide for guide in self.settings.needs.guides})

    def _take_searcher(
        self, env: Any, observation: Any, info: dict[str, Any] | None
    ) -> tuple[Any, Searcher | WeighedSearch]:
        if 0 < self.settings.model_weight < 1:
            both = self._cache.pop(WeighedSearch, None) or WeighedSearch(self.settings)
            return WeighedSearch, both.attach(env, observation, info)
        key, searcher = take_searcher(self._cache, self.settings, env, observation, info)
        if is_real(space := searcher.simulator.action_space) and not self.settings.learned:
            raise InputError(
                f"{type(self).__name__} needs Discrete actions; for {space} use PartMCTS, or model="
            )
        return key, searcher

    def __repr__(self) -> str:
        usual = {name: p.default for name, p in inspect.signature(UCT.__init__).parameters.items()}
        given = {name: getattr(self.settings, name) for name in _ARGUMENTS} | {"seed": self.seed}
        changed = {name: value for name, value in given.items() if value != (usual | {"crn_depth": 0})[name]}
        if (
            self.settings.is_spelled_out
            and not self.settings.is_plain
            and changed.keys().isdisjoint(STATISTICS)
        ):
            changed["proofs"] = "auto"  # Otherwise it would read as a plain planner does.
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in changed.items())})"


def _decide_together(turns: list[Turn]) -> list[tuple[Any, int]]:
    """Each row's searcher, and its best action's index. Their guides are called once for all of them."""
    searchers, work, bests = [], [], []
    for agent, *shown in turns:
        key, searcher = agent._take_searcher(*shown)
        seed, budget = agent.draw_seed(signed=True), agent.settings.simulations
        in_step = type(searcher) is Searcher and searcher.guides and budget and not searcher.driver
        searchers.append(searcher)
        work.append((seed, budget, 0, budget))
        bests.append(searcher.advance(*work[-1], False) if in_step else searcher.decide(seed))
        agent._cache = {key: searcher}
    while waiting := [at for at, best in enumerate(bests) if best == WAITING]:
        first, *others = (searchers[at].guides for at in waiting)
        first.answer(others)
        for at in waiting:
            bests[at] = searchers[at].simulator.last_choice = searchers[at].advance(*work[at], True)
    return list(zip(searchers, bests, strict=True))


def _act_together(turns: list[Turn]) -> list[Any]:
    decided = _decide_together(turns)
    for searcher, _ in decided:
        searcher.simulator.doubts()
    return [searcher.simulator.action_at(best) for searcher, best in decided]


@planner_for_rows.register
def _planner_for_rows(agent: UCT, rows: Rows) -> RowPlanner | None:
    if type(agent).act is not UCT.act or not suits_rows(agent.settings, rows):
        return None
    return (GuidedRowPlanner if agent.settings.needs.guided_by_functions else RowPlanner)(
        agent.settings, rows
    )


def with_root_noise(agent: UCT, noise: float) -> UCT:
    twin = copy.copy(agent)
    twin.settings = agent.settings.changed(root_noise=check_real("root_noise", noise, 0, 1))
    return twin


def act_and_plan(agent: UCT, *shown: Any) -> tuple[Any, Plan | None]:
    """The action that `act` gives, and the plan behind it, if any. A subclass may not act as it plans."""
    agent._plans = plans = list[Plan]()
    action, agent._plans = agent.act(*shown), None
    return action, next((plan for plan in plans[::-1] if key_of(plan.action) == key_of(action)), None)


class Rollout(UCT):
    """One-step lookahead: tries each legal action, then follows the rollout policy.

    It is `UCT` with a tree one decision deep, and takes the same settings. `Rollout.plain` gives every
    action an equal share of the budget.
    """

    _TEXTBOOK: ClassVar[dict[str, Any]] = UCT._TEXTBOOK | {"root": "equal"}

    def __init__(self, simulations: int | None = None, *, max_depth: int | None = 1, **settings: Any) -> None:
        super().__init__(simulations, max_depth=max_depth, **settings)
        if self.settings.max_depth not in (None, 1):
            message = (
                "Rollout's tree is one decision deep whatever max_depth allows; horizon= shortens simulations"
            )
            warnings.warn(message, stacklevel=2)
        vars(self.settings)["max_depth"] = 1
