"""A tuning run's settings, checked, and how it divides its budget."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_array, check_choice, check_int, check_list, check_real

METHODS = ("rspsa", "spsa", "rfdsa", "fdsa")
FINALISTS = 5
PILOT_SCENARIOS = 8

_MOST_EVALUATIONS = 10**10
_LARGEST_UPDATE = 10**8  # Numbers in one update's perturbations.


@dataclass
class Settings:
    """See `tune` for the meaning of each. Once made, no None is left where a default can stand."""

    x0: Any
    method: str
    evaluations: int
    seed: int
    bounds: Any
    scale: Any
    batch_size: Any
    repeats: int
    crn: bool
    antithetic: Any
    reuse: bool
    perturbation: Any
    coupling: Any
    step_factors: Any
    learning_rate: Any
    momentum: Any

    def __post_init__(self) -> None:
        self.x0 = np.atleast_1d(check_array("x0", self.x0))
        if self.x0.ndim != 1 or not len(self.x0):
            raise InputError(f"x0 must be a flat list of one or more numbers, not of shape {self.x0.shape}")
        check_choice("method", self.method, METHODS)
        self.evaluations = check_int("evaluations", self.evaluations, 1, _MOST_EVALUATIONS)
        self.repeats = check_int("repeats", self.repeats, 1, _MOST_EVALUATIONS)
        for name in ("crn", "reuse"):
            setattr(self, name, check_choice(name, getattr(self, name), [True, False]))
        self.antithetic = check_choice("antithetic", self.antithetic, ["auto", True, False])
        if self.reuse and not self.crn:
            raise InputError("reuse=True needs crn=True: without it every scenario gives a difference")
        self.bounds = _check_box(self.bounds, self.x0)
        self.scale = self._default_scale() if self.scale is None else self._sizes("scale", self.scale)
        if self.perturbation is not None:
            self.perturbation = self._sizes("perturbation", self.perturbation)
        self._divide_budget()
        self._check_step_rule()

    @property
    def resilient(self) -> bool:
        return self.method.startswith("r")

    @property
    def simultaneous(self) -> bool:
        return self.method.endswith("spsa")

    @property
    def scenario_cost(self) -> int:
        """The evaluations that one point takes in one scenario."""
        return 2 if self.antithetic is True else 1

    @property
    def final_scenarios(self) -> int:
        """How many fresh scenarios choose `x`; as many again then measure it."""
        return max(self.evaluations // (10 * (FINALISTS + 2) * self.scenario_cost), 2)

    @property
    def final_cost(self) -> int:
        return (FINALISTS + 2) * self.final_scenarios * self.scenario_cost

    @property
    def update_cost(self) -> int:
        directions = self.batch_size * (1 if self.simultaneous else len(self.x0))
        return 2 * directions * self.repeats * self.scenario_cost

    @property
    def updates(self) -> int:
        return (self.evaluations - self.pilot_cost - self.final_cost) // self.update_cost

    def after_pilot(self, antithetic: bool) -> "Settings":
        """These settings, with "auto" resolved. Pairs take half of the batch, so an update costs the same."""
        resolved = copy.copy(self)
        resolved.antithetic, resolved.batch_size = antithetic, self.batch_size // (1 + antithetic)
        return resolved

    def clip(self, x: Floats) -> Floats:
        return np.clip(x, self.bounds[:, 0], self.bounds[:, 1])

    def stored(self) -> dict[str, Any]:
        """The settings as plain values. JSON has no infinity, so an open bound is None."""
        plain = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        box = [[None if math.isinf(limit) else limit for limit in pair] for pair in plain["bounds"]]
        return plain | {"bounds": box}

    def _sizes(self, name: str, value: Any) -> Floats:
        sizes = check_array(name, value)
        if sizes.shape not in ((), self.x0.shape) or np.any(sizes <= 0):
            raise InputError(f"{name} must be one positive number, or {len(self.x0)} of them, not {value!r}")
        return sizes * np.ones_like(self.x0)

    def _default_scale(self) -> Floats:
        width = self.bounds[:, 1] - self.bounds[:, 0]
        return np.where(np.isfinite(width), width / 10, 0.2 * np.maximum(abs(self.x0), 1))

    def _divide_budget(self) -> None:
        automatic, self.pilot_cost = self.batch_size is None, 0
        self.batch_size = 1 if automatic else check_int("batch_size", self.batch_size, 1, _MOST_EVALUATIONS)
        if self.updates < 1:
            raise InputError(
                f"evaluations={self.evaluations} is too few: an update takes {self.update_cost}, "
                f"and choosing the final x takes {self.final_cost}"
            )
        if automatic:
            # Both the batch and the number of updates grow as the root of the budget. A power of two
            # lets the perturbations of a batch be exactly orthogonal.
            self.batch_size = 2 ** max(round(math.log2(math.sqrt(self.updates) / 2.5)), 0)
        if self.antithetic == "auto":
            if automatic and self.crn and self.batch_size > 1 and self.evaluations >= 100 * PILOT_SCENARIOS:
                self.pilot_cost = 4 * PILOT_SCENARIOS
            else:
                self.antithetic = False
        if self.update_cost * len(self.x0) > _LARGEST_UPDATE:
            raise InputError(
                f"an update of {self.update_cost} evaluations of {len(self.x0)} parameters is too large: "
                f"their product must be at most {_LARGEST_UPDATE:,}; lower batch_size or repeats"
            )

    def _check_step_rule(self) -> None:
        for name in ("learning_rate", "momentum") if self.resilient else ("coupling", "step_factors"):
            if getattr(self, name) is not None:
                methods = '"spsa" and "fdsa"' if self.resilient else '"rspsa" and "rfdsa"'
                raise InputError(f"{name}= belongs to the methods {methods}, not {self.method!r}")
        if not self.resilient:
            self.momentum = check_real("momentum", 0.5 if self.momentum is None else self.momentum, 0, 0.9999)
            if self.learning_rate is not None:
                self.learning_rate = check_real("learning_rate", self.learning_rate, 0, above=True)
            return
        if self.perturbation is None:
            coupling = 1.5 if self.coupling is None else self.coupling
            self.coupling = check_real("coupling", coupling, 0, above=True)
        elif self.coupling is not None:
            raise InputError(
                "give perturbation=, a fixed size, or coupling=, a multiple of the step, not both"
            )
        if self.step_factors is None:
            # Under pure noise the logarithm of a step walks at random. These keep the spread of that walk,
            # and its drift towards zero, the same over a run of any length.
            growth = min(1.7 / math.sqrt(self.updates), 0.4)
            self.step_factors = math.exp(-growth - min(6 / self.updates, 0.4)), math.exp(growth)
        shrink, grow = check_list("step_factors, (shrink, grow),", self.step_factors, 2)
        self.step_factors = (
            check_real("the first of step_factors", shrink, 0, 1, above=True),
            check_real("the second of step_factors", grow, 1, 100),
        )


def _check_box(bounds: Any, x0: Floats) -> Floats:
    """(parameters, 2), from one (low, high) pair or one for each parameter. None is no limit."""
    try:
        given = np.broadcast_to(
            np.array((None, None) if bounds is None else bounds, object, ndmin=1), (len(x0), 2)
        )
        box = np.where(np.equal(given, None), [-np.inf, np.inf], given).astype(float)  # type: ignore[call-overload]
        valid = bounds is None or (np.shape(bounds)[-1:] == (2,) and bool(np.all(box[:, 0] <= box[:, 1])))
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            f"bounds must be one (low, high) pair or {len(x0)} of them, with low <= high, not {bounds!r}"
        )
    for index in np.flatnonzero((x0 < box[:, 0]) | (x0 > box[:, 1])):
        raise InputError(f"x0[{index}] is {x0[index]:g}, outside its bounds {tuple(box[index].tolist())}")
    return box
