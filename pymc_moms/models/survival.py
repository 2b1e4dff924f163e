"""The families for times to an event, which may be censored on the right."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy

from pymc_moms.data.columns import describe_rows, read_numbers
from pymc_moms.formula.design import Design
from pymc_moms.models import responses
from pymc_moms.models.base_family import Family, Given, LogNormal, digest, moments, weights_in
from pymc_moms.models.probit import probit_log_odds
from pymc_moms.models.responses import Response
from pymc_moms.models.risk_sets import RiskSets, Spells
from pymc_moms.priors.graphs import Tensor

SPELLS = "regression_spells"
"""The fit's table of a Cox model's rows: start, stop, event, stratum, weight and offset."""


class _Censored(Family):
    """Times whose logarithm has the predictor as its location. Draws are not censored."""

    links, additions = ["log"], ["event"]
    log_concave = censored = True

    def read(self, column: pd.Series) -> Response:
        cure = "Correct or remove those rows. A time rounded to 0 can be set to half a unit."
        return responses.positive(column, self.name, "times", cure)

    def read_additions(self, design: Design, response: Response) -> dict[str, np.ndarray]:
        return {"event": responses.read_events(design, self.name)}

    def likelihood(self, name: str, predictor: Tensor, given: Given, y: np.ndarray) -> Tensor:
        given = {**given, "event": pm.Data("event", given["event"])}
        return super().likelihood(name, predictor, given, y)

    def conditions(self, y: np.ndarray, given: Given) -> dict[str, str]:
        censoring = {} if given["event"].all() else {"censoring": digest(y, given["event"])}
        return super().conditions(y, given) | censoring


class Weibull(_Censored):
    """Times whose scale is exp(predictor)."""

    name = "weibull"
    effect_unit_name = "1/shape"

    def typical(self, values: np.ndarray, offset: Any, given: Given) -> tuple[float, float]:
        weights = weights_in(given, len(values))
        return np.log(np.sum(weights * values * np.exp(-offset)) / (weights @ given["event"])), 1.0

    def default_priors(self, spread: float) -> dict[str, Any]:
        return {"shape": LogNormal(0, 1.5)}

    def effect_unit(self, given: Given) -> Any:
        return 1 / given["shape"]  # In this unit the slopes are log hazard ratios, up to sign.

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.Weibull.dist(given["shape"], pt.exp(predictor))

    def log_density(self, y: Tensor, predictor: Tensor, given: Given) -> Tensor:
        log_cumulative_hazard = given["shape"] * (pt.log(y) - predictor)
        log_hazard = log_cumulative_hazard + pt.log(given["shape"]) - pt.log(y)
        return given["event"] * log_hazard - pt.exp(log_cumulative_hazard)

    def mean(self, predictor: np.ndarray, given: Given) -> np.ndarray:
        return np.exp(predictor) * scipy.special.gamma(1 + 1 / given["shape"])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        scale = mean / scipy.special.gamma(1 + 1 / given["shape"])
        return scale * rng.weibull(given["shape"], mean.shape)

    def survival(self, time: float, predictor: np.ndarray, given: Given) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(-((time * np.exp(-predictor)) ** given["shape"]))


class Lognormal(_Censored):
    """Positive values whose logarithms follow the Gaussian family, with the same priors."""

    name = "lognormal"
    mixes_g = in_units = True
    effect_unit_name = "sigma"

    def read(self, column: pd.Series) -> Response:
        return responses.positive(column, self.name)

    def typical(self, values: np.ndarray, offset: Any, given: Given) -> tuple[float, float]:
        level, spread = moments(np.log(values) - offset, given)
        # Censoring hides part of the spread, and most of it where events are rare.
        return level, spread / np.sqrt(moments(given["event"], given)[0])

    def default_priors(self, spread: float) -> dict[str, Any]:
        return {"sigma": LogNormal(np.log(spread), 5)}

    def effect_unit(self, given: Given) -> Any:
        return given["sigma"]

    def distribution(self, predictor: Tensor, given: Given) -> Tensor:
        return pm.LogNormal.dist(predictor, given["sigma"])

    def log_density(self, y: Tensor, predictor: Tensor, given: Given) -> Tensor:
        z = (pt.log(y) - predictor) / given["sigma"]
        density = -0.5 * (z**2 + np.log(2 * np.pi)) - pt.log(given["sigma"]) - pt.log(y)
        return pt.switch(given["event"], density, -pt.softplus(probit_log_odds(z)))

    def mean(self, predictor: np.ndarray, given: Given) -> np.ndarray:
        return np.exp(predictor + 0.5 * given["sigma"] ** 2)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, given: Given) -> np.ndarray:
        return mean * rng.lognormal(-0.5 * given["sigma"] ** 2, given["sigma"], mean.shape)

    def survival(self, time: float, predictor: np.ndarray, given: Given) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return scipy.special.ndtr((predictor - np.log(time)) / given["sigma"])


class Cox(Family):
    """Proportional hazards, by the partial likelihood. Each stratum has a baseline of its own."""

    name, aliases, links = "cox", ["coxph"], ["log"]
    additions = ("event", "start", "strata")
    log_concave = True
    location = ""

    def read(self, column: pd.Series) -> Response:
        return responses.times(column, self.name)

    def read_additions(self, design: Design, response: Response) -> dict[str, np.ndarray]:
        rows, stop = len(design.index), design.response.set_axis(design.index)
        found = {"event": responses.read_events(design, self.name), "start": np.full(rows, -np.inf)}
        found["strata"] = _strata(design)[0]
        if "start" in design.additions:
            start = design.additions["start"].set_axis(design.index)
            found["start"] = read_numbers(start)
            if (odd := np.equal(*_spells(response.values, found).ranks())).any() or (
                odd := found["start"] > response.values
            ).any():
                raise ValueError(
                    f"The start {start.name!r} must come before the stop {stop.name!r}; "
                    f"{describe_rows(start, odd)}. Correct or remove those rows."
                )
        elif (odd := response.values < 0).any():
            raise ValueError(
                f"The times {stop.name!r} must not be negative; {describe_rows(stop, odd)}. "
                "Correct or remove those rows."
            )
        if found["event"].all():
            responses.continuous(stop, self.name)  # This refuses constant times.
        if "strata" in design.additions:
            _refuse_absorbed(design, found["strata"])
        return found

    def typical(self, values: np.ndarray, offset: Any, given: Given) -> tuple[float, float]:
        return 0.0, 1.0

    def with_location(self, predictor: Any, given: Given) -> Any:
        return predictor

    def likelihood(self, name: str, predictor: Tensor, given: Given, y: np.ndarray) -> Tensor:
        risk_sets = RiskSets(_spells(y, given))
        return pm.CustomDist(
            name,
            predictor,
            logp=lambda time, predictor: risk_sets.log_likelihood(predictor),
            random=_refuse_to_draw,
            signature="(n)->(n)",  # The rows have one joint density.
            observed=y,
        )

    def describe(self, design: Design, given: Given) -> dict[str, Any]:
        model = "a Cox regression, by the partial likelihood with Efron's method for ties"
        if "strata" in design.additions:
            model += f", in {given['strata'].max() + 1:,} strata"
        return super().describe(design, given) | {"model": model, "link": None}

    def conditions(self, y: np.ndarray, given: Given) -> dict[str, str]:
        spells = _spells(y, given)
        start, stop = spells.ranks()
        # Whatever they are called, strata are told apart by their rows.
        marks = np.bincount(spells.stratum, (stop**2 + 7 * start + given["event"]) % 1_000_003)
        columns = start, given["event"], marks[spells.stratum], spells.weight
        return super().conditions(y, given) | {"risk sets": digest(stop, *columns)}

    def store(self, design: Design, y: np.ndarray, given: Given, offset: Any) -> dict[str, Any]:
        pm.Data(SPELLS, np.column_stack([*_spells(y, given), np.broadcast_to(offset, len(y))]))
        return super().store(design, y, given, offset) | {"strata": _strata(design)[1]}


def _spells(stop: np.ndarray, given: Given) -> Spells:
    weights = weights_in(given, len(stop))
    return Spells(given["start"], stop, given["event"], given["strata"], weights)


def _strata(design: Design) -> tuple[np.ndarray, list[list[str]] | None]:
    """Each row's stratum, and each stratum's level of every variable in ``strata()``."""
    if "strata" not in design.additions:
        return np.zeros(len(design.index), np.int64), None
    codes, labels = pd.factorize(design.additions["strata"])
    return codes, list(map(list, labels))


def _refuse_absorbed(design: Design, strata: np.ndarray) -> None:
    """Refuse a term that the baselines absorb, of which the partial likelihood says nothing."""
    example = np.unique(strata, return_index=True)[1][strata]
    for term in design.terms:
        if np.array_equal(term.matrix, term.matrix[example]):
            raise ValueError(
                f"The term {term.name!r} is constant within each of the "
                f"{design.formula.additions['strata'].name}, so it has no effect that the data "
                "can show. Remove it. For slopes that differ between strata, write x + x:g."
            )


def _refuse_to_draw(predictor: Any, rng: Any = None, size: Any = None) -> NoReturn:
    raise NotImplementedError(
        "A Cox model has no baseline hazard, so it cannot simulate times. Use models.predict with "
        '`times` for survival curves, or family="weibull".'
    )
