"""A job as another process gets it: with this one's version and env ids, and bringing its warnings back."""

import contextlib
import copy
import functools
import pickle
import pkgutil
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
import gymnasium
import pettingzoo

import vr_envs
from vr_agents.runs import surroundings
from vr_envs.core.registry import aec_games
from vr_envs.support.checks import InputError
from vr_envs.support.process import Warned, held_warnings

# A job may set globals and ids, so a worker's threads take turns.
_one_at_a_time = threading.Lock()


def portable_spec(spec: Any) -> Any:
    """A worker's `__main__` is not the user's script, so classes named there go by value."""

    def resolve(entry: Any) -> Any:
        in_script = isinstance(entry, str) and entry.startswith(("__main__:", "__mp_main__:"))
        with contextlib.suppress(AttributeError, ImportError):  # Left for `make` to report.
            return pkgutil.resolve_name(entry) if in_script else entry
        return entry

    spec = copy.copy(spec)
    for name in {"entry_point", "vector_entry_point"} & set(getattr(spec, "__dict__", ())):
        vars(spec)[name] = resolve(getattr(spec, name))
    return spec


def _registries() -> list[dict[str, Any]]:
    theirs = (getattr(pettingzoo, name, {}) for name in ("aec_registry", "parallel_registry"))
    return [gymnasium.registry, aec_games, *theirs]


def _registered_envs() -> tuple[tuple[int, str, bytes], ...]:
    found = []
    for place, registry in enumerate(_registries()):
        for env_id, spec in registry.items():
            with contextlib.suppress(Exception):  # It cannot be sent, and may well not be needed.
                found.append((place, env_id, cloudpickle.dumps(portable_spec(spec))))
    return tuple(found)


@functools.lru_cache(maxsize=1)
def _register(envs: bytes) -> None:
    registries = _registries()
    for place, env_id, spec in pickle.loads(envs):
        with contextlib.suppress(Exception):  # If the env is needed, making it will say what is missing.
            registries[place][env_id] = pickle.loads(spec)


def run_serialized(envs: bytes, job: bytes, around: bytes) -> tuple[Any, list[Warned]]:
    with _one_at_a_time, held_warnings() as held:
        if names := surroundings.adopt(pickle.loads(around)):
            warnings.warn(surroundings.describe_mismatch(names), stacklevel=1)
        _register(envs)
        return pickle.loads(job)(), held


class JobSerializer:
    """Wraps the jobs of one pool, and unwraps their results."""

    def __init__(self) -> None:
        self._envs = pickle.dumps(_registered_envs())
        self._told: set[tuple[str, type[Warning]]] = set()

    def wrap_all(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        distinct = {id(argument): argument for job in jobs for argument in job}
        around = pickle.dumps(surroundings.survey([function, *distinct.values()]))
        return (self._wrap(function, job, around) for job in jobs)

    def _wrap(self, function: Callable[..., Any], job: tuple[Any, ...], around: bytes) -> Callable[[], Any]:
        ours = vr_envs.__version__
        envs = self._envs
        serialized = cloudpickle.dumps(functools.partial(function, *job))

        def run_in_worker() -> Any:
            """It goes by value and names nothing of ours, so that it runs in a worker of any version."""
            import importlib

            try:
                packages = [importlib.import_module(name) for name in ("vr_envs", "vr_agents")]
            except ImportError as error:
                return f"no vr-planning ({error})"
            for package in packages:
                if (theirs := getattr(package, "__version__", "0.1.0")) != ours:
                    return f"vr-planning {theirs}"
            return importlib.import_module("vr_agents.runs.jobs").run_serialized(envs, serialized, around)

        return run_in_worker

    def unwrap(self, answers: Iterator[Any]) -> Iterator[Any]:
        with contextlib.closing(answers):  # type: ignore[type-var]
            for answer in answers:
                if isinstance(answer, str):
                    raise InputError(
                        f"a worker has {answer}, and this process version {vr_envs.__version__}: install the "
                        "same version for every worker, and start them again"
                    )
                result, warned = answer
                for warning in warned:
                    if warning not in self._told:
                        self._told.add(warning)
                        warnings.warn(warning[0], warning[1], stacklevel=2)
                yield result
