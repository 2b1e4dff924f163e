"""The table for a manuscript."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_choice, check_share
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.fit.variables import Selection, Variable, read_variables
from pymc_moms.results import inclusion
from pymc_moms.results.tables.estimates import estimates
from pymc_moms.results.tables.summary import rows_of
from pymc_moms.results.text import digits, markup, methods, specification
from pymc_moms.results.text.screen import evidence_cells, footnotes


def report(fit: Fit, format: str = "text", *, var_names: Any = None, prob: float = 0.95) -> str:
    """The results as a journal wants them, with the model, priors and sampler in words.

    Each term has its prior and posterior inclusion probability, its Bayes factor, the log of that
    with its Monte Carlo error, and the model-averaged mean and interval of each coefficient. The
    paragraph below states the family and link, the rows used and dropped, any weights, the random
    effects, the priors, the sampler and its diagnostics.

    Parameters
    ----------
    fit, var_names
        As for `summary`.
    format : {"text", "markdown", "html", "latex"}
        Labels are escaped, so they show as they are written. The LaTeX needs no package.
    prob : float
        The probability of the equal-tailed intervals.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> print(moms.report(fit, "markdown").splitlines()[0])
    | Term | Prior | Posterior | Bayes factor | Log BF | Estimate | 95% interval |
    """
    check_choice("format", format, markup.FORMATS)
    tail, variables = 0.5 * (1 - check_share("prob", prob)), read_variables(fit, var_names)
    tables = [rows_of(each, by_term=True) for each in variables]
    table = pd.concat(tables)
    for complaint in inclusion.complaints(table):
        warnings.warn(complaint, stacklevel=2)

    starts = np.cumsum([0, *map(len, tables)])
    found = pd.concat(
        _intervals(each, tail).eval(f"row = row + {start}")
        for each, start in zip(variables, starts)
    )
    matters = table["pip"].to_numpy()[found["row"]] > 0.1
    columns = (found[name].to_numpy() for name in ("mean", "lower", "upper"))
    numbers = zip(*digits.estimates(found["sd"].to_numpy(), matters, *columns))
    members: list[list[list[str]]] = [[] for _ in range(len(table))]
    for label, row, (mean, lower, upper) in zip(found.index, found["row"], numbers):
        members[row].append(
            [label, mean, mean if mean == digits.MISSING else f"[{lower}, {upper}]"]
        )

    evidence, notes = _evidence(table)
    rows = []
    for label, cells, own in zip(table.index, evidence, members):
        rows.append([label, *cells, *(own[0][1:] if len(own) == 1 else ["", ""])])
        rows += [[f"  {name}", *[""] * len(cells), *rest] for name, *rest in own if len(own) > 1]
    header = ["Term", "Prior", "Posterior", "Bayes factor", "Log BF", "Estimate"]
    words = [
        *specification.describe(variables),
        methods.describe(fit, variables, table),
        _legend(variables, table),
        *notes,
    ]
    return markup.FORMATS[format](
        markup.Table([*header, f"{100 * prob:g}% interval"], rows, " ".join(words))
    )


def _intervals(variable: Variable, tail: float) -> pd.DataFrame:
    """Each coefficient's or subspace's estimate, and the `row` of the summary that it is of."""
    if isinstance(variable, Selection):
        found = estimates(variable.fit, variable.name, prob=1 - 2 * tail)
        found = found.assign(row=variable.space.term).set_axis(variable.labels)
        if isinstance(slab := variable.record.slab, AnovaSlab):
            # An interaction has an effect for every cell, and those would bury the terms.
            is_main = np.array([len(each) == 1 for each in slab.variables])
            found = found[(is_main | (variable.space.width == 1))[variable.space.term]]
        return found[["mean", "sd", "lower", "upper", "row"]]
    inside, labels, rows = variable.included, variable.terms, []
    for k in range(len(labels)):
        draws = variable.values[..., k // variable.terms_per_choice][inside[..., k]]
        draws = draws if len(draws) else np.full(1, np.nan)
        sd = draws.std() if np.ptp(draws) else 0.1 * abs(draws[0])
        rows.append([draws.mean(), sd, *np.quantile(draws, [tail, 1 - tail]), k])
    return pd.DataFrame(rows, labels, ["mean", "sd", "lower", "upper", "row"])


def _evidence(table: pd.DataFrame) -> tuple[list[list[str]], list[str]]:
    """Each row's cells about inclusion, and the footnotes. Advice to the user is left out."""
    cells, error = evidence_cells(table), table["log_bf_mcse"].to_numpy()
    notes = table["note"].str.split(";").str[0].str.replace("bf", "the Bayes factor")
    marks, lines = footnotes(table.assign(note=notes))
    logs = [
        f"{value} ± {shown.lstrip('<')}" if each > 0 else value
        for value, shown, each in zip(cells["log_bf"], cells["log_bf_mcse"], error)
    ]
    marked = [f"{value} {mark}".rstrip() for value, mark in zip(logs, marks)]
    rows = zip(cells["prior"], cells["pip"], cells["bf"], marked)
    return list(map(list, rows)), [f"{line}." for line in lines]


def _legend(variables: list[Variable], table: pd.DataFrame) -> str:
    kinds = {each.record.kind for each in variables}
    parts = [
        "Logs are natural" + ", ± their Monte Carlo error" * bool(table["log_bf_mcse"].max() > 0)
    ]
    parts += ["estimates are posterior means over all models"] * ("selection" in kinds)
    parts += ["a subspace's estimate is conditional on it"] * ("subspaces" in kinds)
    return "; ".join(parts) + "."
