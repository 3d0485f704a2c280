import ast
import graphlib
import importlib
import pickle
import re
from collections import Counter

import pytest
from helpers import ROOT, run_python

from vr_agents.simulators import compiled_operations, protocol
from vr_agents.simulators.python import hosted_operations

GAMES = {path.parent.name for path in ROOT.glob("vr_envs/*/__init__.py")} - {
    "core",
    "cloning",
    "drawing",
    "jit",
    "spaces",
    "support",
    "translation",
}
ADAPTERS = {"openspiel"}
GAMES -= ADAPTERS

# From the top down. A module may import from its own layer, and from those below. "" is the package itself.
LAYERS = [
    ("vr_agents", ["cli"]),
    ("vr_agents", [""]),
    ("vr_agents", ["tuning", "learning", "poker", "explaining"]),
    ("vr_agents", ["evaluation"]),
    ("vr_agents", ["compat"]),
    ("vr_agents", ["search", "continuous", "bandits"]),
    ("vr_agents", ["simulators"]),
    ("vr_agents", ["players"]),
    ("vr_agents", ["model"]),
    ("vr_agents", ["agent", "heuristic"]),
    ("vr_agents", ["hosts"]),
    ("vr_agents", ["runs"]),
    ("vr_agents", ["display"]),
    ("vr_envs", ["", "authoring", "sb3"]),
    ("vr_envs", GAMES | ADAPTERS),
    ("vr_envs", ["translation"]),
    ("vr_envs", ["cloning"]),
    ("vr_envs", ["spaces"]),
    ("vr_envs", ["core"]),
    ("vr_envs", ["jit"]),
    ("vr_envs", ["drawing"]),
    ("vr_envs", ["support", "compat"]),
]
# Each is needed by a released call, and is made only then.
UPWARD = {
    ("vr_envs.core.opponents", "vr_agents.players"),
    ("vr_agents.model.learned", "vr_agents.simulators"),
}
# Other packages have attributes of these names too.
THEIRS_TOO = {"_np_random", "_make", "_replace", "_optimize_final_module"}
DEPTHS = {(package, part): depth for depth, (package, parts) in enumerate(LAYERS) for part in parts}


def sources():
    paths = [*ROOT.glob("vr_envs/**/*.py"), *ROOT.glob("vr_agents/**/*.py")]
    names = (
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in paths
    )
    return {name: path.read_text(encoding="utf-8") for name, path in zip(names, paths, strict=True)}


