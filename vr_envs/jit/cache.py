"""The folder of compiled code: one file an entry, named after all that it depends on.

A file is written whole and never changed, so processes need no lock. Any trouble with one counts as a miss.
"""

import contextlib
import hashlib
import os
import re
import secrets
from pathlib import Path

import numba
import platformdirs

MOST_BYTES = 250_000_000

_HEADER = b"vr-planning compiled code 1\n"
_OUR_FILES = re.compile(r"[0-9a-f]{32}\.vrcode(\.[0-9a-f]{16}\.tmp)?")


def folder() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR") or numba.config.CACHE_DIR
    return Path(chosen, "vr-planning") if chosen else platformdirs.user_cache_path("vr-planning", False)


def translations() -> Path:
    """The modules that `compile_env` writes, and numba's code for those."""
    return folder() / "translations"


def _preamble(name: str, data: bytes) -> bytes:
    """Damaged machine code could run and be wrong."""
    return _HEADER + hashlib.blake2b(name.encode() + data, digest_size=16).digest()


def read(name: str) -> bytes | None:
    try:
        path = folder() / f"{name}.vrcode"
        stored = path.read_bytes()
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return None
    with contextlib.suppress(OSError):
        path.touch()  # The least recently used go first.
    data = stored[len(_preamble(name, b"")) :]
    return data if stored.startswith(_preamble(name, data)) else None


def write(name: str, data: bytes) -> None:
    """Where nothing can be written, every process compiles."""
    with contextlib.suppress(OSError, RuntimeError):
        folder().mkdir(parents=True, exist_ok=True)
        draft = folder() / f"{name}.vrcode.{secrets.token_hex(8)}.tmp"
        try:
            draft.write_bytes(_preamble(name, data) + data)
            draft.replace(folder() / f"{name}.vrcode")
        finally:
            draft.unlink(missing_ok=True)
        shrink_to(MOST_BYTES)


def files() -> list[tuple[Path, int]]:
    """Ours and their sizes, the least recently used first."""
    found = []
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder()) as entries:
        for entry in entries:
            with contextlib.suppress(FileNotFoundError):  # Another process may be clearing too.
                if _OUR_FILES.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                    found.append((entry.stat().st_mtime_ns, Path(entry.path), entry.stat().st_size))
    return [(path, size) for _, path, size in sorted(found)]


def shrink_to(most: int) -> None:
    """With 0, this clears the cache."""
    found = files()
    for path in translations().rglob("vr_translated_*") if most == 0 else ():
        path.unlink(missing_ok=True)
    total = sum(size for _, size in found)
    for path, size in found:
        if total > most or most == 0:
            path.unlink(missing_ok=True)
            total -= size
