"""numba's dispatcher, changed in two ways. Every use of numba's private compiler classes is here.

numba optimises each function, makes its machine code and wraps it for Python, and then does the first two
again inside each of its callers. Here a function has two faces. Called from Python it is an `Entry`, which
gets all that once. Called from compiled code it is a `_Callee`, which is only translated.

Entries are cached under a fingerprint of all that they reach. numba's own cache watches one file's date.
"""

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.core import codegen, compiler, config, serialize
from numba.core.registry import CPUDispatcher

from vr_envs.jit.cache import read, write
from vr_envs.jit.fingerprint import entry_key
from vr_envs.support.process import collector_paused

# numba leaves these in the code of functions that call each other, and fills them in from machine code.
_UNRESOLVED = codegen.RuntimeLinker.PREFIX
_OUR_PACKAGES = ("vr_envs.", "vr_agents.")


def _has_unresolved_calls(library: Any) -> bool:
    return any(value.name.startswith(_UNRESOLVED) for value in library._final_module.global_variables)


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The module's own passes do this work again, once the callees are in it."""
        module.data_layout = self._codegen._data_layout


class _CalleeLibrary(_Library):
    called_by_address = False

    def _optimize_final_module(self) -> None:
        if self.called_by_address or _has_unresolved_calls(self):
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self.called_by_address or _has_unresolved_calls(self):
            super()._finalize_final_module()
        self._finalized = True


class _EntryLibrary(_Library):
    def _optimize_final_module(self) -> None:
        if not _has_unresolved_calls(self):
            # As its own, the callees can be specialised, and cannot be confused with another entry's.
            # An "internal" one would keep its name, and be linked to later code though its arguments changed.
            for function in self._final_module.functions:
                if not function.is_declaration and function.linkage == binding.Linkage.linkonce_odr:
                    function.linkage = "private"
        self._run_passes()

    def _run_passes(self) -> None:
        super()._optimize_final_module()


class _ThoroughLibrary(_EntryLibrary):
    def _run_passes(self) -> None:
        """A second round finds what inlining uncovered, which is worth up to a tenth in a playout."""
        for _ in range(2):
            super()._run_passes()


class _LeanLibrary(_EntryLibrary):
    def _run_passes(self) -> None:
        """The search's loops are short, so unrolling them would only lengthen its compilation."""
        tuning = binding.create_pipeline_tuning_options(speed_level=int(config.OPT))
        tuning.loop_vectorization, tuning.slp_vectorization, tuning.loop_unrolling = True, False, False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


_LIBRARIES = {"usual": _EntryLibrary, "thorough": _ThoroughLibrary, "lean": _LeanLibrary}


class _Pipeline(compiler.Compiler):
    def __init__(self, library_class: type, own_flags: dict[str, bool], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._library_class, self._own_flags = library_class, own_flags

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self._library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        # numba compiles `min`, `int` and the like again for each set of flags, and has noted them by now.
        for name, value in self._own_flags.items():
            setattr(state.flags, name, value)
        return super().define_pipelines()


class _Face(CPUDispatcher):
    def __init__(self, function: Any, options: dict[str, Any], library_class: type, **flags: bool) -> None:
        own = {name: options.get(name, False) for name in ("forceinline", "no_cpython_wrapper")} | flags
        own["release_gil"] = options["nogil"]
        shared = options | dict.fromkeys(
            ("forceinline", "no_cpython_wrapper", "no_cfunc_wrapper", "nogil"), True
        )
        pipeline = functools.partial(_Pipeline, library_class, own)
        super().__init__(function, targetoptions=shared, pipeline_class=pipeline)
        self.options = options


def _general(kind: Any) -> Any:
    """The type without a literal's value. A signed integer is widened, as any arithmetic would widen it."""
    if isinstance(kind, types.BaseAnonymousTuple):
        return types.Tuple([_general(part) for part in kind])
    kind = types.unliteral(kind) if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral) else kind
    return types.int64 if kind in types.signed_domain else kind


