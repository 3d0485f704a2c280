"""The disk cache and bounds checks, each in processes of their own."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT, run_python

from vr_agents.cli import main
from vr_envs.jit import cache

CALLEE = """
from vr_envs.jit import compiled

@compiled
def value():
    return {}
"""
CALLER = """
from callee import value
from vr_envs.jit import compiled

@compiled
def doubled():
    return 2 * value()

print(doubled())
"""


def test_a_second_process_compiles_nothing():
    code = """
import gymnasium
from numba.core import event
from vr_agents import UCT, evaluate
with event.install_recorder("numba:compile") as compiles:
    for game in ("Pig", "CantStop", "Dominion", "Ludo", "OmahaHiLo", "FTVAF", "RandomMDP"):
        evaluate(UCT(4), f"VR/{game}-v0", 1)
    evaluate(UCT(4), "FrozenLake-v1", 1)
print(len(compiles.buffer))
"""
    run_python("-c", code)
    done = run_python("-c", code)
    assert (done.stdout.strip(), done.stderr) == ("0", "")
    assert not [path for folder in ("vr_envs", "vr_agents") for path in (ROOT / folder).rglob("*.vrcode")]


def test_stepping_compiles_no_playout_and_no_policy(tmp_path):
    code = """
import gymnasium, vr_envs
from numba.core import event
with event.install_recorder("numba:compile") as compiles:
    env = gymnasium.make("VR/Pig-v0")
    env.reset(seed=0)
    env.step(0)
print(*(found.data["dispatcher"].py_func.__name__ for _, found in compiles.buffer))
"""
    names = set(run_python("-c", code, NUMBA_CACHE_DIR=str(tmp_path)).stdout.split())
    assert "play_entry" in names and not names & {"playout", "own_policy", "random_policy", "choose_entry"}


def test_a_first_run_says_so_and_a_changed_callee_is_noticed(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    for value, compiles in ((1, True), (1, False), (20, True)):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        done = run_python("-B", "caller.py", cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
        assert (int(done.stdout), "compiling" in done.stderr) == (2 * value, compiles)


EDITS = {  # What another file holds, and how a rule reaches it.
    "long array in a tuple": ("X = (np.zeros(2000, np.int64),)\nX[0][999] = {n}", "other.X[0][999]"),
    "enum": ("class X(enum.IntEnum): A = {n}", "other.X.A.value"),
    "submodule": ("import deeper", "other.deeper.X"),
    "default": ("@compiled\ndef f(x={n}): return x", "other.f()"),
    "inner function": ("X = {n}", "(lambda: other.X)()"),
    "later callee": ("@compiled\ndef f(): return g()\n@numba.njit\ndef g(): return {n}", "other.f()"),
    "jitable": ("@numba.extending.register_jitable\ndef f(): return {n}", "other.f()"),
    "overload": ("def f(): pass\n@numba.extending.overload(f)\ndef g(): return lambda: {n}", "other.f()"),
    "method": (
        "@numba.extending.overload_method(numba.types.Float, 'prize')\ndef g(x): return lambda x: {n}",
        "(1.0).prize()",
    ),
    "ufunc": ("@numba.vectorize\ndef f(x): return x * {n}", "other.f(1)"),
    "named tuple": ("P = collections.namedtuple('P', 'a b' if {n} == 1 else 'b a')", "other.P(1, 20).a"),
    "module as a value": ("import deeper\n@compiled\ndef f(m): return m.X", "other.f(other.deeper)"),
    "recursion": ("@compiled\ndef f(k): return {n} if k == 0 else f(k - 1)", "other.f(3)"),
    "mutual recursion": (
        "@compiled\ndef f(k):\n if k == 0: return {n}\n return g(k - 1)\n"
        "@compiled\ndef g(k):\n if k < 0: return 0\n return f(k)",
        "other.f(3)",
    ),
    "functions as values": (
        "@compiled\ndef f(k): return {n}\n@compiled\ndef g(k): return 0\n"
        "@compiled\ndef h(k): return (g if k + k else f)(k + k)",
        "other.h(0)",
    ),
}


def test_every_kind_of_edit_is_noticed(tmp_path):
    head = "import collections, enum, numba, numpy as np\nfrom vr_envs.authoring import compiled\n"
    for n in (1, 20):
        (tmp_path / "deeper.py").write_text(f"X = {n}")
        program = head
        for index, (source, reach) in enumerate(EDITS.values()):
            (tmp_path / f"other{index}.py").write_text(head + source.format(n=n))
            rule = reach.replace("other", f"other{index}")
            program += f"import other{index}\n@compiled\ndef rule(): return {rule}\nprint(rule())\n"
        printed = run_python("-B", "-c", program, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).stdout.split()
        assert dict(zip(EDITS, printed, strict=True)) == dict.fromkeys(EDITS, str(n))


def test_a_value_changed_after_use_does_not_spoil_the_cache(tmp_path):
    program = """
