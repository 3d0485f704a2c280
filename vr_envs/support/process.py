"""State that belongs to the whole process. The process is the user's, and other threads may run in it."""

import contextlib
import gc
import threading
import warnings
from collections.abc import Iterator
from typing import Any, cast

OUR_THREADS = "vr-planning"  # The start of their names.
# Packages whose threads only move messages or draw progress.
_PLUMBING = ("joblib.externals.loky.", "multiprocessing.queues", "rich.", "tqdm.", "ipykernel.", "IPython.")
Warned = tuple[str, type[Warning]]


def _runs_no_users_code(thread: threading.Thread) -> bool:
    homes = (type(thread).__module__, getattr(getattr(thread, "_target", None), "__module__", None) or "")
    return thread.name.startswith(OUR_THREADS) or any(home.startswith(_PLUMBING) for home in homes)


def is_alone() -> bool:
    """Whether no thread of the user's runs beside this one, so that a passing change harms nobody."""
    own = threading.current_thread()
    return all(thread is own or _runs_no_users_code(thread) for thread in threading.enumerate())


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes many lasting objects, among which Python would look for cycles again and again."""
    if enabled := gc.isenabled() and is_alone():
        gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def held_warnings() -> Iterator[list[Warned]]:
    """Collects this thread's warnings, each once, in place of showing them.

    `warnings.catch_warnings` would swap the filters of every thread, and two such swaps can cross and stay.
    This adds one filter, whose pattern notes the text and whose category matches in this thread alone.
    """
    held: list[Warned] = []
    owner: int | None = threading.get_ident()
    text = ""

    class Pattern:
        def match(self, message: str) -> bool:
            nonlocal text
            text = message if threading.get_ident() == owner else text
            return True

    class Category(type):
        def __subclasscheck__(cls, category: Any) -> bool:
            if (own := threading.get_ident() == owner) and (text, category) not in held:
                held.append((text, category))
            return own

    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", Pattern(), Category("Held", (Warning,), {}), None, 0))
    try:
        yield held
    finally:
        owner = None  # Another thread may have copied the list, and this entry with it.
        for copy in (filters, cast(Any, warnings.filters)):
            with contextlib.suppress(ValueError):
                copy.remove(entry)