class _Callee(_Face):
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, options, _CalleeLibrary, no_cpython_wrapper=True, no_compile=True)

    def add_overload(self, result: Any) -> None:
        result = result._replace(entry_point=object())  # numba uses it only as the function's name.
        self.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        self.overloads[tuple(result.signature.args)] = result
        if self.typingctx.callstack.findfirst(
            self.py_func
        ):  # It recurs with other types, and is not linked in.
            result.library.called_by_address = True
            result.library.finalize()

    def get_call_template(self, arguments: Any, named: Any) -> Any:
        # Each new set of types costs a translation. Inlining brings the constants back.
        if self.options.get("forceinline") or self.py_func.__module__.startswith(_OUR_PACKAGES):
            arguments = [_general(kind) for kind in arguments]
        return super().get_call_template(arguments, named)

    def get_compile_result(self, signature: Any) -> Any:
        """A function that is used as a value needs machine code of its own."""
        return self._whole.get_compile_result(signature)

    @functools.cached_property
    def _whole(self) -> Any:
        return CPUDispatcher(self.py_func, targetoptions=self.options)


class _Cache:
    """What a dispatcher asks of its cache."""

    cache_path = None

    def __init__(self, entry: "Entry") -> None:
        self._entry = entry

    def _name(self, signature: Any) -> str | None:
        return entry_key(
            self._entry, self._entry.effort, signature, self._entry.targetctx.codegen().magic_tuple()
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._name(signature)
        # Machine code is found by name, and numba's own names can repeat between processes.
        self._entry.py_func.__qualname__ = f"{self._entry.py_func.__name__}_{name or ''}"
        if not name or (data := read(name)) is None:
            return None
        context.refresh()
        try:
            parts = pickle.loads(data)
        except (ImportError, AttributeError):  # It was compiled in a module that this process lacks.
            return None
        return compiler.CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, result: Any) -> None:
        library = result.library
        for environment in result._find_referenced_environments():  # The callees' constants, as for `print`.
            library.codegen.set_env(environment.env_name, environment)
        portable = not (result.lifted or library.has_dynamic_globals or _has_unresolved_calls(library))
        if portable and (name := self._name(signature)):
            with contextlib.suppress(pickle.PicklingError, TypeError):
                write(name, serialize.dumps(result._reduce()))

    def flush(self) -> None:
        """An entry on disk is never out of date."""


class Entry(_Face):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any], effort: str = "usual") -> None:
        super().__init__(function, options, _LIBRARIES[effort])
        self._cache, self.effort = _Cache(self), effort

    @functools.cached_property
    def _callee(self) -> _Callee:
        return _Callee(self.py_func, self.options)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)

    def compile(self, signature: Any) -> Any:
        with collector_paused():
            return super().compile(signature)

    def is_at_hand(self, arguments: tuple[Any, ...]) -> bool:
        """Whether a call with these needs no compiling."""
        signature = tuple(map(self.typeof_pyval, arguments))
        name = signature in self.overloads or self._cache._name(signature)
        return name is True or bool(name and read(name))

    def __reduce__(self) -> Any:
        """It goes by name if a worker can import it, like any function."""
        module, name = self.py_func.__module__, self.py_func.__name__
        if module != "__main__" and getattr(sys.modules.get(module), name, None) is self:
            return name
        return Entry, (self.py_func, self.options, self.effort)


def check_itself(options: dict[str, Any]) -> None:
    """Raise unless an entry with a callee gives the right answers, fresh and through the cache's form."""

    def scale(values: Any, factor: int) -> float:
        if factor == 0:
            raise ZeroDivisionError
        return values[1] * factor

    callee = Entry(scale, options | {"forceinline": True})

    def total(values: Any, factor: int) -> float:
        return callee(values, 2) + callee(values, factor)

    for effort in ("usual", "usual", "lean"):
        entry, values = Entry(total, options, effort), np.array([1.0, 3.0])
        with contextlib.suppress(ZeroDivisionError):
            raise RuntimeError(f"a trial that should have raised gave {entry(values, 0)}")
        if entry(values, 5) != 21.0:
            raise RuntimeError("a trial gave the wrong answer")
