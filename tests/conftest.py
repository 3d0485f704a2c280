import os

import pytest

# The suite needs the compiled search soon anyway.
os.environ.setdefault("VR_INTERPRET", "0")

# Workers take whole files in order. These go first, so that neither is left alone with one at the end.
LONGEST = (
    "test_compiling.py",
    "test_docs.py",
    "test_games.py",
    "test_sb3.py",
    "test_compile_env.py",
    "test_real_problems.py",
    "test_rollout_policy.py",
)
# These, and those above, train, compile afresh, start processes or play many episodes.
SLOW = (
    *LONGEST,
    "test_cluster.py",
    "test_python_subset.py",
    "test_draws.py",
    "test_random_programs.py",
    "test_supervision.py",
    "test_baselines.py",
    "test_continuous.py",
    "test_experiments.py",
    "test_adapters.py",
    "test_learn.py",
    "test_long_runs.py",
    "test_openspiel.py",
    "test_process.py",
    "test_tuning_agents.py",
    "test_workers.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: LONGEST.index(item.path.name) if item.path.name in LONGEST else len(LONGEST))
    for item in items:
        if item.path.name in SLOW:
            item.add_marker(pytest.mark.slow)
