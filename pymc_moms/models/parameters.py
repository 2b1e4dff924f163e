"""The parameters of a regression's family, with their default priors."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from pymc_moms.fit.descriptions import describe_family
from pymc_moms.fit.record import Unselected
from pymc_moms.models import categories
from pymc_moms.models.responses import Response
from pymc_moms.priors.descriptions import describe_prior
from pymc_moms.priors.symbolic import Tensor
from pymc_moms.priors.unimodal import vouch_for


class Parameter(NamedTuple):
    value: Tensor
    prior: str
    """In words."""

    def record(self, name: str) -> Unselected:
        centred = name in ("intercept", "cutpoints")
        shown = f"the {name} at the predictors' means" if centred else name
        return Unselected(name=shown, variable=name + "_centred" * centred, prior=self.prior)


def add_parameter(
    name: str, prior: Any, link: str, level: float, unit: float, response: Response
) -> Parameter:
    """`level` and `unit` are the predictor's, and `prior` is the user's own or None."""
    model = pm.modelcontext(None)
    if name == "cutpoints":
        assert response.levels is not None
        return _add_cutpoints(prior, response.levels)
    if categories.CONTRAST in model.coords:
        default = describe_family("normal", [0, categories.INTERCEPT_SD])
        words = f"{default} on any log odds" if prior is None else describe_prior(prior)
        return Parameter(categories.add_intercepts(prior), words)
    if prior is not None:
        own = "intercept_centred" if name == "intercept" else name
        value = model.register_rv(change_dist_size(prior, ()), own)
    elif name == "intercept" and link == "identity":
        value = level + unit * _default_intercept("intercept_standardized", 0, 10)
        return Parameter(value, describe_family("normal", [level, 10 * unit]))
    elif name in ("sigma", "shape"):
        mean, sd = (np.log(unit), 5) if name == "sigma" else (0, 1.5)
        value = pm.Deterministic(name, pm.math.exp(pm.Normal(f"log_{name}", mean, sd)))
        return Parameter(value, describe_family("lognormal", [mean, sd]))
    elif name == "intercept":
        value = _default_intercept("intercept_centred", level, 2.5)
    elif name == "psi":
        value = pm.Beta("psi", 1, 1)
    else:
        value = pm.Gamma("nu", 2, 0.1) if name == "nu" else pm.InverseGamma("alpha", 0.4, 0.3)
    return Parameter(value, describe_prior(value))


def _default_intercept(name: str, mean: float, sd: float) -> Tensor:
    """It is centred on the data, and so cannot conflict with them."""
    vouch_for(intercept := pm.Normal(name, mean, sd))
    return intercept


def _add_cutpoints(prior: Any, levels: list[str]) -> Parameter:
    model, count = pm.modelcontext(None), len(levels) - 1
    model.add_coord("cutpoint", [f"{a}|{b}" for a, b in zip(levels, levels[1:])])
    ladder, ordered = np.linspace(-1, 1, count + 2)[1:-1], pm.distributions.transforms.ordered
    start = None if prior is None else ladder
    prior = pm.Normal.dist(ladder, 2.5) if prior is None else change_dist_size(prior, (count,))
    value = model.register_rv(
        prior, "cutpoints_centred", dims="cutpoint", transform=ordered, initval=start
    )
    return Parameter(value, f"{describe_prior(value)}, in order")
