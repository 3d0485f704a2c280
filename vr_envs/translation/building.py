"""Makes a module of a `Unit`, and has numba compile it. The module is kept beside the other compiled code."""

import functools
import hashlib
import math
import os
import re
import secrets
import sys
import tempfile
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from gymnasium import spaces

from vr_envs.core import chance
from vr_envs.jit import cache
from vr_envs.jit.intrinsics import address_of
from vr_envs.spaces import actions
from vr_envs.spaces.actions import leaves_of
from vr_envs.translation.fields import ENV, Field
from vr_envs.translation.packing import source_of_type
from vr_envs.translation.refusal import Line, NotCompilable
from vr_envs.translation.rewriting.expressions import UNREAD
from vr_envs.translation.runtime import records
from vr_envs.translation.runtime.arithmetic import CHECKS, FIRST_MARK, LAST_LINE
from vr_envs.translation.unit import Discovered, Fact, Unit

_ARGUMENTS = (numba.int64[::1], numba.int64, numba.int64)
_CAUSES = (
    "No implementation of|Cannot |Unknown attribute|Invalid use|Can't |Use of unsupported|Untyped|Type of"
)
_HEAD = """\
import heapq, math, operator
import numba
import numpy as np
from numba import types
from vr_envs.jit.allocating import borrowed, held_at, hold, new, on_one_thread, opaque, pointer_to, register
from vr_envs.jit.allocating import unwrapped
from vr_envs.translation.runtime import arithmetic as ops, draws, lists, mappings, packed, records, serving
from vr_envs.translation.runtime import standins as lib

LINE = ops.LAST_LINE
jit, recursive = numba.njit(boundscheck=True, forceinline=True), numba.njit(boundscheck=True)
globals().update({{f"draw_{{name}}": function for name, function in draws.FUNCTIONS.items()}})

@register
class StateType{digest}(types.StructRef):
    pass
"""
_TAIL = """
@numba.njit(cache=True)
def new_state(chance, status, out, marks, numbers):
    _s = new(State)
    _s.numbers, _s.chance, _s.status, _s.out = numbers, borrowed(chance), borrowed(status), borrowed(out)
    _s.marks, _s.log = pointer_to(marks), np.empty(0)
    return hold(_s)

@numba.njit(cache=True)
def load(address, values):
    _s = held_at(State, address)
    _made = {objects}
{loads}

@jit
def copy_state(_s, other):
    out, theirs, _seen, _made = _s.out, other.out, {objects}, {objects}
    for at in range(len(out)):
        out[at] = theirs[at]
{copies}

@numba.njit(cache=True)
def dump(address):
    _s = held_at(State, address)
    _seen = {objects}
    return (_s.log, {dumps})

@numba.njit(cache=True)
def new_buffers(values):
    return serving.new_buffers(values)

_entry = serving.link(globals())["{entry}"]

@numba.njit(cache=True)
def entry(context, request, argument):
    on_one_thread()
    context[serving.OUTCOME] = serving.UNFINISHED
    _entry(context, request, argument)
"""


def size_of(space: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in leaves_of(space, "to compile an env, its observations"))


