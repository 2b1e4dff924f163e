"""The methods paragraph of a report: the model, the data, the priors and the sampler, in words."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.fit.groups import get_group
from pymc_moms.fit.record import (
    ModelDescription,
    NetworkRecord,
    RegressionRecord,
    SelectionRecord,
    Unselected,
)
from pymc_moms.fit.variables import Variable, in_choice_order

_SAMPLERS = {"collapsed": "collapsed Gibbs sampling", "rjmcmc": "reversible jump MCMC"}
_MOMS = "MCMC on a mixture of mutually singular distributions"

# A record that names no link is older than the choice of one. Its other families had the logit.
_OLD_LINKS = {"gaussian": "identity", "student-t": "identity"}
_OLD_LINKS |= {"poisson": "log", "negative-binomial": "log"}


def describe_methods(variables: Sequence[Variable], table: pd.DataFrame) -> str:
    """The paragraph for these variables, whose rows of the summary are `table`."""
    sentences = []
    for variable in variables:
        fitted = variable.record.fitted or _recover_description(variable)
        if fitted is None:
            sentences += _likelihood(variable)
        else:
            sentences += [_model(fitted), *_data(fitted), *_unselected(variable, fitted)]
    sentences = list(dict.fromkeys(sentences))  # Variables of one likelihood describe it once.
    sentences += [each.describe_prior() for each in variables]
    logs = "Logs are natural" + ", ± their Monte Carlo error" * bool(table["log_bf_mcse"].max() > 0)
    legend = dict.fromkeys([logs, *(each.legend for each in in_choice_order(variables))])
    return " ".join([*sentences, _sampler(variables[0], table), "; ".join(legend) + "."])


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _model(fitted: ModelDescription) -> str:
    """The sentence on the family, link, formula and offset."""
    text = fitted.model or f"a regression of the {fitted.family} family"
    text += f" with the {fitted.link} link" if fitted.link else ""
    text += f", with the formula {fitted.formula}" if fitted.formula else ""
    text += f", and {_column(fitted.offset)} as an offset" if fitted.offset else ""
    return f"The model was {text}."


def _column(source: str | bool) -> str:
    return f"the column {source}" if isinstance(source, str) else "given values"


def _data(fitted: ModelDescription) -> list[str]:
    """The sentences on the rows that were used and dropped, and on their weights."""
    if fitted.rows is None:
        return []
    text = f"It used {_count(fitted.rows, 'row')}"
    if totals := [_count(number, noun) for noun, number in (fitted.totals or {}).items()]:
        text += f" with {' and '.join(totals)}"
    if fitted.dropped is not None:
        parts = [
            f"{count:,} {'was' if count == 1 else 'were'} dropped for {reason}"
            for reason, count in fitted.dropped.items()
            if count
        ]
        text += f"; {' and '.join(parts) or 'none were dropped'}"
    sentences = [f"{text}."]
    if weights := fitted.weights:
        sentences.append(
            f"The rows had {_column(weights)} as weights, which divide the error variance."
        )
    return sentences


def _likelihood(variable: Variable) -> list[str]:
    """The sentences on a model that the user wrote, of which only the likelihoods are known."""
    observed = get_group(variable.fit, "observed_data")
    return [
        f"The likelihood of {name} was {family}"
        + (f", for {_count(observed[name].size, 'value')}." if name in (observed or ()) else ".")
        for name, family in (variable.record.likelihood or {}).items()
    ]


def _unselected(variable: Variable, fitted: ModelDescription) -> list[str]:
    """The sentences on the random effects and other parameters that are in every model."""
    # `pm.do` and `pm.observe` turn a parameter into data, after the model was described.
    data = {*variable.constants, *(get_group(variable.fit, "observed_data") or ())}

    def prior(part: Unselected) -> str:
        return "a fixed value" if part.variable in data else str(part.prior)

    sentences = [
        f"Every model had {each.name}"
        + (f", Normal with mean 0; {each.spread} had {prior(each)}." if each.prior else ".")
        for each in fitted.random or ()
    ]
    if others := [f"{each.name} had {prior(each)}" for each in fitted.priors or ()]:
        sentences.append(f"Of the other parameters, {'; '.join(others)}.")
    return sentences


def _sampler(variable: Variable, table: pd.DataFrame) -> str:
    """The sentence on how the posterior was computed, with the diagnostics."""
    if variable.exact is not None:
        return f"All {int(variable.exact['count']):,} models were enumerated with pymc-moms."
    method = _SAMPLERS.get(variable.method or "", _MOMS)
    chains, draws = variable.values.shape[:2]
    text = f"The posterior was sampled with pymc-moms by {method}, in {chains} "
    text += f"chain{'s' * (chains > 1)} of {draws:,} draws after warm-up"
    if not np.isnan(ess := table["ess"].min()):
        text += (
            f"; for inclusion, the largest R-hat was {table['r_hat'].max():.2f} and the smallest "
            f"effective sample size {float(f'{ess:.2g}'):,.0f}"
        )
    stats = get_group(variable.fit, "sample_stats")
    if stats is not None and "diverging" in stats:
        count = int(stats["diverging"].sum())
        text += f", with {count or 'no'} divergent transition{'s' * (count != 1)}"
    return text + "."


def _recover_description(variable: Variable) -> ModelDescription | None:
    """The model's description for an older fit, whose record has none, from its other contents."""
    record, constants = variable.record, variable.constants
    observed = get_group(variable.fit, "observed_data") or {}
    if isinstance(record, SelectionRecord) and record.method:
        return ModelDescription(
            family="gaussian",
            link="identity",
            formula=None if record.design is None else _upgraded(record.design)["formula"],
            rows=observed["y"].size if "y" in observed else None,
            weights=record.weights,
        )
    if variable.name == "beta" and "regression_record" in constants:
        saved = RegressionRecord.from_codes(constants["regression_record"].values)
        design = _upgraded(saved.design)
        return ModelDescription(
            family=saved.family,
            link=saved.link or _OLD_LINKS.get(saved.family, "logit"),
            formula=design["formula"],
            offset=saved.offset,
            rows=len(constants["regression_table"]),
            random=[
                Unselected(f"random effects by {by}, whose prior the fit does not record")
                for by in dict.fromkeys(":".join(each["by"]) for each in design.get("random", ()))
            ],
        )
    if variable.name == "edge" and "network_record" in constants:
        network = NetworkRecord.from_codes(constants["network_record"].values)
        return ModelDescription(model=f"a network of {len(network.nodes)} {network.kind} nodes")
    return None


def _upgraded(design: dict[str, Any]) -> dict[str, Any]:
    """A saved design in the current format, if it can be read."""
    if "terms" not in design:
        from pymc_moms.formula.saved import upgrade

        with contextlib.suppress(ValueError):
            return upgrade(design)[0]
    return design
