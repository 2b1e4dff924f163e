"""The conjugate linear model: exact enumeration, three compiled samplers, ANOVA and prediction.

`marginal` gives the marginal likelihood of any of their fits.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pymc_moms.common.process import without_garbage_collection as _without_garbage_collection

if TYPE_CHECKING:
    from pymc_moms.linear.enumeration.enumerate_models import enumerate_models
    from pymc_moms.linear.factorial.analysis import anova
    from pymc_moms.linear.prediction import predict
    from pymc_moms.linear.samplers.sample import sample

__all__ = ["anova", "enumerate_models", "predict", "sample"]

_HOMES = {
    "anova": "factorial.analysis",
    "enumerate_models": "enumeration.enumerate_models",
    "predict": "prediction",
    "sample": "samplers.sample",
}
"""Where each function is defined. It loads when first used."""


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _without_garbage_collection:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
