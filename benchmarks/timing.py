"""Timing that is fair on a busy machine."""

import contextlib
import io
import statistics
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

ROOT = Path(__file__).parent.parent


@contextlib.contextmanager
def checked_out(revision: str | None) -> Iterator[Path | None]:
    """The packages of another revision of this repository, in a temporary folder."""
    if revision is None:
        yield None
        return
    archive = subprocess.check_output(["git", "archive", revision, "vr_envs", "vr_agents"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as packages:
        packages.extractall(folder, filter="data")
        yield Path(folder)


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