def member_source(space: Any, at: int = 0) -> str:
    """An expression for the member of `space` whose numbers begin at `numbers[at]`."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = list(space.values() if isinstance(space, spaces.Dict) else space.spaces)
        starts = np.cumsum([at, *map(size_of, parts)]).tolist()
        return f"({', '.join(map(member_source, parts, starts))},)"
    dtype = np.dtype(space.dtype).name.replace("bool", "bool_")
    if not space.shape:
        return f"np.{dtype}(numbers[{at}])"
    shape = f".reshape({tuple(map(int, space.shape))})" * (len(space.shape) > 1)
    return f"numbers[{at}:{at + size_of(space)}].astype(np.{dtype}){shape}"


def _field_sources(field: Field, at: int) -> tuple[str, str, str]:
    """How it is loaded from `values[at]`, copied, and shown."""
    own, form = f"_s.{field.name}", field.kind.form
    if field.is_packed:
        return (
            f"    {own} = packed.unpack({field.name}_type, values[{at}], _made)",
            f"    {own} = packed.copied({field.name}_type, other.{field.name}, _seen, _made)",
            f"packed.pack({own}, _seen), ",
        )
    load = f"lib.fit({field.name}_type, values[{at}])" if form in ("list", "rows") else f"values[{at}]"
    copy = ".copy()" * (field.changes and form not in ("number", "tuple"))
    load = f"{own} = {load}{copy * (form == 'array')}"
    shown = f"lib.joined({own}, np.float64)" if form in ("list", "rows") else own
    if field.optional:
        load += f"; {own}_none = values[{at - 1}]"
        copy += f"; {own}_none = other.{field.name}_none"
        shown = f"{own}_none, {shown}"
    return f"    {load}", f"    {own} = other.{field.name}{copy}", f"{shown}, "


@functools.cache
def _own_digest() -> bytes:
    """numba's cache watches only the module itself."""
    folders = (Path(__file__).parent / "runtime", Path(cache.__file__).parent)
    paths = sorted(path for folder in folders for path in folder.glob("*.py"))
    paths += [Path(chance.__file__), Path(actions.__file__)]
    return hashlib.blake2b(b"".join(path.read_bytes() for path in paths)).digest()


def source_of(unit: Unit, glue: str, entry: str) -> str:
    types, members, parts, at = [], [], [], len(unit.aliases)
    for field in unit.fields.values():
        at += 1 + field.optional
        types.append(f"{field.name}_type = {field.kind.source(field.changes)}  # {field.path}")
        types.append(f"{field.name}_item = {field.kind.item}")
        members += [
            f"('{field.name}', {field.name}_type)",
            *[f"('{field.name}_none', types.boolean)"] * field.optional,
        ]
        parts.append(_field_sources(field, at))
    for at, (one, other) in enumerate(sorted(unit.aliases), 1):
        share = f"_s.{other} = _s.{one}"
        parts.append((f"    if values[{at}]: {share}", f"    if other.{one} is other.{other}: {share}", ""))
    types.append(f"HAS_LISTS_OF_LISTS = {bool(unit.lists_of_lists)}")
    if within := " or ".join(f"ops.overlaps(value, _s.{one.name})" for one in unit.lists_of_lists):
        glue += f"\n\n@jit\ndef apart_from_lists(_s, value):\n    return ops.copied_row(value, {within})"
    loads, copies, dumps = ("\n".join(one[column] for one in parts) for column in range(3))
    types += [f"Object{at} = {source_of_type(one)}" for at, one in enumerate(unit.packing.objects.values())]
    objects = "packed.no_objects()" if unit.packs else "None"
    tail = _TAIL.format(loads=loads, copies=copies, dumps=dumps, entry=entry, objects=objects)
    body = "\n\n".join([*unit.sources, glue, tail])
    digest = hashlib.blake2b(_own_digest() + "".join([*types, body]).encode(), digest_size=12).hexdigest()
    state = f"State = StateType{digest}([*serving.STATE_FIELDS.items(), {', '.join(members)}])"
    return "\n".join([f"# vr_translated_{digest}", _HEAD.format(digest=digest), *types, state, "", body])


def _imported(source: str) -> ModuleType:
    name = source.split(maxsplit=2)[1]
    if name in sys.modules:
        return sys.modules[name]
    try:
        path = _written(cache.translations() / f"{name}.py", source)
    except (OSError, RuntimeError):
        path = _written(Path(tempfile.mkdtemp(), f"{name}.py"), source)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(source, path, "exec"), vars(module))
    return module


def _written(path: Path, source: str) -> Path:
    """numba dates its cache by the file, so an equal one is left alone."""
    if not path.exists() or path.read_text(encoding="utf-8") != source:
        path.parent.mkdir(parents=True, exist_ok=True)
        (draft := path.with_suffix(f".{secrets.token_hex(8)}.tmp")).write_text(source, encoding="utf-8")
        os.utime(draft, (0, 0))
        draft.replace(path)
    return path


