"""What a user's code reaches outside its own objects: module globals, class attributes and other chance.

It is read from bytecode, and so covers lines that no trial has run. It follows methods by their names,
and may therefore find a little too much. It stops at other people's libraries.
"""

import contextlib
import dis
import functools
import importlib
import itertools
import os
import random
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from vr_envs.cloning.copying import generators
from vr_envs.cloning.copying.contents import is_generator, reachable
from vr_envs.support.process import is_alone

STEPPING = ("step", "action_masks", "observe", "last", "observation", "action", "reward", "__call__")
PLAYING = (*STEPPING, "__init__", "seed", "reset", "act", "predict", "redeal", "clone_with_rng")
_TRUSTED = {"vr_envs", "vr_agents", "gymnasium", "pettingzoo", "stable_baselines3", "sb3_contrib", "builtins"}
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_MOST_OBJECTS = 5000  # So many are followed from each root. A large table holds no code.
_SEEDING = {"seed", "setstate", "set_state", "manual_seed", "set_rng_state"}
_TORCH_DRAWS = ("rand", "normal", "multinomial", "bernoulli", "poisson", "distributions", "manual_seed")
_FRESH_KINDS = (np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence, random.Random)
_FRESH_FUNCTIONS = {"default_rng", "np_random", "urandom", "uuid4"}


@functools.lru_cache(maxsize=4096)
def _read(code: CodeType) -> tuple[list[tuple[str | None, list[str], int]], set[str]]:
    """Its dotted names, each with any module that it imports it from, and its line; and every attribute."""
    chains: list[tuple[str | None, list[str], int]] = []
    attributes, imported, member = set[str](), dict[str, list[str]](), list[str]()
    chain = module = None
    for step in dis.get_instructions(code):
        name = step.argval[-1] if "LOAD_FAST_LOAD" in step.opname else step.argval
        line = getattr(step.positions, "lineno", 0)
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            attributes.add(name)
            if chain is not None:
                chain.append(name)
        elif step.opname == "LOAD_GLOBAL":
            chains.append((None, chain := [name], line))
        elif step.opname.startswith("LOAD_FAST") and name in imported:
            chains.append((imported[name][0], chain := imported[name][1:], line))
        elif step.opname == "IMPORT_NAME":
            module, member = name, []
        elif step.opname == "IMPORT_FROM":
            member = [name]
        elif step.opname == "STORE_FAST" and module:
            imported[name] = [name if name == module.partition(".")[0] and not member else module, *member]
        elif step.opname != "EXTENDED_ARG":
            chain = module = None
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            chains, attributes = chains + _read(inner)[0], attributes | _read(inner)[1]
    return chains, attributes


def line_that_sets(kind: type, name: str) -> str:
    """Where the class's code last sets this attribute, in brackets for a message; or nothing."""
    functions = [
        one for base in kind.__mro__[::-1] for one in vars(base).values() if isinstance(one, FunctionType)
    ]
    lines = [
        f" ({one.__code__.co_filename}, line {step.positions.lineno})"
        for one in functions
        for step in dis.get_instructions(one)
        if step.opname == "STORE_ATTR" and step.argval == name and step.positions
    ]
    return lines[-1] if lines else ""


