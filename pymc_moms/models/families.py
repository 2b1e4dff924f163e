"""The outcome families of `regression`. To add one, subclass `Family` and list it in `FAMILIES`."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.shape_utils import change_dist_size

from pymc_moms.common.checks import listing, suggestion
from pymc_moms.fit.slabs import describe_family
from pymc_moms.formula.coding import RandomTerm
from pymc_moms.formula.design import Design
from pymc_moms.models import random_effects, responses
from pymc_moms.models.base_family import INTERCEPT_SD, Declared, Family, Given, LogNormal
from pymc_moms.models.probit import ordered_probit, probit_log_odds
from pymc_moms.models.responses import Response
from pymc_moms.models.survival import Cox, Lognormal, Weibull
from pymc_moms.priors.g_prior import GPrior
from pymc_moms.priors.graphs import Tensor
from pymc_moms.priors.slab import describe_prior
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.space.design_matrix import compress, standardize


class Gaussian(Family):
    """Normal errors with SD ``sigma``. The default slab is the JZS prior, in units of ``sigma``."""

    name, aliases, links = "gaussian", ["normal"], ["identity"]
    log_concave = mixes_g = in_units = True
    effect_unit_name = "sigma"

    def read(self, column: pd.Series) -> Response:
        return responses.continuous(column, self.name)

    def default_priors(self, spread: float) -> dict[str, Any]:
        return {"sigma": LogNormal(np.log(spread), 5)}

    def effect_unit(self, given: Given) -> Any:
        return given["sigma"]

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.Normal.dist(predictor, given["sigma"])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        return rng.normal(mean, given["sigma"])


class StudentT(Gaussian):
    """Errors from Student's t with scale ``sigma`` and ``nu`` degrees of freedom."""

    name, aliases = "student-t", ["t", "student"]
    log_concave = False

    def default_priors(self, spread: float) -> dict[str, Any]:
        return super().default_priors(spread) | {"nu": pm.Gamma.dist(2, 0.1)}

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.StudentT.dist(given["nu"], mu=predictor, sigma=given["sigma"])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        return mean + given["sigma"] * rng.standard_t(given["nu"], mean.shape)


class Bernoulli(Family):
    """One success or failure in each row."""

    name, aliases, links = "bernoulli", ["logistic"], ["logit", "probit"]
    log_concave = True

    def read(self, column: pd.Series) -> Response:
        return responses.binary(column, self.name)

    def log_odds(self, predictor: Tensor) -> Tensor:
        return probit_log_odds(predictor) if self.link == "probit" else predictor

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.Bernoulli.dist(logit_p=self.log_odds(predictor))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        return rng.binomial(1, mean)


class Binomial(Bernoulli):
    """The number of successes in a known number of ``trials``."""

    name, additions = "binomial", ["trials"]

    def read(self, column: pd.Series) -> Response:
        cure = "For a proportion p of n trials, write round(p * n) | trials(n)."
        return responses.counts(column, self.name, if_proportions=cure)

    def read_additions(self, design: Design, response: Response) -> dict[str, np.ndarray]:
        if (column := design.extras.get("trials", design.trials)) is None:
            raise ValueError(
                'family="binomial" needs the number of trials: pass `trials`, or write the '
                "response as cbind(successes, failures) or successes | trials(n). For single "
                'trials use family="bernoulli".'
            )
        return {"trials": responses.read_trials(column.set_axis(design.index), response.values)}

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.Binomial.dist(given["trials"], logit_p=self.log_odds(predictor))

    def mean(self, predictor: np.ndarray, given: Given) -> np.ndarray:
        return given["trials"] * super().mean(predictor, given)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        return rng.binomial(given["trials"], mean / np.maximum(given["trials"], 1))


class Poisson(Family):
    """Counts whose variance equals their mean."""

    name, links = "poisson", ["log"]
    log_concave = True

    def read(self, column: pd.Series) -> Response:
        return responses.counts(column, self.name)

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.Poisson.dist(pt.exp(predictor))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        return rng.poisson(mean)


class NegativeBinomial(Poisson):
    """Counts with mean μ and variance μ + μ² / ``alpha``."""

    name, aliases = "negative-binomial", ["negbin"]

    def default_priors(self, spread: float) -> dict[str, Any]:
        return {"alpha": pm.InverseGamma.dist(0.4, 0.3)}

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.NegativeBinomial.dist(mu=pt.exp(predictor), alpha=given["alpha"])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        return rng.poisson(rng.gamma(given["alpha"], mean / given["alpha"]))


class _ZeroInflated(Family):
    """Mixed into a family of counts: a share ``psi`` of the rows follow it, and the rest are 0."""

    log_concave = False

    def default_priors(self, spread: float) -> dict[str, Any]:
        return {"psi": pm.Beta.dist(1, 1)} | super().default_priors(spread)

    def log_density(self, y: Tensor, predictor: Tensor, given: Given) -> Tensor:
        # PyMC's density of a mixture refers to its components' draws, as a CustomDist's may not.
        count = pt.log(given["psi"]) + pm.logp(super().distribution(predictor, given), y)
        return pt.switch(pt.eq(y, 0), pt.logaddexp(pt.log1p(-given["psi"]), count), count)

    def mean(self, predictor: np.ndarray, given: Given) -> np.ndarray:
        return given["psi"] * super().mean(predictor, given)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        counts = super().draw(rng, mean / given["psi"], given)
        return counts * (rng.random(mean.shape) < given["psi"])


