"""Files that a crash cannot leave half written, their versions, and the lock on a run's folder."""

import contextlib
import errno
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vr_envs.support.checks import InputError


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


def check_version(path: Path, kind: str, newest: int, its_kind: Any, its_version: Any) -> None:
    if its_kind != kind:
        raise InputError(f"{path} is not a {kind} file")
    if its_version not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {its_version!r}, and this release reads up to {newest}: "
            "upgrade vr-planning"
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
