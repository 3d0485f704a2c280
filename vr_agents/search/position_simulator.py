"""Simulates an env's `Position` directly, as for OpenSpiel: no env is copied, no unread observation made."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_agents.search import host_operations
from vr_agents.search.hindsight import Hindsight
from vr_agents.search.hosted_simulator import HostedSimulator
from vr_agents.search.learning import Memory
from vr_agents.search.pacing import Pacer
from vr_agents.search.settings import Settings
from vr_agents.search.sharing import STATE
from vr_agents.search.traits import Traits
from vr_agents.search.tree import Tree
from vr_envs.cloning.positions import Position
from vr_envs.cloning.subject import Subject
from vr_envs.core.checks import InputError
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, NO_VARIATE, VARIATES, Floats

_TRIED_STEPS = 100


def suits(settings: Settings) -> bool:
    """Whether nothing but a model needs the env itself."""
    unguided = settings.prior is None and settings.leaf_value is None and settings.batch_size in (None, 1)
    return unguided and settings.rollout_policy in (None, "random") and settings.model is settings.learned


def _pays_for_luck(position: Position) -> bool:
    """Whether chance changes a step's reward, in a little random play."""
    rng = np.random.default_rng(0)
    twin = position.redealt(rng)
    twin.counts_luck = True
    for _ in range(_TRIED_STEPS):
        twin.step(twin.legal[int(rng.integers(len(twin.legal)))], rng)
        if twin.mover == GAME_OVER or twin.luck.any():
            break
    return bool(twin.luck.any())


class PositionSimulator(HostedSimulator):
    """Where one seat decides, the search has one player: the others' moves are its chance."""

    default_horizon = 1_000_000  # Its games end by their own rules.

    def __init__(self, settings: Settings, position: Position) -> None:
        self._settings, self._facts = settings, position.facts()
        facts, self._alone = self._facts, position.seat is not None or self._facts.simultaneous
        if facts.players > MAX_PLAYERS:
            raise InputError(f"env has {facts.players} players; a planner takes at most {MAX_PLAYERS}")
        best: dict[str, Any] = {"proofs": False} if facts.hides else {}
        if facts.stepwise and facts.has_chance and _pays_for_luck(position):
            best["control_variates"] = "stake"
        if facts.players > 1 and not self._alone:
            best |= {"graph": False, "regression": False}
        self.traits = Traits(
            name=facts.name,
            players=1 if self._alone and not settings.learned else facts.players,
            actions=facts.actions,
            features=facts.features * facts.measured,
            hidden=facts.hides,
            antithetic=True,
            control_variates=dict.fromkeys(VARIATES, 0.0),
            best=best,
            draws=facts.has_chance or self._alone,
        )
        self.action_space = spaces.Discrete(facts.actions)
        self._pacer = Pacer(facts.name, settings.simulations, settings.workers)
        self._episode: Any = None
        self._steps = 0

    def serve(self, tree: Tree, memory: Memory | None, past: Hindsight | None) -> None:
        self._open_host(tree, 1, self._facts.features, bool(memory or past))
        self._notes["masked"], self._counts_luck = True, self._control["variate"] != NO_VARIATE
        if self._settings.learned:
            self.host.origin[:] = self._settings.learned._encoder.origin

    def attach(self, subject: Subject, observation: Any, info: Any) -> tuple[float, bool]:
        root = self._root = subject.inner._position
        episode = (subject.inner, subject.inner._episode)
        continues = episode == self._episode and root.steps > self._steps
        self._episode, self._steps = episode, root.steps
        self._answer_from(root, subject.steps_left)
        self._pacer.begin()
        return subject.steps_left, continues

    def _answer_from(self, root: Position, steps_left: float) -> None:
        host, gains, count, generators = self.host, self._gains[0], self._pacer.count, self._dice.generators
        seat, counts_luck = root.mover if self._alone else None, bool(self._counts_luck)
        shown = [root.mover] if self.traits.players < self._facts.players else range(self._facts.players)
        marks, features, write = host.mask.data, host.features.data, root.writer(host.features)
        single, lasting = len(shown) == 1, self._control["crn"] == STATE
        position, rng, paid = root, generators[0], None

        def restart(mirrored: int) -> int:
            nonlocal position, rng
            count()
            position = root.redealt(rng := generators[mirrored])
            position.seat, position.counts_luck = seat, counts_luck
            return 0 if single else position.mover

        def step(action: int) -> int:
            nonlocal paid
            position.step(action, rng)
            for legal in position.legal:
                marks[legal] = 1
            if position.rewards is not paid or counts_luck:
                paid = position.rewards
                for place, player in enumerate(shown):
                    gains[place] = paid[player]
                    gains[MAX_PLAYERS + place] = position.luck[player] if counts_luck else 0.0
            return 0 if single and position.mover != GAME_OVER else position.mover

        def show(_: int) -> int:
            write(position)
            return 0

        def key(_: int) -> int:
            write(position)
            seen = features.tobytes()
            return hash((zlib.crc32(seen) if lasting else seen, *position.legal))

        def show_root(_: int) -> int:
            write(root)
            return 1

        self._stand_at(0 if single else root.mover, root.mask(len(host.mask)), key(0), steps_left)
        named = {"restart": restart, "step": step, "show": show, "key": key, "show_root": show_root}
        self._answer_with(named | {"begin": int}, True)

    def has_new_doubts(self) -> bool:
        known, self._facts = self._facts, self._root.facts() if self._facts.hides else self._facts
        return known.secret != self._facts.secret

    def sample(self, candidate: int, visits: range, actions: Sequence[Any]) -> Floats:
        returns = np.empty(len(visits))
        host_operations.sample(self.host, self._tree, candidate, visits.start, returns)
        return returns

    def try_out(self, actions: Sequence[Any]) -> tuple[float, int, bool]:
        return self.sample(0, range(1), actions)[0], int(self.host.slots[0]["steps"]), True

    def action_at(self, index: int) -> int:
        return index

    def name_of(self, index: int) -> str:
        return f"{index} {self._root.name_of(index)}"
