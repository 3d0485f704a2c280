"""Timing that is fair on a busy machine."""

import statistics
import time
from collections.abc import Callable, Mapping


def median_seconds(jobs: Mapping[str, Callable[[], object]], rounds: int = 9) -> dict[str, float]:
    """Each job's median time. The jobs take turns, after one untimed run each."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


def print_rates(unit: str, work: float, seconds: Mapping[str, float]) -> None:
    """Rates, and ratios to the first entry."""
    peer = next(iter(seconds.values()))
    for name, taken in seconds.items():
        print(f"  {name:44}{work / taken:14,.0f} {unit}/s {peer / taken:8.1f}x")
