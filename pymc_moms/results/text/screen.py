"""How the summary looks on a screen."""

import html
import string
import textwrap

import numpy as np
import pandas as pd

from pymc_moms.results.text import digits

COLUMNS = ["prior", "pip", "bf", "mean", "sd", "ess", "mcse", "r_hat", "note"]
COLUMNS += ["log_bf", "log_bf_mcse"]
WIDTH = 100
LARGEST_ESS = 99_999
_SPARE = ("ess", "mcse", "sd", "r_hat")
"""The columns that give way to long labels, in turn."""
_LONGEST_LABEL = 40


class Summary(pd.DataFrame):
    """A DataFrame that prints readably. Whatever is derived from it is a plain one."""

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        cells, footer = self._as_text()
        labels = ["", *(" ".join(str(label).splitlines()) for label in cells.index)]
        columns = {name: _aligned(name, list(cells[name])) for name in cells}
        wanted, dropped = min(max(map(len, labels)), _LONGEST_LABEL), []

        def room(gap: int) -> int:
            return WIDTH - sum(len(each[0]) + gap for each in columns.values())

        for name in _SPARE:
            if room(1) < wanted and name in columns:
                del columns[name]
                dropped.append(name)
        gap = 2 if room(2) >= max(map(len, labels)) else 1
        labels = [shorten(label, max(room(gap), 8)) for label in labels]
        width = max(map(len, labels))
        rows = zip((label.ljust(width) for label in labels), *columns.values())
        footer += [f"Not shown: {', '.join(dropped)}"] * bool(dropped)
        wrapped = (line for each in footer for line in textwrap.wrap(each, WIDTH))
        return "\n".join([*((" " * gap).join(row).rstrip() for row in rows), *wrapped])

    def _repr_html_(self) -> str | None:
        if not self._is_whole():
            return super()._repr_html_()
        cells, footer = self._as_text()
        return cells.to_html(border=0) + "".join(f"<p>{html.escape(each)}</p>" for each in footer)

    def _is_whole(self) -> bool:
        return list(self.columns) == COLUMNS and len(self) > 0

    def _as_text(self) -> tuple[pd.DataFrame, list[str]]:
        """The cells, and the lines that go under them."""
        table, cut, most = pd.DataFrame(self), [], pd.get_option("display.max_rows")
        if most and len(table) > most:
            shown = np.argsort(-table["pip"].to_numpy(), kind="stable")[: min(most, 20)]
            table = table.iloc[np.sort(shown)]
            cut = [f"The {len(table)} most probable of {len(self):,} rows"]
        marks, notes = footnotes(table)
        cells = pd.DataFrame(_cells(table) | {"note": marks}, table.index)
        cells = cells[sorted(COLUMNS, key="note".__eq__)]
        if not notes:
            del cells["note"]
        if np.isinf(table["ess"]).all():  # An enumeration has no chains to describe.
            cells = cells.drop(columns=["ess", "r_hat"] + ["mcse"] * (not table["mcse"].any()))
        return cells, notes + cut


def shorten(label: str, longest: int) -> str:
    """Long names tend to differ at their ends, so the middle goes."""
    half = longest // 2
    return label if len(label) <= longest else f"{label[: longest - half - 1]}…{label[-half:]}"


def footnotes(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """A letter for each row that has a note, and a line for each letter."""
    # Text has no overflow: a Bayes factor that is a bound only as a float is shown in full.
    notes = table["note"].mask(
        table["log_bf_mcse"].notna() & table["note"].str.contains("bound"), ""
    )
    letters = dict(zip(dict.fromkeys(filter(None, notes)), string.ascii_lowercase))
    marks = [f"({letters[note]})" if note in letters else "" for note in notes]
    return marks, [f"({letter}) {note}" for note, letter in letters.items()]


def evidence_cells(table: pd.DataFrame) -> dict[str, list[str]]:
    """The probabilities and Bayes factors. A bound has its sign before it."""
    log_bf, error = table["log_bf"].to_numpy(), table["log_bf_mcse"].to_numpy()
    signs = [
        ("<" if "upper" in note else ">") * bool(np.isnan(each) and "bound" in note)
        for note, each in zip(table["note"], error)
    ]
    places = [digits.decimals(each, 2) for each in np.nan_to_num(error, nan=0.1)]
    pips = zip(table["pip"], table["mcse"])
    return {
        "prior": digits.priors(table["prior"].to_numpy()),
        "pip": [digits.fixed(pip, max(digits.decimals(mcse, 3), 1)) for pip, mcse in pips],
        "bf": [sign + cell for sign, cell in zip(signs, digits.bayes_factors(log_bf, error))],
        "log_bf": [s + digits.fixed(v, p) for s, v, p in zip(signs, log_bf, places)],
        "log_bf_mcse": [_error(each, 2) for each in error],
    }


def _error(error: float, most: int) -> str:
    if 0 < error < 0.5 * 10.0**-most:
        return "<" + digits.fixed(10.0**-most, most)
    return "0" if error == 0 else digits.fixed(error, digits.decimals(error, most))


def _cells(table: pd.DataFrame) -> dict[str, list[str]]:
    mean, sd = table["mean"].to_numpy(), table["sd"].to_numpy()
    moments = digits.estimates(sd, table["pip"].to_numpy() > 0.1, mean, sd)
    return evidence_cells(table) | {
        "mean": moments[0],
        "sd": moments[1],
        "ess": [
            f">{LARGEST_ESS}" if ess > LARGEST_ESS else digits.fixed(float(f"{ess:.2g}"), 0)
            for ess in table["ess"]
        ],
        "mcse": [_error(mcse, 3) for mcse in table["mcse"]],
        "r_hat": [digits.fixed(r_hat, 2) for r_hat in table["r_hat"]],
    }


def _aligned(title: str, cells: list[str]) -> list[str]:
    """A column of equal width, lined up on its exponents or else its decimal points."""
    mark = "e" if any("e" in cell for cell in cells) and title != "note" else "."
    tails = [len(cell) - cell.index(mark) if mark in cell else 0 for cell in cells]
    lines = [title, *(cell + " " * (max(tails) - tail) for cell, tail in zip(cells, tails))]
    return [line.rjust(max(map(len, lines))) for line in lines]
