"""The table and methods paragraph for a manuscript, as plain text, Markdown, HTML or LaTeX."""

import contextlib
import html
import re
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_choice, check_share
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.base import Variable
from pymc_moms.fit.kinds.effect_of_test import EffectOfTest
from pymc_moms.fit.record import (
    ModelDescription,
    NetworkRecord,
    RegressionRecord,
    SelectionRecord,
    Unselected,
)
from pymc_moms.fit.variables import Names, in_choice_order, read_variables
from pymc_moms.results import comparison_report, inclusion, stats_report
from pymc_moms.results.tables import display
from pymc_moms.results.tables.comparison import read_comparison
from pymc_moms.results.tables.summary import summary_rows

_POWER = re.compile(r"e([+-]\d+)")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {"[": "{[}", "]": "{]}", "*": "{*}", "±": r"\ensuremath{\pm}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}


def report(fit: Fit, format: str = "text", *, var_names: Names = None, prob: float = 0.95) -> str:
    """Write the results as a table for a manuscript, with a paragraph on the methods.

    Parameters
    ----------
    fit : InferenceData, DataTree or DataFrame
        The result of sampling, enumeration or a test in `stats`, or the table of `compare`.
    format : {"text", "markdown", "html", "latex"}, default "text"
        The markup. Labels are escaped, so they show as written. The LaTeX needs no package.
    var_names : str or list of str, optional
        The selectable variables to report. By default, all of them.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.

    Returns
    -------
    str
        The table gives each term's prior and posterior inclusion probability, its Bayes factor,
        the log of that with its Monte Carlo error, and each coefficient's model-averaged mean and
        interval. The paragraph states the family and link, the rows used and dropped, any weights,
        the random effects, the priors, and the sampler with its diagnostics.

        For a comparison it gives each model's probabilities, Bayes factor and marginal likelihood,
        and the paragraph states the best model, the strength of the evidence, and the method.
        For a test, the paragraph states the hypotheses, the prior, the evidence and the estimate.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> print(moms.report(fit, "markdown").splitlines()[0])
    | Term | Prior | Posterior | Bayes factor | Log BF | Estimate | 95% interval |
    """
    check_choice("format", format, _FORMATS)
    if isinstance(fit, pd.DataFrame):
        if var_names is not None:
            raise ValueError("`var_names` is for a fit. Of a comparison, pass the rows to report.")
        table = read_comparison(fit, "fit")
        rows, text = comparison_report.rows(table), comparison_report.paragraph(table, fit.attrs)
        return _FORMATS[format](_Table(comparison_report.HEADER, rows, text))

    tail, variables = 0.5 * (1 - check_share("prob", prob)), read_variables(fit, var_names)
    table = pd.concat([summary_rows(each, by_term=True) for each in variables])
    for complaint in inclusion.complaints(table):
        warnings.warn(complaint, stacklevel=2)

    evidence, footnotes = _evidence_cells(table)
    header = ["Term", "Prior", "Posterior", "Bayes factor", "Log BF", "Estimate"]
    header.append(f"{100 * prob:g}% interval")
    if isinstance(test := variables[0], EffectOfTest):
        estimates = [stats_report.estimate_cells(test, tail), ["", ""], ["", ""]]
        rows = [[label, *cells, *own] for label, cells, own in zip(test.terms, evidence, estimates)]
        return _FORMATS[format](_Table(header, rows, stats_report.paragraph(test, table, tail)))

    rows = []
    for label, cells, own in zip(table.index, evidence, _estimate_cells(variables, table, tail)):
        if len(own) == 1:
            rows.append([label, *cells, *own[0][1:]])
        else:  # A group has one row for its evidence, and one under it for each coefficient.
            rows.append([label, *cells, "", ""])
            rows += [[f"  {name}", *[""] * len(cells), *rest] for name, *rest in own]
    paragraph = " ".join([_describe_methods(variables, table), *footnotes])
    return _FORMATS[format](_Table(header, rows, paragraph))


def _estimate_cells(
    variables: list[Variable], table: pd.DataFrame, tail: float
) -> list[list[list[str]]]:
    """For each term of `table`, the label, mean and interval of each of its estimands."""
    parts, first = [], 0
    for each in variables:
        part = pd.DataFrame(each.intervals(tail)._asdict(), each.estimands)
        part["term"] = first + each.term_of_estimand
        parts.append(part.iloc[each.reported_estimands()])
        first += len(each.terms)
    found = pd.concat(parts)
    matters = table["pip"].to_numpy()[found["term"]] > 0.1
    sd, *columns = (found[name].to_numpy() for name in ("sd", "mean", "lower", "upper"))
    numbers = display.format_estimates(sd, matters, *columns)
    cells: list[list[list[str]]] = [[] for _ in range(len(table))]
    for label, term, mean, lower, upper in zip(found.index, found["term"], *numbers):
        interval = mean if mean == display.MISSING else f"[{lower}, {upper}]"
        cells[term].append([label, mean, interval])
    return cells


def _evidence_cells(table: pd.DataFrame) -> tuple[list[list[str]], list[str]]:
    """Each term's cells about inclusion, and the footnotes. Advice to the user is left out."""
    cells = display.evidence_cells(table)
    notes = table["note"].str.split(";").str[0].str.replace("bf", "the Bayes factor")
    marks, lines = display.footnotes(table.assign(note=notes))
    logs = map(display.plus_minus, cells["log_bf"], cells["log_bf_mcse"])
    marked = [f"{value} {mark}".rstrip() for value, mark in zip(logs, marks)]
    rows = zip(cells["prior"], cells["pip"], cells["bf"], marked)
    return list(map(list, rows)), [f"{line}." for line in lines]


class _Table(NamedTuple):
    """A table and the paragraph under it. Each row is a label, and then cells with numbers."""

    header: list[str]
    rows: list[list[str]]
    paragraph: str

    def escaped(self, escape: Callable[[str], str], power: str) -> "_Table":
        """A copy in which all text is escaped, and powers of ten follow the pattern `power`."""

        def number(cell: str) -> str:
            return _POWER.sub(lambda match: power % int(match[1]), escape(cell))

        rows = [
            [escape(" ".join(label.splitlines())), *map(number, rest)] for label, *rest in self.rows
        ]
        return _Table(list(map(escape, self.header)), rows, escape(self.paragraph))

    def padded(self) -> list[list[str]]:
        """The header and the rows, with each column's cells of equal width."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows)]
        return [
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
            for row in (self.header, *self.rows)
        ]


def _as_text(table: _Table) -> str:
    header, *rows = ("  ".join(row) for row in table.escaped(str, "e%+03d").padded())
    rule = "-" * len(header)
    paragraph = textwrap.wrap(table.paragraph, display.WIDTH, break_on_hyphens=False)
    return "\n".join([header, rule, *map(str.rstrip, rows), rule, *paragraph])


def _as_markdown(table: _Table) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(text, quote=False))

    table = table.escaped(escape, " × 10<sup>%d</sup>")
    header, *rows = table.padded()
    rule = [":".ljust(len(header[0]), "-"), *(":".rjust(len(each), "-") for each in header[1:])]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
    return "\n".join([*lines, "", table.paragraph])


def _as_html(table: _Table) -> str:
    def line(tag: str, row: list[str]) -> str:
        sides = ["left", *["right"] * (len(row) - 1)]
        cells = (f'<{tag} style="text-align: {side}">{x}</{tag}>' for side, x in zip(sides, row))
        return f"<tr>{''.join(cells)}</tr>"

    table = table.escaped(html.escape, " × 10<sup>%d</sup>")
    head, body = line("th", table.header), "\n".join(line("td", row) for row in table.rows)
    parts = ["<table>", "<thead>", head, "</thead>", "<tbody>", body, "</tbody>", "</table>"]
    return "\n".join([*parts, f"<p>{table.paragraph}</p>"])


def _as_latex(table: _Table) -> str:
    table = table.escaped(lambda text: text.translate(str.maketrans(_LATEX)), r"$\times 10^{%d}$")
    rows = [  # A minus sign, except in an exponent, needs maths mode.
        [row[0], *(re.sub(r"-(?=\d)(?!\d+\})", "$-$", each) for each in row[1:])]
        for row in table.rows
    ]
    header, *body = (" & ".join(row) + r" \\" for row in (table.header, *rows))
    begin, rule = rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}", r"\hline"
    lines = [begin, rule, header, rule, *body, rule, r"\end{tabular}"]
    return "\n".join([*lines, "", table.paragraph])


_FORMATS = {"text": _as_text, "markdown": _as_markdown, "html": _as_html, "latex": _as_latex}


# The methods paragraph

_SAMPLERS = {"collapsed": "collapsed Gibbs sampling", "rjmcmc": "reversible jump MCMC"}
_MOMS = "MCMC on a mixture of mutually singular distributions"

# A record that names no link is older than the choice of one. Its other families had the logit.
_OLD_LINKS = {"gaussian": "identity", "student-t": "identity"}
_OLD_LINKS |= {"poisson": "log", "negative-binomial": "log"}


def _describe_methods(variables: Sequence[Variable], table: pd.DataFrame) -> str:
    """The model, data, priors and sampler in words. `table` has the variables' summary rows."""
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


def _count(number: float, noun: str) -> str:
    return f"{number:,.10g} {noun}{'s' * (number != 1)}"


def _model(fitted: ModelDescription) -> str:
    """The sentence on the family, link, formula and offset."""
    text = fitted.model or f"a regression of the {fitted.family} family"
    text += f" with the {fitted.link} link" if fitted.link else ""
    text += f", with the formula {fitted.formula}" if fitted.formula else ""
    text += f", and {_column(fitted.offset)} as an offset" if fitted.offset else ""
    return f"The model was {text}."


def _column(source: str | bool | None) -> str:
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
    weights = _column(fitted.weights)
    weighted = f"The rows had {weights} as weights, which divide the error variance."
    if fitted.case_weights:
        weighted = f"The rows had {_column(fitted.case_weights)} as weights, which count cases."
    has_weights = fitted.weights or fitted.case_weights
    return [each for each in (f"{text}.", has_weights and weighted, fitted.imputed) if each]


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
        from pymc_moms.formula.format_1 import upgrade

        with contextlib.suppress(ValueError):
            return upgrade(design)[0]
    return design
