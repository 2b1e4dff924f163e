"""The Gaussian family for a response with known standard errors, as in a meta-analysis."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moms.common.checks import check_flag
from pymc_moms.data.columns import describe_rows, read_numbers
from pymc_moms.formula.design import Design
from pymc_moms.models.base_family import Family, Given, moments
from pymc_moms.models.families import Gaussian
from pymc_moms.models.responses import Response
from pymc_moms.priors.graphs import Tensor


class MetaRegression(Gaussian):
    """Estimates with variance se² + ``sigma``², where ``sigma`` is the heterogeneity τ, or is 0.

    The unit of effects is the SD of a typical row. Unlike ``sigma``, it cannot come near 0.
    """

    additions = ("se",)
    effect_unit_name = "the SD of a typical row"

    def __init__(self, heterogeneity: bool) -> None:
        super().__init__("identity")
        self.heterogeneity = heterogeneity

    def read_additions(self, design: Design, response: Response) -> dict[str, np.ndarray]:
        column = design.extras["se"].set_axis(design.index)
        if (odd := (values := read_numbers(column)) <= 0).any():
            raise ValueError(
                f"The standard errors {column.name!r} must be above 0; "
                f"{describe_rows(column, odd)}. Correct or remove those rows."
            )
        return {"se": values}

    def typical(self, values: np.ndarray, offset: Any, given: Given) -> tuple[float, float]:
        level, spread = super().typical(values, offset, given)
        return level, max(spread, _typical_error(given))  # A few estimates may agree by chance.

    def default_priors(self, spread: float) -> dict[str, Any]:
        # The data cannot rule out 0, so a prior that is flat in log sigma would pile up there.
        return {"sigma": pm.HalfCauchy.dist(np.float64(spread))} if self.heterogeneity else {}

    def _sd(self, error: Any, given: Given) -> Any:
        return pt.sqrt(error**2 + given["sigma"] ** 2) if self.heterogeneity else error

    def effect_unit(self, given: Given) -> Any:
        return self._sd(_typical_error(given), given)

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.Normal.dist(predictor, self._sd(given["se"], given))

    def describe(self, design: Design, given: Given) -> dict[str, Any]:
        unit, model = f"{_typical_error(given):.3g}", "a fixed-effect meta-regression"
        if self.heterogeneity:
            unit = f"sqrt(sigma^2 + {unit}^2)"
            model = "a random-effects meta-regression with the heterogeneity SD sigma"
        model += f", with the known standard errors {design.extras['se'].name}"
        model += f" and {unit} as the unit of standardized effects"
        return super().describe(design, given) | {"model": model, "link": None}

    def store(self, design: Design, y: np.ndarray, given: Given, offset: Any) -> dict[str, Any]:
        return super().store(design, y, given, offset) | {"heterogeneity": self.heterogeneity}

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        """The true effect in a new study, without its sampling error."""
        return rng.normal(mean, given.get("sigma", 0.0))


def _typical_error(given: Given) -> float:
    """The geometric mean of the standard errors, which no single study can dominate."""
    return np.exp(moments(np.log(given["se"]), given)[0])


def with_known_errors(family: Family, has_se: bool, heterogeneity: Any) -> Family:
    """The family that `regression` uses, given its arguments `se` and `heterogeneity`."""
    check_flag("heterogeneity", heterogeneity)
    if not has_se:
        if not heterogeneity:
            raise ValueError("heterogeneity=False needs the standard errors: pass `se`.")
        return family
    if family.name != "gaussian":
        raise ValueError(
            f'`se` is for family="gaussian", and not the {family.name} family. Give estimates on '
            "a scale where they are about Normal, such as log odds ratios."
        )
    return MetaRegression(bool(heterogeneity))
