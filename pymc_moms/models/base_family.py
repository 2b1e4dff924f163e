"""What `regression` and `predict` ask of an outcome family, and the answers that most share."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from scipy.special import expit, ndtr

from pymc_moms.fit.slabs import describe_family
from pymc_moms.formula.case_weights import total_of
from pymc_moms.formula.coding import RandomTerm
from pymc_moms.formula.design import Design
from pymc_moms.models import random_effects
from pymc_moms.models.responses import Response
from pymc_moms.priors.g_prior import JZS, Cases, GPrior
from pymc_moms.priors.graphs import Tensor, declare_unimodal
from pymc_moms.priors.slab import describe_prior
from pymc_moms.priors.spike_slab import SpikeSlab

Given = Mapping[str, Any]
"""A family's parameters and additions by name: tensors in a model, arrays of draws in `predict`.

In a model it also has the case ``"weights"``, if there are any.
"""
Declared = tuple[Tensor, str]
"""A variable that was added to the model, and its prior in words."""

INTERCEPT_SD = 2.5
_INVERSE_LINKS: dict[str, Any] = dict(identity=np.asarray, log=np.exp, logit=expit, probit=ndtr)


class LogNormal(NamedTuple):
    """A log-normal default prior, which is sampled as a Normal variable named ``log_NAME``."""

    log_mean: float
    log_sd: float


class Family:
    """An outcome family with one of its links.

    A subclass sets `name` and `links`, and defines `read`, `distribution` and `draw`. The rest is
    for a generalized linear model with an intercept and no other parameter, until overridden.
    """

    name: str
    aliases: Sequence[str] = ()
    """Other names, in lower case and without separators. A subclass does not inherit them."""
    links: Sequence[str]
    """The first is the default."""
    additions: Sequence[str] = ()
    """The columns that it takes beside the response, such as ``"trials"`` or ``"event"``."""
    censored = False
    """Whether `log_density` is other than that of `distribution`."""
    mixes_g = False
    """Whether the default slab is the JZS prior, and not the g-prior with g = n."""
    in_units = False
    """Whether the intercept's default prior is in units of the spread that `typical` gives."""
    log_concave = False
    """Whether the likelihood is log-concave in the predictor, which spares the search for modes."""
    predicts_levels = False
    """Whether `mean` is a probability for each level of the response. It then needs no `draw`."""
    location = "intercept"
    """The parameter that sets the level of the response, or "" if there is none."""
    location_dim: str | None = None
    effect_unit_name = ""
    """`effect_unit` in words."""

    def __init__(self, link: str) -> None:
        self.link = link

    # The data

    def read(self, column: pd.Series) -> Response:
        """Check the response and code it as numbers. `responses` has readers for this."""
        raise NotImplementedError

    def read_additions(self, design: Design, response: Response) -> dict[str, np.ndarray]:
        """Check the columns named in `additions`, and return their values."""
        return {}

    def check_options(self, anova_slab: bool, has_offset: bool) -> None:
        """Refuse any option of `regression` that the family cannot take."""

    def typical(self, values: np.ndarray, offset: Any, given: Given) -> tuple[float, float]:
        """The predictor's level and spread, by which default priors follow the response's units."""
        if self.link == "identity":
            return moments(values - offset, given)
        if self.link != "log":
            return 0.0, 1.0
        exposure = np.broadcast_to(np.exp(offset), len(values))
        means = np.average([values, exposure], axis=1, weights=given.get("weights"))
        return np.log(means[0] / means[1]), 1.0

    # The PyMC model

    def default_priors(self, spread: float) -> dict[str, Any]:
        """The parameters other than the location, each with a new ``.dist()`` or a `LogNormal`."""
        return {}

    @property
    def parameters(self) -> list[str]:
        """The names of all its parameters."""
        return [name for name in (self.location, *self.default_priors(1.0)) if name]

    def coords(self, labels: list[str], response: Response, own_slab: bool) -> dict[str, list[str]]:
        """The model's coordinates, for design columns with these labels."""
        return {"term": labels} | ({"response_level": response.levels} if response.levels else {})

    def add_location(self, prior: Any, level: float, spread: float, response: Response) -> Declared:
        """Declare the location at the predictors' means. `prior` is the user's own, or None."""
        if prior is not None:
            return add_parameter("intercept_centred", prior)
        # The default is centred on the data, so it cannot conflict with them to make a second mode.
        if self.in_units:
            declare_unimodal(standardized := pm.Normal("intercept_standardized", 0, 10))
            return level + spread * standardized, describe_family("normal", [level, 10 * spread])
        declare_unimodal(intercept := pm.Normal("intercept_centred", level, INTERCEPT_SD))
        return intercept, describe_prior(intercept)

    def with_location(self, predictor: Any, given: Given) -> Any:
        """The whole linear predictor, from the part without the location."""
        return predictor + given[self.location]

    def uncentre(self, location: Any, effect_at_means: Any) -> Any:
        """The location where all predictors are 0, from that at their means."""
        return location - effect_at_means

    def effect_unit(self, given: Given) -> Any:
        """The unit in which the default and ANOVA priors measure effects: σ of the g-prior."""
        return 1.0

    def add_slopes(self, design: Design, slab: Any, scale: float, unit: Any, **space: Any) -> Any:
        """Declare ``beta``, with the user's `slab` or else the default, of width `scale`.

        `unit` is the `effect_unit`, and `space` holds `inclusion` and the restrictions.
        """
        if slab is not None:
            return SpikeSlab("beta", slab, **space)
        cases = Cases(design.variables.trials)
        if self.mixes_g:
            return JZS("beta", design.matrix, unit, scale=scale, trials=cases, **space)
        g = design.variables.observations * scale**2
        return GPrior("beta", design.matrix, unit, g, trials=cases, **space)

    def add_random_term(self, term: RandomTerm, sd_prior: Any, spread: float, y: np.ndarray) -> Any:
        """Declare one grouping's effects, and return their share of the predictor."""
        return random_effects.add_random_term(term, sd_prior, spread, y.astype(float))

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        """The response's distribution, made with ``.dist()``."""
        raise NotImplementedError

    def log_density(self, y: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """The log likelihood of one case in each row."""
        return pm.logp(self.distribution(predictor, given), y)

    def likelihood(self, name: str, predictor: Tensor, given: Given, y: np.ndarray) -> Tensor:
        """Declare the observed variable. A row's log density is multiplied by its weight."""
        if "weights" not in given and not self.censored:
            dist = change_dist_size(self.distribution(predictor, given), y.shape)
            return pm.modelcontext(None).register_rv(dist, name, observed=y)
        known = {key: each for key, each in given.items() if not isinstance(each, Variable)}
        names = [key for key in given if key not in known]

        def draws(predictor: Tensor, *rest: Tensor) -> Tensor:
            # The last of `rest` is the size, which the predictor sets already.
            return self.distribution(predictor, known | dict(zip(names, rest)))

        def logp(y: Tensor, predictor: Tensor, *rest: Tensor) -> Tensor:
            density = self.log_density(y, predictor, known | dict(zip(names, rest)))
            return known["weights"] * density if "weights" in known else density

        tensors = [given[key] for key in names]
        return pm.CustomDist(name, predictor, *tensors, dist=draws, logp=logp, observed=y)

    # What the fit keeps

    def describe(self, design: Design, given: Given) -> dict[str, Any]:
        """The fields of the `ModelDescription` that depend on the family."""
        weights = weights_in(given, len(design.index))
        totals = {"case": total_of(weights)} if "weights" in given else {}
        for role in (role for role in ("trials", "event") if role in given):
            totals[role.removesuffix("s")] = total_of(weights * given[role])
        return {"family": self.name, "link": self.link, "totals": totals}

    def conditions(self, y: np.ndarray, given: Given) -> dict[str, str]:
        """A `digest` of each thing beside `y` in which two fits must agree to be compared."""
        return {"weights": digest(y, given["weights"])} if "weights" in given else {}

    def store(self, design: Design, y: np.ndarray, given: Given, offset: Any) -> dict[str, Any]:
        """Add any data that only this family's predictions need. Returns fields of the record."""
        return {"conditions": self.conditions(y, given)}

    # Prediction in NumPy. A predictor's axes are rows, draws, and any that `slope_draws` adds.

    def slope_draws(self, beta: np.ndarray, levels: list[str]) -> np.ndarray:
        """The slopes by draw and column, from ``beta`` by draw, column and coefficient.

        A family with several linear predictors returns a last axis for them.
        """
        return beta[..., 0]

    def mean(self, predictor: np.ndarray, given: Given) -> np.ndarray:
        """The expected response."""
        return _INVERSE_LINKS[self.link](predictor)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        """One simulated response for each element of `mean`."""
        raise NotImplementedError

    def survival(self, time: float, predictor: np.ndarray, given: Given) -> np.ndarray:
        """The probability of no event up to `time`, in a family that takes ``"event"``."""
        raise NotImplementedError


def weights_in(given: Given, rows: int) -> np.ndarray:
    """Each row's number of cases."""
    return given.get("weights", np.ones(rows))


def moments(values: np.ndarray, given: Given) -> tuple[float, float]:
    """The mean and SD of a column over all cases."""
    mean = np.average(values, weights=given.get("weights"))
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=given.get("weights")))


def digest(y: np.ndarray, *columns: np.ndarray) -> str:
    """A short label for columns, which depends on neither the rows' order nor the units of `y`."""
    table = np.array([np.unique(y, return_inverse=True)[1], *columns], np.float32)
    return hashlib.sha256(table[:, np.lexsort(table)].tobytes()).hexdigest()[:16]


def add_parameter(name: str, prior: Any, default: Any = None) -> Declared:
    """Declare a scalar parameter, with the user's `prior` or, if that is None, the `default`."""
    prior = default if prior is None else change_dist_size(prior, ())
    if isinstance(prior, LogNormal):
        value = pm.Deterministic(name, pm.math.exp(pm.Normal(f"log_{name}", *prior)))
        return value, describe_family("lognormal", prior)
    value = pm.modelcontext(None).register_rv(prior, name)
    return value, describe_prior(value)
