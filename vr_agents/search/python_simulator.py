"""Simulates any env, in clones. Its requests are those of `host_operations`."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from vr_agents.search import direct, guides
from vr_agents.search.episodes import EpisodeTracker
from vr_agents.search.features import feature_count, write_features
from vr_agents.search.graph import NONE
from vr_agents.search.hindsight import Hindsight
from vr_agents.search.host_operations import REQUESTS
from vr_agents.search.hosted_simulator import HostedSimulator
from vr_agents.search.learning import Memory
from vr_agents.search.pacing import Pacer
from vr_agents.search.plan import NEVER
from vr_agents.search.root import favour_likely_arms
from vr_agents.search.settings import DEFAULT_SIMULATIONS, Settings
from vr_agents.search.sharing import STATE, Scenario, consulting_scenario, scenario
from vr_agents.search.simulation import Simulation
from vr_agents.search.traits import HINDSIGHT, Traits
from vr_agents.search.tree import NO_NODE, ROOT, Tree, add_edges
from vr_envs.cloning.copying import Cloner
from vr_envs.cloning.peeking import Verdict
from vr_envs.cloning.probing import Profile, probe, repeats_exactly
from vr_envs.cloning.subject import Subject
from vr_envs.cloning.verdicts import lost_by_hook, verdict_on
from vr_envs.cloning.walking import require_some
from vr_envs.core.checks import InputError
from vr_envs.core.frame import MAX_PLAYERS, VARIATES, Floats

_HOOK_TRIES = 3  # Decisions. At the first, an env made afresh may not differ yet.
_REPLAYS = 32  # Of a decision's proven actions, in all.
_DEFAULT_BATCH = 16  # Enough to hide the fixed cost of a network's call, and too few to blunt the tree.


def _candidates_for(simulations: int | None) -> int:
    """Among actions too many to list. The number widens with the budget, and each gets more visits too."""
    return max(round(2 * math.sqrt(simulations or DEFAULT_SIMULATIONS)), 2)


def _traits_of(subject: Subject, profile: Profile) -> Traits:
    layout, players = profile.layout, len(profile.layout.agents)
    if players > MAX_PLAYERS:
        raise InputError(f"env has {players} agents; a planner takes at most {MAX_PLAYERS}")
    sizes: dict[str, Any] = {
        "players": players,
        "actions": layout.most_actions,
        "features": feature_count(subject),
    }
    if subject.game_inside:
        return dataclasses.replace(Traits.of(subject.game_inside), **sizes)
    best: dict[str, Any] = {"control_variates": "stake"} if layout.offers_variate else {}
    if layout.sampled:  # An index means another action in each decision, so nothing can be learned of it.
        best |= {"graph": False, "regression": False, "expand_after": NEVER}
    if layout.sampled or layout.continuous:
        best |= dict.fromkeys(HINDSIGHT, False)
    return Traits(
        name=subject.name,
        hidden=players > 1,
        antithetic=True,
        control_variates=dict.fromkeys(VARIATES if layout.offers_variate else (), 0.0),
        best=best,
        draws=profile.draws or layout.simultaneous,
        **sizes,
    )


class PythonSimulator(HostedSimulator):
    def __init__(self, settings: Settings, subject: Subject, observation: Any, info: Any) -> None:
        self._settings, self._profile = settings, probe(subject, observation, info)
        self._layout, self._match, self._seat = self._profile.layout, subject.game_inside, subject.seat
        for actions in self._layout.sampled:
            actions.widen(_candidates_for(settings.simulations), np.random.default_rng(0))
        self._layout.count_actions()
        self.traits = _traits_of(subject, self._profile)
        self._pacer = Pacer(subject.name, settings.simulations, settings.workers)
        self._pacer.foresee(self._profile, min(settings.horizon or math.inf, subject.steps_left))
        self._hook_tries = _HOOK_TRIES

    def check_peeking(self, subject: Subject) -> Verdict:
        verdict = verdict_on(subject, self._profile)
        self._pacer.begin()
        return verdict

    def serve(self, tree: Tree, memory: Memory | None, past: Hindsight | None) -> None:
        settings, inside = self._settings, self._match is not None
        self._policy = guides.find_rollout_policy(settings.rollout_policy, self._match)
        self._assessed = settings.prior is not None or settings.leaf_value is not None
        batched = self._assessed or isinstance(settings.rollout_policy, guides.Network)
        size = settings.batch_size or (_DEFAULT_BATCH if batched else 1)
        shown = max(len(memory.features) if memory else 0, past.forecast.rows.shape[1] if past else 0)
        features = settings.learned._encoder.size if settings.learned else shown
        self._open_host(tree, size, features, bool(memory or past), inside)
        self._control["guided"] |= size > 1
        self._notes["outside_chance"] = self._profile.outside_chance
        self._slots = [Simulation(tree, self._layout, inside, self._seat) for _ in range(size)]
        for simulation in self._slots if self._layout.simultaneous else ():
            simulation.others = self._policy
        self.paths, self.leaves = list(self.host.paths), list(self.host.leaves)
        self._write = settings.learned._write if settings.learned else write_features
        self._tracker = EpisodeTracker(memory and memory.graph) if memory or past else None
        self._needs_observation = settings.is_guided or self._tracker is not None
        self._general = {name: getattr(self, f"_{name}") for name in REQUESTS if name != "seed"}
        unguided = self._policy is guides.play_at_random and size == 1 and not self._assessed
        self._may_be_direct = unguided and self._control["crn"] != STATE and direct.suits(self._profile)

    def attach(self, subject: Subject, observation: Any, info: Any) -> tuple[float, bool]:
        self._cloner, profile = Cloner(subject.env), self._profile
        if self._hook_tries and not self.doubts and (lost := lost_by_hook(subject)):
            self.doubts = (lost,)
            warnings.warn(lost, stacklevel=5)
        self._hook_tries = max(self._hook_tries - 1, 0)
        self._pacer.begin()
        twin = self._cloner.fork(np.random.default_rng(0)).env
        if observation is None and self._needs_observation and subject.gym:
            observation = profile.observe(subject.env)
        self._root, self.root_mask = profile.legal_mask(twin, observation, info)
        known = self._root.reported() is not None or not profile.reports_masks or self._layout.translates
        self._root_info = info if known else {"action_mask": self.root_mask}
        self.action_space = self._layout.indexes[self._root.mover].space
        continues = self._tracker.continues(subject, self._root, self.root_mask) if self._tracker else False
        self._stand_at(
            self._root.mover, self.root_mask, self._tracker.key if self._tracker else 0, subject.steps_left
        )
        stepper = (
            direct.Stepper(self._profile, subject, self._cloner, self._dice) if self._may_be_direct else None
        )
        quick = stepper.requests(self.host, self._gains[0], self._write, self._pacer.count) if stepper else {}
        self._answer_with(self._general | quick, bool(quick))
        return subject.steps_left, continues

    def upholds(self, actions: Sequence[int]) -> bool:
        """Chance may come from where neither its code nor a trial showed any, such as a library in C."""
        times = min(max((self._settings.simulations or _REPLAYS) // 4, 8), _REPLAYS) // len(actions)
        if not self._profile.is_users or all(
            repeats_exactly(self._cloner, self._layout, action, max(times, 2)) for action in actions
        ):
            return True
        self._notes["outside_chance"] = self._profile.outside_chance = True
        doubt = (
            f"{self.traits.name} has chance that its clones cannot replace, so plans do not repeat and that "
            "luck is not cancelled. Draw all chance from self.np_random."
        )
        self.doubts = (*self.doubts, doubt)
        warnings.warn(doubt, stacklevel=5)
        return False

    def action_at(self, index: int) -> Any:
        return self._layout.indexes[self._root.mover].action(index)

    def sample(self, candidate: int, visits: range, actions: Sequence[Any]) -> Floats:
        if len(actions) == 0 and self._root.observation is None and self._settings.is_guided:
            raise InputError("this env does not show its current observation: pass observation=")
        returns, mover, gamma = [], self._root.mover, self._settings.gamma
        actions = actions[: self._control["horizon"]]
        for start in range(0, len(visits), len(self._slots)):
            batch = range(min(len(self._slots), len(visits) - start))
            for slot in batch:
                self._begin_slot(slot, scenario(self._tree, candidate, visits[start + slot]))
                simulation, total = self._slots[slot], 0.0
                for step, action in enumerate(actions):
                    if not simulation.over:
                        simulation.step(action)
                        total += gamma**step * simulation.walker.rewards[mover]
                self.leaves[slot]["depth"], self.paths[slot][0] = 0, 0
                self.paths[slot][0]["reward"][mover] = total
            self._roll_out(batch, gamma ** len(actions))
            returns += [self.paths[slot][0]["reward"][mover] for slot in batch]
        return np.array(returns)

    def try_out(self, actions: Sequence[Any]) -> tuple[float, int, bool]:
        simulation = self._slots[0]
        (total,) = self.sample(0, range(1), actions)
        return total, simulation.steps, simulation.met_chance or self._profile.outside_chance

    def _begin(self, budget: int) -> int:
        if self._layout.sampled:
            self._draw_candidates(self._tree)
        if self._settings.prior is not None and self._root.observation is not None:
            self._slots[0].walker = self._root
            priors, _ = guides.assess(self._settings.prior, None, self._slots[:1])
            self._set_priors(ROOT, priors[0])  # type: ignore[index]
            favour_likely_arms(self._tree, budget)
        return 0

    def _draw_candidates(self, tree: Tree) -> None:
        """The rollout policy's own action is among them."""
        rng = np.random.default_rng(int(self._control["seed"]) % 2**64)
        for actions in self._layout.sampled:
            actions.widen(actions.count, rng)
        if self._settings.is_guided and self._root.observation is not None:
            self._begin_slot(0, consulting_scenario(tree))
            if isinstance(own := self._policy(self._slots[:1])[0], np.ndarray):
                self._layout.indexes[self._root.mover].candidates[0] = own

    def _show_root(self, _: int) -> int:
        visible = self._root.observation is not None
        if visible:
            self._write(self._root.observation, self.host.features)
        elif self._settings.learned:
            raise InputError("this env does not show its current observation: pass act(env, observation)")
        return visible

    def _restart(self, slot: int) -> int:
        _, _, opening, shared, own, mirrored, *_ = self.host.slots[slot].item()
        self._begin_slot(slot, (opening, shared, own, mirrored))
        return self._slots[slot].walker.mover

    def _begin_slot(self, slot: int, chance: Scenario) -> None:
        simulation = self._slots[slot]
        self._pacer.count()
        simulation.begin(self._cloner, chance)
        if self._layout.gym:  # The rollout policy may be asked for the first move.
            simulation.walker.observation, simulation.walker.info = self._root.observation, self._root_info

    def _key(self, slot: int) -> int:
        return self._slots[slot].key()

    def _look(self, slot: int) -> int:
        simulation = self._slots[slot]
        mask = require_some(simulation.walker.mask()) if simulation.steps else self.root_mask
        self.host.mask[: len(mask)] = mask
        if len(mask) < len(self.host.mask):
            self.host.mask[len(mask) :] = 0
        return 0

    def _show(self, slot: int) -> int:
        self._write(self._slots[slot].walker.observation, self.host.features)
        return 0

    def _drew(self, slot: int) -> int:
        return self._slots[slot].drew() or self._profile.hides_draws or self._layout.simultaneous

    def _choose(self, slot: int) -> int:
        simulation = self._slots[slot]
        blind = simulation.steps == 0 and self._root.observation is None
        named = isinstance(self._settings.rollout_policy, str | None)
        action = NONE if blind and not named else self._policy([simulation])[0]
        return int(simulation.actions.nearest(action) if isinstance(action, np.ndarray) else action)

    def _step(self, request: int) -> int:
        action, slot = divmod(request, len(self._slots))
        simulation, gains = self._slots[slot], self._gains[slot]
        self._play(simulation, action - 1 if action else self._policy([simulation])[0])
        walker = simulation.walker
        for player, reward in enumerate(walker.rewards):
            gains[player], gains[MAX_PLAYERS + player] = reward, walker.luck[player]
        return walker.mover

    def _play(self, simulation: Simulation, action: Any) -> None:
        simulation.step(action)
        if self._match is not None:
            for raw, wrapped in zip(simulation.raw_rewards, simulation.walker.rewards, strict=True):
                self._notes["reward_products"] += raw * wrapped
                self._notes["raw_squares"] += raw * raw

    def _evaluate(self, batch: int) -> int:
        """The rollout, the leaf's value, or their mean."""
        live = [slot for slot in range(batch) if not self._slots[slot].over]
        for slot in range(batch):
            self.paths[slot][self.leaves[slot]["depth"]] = 0
        share = self._settings.rollout_share
        if self._assessed and live:
            self._assess(live, 1 - share)
        if share > 0:
            self._roll_out(live, share)
        return 0

    def _assess(self, live: list[int], weight: float) -> None:
        players, batch = len(self._root.rewards), [self._slots[slot] for slot in live]
        priors, values = guides.assess(self._settings.prior, self._settings.leaf_value, batch)
        for index, slot in enumerate(live):
            (depth, node, *_), walker = self.leaves[slot].tolist(), batch[index].walker
            if priors is not None and node != NO_NODE and add_edges(self._tree, node, walker.mask()):
                self._set_priors(node, priors[index])
            if values is not None:  # With several players, what the mover gains the others lose.
                reward = self.paths[slot][depth]["reward"]
                reward[:players] = -weight * values[index] / max(players - 1, 1)
                reward[walker.mover] = weight * values[index]

    def _set_priors(self, node: int, priors: Floats) -> None:
        first, count = self._tree.nodes[node]["first_edge"], self._tree.nodes[node]["edges"]
        edges = self._tree.edges[first : first + count]
        edges["prior"] = priors[edges["action"]]

    def _roll_out(self, live: Sequence[int], weight: float) -> None:
        """In lockstep, so that a model is called once a step for the whole batch."""
        players, slots, horizon = range(len(self._root.rewards)), self._slots, int(self._control["horizon"])
        sums = {slot: ([0.0 for _ in players], [0.0 for _ in players]) for slot in live}
        while live := [slot for slot in live if not slots[slot].over and slots[slot].steps < horizon]:
            for slot, action in zip(live, self._policy([slots[slot] for slot in live]), strict=True):
                self._play(slots[slot], action)
                (rewards, luck), walker = sums[slot], slots[slot].walker
                for player in players:
                    rewards[player] += weight * walker.rewards[player]
                    luck[player] += weight * walker.luck[player]
            weight *= self._settings.gamma
        for slot, (rewards, luck) in sums.items():
            self._control["cut_short"] += not slots[slot].over
            row = self.paths[slot][self.leaves[slot]["depth"]]
            row["reward"][: len(rewards)] += rewards
            row["luck"][: len(luck)] += luck
