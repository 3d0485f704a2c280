import os

import pytest

# The suite needs the compiled search soon anyway.
os.environ.setdefault("VR_INTERPRET", "0")

# Workers take whole files in order. These go first, so that neither is left alone with one at the end.
LONGEST = ("test_compiling.py", "test_docs.py", "test_compile_env.py", "test_games.py")
# Nearly all their tests train, compile afresh or start processes, so these whole files count as slow.
SLOW = (
    "test_cluster.py",
    "test_compiling.py",
    "test_process.py",
    "test_python_subset.py",
    "test_random_programs.py",
    "test_real_problems.py",
    "test_supervision.py",
)


def pytest_configure(config):
    """A bare `pytest` runs the first tier. To name a path, a marker or a keyword reaches both."""
    chosen = (
        config.args_source != config.ArgsSource.TESTPATHS or config.option.keyword or config.option.markexpr
    )
    if not chosen:
        config.option.markexpr = "not slow"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: LONGEST.index(item.path.name) if item.path.name in LONGEST else len(LONGEST))
    for item in items:
        if item.path.name in SLOW:
            item.add_marker(pytest.mark.slow)
