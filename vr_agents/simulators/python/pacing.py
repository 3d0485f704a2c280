"""Tells the user that a decision in a Python env will be slow, and then how far it has come."""

import array
import sys
import time

import numpy as np

from vr_envs.cloning.inspection.spec import EnvSpec

DEFAULT_SIMULATIONS = 256
SLOW_SECONDS, _SECONDS_TO_JUDGE, _SECONDS_BETWEEN_LINES = 20.0, 2.0, 10.0
_FEWEST_TIMED = 8
_quiet = False


def keep_quiet() -> None:
    """A worker calls this, since its parent tells the user."""
    global _quiet
    _quiet = True


def spell_seconds(seconds: float) -> str:
    for unit, size, least in (("hours", 3600, 2), ("minutes", 60, 2), ("s", 1, 0.1), ("ms", 1e-3, 1)):
        if seconds >= least * size:
            return f"{float(f'{seconds / size:.2g}'):g} {unit}"
    return f"{float(f'{seconds * 1e6:.2g}'):g} µs"


class Pacer:
    def __init__(self, name: str, simulations: int | None, workers: int = 1) -> None:
        """With a budget of seconds, `simulations` is None, and the user knows."""
        self._name, self._simulations, self._told = name, 0 if _quiet else simulations or 0, False
        self._simulations, self._workers = -(-self._simulations // workers), workers
        self.begin()

    def foresee(self, spec: EnvSpec, horizon: float) -> None:
        """Judge by the env's first trials, in case even one simulation takes long."""
        seconds = spec.simulation_seconds(horizon)
        if seconds * self._simulations > SLOW_SECONDS:
            self._tell(seconds * self._simulations)

    def begin(self) -> None:
        self._starts = array.array("d")
        self._next_line = time.monotonic() + (_SECONDS_BETWEEN_LINES if self._told else _SECONDS_TO_JUDGE)

    def count(self) -> None:
        """Call this before each simulation."""
        now, done = time.monotonic(), len(self._starts)
        if done < self._simulations:
            self._starts.append(now)
        if now < self._next_line or not (1 if self._told else _FEWEST_TIMED) <= done < self._simulations:
            return
        # The first few may have been compiling, as may one in the middle of an interpreted search.
        lengths = sorted(np.diff(self._starts[done // 2 :]))
        each = float(np.mean(lengths[:-1] or lengths))
        expected = each * self._simulations
        if self._told:
            left = spell_seconds(each * (self._simulations - done))
            print(f"vr-planning: {done}/{self._simulations} simulations, about {left} left", file=sys.stderr)
        elif expected > SLOW_SECONDS:
            self._tell(expected)
        self._next_line = now + (_SECONDS_BETWEEN_LINES if self._told else _SECONDS_TO_JUDGE)

    def _tell(self, seconds: float) -> None:
        if not self._told:
            self._told = True
            print(
                f"vr-planning: a decision in {self._name} will take about {spell_seconds(seconds)}. "
                f"To cut that, lower simulations= (now {self._simulations * self._workers}) or horizon=, "
                "or set seconds= or workers=.",
                file=sys.stderr,
                flush=True,
            )
