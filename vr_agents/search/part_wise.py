"""Search among actions that are too many to list, or real: outwards from a default one, a part at a time.

This is multiagent rollout (Bertsekas, 2021). Each stage is one run of the loop on a few candidates. First
the incumbent meets its neighbours under shared chance. Then their gains are combined, and since parts may
interact, the result must beat the incumbent again on fresh scenarios.
"""

import math
import time
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from gymnasium import spaces

from vr_agents.search import loop
from vr_agents.search.report.evidence import Evidence
from vr_agents.search.searcher import MOST_CANDIDATES, Searcher
from vr_agents.search.state import FIRST_CANDIDATE
from vr_agents.simulators import guided
from vr_agents.simulators.protocol import AT_ROOT, NONE, SCRATCH, Handle, portable
from vr_envs.core.chance import mix
from vr_envs.core.frame import Floats
from vr_envs.spaces.actions import ActionParts

_TESTING_SHARE = 0.3  # This share of a pass tests the combination.
# A neighbour gets so many on average. With fewer to spend, only some neighbours are tried.
_VISITS_OF_A_NEIGHBOUR = 10
# A pass needs so many for each neighbour. With more to spend, it moves again.
_VISITS_FOR_A_PASS, _MOST_PASSES = 40, 8
_FEWEST_TO_TEST = 24  # Simulations, below which a pass has no test, and so changes one part at most.
_SAMPLING_SHARE = 0.3  # With no default action, this share finds one among random ones.
_LIKELY_GAIN = 0.5  # Standard errors, from which a neighbour's change joins the combination.
# The first is a share of a wide part's range, and the second applies near a model's choice.
_STEPS, _ON_A_MODEL = ((1 / 6, 1 / 24), 1 / 3)
_FEW_LEVELS, _WIDE, _LONGEST_NAME = 4, 24, 60


@portable
def _is_legal(simulator: Handle, numbers: Floats) -> bool:
    return guided.is_legal((simulator, AT_ROOT), numbers)