def imports_of(source):
    """Each module and name, from anywhere in the file."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            yield from ((node.module, alias.name) for alias in node.names)


def place(module):
    return tuple([*module.split("."), ""][:2])


def faults(modules):
    graph = {
        module: {
            f"{source}.{name}" if f"{source}.{name}" in modules else source
            for source, name in imports_of(text)
            if source.startswith(("vr_envs", "vr_agents")) and (module, source) not in UPWARD
        }
        for module, text in modules.items()
    }
    for module, imported in graph.items():
        for other in imported:
            game = place(other)[1] if place(other)[1] in GAMES else None
            allowed = place(module) == place(other) or (place(module)[1], game) == ("poker", "omaha")
            if other not in modules or DEPTHS[place(other)] < DEPTHS[place(module)] or (game and not allowed):
                yield f"{module} imports {other}"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"a circle: {error.args[1]}"


def test_imports_run_down_the_layers_with_no_circle():
    assert list(faults(sources())) == []


@pytest.mark.parametrize(
    "module, added, fault",
    [
        ("vr_agents.search.plan", "def f():\n from vr_agents.evaluation import result", "plan imports"),
        ("vr_agents.search.tree", "if TYPE_CHECKING:\n import vr_agents.search.root", "a circle"),
        ("vr_envs.pig.game", "from vr_envs.ludo import Ludo", "imports vr_envs.ludo"),
        ("vr_agents.runs.files", "import vr_agents.models", "imports vr_agents.models"),
    ],
)
@pytest.mark.slow
def test_a_fault_is_found_wherever_it_stands(module, added, fault):
    modules = sources()
    modules[module] += added
    assert fault in " ".join(faults(modules))


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_need_only_public_names(example):
    for module, name in imports_of(example.read_text(encoding="utf-8")):
        if module.startswith("vr_"):
            assert name in [None, *getattr(importlib.import_module(module), "__all__", ())], (module, name)


@pytest.mark.parametrize(
    "old",
    [
        "vr_agents.models ModelAgent",
        "vr_agents.models Network",
        "vr_agents.live_policy LivePolicy",
        "vr_agents.bandits.curves LearningCurves",
        "vr_agents.evaluation.comparison align",
        "vr_agents.evaluation.curves crossing",
        "vr_agents.evaluation.plots new_figure",
        "vr_envs.core.cloning CloneError",
        "vr_envs.core.mirror MirroredGenerator",
        "vr_envs.core.scene Move",
    ],
)
def test_a_name_that_has_moved_still_loads(old):
    assert pickle.loads(b"c" + old.replace(" ", "\n").encode() + b"\n.").__name__ == old.split()[1]


def test_no_import_hides_in_a_string():
    """A registry may name an env's class, or a game its drawing, to load those only when they are used."""
    for module, text in sources().items():
        if not module.endswith(("compat", ".jobs")):  # A job names its runner to a worker of any version.
            assert not re.findall(r'"vr_agents\.[\w.]+:\w+"|(?:import_module|resolve_name)\("vr_', text), (
                module
            )


def private_names_in(text):
    """Those that it defines, and those that it reads from anything but `self`."""
    nodes, defined, read = list(ast.walk(ast.parse(text))), set(), set()
    for node in nodes:
        if isinstance(node, ast.ClassDef):
            targets = [getattr(one, "target", getattr(one, "targets", [one])) for one in node.body]
            named = [one[0] if isinstance(one, list) else one for one in targets]
            defined |= {getattr(one, "id", getattr(one, "name", "")) for one in named}
        elif isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z_]*[a-z]", node.attr):
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                read.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
    return defined, read


def reads_of_private_attributes(modules):
    names = {module: private_names_in(text) for module, text in modules.items()}
    ours = set().union(*(defined for defined, _ in names.values())) - THEIRS_TOO
    return {(module, name) for module, (defined, read) in names.items() for name in read & ours - defined}


def test_no_module_reads_anothers_private_attributes():
    modules = sources()
    assert reads_of_private_attributes(modules) == set()
    modules["vr_agents.players"] += "model._core"
    assert reads_of_private_attributes(modules) == {("vr_agents.players", "_core")}


def test_every_backend_has_every_operation():
    names = {name for name in vars(protocol.Operations) if not name.startswith("_")}
    for backend in (compiled_operations, hosted_operations):
        assert names and names <= vars(backend).keys()


def test_only_adapters_name_an_outside_package():
    named = r"(?i)\b(ale_py|atari|box2d|rddl|rlcard|shimmy|simpy|toy_text|pygame)\b"
    for module, text in sources().items():
        if module.startswith("vr_envs.cloning") and not module.startswith("vr_envs.cloning.adapters"):
            nodes = ast.walk(ast.parse(text))
            names = [
                getattr(node, "id", getattr(node, "attr", getattr(node, "module", ""))) for node in nodes
            ]
            assert not re.findall(named, " ".join(filter(None, names))), module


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


def test_no_folder_has_more_than_twenty_modules():
    folders = Counter(name.rpartition(".")[0] for name in sources())
    assert max(folders.values()) <= 20, folders.most_common(3)


def test_numbas_private_parts_are_used_in_one_folder():
    for module, text in sources().items():
        private = [name for name, _ in imports_of(text) if name.startswith(("numba.", "llvmlite"))]
        assert module.startswith("vr_envs.jit") or not private, module
