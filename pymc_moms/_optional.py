"""Importing a library that is not installed with this one."""

import importlib
from types import ModuleType


def require(module: str, package: str, feature: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name is None or error.name.split(".")[0] != module.split(".")[0]:
            raise  # The library is there, and something that it needs is not.
        raise ModuleNotFoundError(
            f"{feature} needs {package}. Install it with `pip install {package}`.", name=error.name
        ) from None