import sys
from vr_envs.authoring import compiled
X = int(sys.argv[1])
callee = compiled(lambda: X)
compiled(lambda: callee())()
X = 2
compiled(lambda: print("rules may print", callee()))()
"""
    for first in "12":
        assert (
            run_python("-c", program, first, NUMBA_CACHE_DIR=str(tmp_path)).stdout
            == f"rules may print {first}\n"
        )


def test_processes_share_the_cache_and_a_damaged_file_is_compiled_again(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(4))

    def run(_=None):
        return run_python("caller.py", cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).stdout

    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(run, range(3))) == ["8\n"] * 3
    (file,) = (tmp_path / "vr-planning").iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:500] + bytes(len(whole) - 500))
    assert run() == "8\n"


def test_the_cache_is_bounded_and_clearing_it_spares_other_files(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    names = [str(digit) * 32 for digit in range(4)]
    for age, name in enumerate(names):
        cache.write(name, bytes(1000))
        os.utime(cache.folder() / f"{name}.vrcode", (age, age))
        cache.read(names[0])
    assert [cache.read(name) is not None for name in names] == [True, False, True, True]
    others = [tmp_path / "theirs.nbi", cache.folder() / "notes.vrcode"]
    for path in others:
        path.write_text("mine")
    assert main(["cache"]) == main(["cache", "--clear"]) == 0
    printed = capsys.readouterr().out.splitlines()
    assert (printed[0], printed[1][:7], printed[3][:7]) == (
        str(tmp_path / "vr-planning"),
        "3 files",
        "0 files",
    )
    assert sorted(path for path in tmp_path.rglob("*") if path.is_file()) == others


def test_a_warmed_game_compiles_nothing():
    assert main(["cache", "--warm", "Nothing-v0"]) == 2
    assert main(["cache", "--warm", "VR/Ludo-v0"]) == 0
    code = "import vr_agents, vr_envs; e = vr_envs.make_aec('VR/Ludo-v0'); e.reset(); vr_agents.UCT().plan(e)"
    assert run_python("-c", code).stderr == ""


NEWER_NUMBA = """
import numba
numba.__version__ = "0.99.0"
{}
import gymnasium, vr_envs
try:
    env = gymnasium.make("VR/Pig-v0")
    env.reset(seed=0, options={{"position": {{"turn": 0, "score": 0, "turn_total": 7}}}})
    print(env.step(1)[1])
except vr_envs.UnsupportedError as error:
    print(error)
"""


@pytest.mark.parametrize(
    "change, printed, warned",
    [
        ("", "7.0", False),
        ("del numba.core.compiler.CompileResult._find_referenced_environments", "7.0", True),
        ("numba.core.cgutils.raw_memcpy = lambda *given: None", "cannot run on numba 0.99.0", False),
        ("numba.config.DISABLE_JIT = 1", "NUMBA_DISABLE_JIT", False),
    ],
)
def test_an_untested_numba_gives_the_right_answer_or_a_clear_message(change, printed, warned, tmp_path):
    done = run_python("-c", NEWER_NUMBA.format(change), NUMBA_CACHE_DIR=str(tmp_path))
    assert printed in done.stdout and ("every process compiles" in done.stderr) == warned


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(4))
    blocker = tmp_path / "__pycache__"  # A file in a folder's place stops even the root user.
    blocker.write_text("")
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocker / "home"))
    assert run_python("caller.py", cwd=tmp_path, **homes).stdout.strip() == "8"


def test_no_game_or_search_indexes_out_of_bounds():
    assert (
        "checked" in run_python(ROOT / "tests/exercise_games.py", NUMBA_BOUNDSCHECK="1", NUMBA_OPT="0").stdout
    )
