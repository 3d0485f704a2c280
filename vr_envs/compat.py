"""Keeps a module's old name working, for the pickles and programs that use it."""

import importlib
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Pickles name the modules of earlier releases, which have gone to these places.
MOVED_MODULES = (
    {f"vr_envs.core.{name}": f"vr_envs.drawing.{name}" for name in ("canvas", "chart", "scene")}
    | {
        f"vr_envs.{package}.{name}": f"vr_envs.{now}"
        for package in ("core", "cloning", "cloning.stepping", "cloning.hidden")
        for name, now in (
            ("actions", "spaces.actions"),
            ("probing", "cloning.inspection.probing"),
            ("walking", "cloning.stepping.steppers"),
            ("conformance", "cloning.inspection.conformance"),
            ("peeking", "cloning.inspection.peeking"),
            ("mirror", "cloning.copying.mirror"),
        )
    }
    | {
        "vr_envs.cloning.hidden": "vr_envs.cloning.inspection",
        "vr_envs.cloning.hidden.redealing": "vr_envs.cloning.redealing",
        "vr_envs.core.checks": "vr_envs.support.checks",
        "vr_envs.core.cloning": "vr_envs.cloning.copying.cloner",
        "vr_envs.core.compiling": "vr_envs.jit",
        "vr_envs.core.compiling.dispatch": "vr_envs.jit.dispatch",
        "vr_envs.core.intrinsics": "vr_envs.jit.intrinsics",
    }
)


class _Forwarder(MetaPathFinder, Loader):
    def __init__(self, moves: Mapping[str, str]) -> None:
        self._moves = moves

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._moves else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._moves[module.__name__])


def forward(moves: Mapping[str, str]) -> None:
    """`moves` has each old name and its new one."""
    sys.meta_path.insert(0, _Forwarder(moves))