class ZeroInflatedPoisson(_ZeroInflated, Poisson):
    """Poisson counts with extra zeros (Lambert, 1992)."""

    name, aliases = "zero-inflated-poisson", ["zip"]

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.ZeroInflatedPoisson.dist(given["psi"], pt.exp(predictor))


class ZeroInflatedNegativeBinomial(_ZeroInflated, NegativeBinomial):
    """Negative binomial counts with extra zeros."""

    name, aliases = "zero-inflated-negative-binomial", ["zinb"]

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        psi, mu, alpha = given["psi"], pt.exp(predictor), given["alpha"]
        return pm.ZeroInflatedNegativeBinomial.dist(psi, mu=mu, alpha=alpha)


class Ordinal(Family):
    """The cumulative link model (McCullagh, 1980): P(y ≤ k) = F(cutpoints[k] − predictor)."""

    name, aliases, links = "ordinal", ["cumulative"], ["logit", "probit"]
    log_concave = predicts_levels = True
    location, location_dim = "cutpoints", "cutpoint"

    def read(self, column: pd.Series) -> Response:
        return responses.ordinal(column, self.name)

    def add_location(self, prior: Any, level: float, spread: float, response: Response) -> Declared:
        """Declare the ordered cutpoints, whose default priors have evenly spaced means."""
        model, levels = pm.modelcontext(None), response.levels
        model.add_coord("cutpoint", [f"{a}|{b}" for a, b in zip(levels, levels[1:])])
        spaced = np.linspace(-1, 1, len(levels) + 1)[1:-1]
        cutpoints = model.register_rv(
            pm.Normal.dist(spaced, 2.5) if prior is None else change_dist_size(prior, spaced.shape),
            "cutpoints_centred",
            dims="cutpoint",
            transform=pm.distributions.transforms.ordered,
            initval=None if prior is None else spaced,
        )
        return cutpoints, f"{describe_prior(cutpoints)}, in order"

    def with_location(self, predictor: Any, given: Given) -> Any:
        return predictor

    def uncentre(self, location: Any, effect_at_means: Any) -> Any:
        return location + effect_at_means

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        if self.link == "probit":
            return pm.Categorical.dist(p=ordered_probit(predictor, given["cutpoints"]))
        return pm.OrderedLogistic.dist(predictor, given["cutpoints"])

    def mean(self, predictor: np.ndarray, given: Given) -> np.ndarray:
        cumulative = super().mean(given["cutpoints"] - predictor[..., None], given)
        return np.diff(cumulative, prepend=0.0, append=1.0, axis=-1)


