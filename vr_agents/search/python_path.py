"""Runs simulations in clones of any env. The tree, selection and backup are the compiled path's."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from vr_agents.search import guides, learning
from vr_agents.search.backup import back_up
from vr_agents.search.estimates import set_coefficient
from vr_agents.search.graph import NONE
from vr_agents.search.python_lessons import Tutor, feature_count
from vr_agents.search.root import (
    begin_decision,
    best_action,
    favour_likely_arms,
    next_root_edge,
    seat_incumbent,
    simulations_in_round,
)
from vr_agents.search.searcher import Searcher
from vr_agents.search.selection import enter_edge, select_guided
from vr_agents.search.settings import Settings, Traits
from vr_agents.search.sharing import Scenario, consulting_scenario, scenario, tie_seed
from vr_agents.search.simulation import Simulation
from vr_agents.search.tree import NO_NODE, ROOT, add_edges, extend_history, find_node
from vr_envs.core.checks import InputError
from vr_envs.core.cloning import Cloner
from vr_envs.core.frame import MAX_PLAYERS, VARIATES, Floats
from vr_envs.core.hosting import MatchHost
from vr_envs.core.layers import layers
from vr_envs.core.probing import kind_of, probe
from vr_envs.core.walking import Layout, require_running, require_some

_DEFAULT_BATCH = 16
_FEWEST_SAMPLES_FOR_A_SLOPE = 6


def _traits_of(env: Any, layout: Layout) -> Traits:
    inner, players = layers(env)[-1], len(layout.agents)
    if players > MAX_PLAYERS:
        raise InputError(f"env has {players} agents; a planner takes at most {MAX_PLAYERS}")
    if isinstance(inner, MatchHost):
        return dataclasses.replace(
            Traits.of(inner.game),
            players=players,
            actions=layout.most_actions,
            features=feature_count(env, layout),
        )
    return Traits(
        name=type(inner).__name__,
        players=players,
        actions=layout.most_actions,
        features=feature_count(env, layout),
        hidden=players > 1,
        antithetic=True,
        control_variates=dict.fromkeys(VARIATES if layout.offers_variate else (), 0.0),
        best={"control_variates": "stake"} if layout.offers_variate else {},
    )


class PythonSearcher(Searcher):
    path_name = "python"
    FIRST_SLICE = 2**62  # Python hears Ctrl-C by itself.
    DEFAULT_HORIZON = 1000

    @staticmethod
    def key_for(env: Any) -> tuple[Any, ...]:
        require_running(env)
        inner = layers(env)[-1]
        return *kind_of(env), inner.match.identity if isinstance(inner, MatchHost) else None

    def __init__(self, settings: Settings, env: Any, observation: Any, info: Any) -> None:
        self._profile = probe(env, observation, info)
        layout, inner = self._profile.layout, layers(env)[-1]
        super().__init__(settings, _traits_of(env, layout))
        self._control = self.tree.control[0]
        self._starting_coefficient = float(self._control["coefficient"])
        self._reward_products = self._raw_squares = self._lesson_coefficient = 0.0
        self._match = inner.match if isinstance(inner, MatchHost) else None
        self._policy = self._find_rollout_policy(settings.rollout_policy)
        self._assessed = settings.prior is not None or settings.leaf_value is not None
        batched = self._assessed or isinstance(settings.rollout_policy, guides.Network)
        size = settings.batch_size or (_DEFAULT_BATCH if batched else 1)
        self._simulations = [Simulation(self.tree, layout, self._match is not None) for _ in range(size)]
        self._tutor = self.memory and Tutor(self.memory, self.tree)

    def _find_rollout_policy(self, given: Any) -> guides.RolloutPolicy:
        if not isinstance(given, str | None):
            return guides.follow(given)
        if self._match is not None:
            return guides.follow_heuristic(self._match, given or self._match.game.rollout_policy)
        if given not in (None, "random"):
            raise InputError(f"rollout_policy {given!r} is unknown in this env, which has: random")
        return guides.play_at_random

    def attach(self, env: Any, observation: Any, info: Any) -> None:
        self._cloner = Cloner(env)
        twin = self._cloner.fork(np.random.default_rng(0)).env
        if (
            observation is None
            and (self.settings.needs_python or self._tutor)
            and isinstance(env, gymnasium.Env)
        ):
            observation = self._profile.observe(env)
        self._root, self._root_mask = self._profile.legal_mask(twin, observation, info)
        known = (
            self._root.reported() is not None
            or not self._profile.reports_masks
            or self._profile.layout.translates
        )
        self._root_info = info if known else {"action_mask": self._root_mask}
        self.action_space = self._profile.layout.indexes[self._root.mover].space
        if self._tutor and not self._tutor.continues(env, self._root, self._root_mask):
            self.forget()

    def action_at(self, index: int) -> Any:
        return self._profile.layout.indexes[self._root.mover].action(index)

    def simulate(self, seed: int, budget: int, done: int, count: int) -> int:
        if done == 0 and self._begin(seed, budget) == 1:
            return best_action(self.tree)
        seating = done == 0
        if self._tutor:
            seating = self._tutor.teaching
            count -= self._teach(self._tutor, budget, count) if seating else 0
            seating = (
                seating
                and count > 0
                and not learning.seat_advice(self._tutor.memory, self.tree, self._root_mask)
            )
        if seating and self._control["deference"] > 0:
            self._ask_rollout_policy()
        self._control["budget"] = budget - self._control["lessons"]
        while count > 0 and not self._control["settled"]:
            batch = self._simulations[: min(count, simulations_in_round(self.tree))]
            for simulation in batch:
                self._descend(simulation)
            self._evaluate_leaves(batch)
            for simulation in batch:
                self._fit_coefficient()
                back_up(self.tree, simulation.path, simulation.depth)
            count -= len(batch)
        return best_action(self.tree)

    def sample(self, seed: int, candidate: int, visits: range, actions: Sequence[Any] = ()) -> Floats:
        if len(actions) == 0 and self._root.observation is None and self.settings.needs_python:
            raise InputError("this env does not show its current observation: pass observation=")
        self._control["seed"], returns, mover = seed, [], self._root.mover
        actions = actions[: self.horizon]
        for start in range(0, len(visits), len(self._simulations)):
            batch = self._simulations[: len(visits) - start]
            for simulation, visit in zip(batch, visits[start:], strict=False):
                self._restart(simulation, scenario(self.tree, candidate, visit))
                simulation.path[0], total = 0, 0.0
                for step, action in enumerate(actions):
                    if not simulation.over:
                        simulation.step(action)
                        total += self.settings.gamma**step * simulation.walker.rewards[mover]
                simulation.path[0]["reward"][mover] = total
            self._roll_out(batch, self.settings.gamma ** len(actions))
            returns += [simulation.path[0]["reward"][mover] for simulation in batch]
        return np.array(returns)

    def try_out(self, seed: int, actions: Sequence[Any]) -> tuple[float, int, bool]:
        simulation = self._simulations[0]
        simulation.watches_chance = True
        (total,) = self.sample(seed, 0, range(1), actions)
        simulation.watches_chance = False
        return total, simulation.steps, simulation.met_chance

    def _restart(self, simulation: Simulation, chance: Scenario) -> None:
        """Begin a simulation in which the rollout policy may be asked for the first move."""
        simulation.begin(self._cloner, chance)
        if isinstance(self._root.env, gymnasium.Env):
            simulation.walker.observation, simulation.walker.info = self._root.observation, self._root_info

    def _begin(self, seed: int, budget: int) -> int:
        arms = begin_decision(self.tree, self._root_mask, seed, budget)
        self._control["coefficient"] = self.settings.coefficient or 0.0
        if self._stale or not self._tutor:
            self._reward_products = self._raw_squares = self._lesson_coefficient = 0.0
        if arms > 1 and self.settings.prior is not None and self._root.observation is not None:
            self._simulations[0].walker = self._root
            priors, _ = guides.assess(self.settings.prior, None, self._simulations[:1])
            self._set_priors(ROOT, priors[0])  # type: ignore[index]
            favour_likely_arms(self.tree, budget)
        if arms > 1 and self._tutor:
            self._tutor.begin(self._root, self._stale)
        self._searched()
        return arms

    def _teach(self, tutor: Tutor, budget: int, count: int) -> int:
        """Run up to `count` lessons, and return how many."""
        simulation = self._simulations[0]
        for done in range(count):
            chance = learning.next_lesson(tutor.memory, self.tree, budget)
            if not tutor.teaching:
                return done
            self._restart(simulation, chance)
            while not simulation.over and simulation.steps < self.horizon:
                if simulation.steps == 0:
                    action = learning.lesson_action(
                        tutor.memory, self.tree, 0, self._root.mover, self._root_mask, 0
                    )
                else:
                    action = tutor.lesson_action(simulation, self._policy([simulation])[0])
                self._step(simulation, action)
                tutor.note_gains(simulation.walker)
            self._fit_coefficient()
            learning.finish_lesson(
                tutor.memory, self.tree, self._control["coefficient"] or self._lesson_coefficient
            )
        return count

    def _rollout_actions(self, batch: list[Simulation]) -> Sequence[int]:
        if not self._tutor or not self._tutor.steering:
            return self._policy(batch)
        advice = [self._tutor.advise(simulation) for simulation in batch]
        unadvised = [simulation for simulation, action in zip(batch, advice, strict=True) if action == NONE]
        own = iter(self._policy(unadvised) if unadvised else ())
        return [next(own) if action == NONE else action for action in advice]

    def _ask_rollout_policy(self) -> None:
        simulation = self._simulations[0]
        self._restart(simulation, consulting_scenario(self.tree))
        if self._root.observation is not None or isinstance(self.settings.rollout_policy, str | None):
            seat_incumbent(self.tree, self._policy([simulation])[0], self._control["deference"])

    def _descend(self, simulation: Simulation) -> None:
        tree, deepest = self.tree, 1 if self._control["flat"] else self._control["max_depth"]
        node, history = ROOT, 0
        edge = next_root_edge(tree, self._root.mover, True)
        chance = scenario(tree, edge, tree.edges[edge]["visits"])
        simulation.begin(self._cloner, chance)
        walker = simulation.walker
        while True:
            row = simulation.path[simulation.depth]
            row["edge"], row["mover"] = edge, walker.mover
            action = enter_edge(tree, node, edge)
            self._step(simulation, action)
            players = len(walker.rewards)
            row["reward"][:players], row["luck"][:players] = walker.rewards, walker.luck
            simulation.depth += 1
            if simulation.over or simulation.depth == deepest:
                return
            history, identity = extend_history(tree, history, action, simulation.key())
            nodes_before = int(self._control["nodes"])
            node = find_node(tree, identity)
            if node == NO_NODE:
                simulation.new_node = nodes_before if self._control["nodes"] > nodes_before else NO_NODE
                return
            if tree.nodes[node]["edges"] == 0 and not self._expand(simulation, node):
                return
            edge = select_guided(tree, node, walker.mover, tie_seed(chance, simulation.depth))

    def _expand(self, simulation: Simulation, node: int) -> bool:
        """With a prior, a node gets its edges when its batch is assessed instead."""
        return self.settings.prior is None and add_edges(
            self.tree, node, require_some(simulation.walker.mask())
        )

    def _step(self, simulation: Simulation, action: int) -> None:
        simulation.step(action)
        if self._match is not None:
            for raw, wrapped in zip(simulation.raw_rewards, simulation.walker.rewards, strict=True):
                self._reward_products += raw * wrapped
                self._raw_squares += raw * raw

    def _set_priors(self, node: int, priors: Floats) -> None:
        first, count = self.tree.nodes[node]["first_edge"], self.tree.nodes[node]["edges"]
        edges = self.tree.edges[first : first + count]
        edges["prior"] = priors[edges["action"]]

    def _evaluate_leaves(self, batch: list[Simulation]) -> None:
        """Fill in the last row of each path: the rollout, the leaf's value, or their mean."""
        players, settings = len(self._root.rewards), self.settings
        live = [simulation for simulation in batch if not simulation.over]
        for simulation in batch:
            simulation.path[simulation.depth] = 0
        share = 1.0 if settings.leaf_value is None else 0.0 if settings.rollout_policy is None else 0.5
        if self._assessed and live:
            priors, values = guides.assess(settings.prior, settings.leaf_value, live)
            for index, simulation in enumerate(live):
                node, walker = simulation.new_node, simulation.walker
                if priors is not None and node != NO_NODE and add_edges(self.tree, node, walker.mask()):
                    self._set_priors(node, priors[index])
                if values is not None:  # With several players, what the mover gains the others lose.
                    reward = simulation.path[simulation.depth]["reward"]
                    reward[:players] = -(1 - share) * values[index] / max(players - 1, 1)
                    reward[walker.mover] = (1 - share) * values[index]
        if share > 0:
            self._roll_out(live, share)

    def _roll_out(self, batch: list[Simulation], weight: float) -> None:
        """In lockstep, so that a model is called once a step for the whole batch."""
        players = range(len(self._root.rewards))
        sums = {simulation: ([0.0 for _ in players], [0.0 for _ in players]) for simulation in batch}
        while batch := [one for one in batch if not one.over and one.steps < self.horizon]:
            for simulation, action in zip(batch, self._rollout_actions(batch), strict=True):
                self._step(simulation, action)
                (rewards, luck), walker = sums[simulation], simulation.walker
                for player in players:
                    rewards[player] += weight * walker.rewards[player]
                    luck[player] += weight * walker.luck[player]
            weight *= self.settings.gamma
        for simulation, (rewards, luck) in sums.items():
            self._control["cut_short"] += not simulation.over
            row = simulation.path[simulation.depth]
            row["reward"][: len(rewards)] += rewards
            row["luck"][: len(luck)] += luck

    def _fit_coefficient(self) -> None:
        """Find the variate's starting coefficient in the units of this env's rewards, from this search."""
        if self.techniques["control_variates"] == "off" or self.settings.coefficient is not None:
            return
        finished, fitted = int(self._control["finished"]), self._control["coefficient"] != 0
        if fitted and finished & (finished - 1):  # Refit at powers of two: it revalues the whole tree.
            return
        if self._match is not None:
            if self._raw_squares > 0:  # The game's constant, scaled as its wrappers scale rewards.
                set_coefficient(
                    self.tree, self._starting_coefficient * self._reward_products / self._raw_squares
                )
            return
        samples = self.tree.edges["samples"][: self.tree.nodes[ROOT]["edges"]]
        squares = samples["luck_squares"].sum()
        if finished - np.count_nonzero(samples["count"]) >= _FEWEST_SAMPLES_FOR_A_SLOPE and squares > 0:
            # The next decision's lessons come before its own fit.
            self._lesson_coefficient = -samples["cross_products"].sum() / squares
            set_coefficient(self.tree, self._lesson_coefficient)
