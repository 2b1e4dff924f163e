"""The table for a manuscript, as plain text, Markdown, HTML or LaTeX."""

import html
import re
import textwrap
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from pymc_moms.common.checks import check_choice, check_share
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import Names, Variable, read_variables
from pymc_moms.results import inclusion
from pymc_moms.results.tables import display
from pymc_moms.results.tables.summary import summary_rows
from pymc_moms.results.text.methods import describe_methods

_POWER = re.compile(r"e([+-]\d+)")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {"[": "{[}", "]": "{]}", "*": "{*}", "±": r"\ensuremath{\pm}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}


def report(fit: Fit, format: str = "text", *, var_names: Names = None, prob: float = 0.95) -> str:
    """Write the results as a table for a manuscript, with a paragraph on the methods.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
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

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> print(moms.report(fit, "markdown").splitlines()[0])
    | Term | Prior | Posterior | Bayes factor | Log BF | Estimate | 95% interval |
    """
    check_choice("format", format, _FORMATS)
    tail, variables = 0.5 * (1 - check_share("prob", prob)), read_variables(fit, var_names)
    table = pd.concat([summary_rows(each, by_term=True) for each in variables])
    for complaint in inclusion.complaints(table):
        warnings.warn(complaint, stacklevel=2)

    evidence, footnotes = _evidence_cells(table)
    rows = []
    for label, cells, own in zip(table.index, evidence, _estimate_cells(variables, table, tail)):
        if len(own) == 1:
            rows.append([label, *cells, *own[0][1:]])
        else:  # A group has one row for its evidence, and one under it for each coefficient.
            rows.append([label, *cells, "", ""])
            rows += [[f"  {name}", *[""] * len(cells), *rest] for name, *rest in own]
    header = ["Term", "Prior", "Posterior", "Bayes factor", "Log BF", "Estimate"]
    paragraph = " ".join([describe_methods(variables, table), *footnotes])
    return _FORMATS[format](_Table([*header, f"{100 * prob:g}% interval"], rows, paragraph))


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
    cells, error = display.evidence_cells(table), table["log_bf_mcse"].to_numpy()
    notes = table["note"].str.split(";").str[0].str.replace("bf", "the Bayes factor")
    marks, lines = display.footnotes(table.assign(note=notes))
    logs = [
        f"{value} ± {shown.lstrip('<')}" if each > 0 else value
        for value, shown, each in zip(cells["log_bf"], cells["log_bf_mcse"], error)
    ]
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