class Reach:
    """All that the `entries` methods of `roots`, and any functions that those hold, may use.

    Attributes:
        named: each of the user's globals and class attributes, by its module or class and its name.
        generators: those that are held there.
        draws, seeds: the global generators that the code uses at all, and those that it seeds.
        makes_generators: whether it builds or spawns one, or asks the system for random bytes.
        uses_of_chance: the line of each function that draws or makes a generator, by module and name.
    """

    def __init__(self, roots: Iterable[Any], entries: Iterable[str] = PLAYING) -> None:
        self.named: dict[tuple[Any, str], Any] = {}
        self.generators: list[Any] = []
        self.draws, self.seeds, self.makes_generators = set[str](), set[str](), False
        self.uses_of_chance: dict[tuple[Any, str], str] = {}
        self.classes, self._functions = dict[type, None](), set[FunctionType]()
        self._names, self._packages, self._pending = set(entries), set[str](), list[FunctionType]()
        for root in roots:
            self._take_objects(root, is_root=True)
        while self._take_members() or self._pending:
            while self._pending:
                self._take_function(self._pending.pop())
        theirs = {name for _, name in self.named}
        self.makes_generators |= bool({"spawn", "jumped"} & self._names - theirs)
        if "rvs" in self._names - theirs:  # SciPy's distributions.
            self.draws.add(generators.NUMPY)

    @property
    def has_chance(self) -> bool:
        """Whether it may draw from anything but the generators that its objects hold."""
        return bool(self.draws or self.generators or self.makes_generators)

    def uses(self, attributes: set[str]) -> bool:
        return not self._names.isdisjoint(attributes)

    def _is_users(self, module: Any) -> bool:
        package = str(module).partition(".")[0]
        if package in _TRUSTED or package in self._packages:
            return package not in _TRUSTED
        path = getattr(sys.modules.get(module), "__file__", None)
        if path is None:
            return package not in sys.stdlib_module_names
        return not path.startswith(_LIBRARIES) and f"site-packages{os.sep}" not in path

    def _take_objects(self, root: Any, is_root: bool = False) -> None:
        for value in itertools.islice(reachable([root], set()), _MOST_OBJECTS):
            if is_generator(value):
                if not self._is_global(value, ""):
                    self.generators += [] if is_root or value in self.generators else [value]
            elif isinstance(value, FunctionType):
                self._pending.append(value)
            else:
                self._take_class(type(value), is_root)
                if isinstance(value, tuple | functools.partial):  # `reachable` passes over classes.
                    for kind in value if isinstance(value, tuple) else [value.func]:
                        self._take_class(kind, is_root)

    def _take_class(self, kind: Any, is_root: bool = False) -> None:
        if isinstance(kind, type) and kind not in self.classes:
            if is_root and hasattr(kind, "step") and hasattr(kind, "reset"):  # An installed env is followed.
                self._packages.add(kind.__module__.partition(".")[0])
            users = [base for base in kind.__mro__ if self._is_users(getattr(base, "__module__", "builtins"))]
            self.classes |= dict.fromkeys(users)

    def _take_members(self) -> bool:
        count = len(self.named)
        for kind in list(self.classes):
            for name in sorted(self._names.intersection(vars(kind))):
                self._take_named(kind, name, vars(kind)[name])
        return len(self.named) > count

    def _take_named(self, owner: Any, name: str, value: Any) -> None:
        if (owner, name) in self.named or isinstance(value, ModuleType):
            return
        self.named[owner, name] = value
        self._take_objects(value)
        self._take_class(value)
        if isinstance(value, type) and value in self.classes:  # To call it runs these.
            for base, method in itertools.product(value.__mro__, ("__init__", "__post_init__")):
                if base in self.classes and method in vars(base):
                    self._take_named(base, method, vars(base)[method])

    def _take_function(self, function: FunctionType) -> None:
        home = function.__globals__.get("__name__")
        if function in self._functions or not self._is_users(home):
            return
        self._functions.add(function)
        chains, attributes = _read(function.__code__)
        self._names |= attributes
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self._take_objects(default)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # It is empty.
                self._take_class(cell.cell_contents)
        for source, chain, line in chains:
            module, scope = source or home, function.__globals__
            if source is not None:
                scope = getattr(sys.modules.get(source), "__dict__", {})
            value, name = None, ""
            for name in chain:
                value = scope.get(name)
                if name in scope and self._is_users(module):
                    self._take_named(module, name, value)
                if not isinstance(value, ModuleType):
                    break
                module, scope = value.__name__, vars(value)
            if self._note_chance(module, name, value):
                self.uses_of_chance.setdefault(
                    (module, name), f"{function.__code__.co_filename}, line {line}"
                )

    def _is_global(self, generator: Any, method: str) -> bool:
        names = [name for name, one in generators.global_generators().items() if one is generator]
        self.draws.update(names)
        self.seeds.update(names if method in _SEEDING else ())
        return bool(names)

    def _note_chance(self, module: Any, name: str, value: Any) -> bool:
        """Returns whether this is a source of chance."""
        if value is np.random or value is np.random.seed:
            return self._is_global(np.random.mtrand._rand, name)
        if value is random:
            return self._is_global(random.random.__self__, name)  # type: ignore[attr-defined]
        if module == "torch" and name.startswith(_TORCH_DRAWS):
            with contextlib.suppress(ImportError):  # The code may import it only as it runs.
                return self._is_global(importlib.import_module("torch").default_generator, name)
        if callable(value) and getattr(value, "__dict__", {}).get("_random_state") is np.random.mtrand._rand:
            return True  # It is one of SciPy's distributions.
        if isinstance(value, type):
            makes = issubclass(value, _FRESH_KINDS)
        else:
            called = getattr(value, "__name__", "") if callable(value) else None
            if called and self._is_global(getattr(value, "__self__", None), called):
                return True
            makes = called is not None and (module == "secrets" or called in _FRESH_FUNCTIONS)
        self.makes_generators |= makes
        return makes


@contextlib.contextmanager
def sparing_globals(env: Any) -> Iterator[Callable[[], list[str]]]:
    """Trials on clones of `env` run within it.

    It yields a function that names the global generators that have moved.

    They are put back. But beside other threads that could rewind their draws, so it is then done only for
    those that the env seeds.
    """
    shared = generators.global_generators()
    before = {name: generators.get_state(generator) for name, generator in shared.items()}

    def moved() -> list[str]:
        now = {name: generators.get_state(generator) for name, generator in shared.items()}
        return [name for name in shared if generators.mark(now[name]) != generators.mark(before[name])]

    try:
        yield moved
    finally:
        if (names := moved()) and not is_alone():
            names = sorted(Reach([env]).seeds.intersection(names))
        for name in names:
            generators.set_state(shared[name], before[name])
