"""A table and the paragraph under it, in four formats. Whatever a cell holds stays text."""

import html
import re
import textwrap
from collections.abc import Callable
from typing import NamedTuple

from pymc_moms.results.text.screen import WIDTH

_POWER = re.compile(r"e([+-]\d+)")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"\ensuremath{\pm}",
} | {character: f"\\{character}" for character in "&%$#_{}"}


class Table(NamedTuple):
    """The first cell of each row is a label, and the others hold numbers."""

    header: list[str]
    rows: list[list[str]]
    paragraph: str

    def escaped(self, escape: Callable[[str], str], power: str) -> "Table":
        """With `power` as the pattern for a power of ten."""

        def number(cell: str) -> str:
            return _POWER.sub(lambda match: power % int(match[1]), escape(cell))

        rows = [
            [escape(" ".join(label.splitlines())), *map(number, rest)] for label, *rest in self.rows
        ]
        return Table(list(map(escape, self.header)), rows, escape(self.paragraph))

    def padded(self) -> list[list[str]]:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows)]
        return [
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
            for row in (self.header, *self.rows)
        ]


def as_text(table: Table) -> str:
    header, *rows = ("  ".join(row) for row in table.escaped(str, "e%+03d").padded())
    rule = "-" * len(header)
    lines = [
        header,
        rule,
        *map(str.rstrip, rows),
        rule,
    ]
    return "\n".join([*lines, *textwrap.wrap(table.paragraph, WIDTH, break_on_hyphens=False)])


def as_markdown(table: Table) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(text, quote=False))

    table = table.escaped(escape, " × 10<sup>%d</sup>")
    header, *rows = table.padded()
    rule = [":".ljust(len(header[0]), "-"), *(":".rjust(len(each), "-") for each in header[1:])]
    return "\n".join(
        [*(f"| {' | '.join(row)} |" for row in (header, rule, *rows)), "", table.paragraph]
    )


def as_html(table: Table) -> str:
    def line(tag: str, row: list[str]) -> str:
        sides = ["left", *["right"] * (len(row) - 1)]
        cells = (
            f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in zip(sides, row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    table = table.escaped(html.escape, " × 10<sup>%d</sup>")
    head, body = line("th", table.header), "\n".join(line("td", row) for row in table.rows)
    parts = ["<table>", "<thead>", head, "</thead>", "<tbody>", body, "</tbody>", "</table>"]
    return "\n".join([*parts, f"<p>{table.paragraph}</p>"])


def as_latex(table: Table) -> str:
    table = table.escaped(lambda text: text.translate(str.maketrans(_LATEX)), r"$\times 10^{%d}$")
    rows = [
        [row[0], *(re.sub(r"-(?=\d)(?!\d+\})", "$-$", each) for each in row[1:])]
        for row in table.rows
    ]
    header, *body = (" & ".join(row) + r" \\" for row in (table.header, *rows))
    lines = [
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\hline",
        header,
        r"\hline",
    ]
    return "\n".join([*lines, *body, r"\hline", r"\end{tabular}", "", table.paragraph])


FORMATS = {"text": as_text, "markdown": as_markdown, "html": as_html, "latex": as_latex}
