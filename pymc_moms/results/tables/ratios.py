"""What the exponential of a coefficient means, if anything."""

import re

from pymc_moms.common.checks import listing
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import ModelDescription, SelectionRecord, read_records, read_regression
from pymc_moms.fit.slabs import AnovaSlab

_COUNTS = ("poisson", "negative-binomial")
_RATIOS = {
    **dict.fromkeys(["bernoulli", "binomial", "ordinal", "categorical"], "odds ratio"),
    **dict.fromkeys([*_COUNTS, *(f"zero-inflated-{each}" for each in _COUNTS)], "rate ratio"),
    "gamma": "ratio of means",
    "lognormal": "ratio of medians",
    "weibull": "time ratio",
    "cox": "hazard ratio",
}
_LOGGED = re.compile(r"\s*(np\.)?log\([^,]*\)\s*~")
"""The start of a formula whose response is a natural logarithm."""


def ratios_in(fit: Fit, names: list[str]) -> tuple[str, list[str]]:
    """What the fit's ratios are called, and the variables that give them, of any that are named.

    Refuses a ready-made model whose coefficients are no logarithms of ratios. Of a model of the
    user's own, only the user knows that.
    """
    records, regression = read_records(fit, required=False), read_regression(fit)
    if regression is None:
        for record in (each for each in records.values() if isinstance(each, SelectionRecord)):
            if record.fitted and record.fitted.model:
                raise _refusal(f"the coefficients of {record.fitted.model} are no log ratios")
            _refuse_contrasts(record)
            fitted = record.fitted or ModelDescription()
            if record.method or fitted.link == "identity":
                return _of_identity_link(fitted.formula or ""), names
            _check_link(fitted.link)
        if not records and not names:
            raise _refusal("the fit does not say which variables are log ratios", "var_names")
        return "ratio", names

    known = ["beta"] if "beta" in records else [] if records else ["intercept"]
    if not known:
        raise _refusal("the model has no fixed terms, and its SDs are no log ratios")
    if others := [name for name in names if name not in known]:
        raise _refusal(f"{listing(others)} is no log ratio, as {known[0]!r} is")
    if isinstance(beta := records.get("beta"), SelectionRecord):
        _refuse_contrasts(beta)
    _check_link(regression.link)
    if "beta_contrast" in get_group(fit, "posterior"):
        raise _refusal(
            "with your own `slab`, `beta` has a value for every level. The log odds ratios are "
            "its differences, which the posterior holds as `beta_contrast`"
        )
    if regression.heterogeneity is not None:  # Its estimates are often log ratios themselves.
        return "ratio", known
    return _RATIOS.get(regression.family) or _of_identity_link(regression.design["formula"]), known


def _of_identity_link(formula: str) -> str:
    if not _LOGGED.match(formula):
        raise _refusal(
            "with the identity link a coefficient is a difference, and no log ratio, unless the "
            "formula's response is log(y)"
        )
    return "ratio of medians"


def _check_link(link: str | None) -> None:
    if link not in (None, "identity", "log", "logit", "cloglog"):
        raise _refusal(f"a coefficient of the {link} link is no log ratio, as one of the logit is")


def _refuse_contrasts(record: SelectionRecord) -> None:
    if isinstance(record.slab, AnovaSlab):
        raise _refusal("an ANOVA's coefficients are contrasts, and compare no two levels")


def _refusal(reason: str, needed: str = "") -> ValueError:
    cure = f"Name them in `{needed}`." if needed else "Leave `exponentiate` out."
    return ValueError(f"There are no ratios to give: {reason}. {cure}")
