"""How the summary prints, with each number rounded to the digits that its error supports."""

import html
import math
import string
import textwrap

import numpy as np
import pandas as pd

COLUMNS = ["prior", "pip", "bf", "mean", "sd", "ess", "mcse", "r_hat", "note"]
COLUMNS += ["log_bf", "log_bf_mcse"]
WIDTH = 100
MISSING = "-"
LARGEST_ESS = 99_999
THRESHOLDS = (3, 10, 100)
"""The Bayes factors at which evidence is usually called moderate, strong and extreme."""
_SPARE = ("ess", "mcse", "sd", "r_hat")
"""The columns that are hidden, in this order, to make room for long labels."""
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
        """Whether the table still has the summary's columns, and some rows."""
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
    """Shorten a label by cutting out its middle, as long names tend to differ at their ends."""
    half = longest // 2
    return label if len(label) <= longest else f"{label[: longest - half - 1]}…{label[-half:]}"


def footnotes(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """A letter for each row that has a note, and a line for each letter."""
    # Text has no overflow: a Bayes factor that is a bound only as a float is shown in full.
    overflows = table["log_bf_mcse"].notna() & table["note"].str.contains("bound")
    notes = table["note"].mask(overflows, "")
    letters = dict(zip(dict.fromkeys(filter(None, notes)), string.ascii_lowercase))
    marks = [f"({letters[note]})" if note in letters else "" for note in notes]
    return marks, [f"({letter}) {note}" for note, letter in letters.items()]


def evidence_cells(table: pd.DataFrame) -> dict[str, list[str]]:
    """The probabilities and Bayes factors as text, by column. A bound starts with < or >."""
    log_bf, error = table["log_bf"].to_numpy(), table["log_bf_mcse"].to_numpy()
    signs = [
        ("<" if "upper" in note else ">") * bool(np.isnan(each) and "bound" in note)
        for note, each in zip(table["note"], error)
    ]
    places = [_decimals(each, 2) for each in np.nan_to_num(error, nan=0.1)]
    pips = zip(table["pip"], table["mcse"])
    return {
        "prior": _format_priors(table["prior"].to_numpy()),
        "pip": [_fixed(pip, max(_decimals(mcse, 3), 1)) for pip, mcse in pips],
        "bf": [sign + cell for sign, cell in zip(signs, format_bayes_factors(log_bf, error))],
        "log_bf": [s + _fixed(v, p) for s, v, p in zip(signs, log_bf, places)],
        "log_bf_mcse": [_error(each, 2) for each in error],
    }


def comparison_cells(table: pd.DataFrame) -> dict[str, list[str]]:
    """The numbers of a comparison of models as text, by column."""
    cells = evidence_cells(table.assign(pip=table["probability"], note=""))
    log_ml = zip(table["log_ml"], table["log_ml_mcse"])
    return cells | {
        "probability": cells["pip"],
        "mcse": [_error(each, 3) for each in table["mcse"]],
        "log_ml": [_fixed(value, _decimals(error, 2)) for value, error in log_ml],
        "log_ml_mcse": [_error(each, 2) for each in table["log_ml_mcse"]],
    }


def plus_minus(value: str, error: str) -> str:
    """A cell with its error, unless that is 0 or unknown."""
    return value if error in ("0", MISSING) else f"{value} ± {error.lstrip('<')}"


def _error(error: float, most: int) -> str:
    """An error as text, to one figure and at most `most` decimals."""
    if 0 < error < 0.5 * 10.0**-most:
        return "<" + _fixed(10.0**-most, most)
    return "0" if error == 0 else _fixed(error, _decimals(error, most))


def _cells(table: pd.DataFrame) -> dict[str, list[str]]:
    """All the summary's numbers as text, by column."""
    mean, sd = table["mean"].to_numpy(), table["sd"].to_numpy()
    moments = format_estimates(sd, table["pip"].to_numpy() > 0.1, mean, sd)
    return evidence_cells(table) | {
        "mean": moments[0],
        "sd": moments[1],
        "ess": [
            f">{LARGEST_ESS}" if ess > LARGEST_ESS else _fixed(float(f"{ess:.2g}"), 0)
            for ess in table["ess"]
        ],
        "mcse": [_error(mcse, 3) for mcse in table["mcse"]],
        "r_hat": [_fixed(r_hat, 2) for r_hat in table["r_hat"]],
    }


def _aligned(title: str, cells: list[str]) -> list[str]:
    """A column of equal width, lined up on its exponents or else its decimal points."""
    mark = "e" if any("e" in cell for cell in cells) and title != "note" else "."
    tails = [len(cell) - cell.index(mark) if mark in cell else 0 for cell in cells]
    lines = [title, *(cell + " " * (max(tails) - tail) for cell, tail in zip(cells, tails))]
    return [line.rjust(max(map(len, lines))) for line in lines]


def _decimals(error: float, most: int) -> int:
    """The place of an error's first digit, which is the last one that a value should show."""
    if not error > 0:
        return most
    return int(np.clip(-math.floor(math.log10(float(f"{min(error, 1):.0e}"))), 0, most))


def _fixed(value: float, places: int) -> str:
    """A number with so many decimals. Adding 0.0 turns -0.0 into 0.0."""
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}" if np.isfinite(value) else MISSING


