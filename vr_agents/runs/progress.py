"""Progress on standard error: a bar in a terminal or notebook, an occasional line in a log."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from vr_envs.support.process import is_alone

_SECONDS_BETWEEN_LINES = 10.0


@contextlib.contextmanager
def show_progress(unit: str, total: int, enabled: bool) -> Iterator[Callable[..., None]]:
    """Yields a function to call with each amount of work done, and any note to show beside it."""
    console = Console(stderr=True)
    live = enabled and (console.is_terminal or console.is_jupyter)
    columns = (
        TextColumn(unit, markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    done, last_line = 0, time.monotonic()
    with contextlib.ExitStack() as stack:
        bar = Progress(
            *columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=is_alone()
        )
        task = bar.add_task("", total=total)
        if live:
            stack.enter_context(bar)

        def advance(amount: int, note: str = "") -> None:
            nonlocal done, last_line
            done += amount
            bar.update(task, completed=done, description=note)
            if enabled and not live and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                last_line = time.monotonic()
                console.print(f"{unit}: {done}/{total} {note}".rstrip(), markup=False, highlight=False)

        yield advance
