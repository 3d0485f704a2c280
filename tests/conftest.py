import os

# The suite needs the compiled search soon anyway.
os.environ.setdefault("VR_INTERPRET", "0")

# Workers take whole files in order. These go first, so that neither is left alone with one at the end.
LONGEST = ("test_compiling.py", "test_games.py", "test_docs.py", "test_sb3.py", "test_rollout_policy.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: LONGEST.index(item.path.name) if item.path.name in LONGEST else len(LONGEST))
