"""`hypothesis`: the Bayes factor of an order, an interval or an equality among parameters."""

import functools
import itertools
import logging
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_positive, warn
from pymc_moms.evidence.estimates import Estimate, LazyEstimate, log_expit
from pymc_moms.evidence.estimator import ROUGH_ERROR, Unreliable
from pymc_moms.fit.groups import Fit
from pymc_moms.hypotheses.distributions import Distributions, distributions
from pymc_moms.hypotheses.parameters import Parameters
from pymc_moms.hypotheses.regions import (
    MOST_REGIONS,
    ZERO,
    Distribution,
    Formula,
    Region,
    RuledOut,
    partition,
)
from pymc_moms.hypotheses.switches import Switches
from pymc_moms.hypotheses.syntax import Reader

_log = logging.getLogger("pymc")


class _Claim(NamedTuple):
    """A hypothesis as it was written, with the regions in which it holds and those of the rest."""

    argument: str
    text: str
    inside: list[Region]
    outside: list[Region]

    def refusal(self, holds: bool) -> ValueError:
        """The error for a hypothesis that the prior makes certain, or rules out."""
        if holds:
            return ValueError(
                f"The prior makes `{self.argument}`, {self.text!r}, certain, so its complement "
                "has no Bayes factor. Test a narrower hypothesis, or give a rival as `against`."
            )
        return ValueError(
            f"The prior rules out `{self.argument}`, {self.text!r}, so it has no Bayes factor. "
            "Check it for a contradiction, and against the priors' ranges and restrictions."
        )


class _Measures(NamedTuple):
    """A hypothesis's log probability before and after the data, or else its log density."""

    prior: LazyEstimate
    posterior: LazyEstimate
    is_density: bool = False


