"""`vr report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vr_agents.evaluation.report import read_report
from vr_agents.evaluation.storage import DISTRIBUTIONS_FILE, EPISODES_FILE, PLOT_FILE, TABLE_FILE
from vr_agents.runs.files import write_whole

TAIL = Option(help="Also show the quantile and CVaR at this level, such as 0.05, and plot the distributions.")


def report_command(
    folder: Annotated[Path, Argument(help="What vr compare --out or compare(out=) wrote.")],
    tail: Annotated[float | None, TAIL] = None,
) -> None:
    """Print a stored run's table and redraw its plot, even while it is unfinished."""
    print_report(folder, tail)


def print_report(folder: Path, tail: float | None = None) -> None:
    from vr_agents.evaluation.plots import plot_curves  # Matplotlib is slow to import.

    report = read_report(folder)
    print(table := report.table(tail))
    write_whole(folder / TABLE_FILE, table + "\n")
    plot_curves(report.title, report.curves).savefig(folder / PLOT_FILE)
    if tail is not None:
        report.comparison().plot_distributions(folder / DISTRIBUTIONS_FILE)
    print(f"\nWrote {folder / PLOT_FILE}; the results are in {folder / EPISODES_FILE}")