class PartWiseSearcher(Searcher):
    @property
    def _parts(self) -> ActionParts:
        return cast(ActionParts, self.simulator.actions)

    def load_code(self) -> None:
        if not self._loaded:
            self._rng = np.random.default_rng(0)
            self.offer(np.array([self._default(0)[0]] * 2), self.resolution.techniques["deference"])
            super().load_code()

    def _decide(self, seed: int) -> int:
        settings = self.settings
        # Otherwise a stage would load the code.
        if (settings.simulations or math.inf) > self.simulator.first_slice:
            self.load_code()
        self._seed, self._rng = seed, np.random.default_rng(seed % 2**64)
        self._stages, self._left = list[Evidence](), settings.expected_simulations
        self._end = time.perf_counter() + (settings.seconds or math.inf)
        best, self._has_default = self._default(seed)
        self._start, self._margin = best, self.resolution.techniques["deference"] * self._has_default
        if settings.is_plain or self.resolution.techniques["root"] == "ucb":
            best = self._sample(best, self._left)
        elif not self._has_default:
            best = self._sample(best, int(_SAMPLING_SHARE * self._left))
        passes = self._left // (_VISITS_FOR_A_PASS * 2 * len(best)) if not settings.learned else 1
        for left in range(min(max(passes, 1), _MOST_PASSES), 0, -1):
            best = self._improve(best, self._left // left) if self._left else best
        self._best = self.simulator.handle.actions[FIRST_CANDIDATE] = best
        return FIRST_CANDIDATE

    def _default(self, seed: int) -> tuple[Floats, bool]:
        """The first incumbent, and whether it is a model's or a policy's choice."""
        simulator = self.simulator
        if self.evaluator is not None and self.evaluator.model is not None:
            simulator.run(guided.greedy_at_root, networks := self.evaluator.model.networks)
            return networks.numbers.copy(), True
        guided_by_policy = (self.settings.policy or simulator.spec.rollout_policy) != "random"
        if guided_by_policy and simulator.run(loop.policys_choice, seed) != NONE:
            return simulator.handle.actions[SCRATCH].copy(), True
        resting = self._parts.rest(simulator.handle.root_mask)
        return resting if self._allows(resting) else self._draw(), False

    def _allows(self, numbers: Floats) -> bool:
        simulator = self.simulator
        obeys = self._parts.obeys(numbers, simulator.handle.root_mask)
        return obeys and (not simulator.spec.constrained or bool(simulator.run(_is_legal, numbers)))

    def _draw(self) -> Floats:
        actions = self._parts
        is_legal = (
            (lambda action: self._allows(actions.index(action))) if self.simulator.spec.constrained else None
        )
        return actions.draw(self._rng, self.simulator.handle.root_mask, is_legal)

    def _compare(self, rows: list[Floats], budget: int, margin: float, paired: bool = True) -> Evidence:
        """Run one stage.

        If it is `paired`, the first row is the default, which must be beaten by `margin`.
        """
        table = np.array(list({row.tobytes(): row for row in rows}.values()))
        self.offer(table, 0.0 if self.settings.learned or not paired else max(margin, 1e-9))
        seed, seconds, budget = mix(self._seed, len(self._stages)), None, max(budget, 1)
        if self.settings.seconds is not None:
            seconds = max(self._end - time.perf_counter(), 1e-9) * budget / max(self._left, 1)
        best = self.spend(seed, None if seconds else budget, seconds)
        self._stages.append(found := super().evidence(best)._replace(actions=table))
        self._left = max(self._left - budget, 0)
        return found

    def _sample(self, first: Floats, budget: int) -> Floats:
        """Their number grows as the root of the budget, as in progressive widening."""
        count = min(max(int(2 * math.sqrt(budget)), 2), max(budget, 1), MOST_CANDIDATES)
        found = self._compare(
            [first, *(self._draw() for _ in range(count - 1))], budget, self._margin, self._margin > 0
        )
        return found.actions[found.chosen]

    def _improve(self, incumbent: Floats, budget: int) -> Floats:
        tests = budget >= _FEWEST_TO_TEST and len(incumbent) > 1
        trying = budget - int(_TESTING_SHARE * budget) * tests
        room = MOST_CANDIDATES - 1
        if not (self.settings.learned or self.settings.seconds):  # A model ranks them all by itself.
            room = min(max(trying // _VISITS_OF_A_NEIGHBOUR - 1, 1), room)
        rivals = [row for row, _ in zip(self._neighbours(incumbent), range(room), strict=False)]
        found = self._compare([incumbent, *rivals], trying, self._margin)
        if not tests or len(found.actions) == 1:
            return found.actions[found.chosen]
        leads, errors = np.nan_to_num(found.leads, nan=-np.inf), np.nan_to_num(found.lead_stderr, nan=np.inf)
        scores = (leads - _LIKELY_GAIN * errors * (self.settings.learned is None))[1:]
        order = 1 + np.argsort(-scores, kind="stable")
        combined = incumbent
        for row in found.actions[order[: np.count_nonzero(scores > 0)]]:
            changed = row != incumbent
            if np.all(combined[changed] == incumbent[changed]) and self._allows(
                both := np.where(changed, row, combined)
            ):
                combined = both
        finalists = [combined] if np.any(combined != incumbent) else []
        if not finalists or self.settings.learned or not self._margin:
            finalists.append(found.actions[order[0]])
        found = self._compare([incumbent, *finalists], budget - trying, self._margin)
        return found.actions[found.chosen]

    def _neighbours(self, incumbent: Floats) -> Iterator[Floats]:
        """Legal ones that differ in a part, the nearest first. Under a constraint, another may make room."""
        actions, rng = self._parts, self._rng
        resting = actions.rest(self.simulator.handle.root_mask)
        changes = [
            (rank + rng.random(), part, value)
            for part in range(len(incumbent))
            for rank, value in self._values_near(part, incumbent[part])
        ]
        for _, part, value in sorted(changes):
            (row := incumbent.copy())[part] = value
            if self._allows(row):
                yield row
            elif self.simulator.spec.constrained:
                others = [at for at in np.flatnonzero(row != resting) if at != part]
                for other in rng.permutation(others)[:1].astype(int):
                    step = min(abs(value - incumbent[part]), abs(resting[other] - row[other]))
                    step = math.ceil(step) if actions.levels[other] else step
                    row[other] += math.copysign(step, resting[other] - row[other])
                    if self._allows(row):
                        yield row

    def _values_near(self, part: int, value: float) -> Iterator[tuple[int, float]]:
        """Each with a rank, by which the likelier come first."""
        actions = self._parts
        low, high, levels = actions.lows[part], actions.highs[part], actions.levels[part]
        if levels and levels <= _WIDE:
            steps = [1.0, 2.0] if levels > _FEW_LEVELS else [1.0]
        else:
            width = high - low if math.isfinite(high - low) else 1 + abs(value)
            steps = [share * width * (_ON_A_MODEL if self.settings.learned else 1) for share in _STEPS]
            steps = [max(round(step), 1) for step in steps] if levels else steps
        ranks: dict[float, int] = {}  # A later entry overrules an earlier one.
        if levels > 2:  # It may be no scale, or have a fixed cost that only its lowest value avoids.
            others = np.arange(levels) if levels <= _WIDE else self._rng.integers(levels, size=2)
            ranks = dict.fromkeys((low + others).tolist(), 2) | {low: 1}
        for rank, step in enumerate(steps):
            ranks |= {min(max(other, low), high): rank for other in (value + step, value - step)}
        if levels > 2 and steps[0] == 1:
            ranks |= {other: 0 for other in (value - 1, value + 1) if low <= other <= high}
        return ((rank, other) for other, rank in ranks.items() if other != value)

    def evidence(self, best: int) -> Evidence:
        """It covers the candidates of all stages.

        A lead is the last one measured, plus that of the incumbent at the time.
        """
        merged: dict[bytes, list[Any]] = {}
        for stage in self._stages:
            reference = stage.chosen if stage.default == NONE else stage.default
            *_, base, doubt = merged.get(stage.actions[reference].tobytes(), [0.0, 0.0])
            for at, row in enumerate(stage.actions):
                earlier = merged.get(row.tobytes())
                if stage.visits[at] or earlier is None:
                    visits = stage.visits[at] + (earlier[3] if earlier else 0)
                    lead = base + stage.leads[at], math.hypot(doubt, stage.lead_stderr[at])
                    merged[row.tobytes()] = [row, stage.values[at], stage.stderr[at], visits, *lead]
        keys, columns = list(merged), list(map(np.array, zip(*merged.values(), strict=True)))
        chosen, default = keys.index(self._best.tobytes()), keys.index(self._start.tobytes())
        columns[4] -= columns[4][default if self._has_default else chosen]
        return Evidence._make([*columns, chosen, default if self._has_default else NONE])

    def _spelled(self, actions: Any) -> tuple[list[Any], tuple[str, ...]]:
        own = list(map(self._parts.action, actions))
        names = [" ".join(str(action).split()) for action in own]
        if max(map(len, names)) > _LONGEST_NAME:  # Then only the parts that are not 0.
            space = self._parts.space
            labels = (
                list(space) if isinstance(space, spaces.Dict) and len(space) == actions.shape[1] else None
            )
            names = [
                ", ".join(f"{labels[at] if labels else at}={row[at]:.4g}" for at in np.flatnonzero(row))
                or "all 0"
                for row in actions
            ]
        return own, tuple(names)