def hypothesis(
    fit: Fit,
    text: str,
    *,
    against: str | None = None,
    model: Any = None,
    tolerance: float | None = None,
    potentials: str | Mapping[str, str] | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> pd.Series:
    """The Bayes factor of an order, an interval or an equality among a fit's parameters.

    It is the hypothesis's posterior odds over its prior odds (Klugkist et al., 2005), over
    all the fit's models. A term that is out is exactly 0, so ``a > b`` is false and ``a >= b`` true
    where both are. An equality that has no prior probability gets the Savage-Dickey density ratio.
    Where the draws never or always satisfy the hypothesis, new chains find how rare that is.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From any sampler or enumeration, or from `stats`, also after saving.
    text : str
        Such as ``"dose[2] > dose[1] > dose[0.5]"``, ``"-0.1 < x < 0.1"`` or ``"a - b = 0"``. It
        compares linear combinations with ``<``, ``<=``, ``>``, ``>=``, ``=`` and ``!=``, joins
        them with ``&`` and ``|``, and may use ``abs``. A name is a row of `estimates`, any level
        of a factor, or an element of the posterior such as ``mu[0]``. Put an odd one in backticks.
    against : str, optional
        The rival hypothesis, which may overlap the first. By default it is the complement.
    model : pm.Model or bambi.Model, optional
        The model that was sampled. A fit of `sample` holds its own until it is saved, and one of
        `linear` needs none. Otherwise it may be that of the enclosing ``with`` block.
    tolerance : float, optional
        The ``log_bf_mcse`` to reach. By default about 0.1, or 0.025 where that comes cheap.
    potentials : {"likelihood", "prior"} or dict, optional
        What the model's Potentials are part of, as in `marginal_likelihood`.
    random_seed : int or Generator, optional
        Makes the result reproducible.
    progressbar : bool
        Whether a long run shows that it is at work.

    Returns
    -------
    Series
        The ``prior`` and ``posterior`` probability of `text`, which are 0 for an equality without
        mass; the natural ``log_bf`` against the rival; and its Monte Carlo error ``log_bf_mcse``.
        If no estimate can be trusted, there is a warning, and the result is NaN.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes(), random_seed=1)
    >>> found = moms.hypothesis(fit, "BMI > 0 & SEX < 0", random_seed=1)
    >>> found[["prior", "posterior"]].round(2).tolist()
    [0.06, 0.99]
    """
    tolerance = None if tolerance is None else check_positive("tolerance", tolerance)
    reader = Reader(parameters := Parameters(fit))
    texts = {"text": text} | ({} if against is None else {"against": against})
    formulas = {argument: reader.read(argument, each) for argument, each in texts.items()}
    if reader.is_empty:
        raise ValueError(
            f"`text`, {text!r}, does not depend on any parameter, so the prior settles it. A "
            "factor's reference level is 0."
        )
    contrasts = reader.contrasts
    claims = [_divide(a, texts[a], each, len(contrasts.matrix)) for a, each in formulas.items()]
    switches = Switches(parameters, contrasts)
    exact = [_by_inclusion(switches, each) for each in claims]
    if all(exact):
        return _series(*_rivals([each for each in exact if each]))
    try:
        with distributions(
            parameters, contrasts, model, potentials, tolerance, random_seed, progressbar
        ) as both:
            measured = [
                known or _measure(both, switches, claim, against is None)
                for known, claim in zip(exact, claims)
            ]
            both.refine(functools.partial(_log_bf, *_rivals(measured)), tolerance)
    except Unreliable as reason:
        warn(
            f"There is no Bayes factor for {text!r}, because {str(reason) or 'its chains failed'}."
        )
        return pd.Series(dict(prior=np.nan, posterior=np.nan, log_bf=np.nan, log_bf_mcse=np.inf))
    found = _series(*_rivals(measured))
    for message in switches.doubts():
        warn(message)
    if found["log_bf_mcse"] > (ROUGH_ERROR if tolerance is None else 1.2 * tolerance):
        cure = "Pass a `tolerance`" if tolerance is None else "That is the most work allowed"
        warn(f"The log Bayes factor has an error of {found['log_bf_mcse']:.2g}. {cure}.")
    return found


def _divide(argument: str, text: str, formula: Formula, rows: int) -> _Claim:
    parts = list(itertools.islice(partition(formula, rows), MOST_REGIONS + 1))
    if len(parts) > MOST_REGIONS:
        raise ValueError(
            f"`{argument}`, {text!r}, splits into more than {MOST_REGIONS} cases, which is the "
            "limit. Use fewer alternatives and fewer abs()."
        )
    inside, outside = ([each for holds, each in parts if holds is side] for side in (True, False))
    return _Claim(argument, text, inside, outside)


Sides = tuple[_Measures, _Measures | None]
"""The measures of a hypothesis, and if asked for those of its complement."""


def _rivals(measured: list[Sides]) -> tuple[_Measures, _Measures]:
    rival = measured[1][0] if measured[1:] else measured[0][1]
    assert rival is not None
    return measured[0][0], rival


def _log_bf(first: _Measures, rival: _Measures) -> Estimate:
    return (first.posterior() - first.prior()) - (rival.posterior() - rival.prior())


def _series(first: _Measures, rival: _Measures) -> pd.Series:
    log_bf = _log_bf(first, rival)
    prior, posterior = (0.0 if first.is_density else math.exp(each().value) for each in first[:2])
    shares = {"prior": min(prior, 1.0), "posterior": min(posterior, 1.0)}
    return pd.Series(shares | {"log_bf": log_bf.value, "log_bf_mcse": log_bf.error})


def _note_point_masses(switches: Switches, claim: _Claim, regions: list[Region]) -> None:
    if all(switches.say_more_than_written(each.signs == ZERO) for each in regions):
        _log.info(
            "In %r, the two sides are equal only where their terms are out, and that is what is "
            "tested. For equal effects that are present, write a = b != 0 against a != b.",
            claim.text,
        )


def _by_inclusion(switches: Switches, claim: _Claim) -> Sides | None:
    """The measures of a hypothesis that says only that some terms are all out, or all in."""
    for regions, order in ((claim.inside, 1), (claim.outside, -1)):
        if len(regions) == 1 and (log_odds := switches.log_odds(regions[0])):
            _note_point_masses(switches, claim, regions)
            first, second = (
                _Measures(
                    functools.partial(log_expit, prior), functools.partial(log_expit, posterior)
                )
                for prior, posterior in (log_odds, [-each for each in log_odds])
            )
            return (first, second) if order == 1 else (second, first)
    return None


def _measure(both: Distributions, switches: Switches, claim: _Claim, needs_rest: bool) -> Sides:
    """Estimate the measures of a hypothesis, and if asked those of its complement."""
    inside, outside = (both.support.resolve(each, switches.whole_terms) for each in claim[2:])
    if not inside or (needs_rest and not outside):
        raise claim.refusal(bool(inside))
    if not all(
        switches.are_parallel([r.dense for r in each])
        for each in (inside, outside)[: 1 + needs_rest]
    ):
        raise ValueError(
            f"`{claim.argument}`, {claim.text!r}, {'or its complement ' * needs_rest}has "
            "alternative equalities without prior probability, so nothing says how to weigh them. "
            "Test each by itself."
        )
    _note_point_masses(switches, claim, inside)
    claim = claim._replace(inside=inside, outside=outside if needs_rest else [])
    priors, posteriors = (_sides(both, each, claim) for each in (both.prior, both.posterior))
    first, rest = (
        _Measures(prior, posterior, bool(regions and regions[0].dense))
        for prior, posterior, regions in zip(priors, posteriors, claim[2:])
    )
    return first, rest if needs_rest else None


def _sides(
    both: Distributions, distribution: Distribution, claim: _Claim
) -> tuple[LazyEstimate, LazyEstimate]:
    """The log measures of both sides. The rarer is estimated, and the other follows from it."""
    inside, outside = claim.inside, claim.outside
    if is_dense := any(each.dense for each in inside + outside):
        is_rarer = bool(inside[0].dense)
    else:
        is_rarer = not outside or bool(distribution.holds(inside).mean() <= 0.5)
    try:
        rarer = distribution.log_measure(inside if is_rarer else outside, both.work)
    except RuledOut:
        if distribution is both.prior:
            raise claim.refusal(not is_rarer) from None
        side = "it" if is_rarer else "its complement"
        raise Unreliable(f"the data seem to rule {side} out") from None
    other = functools.partial(Estimate, 0.0) if is_dense else functools.partial(_complement, rarer)
    return (rarer, other) if is_rarer else (other, rarer)


def _complement(lazy: LazyEstimate) -> Estimate:
    log_p = lazy()
    rest = -np.expm1(log_p.value)
    return log_p.transformed(float(np.log(rest)), float(-np.exp(log_p.value) / rest))