class Categorical(Family):
    """The multinomial logit model, under priors that treat the response's levels alike.

    Each level but the first has a linear predictor, its *contrast*: the log odds against the first.
    If the levels have independent values of variance 1/2, the contrasts have the covariance
    (I + 11') / 2 whichever level is first. Every default prior has that form.
    """

    name, aliases, links = "categorical", ["multinomial"], ["logit"]
    log_concave = predicts_levels = True
    location_dim: str = "response_contrast"

    def read(self, column: pd.Series) -> Response:
        return responses.categorical(column, self.name)

    def check_options(self, anova_slab: bool, has_offset: bool) -> None:
        if anova_slab:
            raise ValueError('The categorical family has no slab="anova". Leave `slab` out.')
        if has_offset:
            raise ValueError(
                "The categorical family takes no offset, since one shift of all levels changes "
                "nothing. Make it a term, and name that in `always`."
            )

    def coords(self, labels: list[str], response: Response, own_slab: bool) -> dict[str, list[str]]:
        first, *others = response.levels
        shown = response.levels if own_slab else [f"{level} vs {first}" for level in others]
        if len(shown) > 1:
            labels = [f"{label} ({each})" for label in labels for each in shown]
        return super().coords(labels, response, own_slab) | {self.location_dim: others}

    def contrast_factor(self) -> np.ndarray:
        """The Cholesky factor of (I + 11') / 2, for the contrasts of the enclosing model."""
        count = len(pm.modelcontext(None).coords[self.location_dim])
        return np.linalg.cholesky(0.5 * (np.eye(count) + 1))

    def add_location(self, prior: Any, level: float, spread: float, response: Response) -> Declared:
        """Declare an intercept for each contrast. A user's prior is on each level's own value."""
        factor = self.contrast_factor()
        if prior is None:
            value = INTERCEPT_SD * factor @ pm.Normal("intercept_standardized", shape=len(factor))
            return value, f"{describe_family('normal', [0, INTERCEPT_SD])} on any log odds"
        by_level = pm.modelcontext(None).register_rv(
            change_dist_size(prior, (len(factor) + 1,)), "intercept_centred", dims="response_level"
        )
        return by_level[1:] - by_level[0], describe_prior(prior)

    def add_slopes(self, design: Design, slab: Any, scale: float, unit: Any, **space: Any) -> Any:
        """Declare ``beta``, and return the slopes by column and contrast."""
        model, columns, factor = pm.modelcontext(None), len(design.labels), self.contrast_factor()
        width = len(factor) + (slab is not None)
        space["groups"] = [name for name in design.groups for _ in range(width)]
        if slab is None:
            # A few centred rows whose cross-products are X'X ⊗ the contrasts' precision.
            scaled = standardize([design.matrix], design.labels, design.weights)
            rows = (compress(scaled.columns) * scaled.length[:, None]).T
            if len(rows) < len(design.matrix) or design.weights is not None:
                rows = scipy.linalg.helmert(len(rows) + 2)[: len(rows)].T @ rows
            X = pd.DataFrame(np.kron(rows, np.linalg.inv(factor)), columns=model.coords["term"])
            g = design.variables.observations * scale**2
            return GPrior("beta", X, unit, g, **space).reshape((columns, width))
        if getattr(slab, "ndim", 0):
            raise ValueError(
                "The categorical family takes one `slab` for all columns, with numbers as its "
                "parameters. Rescale the predictors to give them other widths."
            )
        # Independent slabs on the contrasts would single out the first level, so it gets one too.
        beta = SpikeSlab("beta", slab, **space).reshape((columns, width))
        model.add_coord("beta_column", design.labels)
        dims = ("beta_column", self.location_dim)
        return pm.Deterministic("beta_contrast", beta[:, 1:] - beta[:, :1], dims=dims)

    def add_random_term(self, term: RandomTerm, sd_prior: Any, spread: float, y: np.ndarray) -> Any:
        factor = self.contrast_factor()
        return random_effects.add_random_contrasts(term, sd_prior, factor, self.location_dim)

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        log_odds = pt.concatenate([pt.zeros_like(predictor[:, :1]), predictor], 1)
        return pm.Categorical.dist(logit_p=log_odds)

    def slope_draws(self, beta: np.ndarray, levels: list[str]) -> np.ndarray:
        return beta[..., 1:] - beta[..., :1] if beta.shape[2] == len(levels) else beta

    def mean(self, predictor: np.ndarray, given: Given) -> np.ndarray:
        return scipy.special.softmax(np.insert(predictor, 0, 0.0, axis=-1), axis=-1)


class Gamma(Family):
    """Positive values with mean μ and variance μ² / ``shape``."""

    name, links = "gamma", ["log"]
    log_concave = mixes_g = True
    effect_unit_name = "1/sqrt(shape)"

    def read(self, column: pd.Series) -> Response:
        return responses.positive(column, self.name)

    def default_priors(self, spread: float) -> dict[str, Any]:
        return {"shape": LogNormal(0, 5)}

    def effect_unit(self, given: Given) -> Any:
        return 1 / pt.sqrt(given["shape"])  # The coefficient of variation, which acts as σ does.

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.Gamma.dist(given["shape"], given["shape"] * pt.exp(-predictor))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        return rng.gamma(given["shape"], mean / given["shape"])


FAMILIES: list[type[Family]] = [
    Gaussian,
    StudentT,
    Bernoulli,
    Binomial,
    Poisson,
    NegativeBinomial,
    Ordinal,
    Categorical,
    ZeroInflatedPoisson,
    ZeroInflatedNegativeBinomial,
    Weibull,
    Gamma,
    Lognormal,
    Cox,
]


def find_family(name: Any, link: Any = None) -> Family:
    """The family of this name, whatever its case and separators, with this link or its default."""
    plain = "".join(filter(str.isalnum, str(name).casefold()))
    if offering := [each.name for each in FAMILIES if plain in each.links[1:]]:
        raise ValueError(f'The {plain} is a link. Write family="{offering[0]}", link="{plain}".')
    known = {alias: each for each in FAMILIES for alias in vars(each).get("aliases", ())}
    known |= {each.name.replace("-", ""): each for each in FAMILIES}
    if plain not in known:
        names = [each.name for each in FAMILIES]
        raise ValueError(
            f"`family` must be one of {listing(names, len(names))}, not {name!r}. "
            f"{suggestion(name, names)}"
        )
    family = known[plain]
    chosen = family.links[0] if link is None else str(link).casefold()
    if chosen not in family.links:
        offering = [each.name for each in FAMILIES if chosen in each.links]
        raise ValueError(
            f"`link` must be {' or '.join(map(repr, family.links))} for the {family.name} family, "
            f"not {link!r}." + f" The {chosen} is for {listing(offering)}." * bool(offering)
        )
    return family(chosen)


def families_taking(addition: str) -> list[str]:
    """The names of the families that take this column beside the response."""
    return [each.name for each in FAMILIES if addition in each.additions]