def _scientific(log10: float, figures: int, negative: bool = False) -> str:
    """A number in scientific notation, from its log, so that it need not fit a float."""
    if log10 == -np.inf:
        return "0e+00"
    power = math.floor(log10)
    mantissa, carried = f"{10 ** (log10 - power):.{max(figures, 1) - 1}e}".split("e")
    return f"{'-' * negative}{mantissa}e{power + int(carried):+03d}"


def format_bayes_factors(log_bf: np.ndarray, error: np.ndarray) -> list[str]:
    """Bayes factors as text, all in one notation. A bound, whose error is NaN, has two figures."""
    logs, cells = log_bf / math.log(10), []
    plain = not ((logs >= 4) | (logs < -3)).any()
    for log10, relative in zip(logs, np.nan_to_num(error, nan=0.09)):
        if np.isnan(log10):
            cells.append(MISSING)
            continue
        figures = 1 + _decimals(relative * 10 ** (log10 % 1), 2)
        places = figures - 1 - math.floor(log10)
        cells.append(_fixed(10**log10, places) if plain else _scientific(log10, figures))
    return cells


def format_estimates(sd: np.ndarray, matters: np.ndarray, *columns: np.ndarray) -> list[list[str]]:
    """Columns of estimates as text, each row down to the second figure of its posterior SD.

    A row that does not matter, such as a coefficient that is hardly ever in, may round to 0.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.where(sd > 0, 1 - np.floor(np.log10(sd)), 0).astype(int)
    large = (np.abs(np.nan_to_num(columns)) >= 1e7).any()
    if not large and not (places[matters] > 6).any():
        places = np.minimum(places, max(4, places[matters].max(initial=0)))
        return [[_fixed(v, int(p)) for v, p in zip(column, places)] for column in columns]

    def cell(value: float, place: int) -> str:
        if not np.isfinite(value):
            return MISSING
        log10 = math.log10(abs(value)) if value else -np.inf
        return _scientific(log10, int(np.clip(np.floor(log10) + place + 1, 1, 4)), bool(value < 0))

    return [[cell(v, p) for v, p in zip(column, places)] for column in columns]


def _format_priors(values: np.ndarray) -> list[str]:
    """Probabilities as text, with the fewest decimals that show each exactly or to two figures."""
    rarest = np.minimum(values, 1 - values)
    most = _decimals(rarest[rarest > 0].min(initial=0.5), 6) + 2
    exact = (k for k in range(2, most) if np.allclose(values.round(k), values, 0, 1e-12))
    places = next(exact, most)
    return [_fixed(value, places) for value in values]
