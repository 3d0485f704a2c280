"""The folder that `vr compare` writes. docs/evaluation.md describes the format."""

import csv
import json
import tempfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from vr_agents.evaluation.curves import Curve
from vr_envs.core.checks import InputError

FORMAT_VERSION = 1
EPISODES_FILE, RUN_FILE, PLOT_FILE, TABLE_FILE = "episodes.csv", "run.json", "plot.png", "table.txt"
LEARNING_FILE = "learning.png"


def claim_folder(folder: Path) -> None:
    """Make sure, before any long work, that results can be written and would replace none."""
    try:
        for name in (EPISODES_FILE, RUN_FILE, PLOT_FILE, TABLE_FILE, LEARNING_FILE):
            if (folder / name).exists():
                raise InputError(f"--out {folder} already holds results ({name}); choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"--out {folder} must be a folder that can be written: {error.strerror}") from error


def save_run(folder: Path, settings: Mapping[str, Any], curves: Mapping[str, Curve]) -> None:
    with (folder / EPISODES_FILE).open("x", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            [
                "format_version",
                "agent",
                "simulations",
                "episode",
                "seed",
                "return",
                "luck",
                "decisions",
                "seconds",
            ]
        )
        for name, curve in curves.items():
            for budget, result in curve.items():
                for episode, row in enumerate(result.episodes.tolist()):
                    writer.writerow([FORMAT_VERSION, name, budget, episode, *row])
    packages = {name: version(name) for name in ("vr-planning", "gymnasium", "pettingzoo", "numpy", "numba")}
    run = {"format_version": FORMAT_VERSION, **settings, "packages": packages}
    (folder / RUN_FILE).write_text(json.dumps(run, indent=2, default=repr) + "\n", encoding="utf-8")
