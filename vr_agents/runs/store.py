"""The file from which a long run resumes, whether it evaluates, tunes or learns."""

import contextlib
import json
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vr_agents.runs.files import check_version, write_whole
from vr_agents.runs.tensors import Arrays, read_tensors, write_tensors
from vr_envs.support.checks import InputError, check_seed
from vr_envs.support.seeds import seed_or_entropy

_SECONDS_BETWEEN_SAVES, _SAVING_SHARE = 1.0, 0.03


class Format(NamedTuple):
    """With `most_bytes` it is a safetensors file, which also holds arrays. Otherwise it is JSON."""

    kind: str
    newest: int
    most_bytes: int = 0
    indent: int | None = None


class RunStore:
    """It is read when it is made. Without a `path` it is empty, and saves nothing.

    Attributes:
        stored, arrays: what the file held, if there was one.
        version: its format's version. A JSON run keeps the one that it began with.
    """

    def __init__(self, path: Path | None, form: Format) -> None:
        self.path, self._format, self._next_save = path, form, 0.0
        self.stored: dict[str, Any] = {}
        self.arrays: Arrays = {}
        if path and path.exists() and form.most_bytes:
            self.arrays, self.stored = read_tensors(path, form.kind, form.newest, form.most_bytes)
        elif path and path.exists():
            self.stored = _read_json(path, form)
        self.version: int = self.stored.get("format_version", form.newest)

    @property
    def settings(self) -> dict[str, Any]:
        if self.stored and not isinstance(self.stored.get("settings"), dict):
            raise InputError(f"{self.path} is damaged: it lacks its settings")
        return self.stored.get("settings", {})

    def seed(self, given: Any) -> int:
        """It is the stored run's if none is given, so that one begun with `seed=None` can resume."""
        return seed_or_entropy(check_seed(self.settings.get("seed") if given is None else given))

    def require_same(self, settings: Mapping[str, Any], place: Path | None = None) -> None:
        """Refuse to continue another run. They are compared as JSON would store them."""
        for name, value in json.loads(json.dumps(settings)).items() if self.stored else ():
            if (own := self.settings.get(name)) != value:
                was, now = (
                    text if len(text) < 200 else text[:197] + "..." for text in map(repr, (own, value))
                )
                raise InputError(
                    f"{place or self.path} holds a run with other settings: {name} is {was} there, "
                    f"not {now}. Repeat those settings to resume it, or choose another path"
                )

    @property
    def is_due(self) -> bool:
        """Whether to save now would take only a small share of the run's time."""
        return self.path is not None and time.monotonic() > self._next_save

    def save(self, contents: Mapping[str, Any], arrays: Arrays | None = None) -> None:
        if self.path is None:
            return
        began, form = time.monotonic(), self._format
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if arrays is not None:
            write_tensors(self.path, form.kind, form.newest, arrays, contents)
        else:
            whole = {"format": form.kind, "format_version": self.version, **contents}
            write_whole(self.path, json.dumps(whole, indent=form.indent, default=_plain) + "\n")
        self._next_save = began + max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / _SAVING_SHARE)

    @contextlib.contextmanager
    def noting(self, kept: str) -> Iterator[None]:
        """Whatever stops the run meanwhile tells the user what is `kept`."""
        try:
            yield
        except BaseException as error:
            if self.path:
                error.add_note(f"{kept}, and the same call resumes from it.")
            raise


def _read_json(path: Path, form: Format) -> dict[str, Any]:
    """It may be in any of the encodings that editors save JSON in."""
    try:
        stored = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a {form.kind} file, or is damaged: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    header = stored if isinstance(stored, dict) else {}
    check_version(path, form.kind, form.newest, header.get("format"), header.get("format_version"))
    return header


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else vars(value)
