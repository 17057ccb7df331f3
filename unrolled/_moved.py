"""Modules that have moved. Pickles name their classes by module, so the old paths lead to the new ones."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "unrolled.bands": "unrolled.intervals",
    "unrolled.core.diagnostics": "unrolled.diagnostics",
    "unrolled.nn.lista": "unrolled.nn.networks.lista",
    "unrolled.nn.matrix": "unrolled.nn.operators.dense",
    "unrolled.nn.nnlad": "unrolled.nn.networks.nnlad",
    "unrolled.nn.thresholding": "unrolled.nn.networks.thresholding",
    "unrolled.solvers.engine": "unrolled.solvers.old_pickles",
    "unrolled.solvers.formulation": "unrolled.solvers.old_pickles",
    "unrolled.solvers.router": "unrolled.solvers.old_pickles",
    "unrolled.solvers.terms": "unrolled.solvers.old_pickles",
    "unrolled.nn.vamp": "unrolled.nn.networks.vamp",
}


class MovedModules:
    """An import hook that answers an old path with the module itself, and loads nothing before then."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        for old, new in _MOVED.items():
            if f"{name}.".startswith(f"{old}."):
                return ModuleSpec(name, self, loader_state=new + name.removeprefix(old))  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own empty module will do, since it is replaced."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
