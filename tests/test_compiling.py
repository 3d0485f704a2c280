"""The disk cache and bounds checks, each in processes of their own."""

from helpers import ROOT, run_python

from vr_agents import UCT, evaluate

CALLEE = """
from vr_envs.core.compiling import compiled

@compiled
def value():
    return {}
"""
CALLER = """
from callee import value
from vr_envs.core.compiling import compiled

@compiled
def doubled():
    return 2 * value()

print(doubled())
"""


def test_a_second_process_compiles_nothing():
    evaluate(UCT(4), "VR/Pig-v0", 2)
    code = """
from numba.core import event
import vr_agents
with event.install_recorder("numba:compile") as compiles:
    vr_agents.evaluate(vr_agents.UCT(4), "VR/Pig-v0", 2)
print(len(compiles.buffer))
"""
    done = run_python("-c", code)
    assert (done.stdout.strip(), done.stderr) == ("0", "")


def test_a_first_run_says_so_and_a_changed_callee_is_noticed(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    for value, compiles in ((1, True), (1, False), (20, True)):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        done = run_python("caller.py", cwd=tmp_path)
        assert (int(done.stdout), "compiling" in done.stderr) == (2 * value, compiles)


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