def _refusal(error: Exception, unit: Unit, source: str, name: str) -> Exception:
    """numba's message names the innermost line first. The translation may yet do without that line."""
    text, lines = re.sub(r"\x1b\[[\d;]*m", "", str(error)), source.splitlines()
    cause = re.search(rf"({_CAUSES})[^\n]*(\n\s*\n >>> [^\n]*)?", text)
    said = (
        " ".join(
            re.sub(
                r"Function\(<[^>]*>\)|, defined at .*|[('][\w.$]+\.\d+[')]",
                "",
                cause[0] if cause else text.partition("\n")[0],
            ).split()
        )[:200]
        or type(error).__name__
    )
    said = re.sub(r"numba\.(Object|Mapping)Type.*", "an object or a dict, ...", said)
    refusal = NotCompilable(
        f"numba cannot compile it for the types that it has here ({said}). Keep each variable to one "
        "type, and write the line more simply, as with a loop over numbers."
    )
    if lacking := re.search(r"unsupported NumPy function '([\w.]+)'", said):
        refusal = NotCompilable(f"numba lacks {lacking[1]}: write it with other functions, or as a loop.")
    if (
        UNREAD in said
        or records.PREFIX in said
        or re.search(r">>> (entry|with_entry|values|assign|item)", said)
    ):
        refusal = NotCompilable(
            "A dict or a dataclass that is made in a step needs the same keys wherever it comes from, and a "
            "line must name the key that it reads. An observation cannot be changed."
        )
    # Where numba fails in one of its own assertions, only its frames know the line.
    frames = [frame.f_locals for frame, _ in traceback.walk_tb(error.__traceback__)]
    places = [getattr(own.get("inst") or own.get("constraint"), "loc", "") for own in frames]
    for number in re.findall(rf'{name}\.py(?:", line | \()(\d+)', " ".join(map(str, [text, *places[::-1]]))):
        for line in reversed(lines[: int(number)]):
            if found := re.fullmatch(r"\s*_m\[LINE\] = (\d+)", line):
                mark = int(found[1])
                placed, known = (
                    refusal.at(unit.lines[mark]),
                    unit.knows(unit.sites[mark], Fact.UNTRANSLATABLE),
                )
                return placed if known else unit.failure(unit.sites[mark], placed)
    return NotCompilable(f"The cause is here or in a later line. {refusal}").at(unit.line_at(0))


class Built:
    """A compiled `Unit`. `glue` defines the placeholders that `serving`'s `entry` needs.

    Attributes:
        marks: as `arithmetic` describes them. All its states share them, and only while the GIL is held.
    """

    def __init__(self, unit: Unit, glue: str, entry: str) -> None:
        self.unit, self.source = unit, source_of(unit, glue, entry)
        self.marks = np.full(len(unit.lines), CHECKS, np.int32)
        self.marks[:FIRST_MARK] = 0
        self.module = _imported(self.source)
        self.module.entry.announces_compiling = True
        try:
            if failure := getattr(self.module, "failure", None):  # Another attempt gave the same source.
                raise failure
            self.address = address_of(self.module.entry, _ARGUMENTS)
        except Exception as error:  # numba has no common class for what it cannot compile.
            self.module.failure = error  # type: ignore[attr-defined]
            constants = [one for one in unit.fields.values() if one.path.root is ENV and not one.changes]
            if "readonly" in str(error) and constants and not unit.knows(ENV, Fact.ASSIGNED):
                raise Discovered(ENV, Fact.ASSIGNED) from error
            raise _refusal(error, unit, self.source, self.module.__name__) from None

    @property
    def last_line(self) -> Line:
        """The line of the statement that ran last, for an error's message."""
        return self.unit.line_at(self.marks[LAST_LINE])
