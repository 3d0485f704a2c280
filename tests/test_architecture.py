import ast
import importlib

import pytest
from helpers import ROOT, run_python

GAMES = {path.parent.name for path in ROOT.glob("vr_envs/*/__init__.py")} - {"core"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    assert GAMES
    for path in [*ROOT.glob("vr_envs/**/*.py"), *ROOT.glob("vr_agents/**/*.py")]:
        package, folder, *_ = path.relative_to(ROOT).parts
        for name in imports_of(path):
            top, _, rest = name.partition(".")
            assert (package, top) != ("vr_envs", "vr_agents"), f"{path} imports {name}"
            game = rest.partition(".")[0]
            if top == "vr_envs" and game in GAMES:
                allowed = [("vr_envs", game)] + [("vr_agents", "poker")] * (game == "omaha")
                assert (package, folder) in allowed, f"{path} imports {name}"


def test_registering_the_envs_imports_nothing_heavy():
    code = "import sys, vr_envs; print(sorted({'numba', 'torch', 'matplotlib', 'scipy'} & set(sys.modules)))"
    assert run_python("-c", code).stdout.strip() == "[]"


def test_an_id_can_name_its_module():
    code = "import gymnasium; print(gymnasium.make('vr_envs:VR/Pig-v0').action_space)"
    assert run_python("-c", code).stdout.strip() == "Discrete(2)"


@pytest.mark.parametrize("package", ["vr_envs", "vr_agents"])
def test_public_names_exist(package):
    module = importlib.import_module(package)
    assert all(hasattr(module, name) for name in module.__all__)
