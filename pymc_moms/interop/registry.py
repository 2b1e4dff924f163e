"""An import hook that registers `SpikeSlabPrior` with the deserializers of other libraries.

They have no entry point for that, and importing them here would cost every user seconds.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any

from pymc_moms.space import model_space

TYPE = "pymc_moms.SpikeSlabPrior"
"""What PyMC-Marketing, which has a registry of its own, looks for under ``__type__``."""


def _read(data: Any, context: Any = None) -> Any:
    return sys.modules["pymc_moms"].SpikeSlabPrior.from_dict(data)  # Loaded when first used.


def _with_extras(module: ModuleType) -> None:
    if hasattr(module, "register_deserialization"):
        module.register_deserialization(lambda data: data["class"] == "SpikeSlabPrior", _read)


def _with_marketing(module: ModuleType) -> None:
    if hasattr(module, "serialization"):
        module.serialization.register(
            TYPE, object, serializer=lambda prior: prior.to_dict(), deserializer=_read
        )


_REGISTRIES = {
    "pymc_extras.deserialize": _with_extras,
    "pymc_marketing.serialization": _with_marketing,
}


class _Finder:
    """Finds the modules in `_REGISTRIES` as usual, but gives them our loader."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _REGISTRIES or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and isinstance(loader := spec.loader, SourceFileLoader):
            spec.loader = _Loader(loader.name, loader.path)
        return spec


class _Loader(SourceFileLoader):
    """Runs a module, and then registers with it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _REGISTRIES[self.name](module)


def install() -> None:
    """Register with the libraries that are imported already, and with the others when they are."""
    for name in _REGISTRIES.keys() & sys.modules.keys():
        _REGISTRIES[name](sys.modules[name])
    sys.meta_path.insert(0, _Finder())
    # A `BetaBinomial` pickled by version 0.2 names this module, alone or inside a saved prior.
    sys.modules.setdefault("pymc_moms.priors.beta_binomial", model_space)
