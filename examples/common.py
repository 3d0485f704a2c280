"""What the examples that redraw papers' figures share."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def parse_options(description: str | None, panels: tuple[str, ...] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few seconds' worth of samples")
    parser.add_argument("--out", type=Path, default=Path("runs/examples"), help="the folder for figures")
    if panels:
        parser.add_argument("--panel", action="append", choices=panels, help="repeatable; default: all")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    options.workers = 1 if options.quick else -1
    options.panels = getattr(options, "panel", None) or panels
    return options


def save(figure: Figure, options: argparse.Namespace, name: str) -> None:
    figure.savefig(options.out / name)
    print(f"Wrote {options.out / name}")
