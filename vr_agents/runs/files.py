"""Versioned JSON files that a crash cannot leave half written."""

import contextlib
import errno
import json
import os
import stat
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from vr_envs.support.checks import InputError, check_seed
from vr_envs.support.seeds import seed_or_entropy


def write_whole(path: Path, text: str | bytes) -> None:
    """Afterwards `path` holds all of the old text or all of the new. Its permissions stay, as does a link."""
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            _take_permissions(draft, path)
            file.write(text.encode() if isinstance(text, str) else text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _take_permissions(draft: Path, path: Path) -> None:
    """A rename would pass over a file's protection, so that is asked first."""
    with contextlib.suppress(FileNotFoundError):
        old = path.stat()
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
        with contextlib.suppress(OSError, AttributeError):  # Only some users and systems can.
            os.chown(draft, old.st_uid, old.st_gid)
        with contextlib.suppress(OSError):
            draft.chmod(stat.S_IMODE(old.st_mode))


def read_versioned(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """A JSON object whose "format" is `kind`, in any of the encodings that editors save JSON in."""
    try:
        stored = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a {kind} file, or is damaged: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    header = stored if isinstance(stored, dict) else {}
    check_version(path, kind, newest, header.get("format"), header.get("format_version"))
    return header


def check_version(path: Path, kind: str, newest: int, its_kind: Any, its_version: Any) -> None:
    if its_kind != kind:
        raise InputError(f"{path} is not a {kind} file")
    if its_version not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {its_version!r}, and this release reads up to {newest}: "
            "upgrade vr-planning"
        )


def require_same_settings(path: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse to continue another run. `wanted` is compared as JSON would store it."""
    for name, value in json.loads(json.dumps(wanted)).items():
        if stored.get(name) != value:
            was, now = (
                text if len(text) < 200 else text[:197] + "..."
                for text in map(repr, (stored.get(name), value))
            )
            raise InputError(
                f"{path} holds a run with other settings: {name} is {was} there, not {now}. "
                "Repeat those settings to resume it, or choose another path"
            )


def resumed_seed(seed: Any, stored: Mapping[str, Any]) -> int:
    """`seed`, or else that of the `stored` run, so that one begun with `seed=None` can resume."""
    settings = stored.get("settings")
    return seed_or_entropy(
        check_seed(settings.get("seed") if seed is None and isinstance(settings, dict) else seed)
    )


@contextlib.contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """It is made if need be. The system drops the lock when the process dies."""
    import filelock  # It is slow to import, and planning does not need it.

    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            with contextlib.suppress(NotImplementedError):  # Some network disks have no locks.
                stack.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
        except filelock.Timeout:
            raise InputError(f"another run is writing to {folder}") from None
        except OSError as error:
            raise InputError(
                f"out {folder} must be a folder that can be written: {error.strerror}"
            ) from error
        yield
