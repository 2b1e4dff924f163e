"""What `report` says of a test in `stats`: the rows of its table, and its paragraph."""

import numpy as np
import pandas as pd

from pymc_moms.fit.kinds.effect_of_test import EffectOfTest
from pymc_moms.results.comparison_report import strength
from pymc_moms.results.tables import display

_SIDES = {"two-sided": "differs from", "greater": "is above", "less": "is below"}


def estimate_cells(variable: EffectOfTest, tail: float) -> list[str]:
    """The effect's mean and interval: given the alternative, or without any interval null."""
    found = variable.given("unrestricted" if variable.record.ends else "alternative", tail)
    numbers = display.format_estimates(found.sd, np.ones(1, bool), found.mean, *found[2:])
    (mean,), (lower,), (upper,) = numbers
    return [mean, f"[{lower}, {upper}]"]


def paragraph(variable: EffectOfTest, table: pd.DataFrame, tail: float) -> str:
    """The test, its prior, its result and the method. `table` has the summary's rows."""
    record, fitted = variable.record, variable.record.fitted
    assert fitted is not None
    sentences = [f"A Bayesian {fitted.model} compared {_hypotheses(variable)}."]
    for reason, count in (fitted.dropped or {}).items():
        rows = "1 row was" if count == 1 else f"{count:,} rows were"
        sentences += [f"{rows} dropped for {reason}."] * bool(count)
    sentences += [variable.describe_prior(), _result(table)]

    mean, interval = estimate_cells(variable, tail)
    given = "Under the unrestricted prior" if record.ends else "Given the alternative"
    sentences.append(
        f"{given}, {record.effect} had the posterior mean {mean} and the {100 - 200 * tail:g}% "
        f"credible interval {interval}."
    )
    method = "exactly" if record.test == "contingency" else "by numerical integration"
    sentences.append(f"The Bayes factor was computed {method} with pymc-moms. Logs are natural.")
    return " ".join(sentences)


def _hypotheses(variable: EffectOfTest) -> str:
    record = variable.record
    if record.test == "contingency":
        return "the alternative of association with the null hypothesis of independence"
    alternative, null = f"{_SIDES[record.alternative]} {record.null:g}", f"is {record.null:g}"
    if record.ends:
        lower, upper = record.ends
        sides = {"less": f"below {lower:g}", "greater": f"above {upper:g}"}
        null = f"is between {lower:g} and {upper:g}"
        if np.isinf(record.ends).any():
            side = "greater" if np.isinf(lower) else "less"
            alternative = f"is {sides[side]}"
            null = f"is at most {upper:g}" if np.isinf(lower) else f"is at least {lower:g}"
        else:
            alternative = f"is {sides.get(record.alternative, ' or '.join(sides.values()))}"
    effect = record.effect + f" ({variable.name})" * (variable.name not in record.effect)
    return f"the alternative that {effect} {alternative} with the null hypothesis that it {null}"


def _result(table: pd.DataFrame) -> str:
    """The sentence on the first row's Bayes factor, and on its inverse if that is above 1."""
    log_bf = table["log_bf"].iloc[0]
    forward, reverse = display.format_bayes_factors(np.array([log_bf, -log_bf]), np.zeros(2))
    size = f"Bayes factor was BF10 = {forward}" + f" (BF01 = {reverse})" * bool(log_bf < 0)
    if "e" in forward:
        size = f"log Bayes factor was log BF10 = {log_bf:.2f}"
    favoured = "the alternative" if log_bf > 0 else "the null hypothesis"
    verdict = f"{strength(log_bf)} evidence for {favoured}"
    return f"The {size}, which is {verdict if abs(log_bf) > 0.005 else 'no evidence for either'}."
