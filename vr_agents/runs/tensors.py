"""Versioned safetensors files, which hold arrays and a JSON object, and which notice damage."""

import collections
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from vr_agents.runs.files import check_version, write_whole
from vr_envs.support.checks import InputError

Arrays = dict[str, NDArray[Any]]


def checksum(arrays: Arrays, about: str) -> str:
    digest = hashlib.blake2b(about.encode(), digest_size=16)
    for name in sorted(arrays):
        digest.update(f"{name} {arrays[name].dtype} {arrays[name].shape}".encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def write_tensors(path: Path, kind: str, version: int, arrays: Arrays, about: Mapping[str, Any]) -> None:
    arrays, text = {name: np.asarray(array, order="C") for name, array in arrays.items()}, json.dumps(about)
    header = {
        "format": kind,
        "format_version": str(version),
        "about": text,
        "checksum": checksum(arrays, text),
    }
    write_whole(path, _in_order(safetensors.numpy.save(arrays, header)))


def _in_order(data: bytes) -> bytes:
    """safetensors writes metadata in a random order, which would give equal contents different hashes."""
    end = 8 + int.from_bytes(data[:8], "little")
    header = json.dumps(json.loads(data[8:end]), sort_keys=True, separators=(",", ":")).encode()
    header += b" " * (-len(header) % 8)
    return b"".join([len(header).to_bytes(8, "little"), header, memoryview(data)[end:]])


def read_tensors(path: Path, kind: str, newest: int, most_bytes: int) -> tuple[Arrays, Any]:
    try:
        with path.open("rb") as opened:  # safetensors calls any file that it cannot open missing.
            size = os.fstat(opened.fileno()).st_size
        if size > most_bytes:
            raise InputError(f"{path} has {size / 1e6:,.0f} MB, and a {kind} at most {most_bytes / 1e6:,.0f}")
        with safetensors.safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            version = header.get("format_version", "")
            check_version(
                path, kind, newest, header.get("format"), int(version) if version.isdecimal() else version
            )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if header["checksum"] != checksum(arrays, header["about"]):
            raise ValueError("its checksum is wrong")
        return arrays, json.loads(header["about"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None
    except (
        safetensors.SafetensorError,
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        RecursionError,
    ) as error:
        raise InputError(f"{path} is not a {kind} file, or is damaged: {error}") from None


def ungrouped(groups: Mapping[str, Arrays]) -> Arrays:
    return {f"{group}/{name}": array for group, members in groups.items() for name, array in members.items()}


def grouped(arrays: Arrays) -> dict[str, Arrays]:
    """The inverse of `ungrouped`, with arrays that can be written. A missing group is empty."""
    groups = collections.defaultdict[str, Arrays](dict)
    for name, array in arrays.items():
        groups[name.partition("/")[0]][name.partition("/")[2]] = np.array(array)
    return groups
