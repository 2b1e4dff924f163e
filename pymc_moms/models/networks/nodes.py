"""A table's columns as the nodes of a network: which kind they are, and their numbers."""

import logging
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_choice, listing, warn
from pymc_moms.data import cautions
from pymc_moms.data.columns import level_text, read_column
from pymc_moms.data.frames import as_frame, complete_rows

MOST_NODES = 70
USUAL_CATEGORIES, MOST_CATEGORIES = 12, 25
"""Whole numbers with more values than the first are read as continuous, unless `kind` is given."""

_log = logging.getLogger("pymc")


class Nodes(NamedTuple):
    """A network's data, checked and coded."""

    kind: str
    names: list[str]
    values: np.ndarray
    """Categories counted from 0, or continuous columns with mean 0 and SD 1."""
    levels: list[list[str]] | None
    """What each code of each ordinal column stands for."""
    dropped: int = 0
    """How many rows were left out for missing values."""


def read_nodes(data: Any, kind: str | None, missing: str) -> Nodes:
    """Check a table and code its columns as nodes, inferring their `kind` if it is None."""
    if kind is not None:
        check_choice("kind", kind, ("ordinal", "gaussian"))
    frame = as_frame(data, "data")
    cautions.refuse_misread(frame)
    cautions.refuse_header_rows(frame, frame.columns)
    if not 2 <= frame.shape[1] <= MOST_NODES:
        raise ValueError(
            f"A network takes from 2 to {MOST_NODES} columns, and `data` has {frame.shape[1]}. "
            "Pass a row for each person and a column for each node."
        )
    if len(frame) == 0:
        return _without_rows(frame, kind)
    keep = complete_rows([frame], missing, lambda names: frame.shape[1] - len(names) >= 2)
    frame, dropped = frame[keep], int((~keep).sum())
    cautions.warn_of_row_numbers(frame, "it became a node. Drop it from `data`.")
    names, scores = list(frame.columns), [_scores(column) for _, column in frame.items()]
    values = np.column_stack([each for each, _ in scores])
    if constant := [name for name, span in zip(names, np.ptp(values, axis=0)) if span == 0]:
        raise ValueError(
            f"Column {listing(constant)} is constant, so it can have no edge. Remove it."
        )
    cautions.warn_of_missing_codes(values, names)
    labels = [each for _, each in scores]
    kind = kind or _read_kind(names, values, labels)
    if kind == "gaussian":
        return Nodes(kind, names, _standardize(names, values), None, dropped)
    codes, levels = zip(*map(_categories, names, values.T, labels))
    return Nodes(kind, names, np.column_stack(codes), list(levels), dropped)


def _without_rows(frame: pd.DataFrame, kind: str | None) -> Nodes:
    """The nodes of an empty table. An ordinal one is binary unless it declares categories."""
    if kind is None:
        raise ValueError("`data` has no rows. If you mean to sample the prior, pass `kind` too.")
    warn("`data` has no rows, so the model is the prior alone.")
    levels = [list(map(level_text, getattr(each, "categories", ()))) for each in frame.dtypes]
    levels = [each if len(each) > 1 else ["0", "1"] for each in levels]
    values = np.zeros(frame.shape, int if kind == "ordinal" else float)
    return Nodes(kind, list(frame.columns), values, levels if kind == "ordinal" else None)


def _scores(column: pd.Series) -> tuple[np.ndarray, list[str] | None]:
    """A column as numbers in the order of its answers, and its labels if it has any."""
    read = read_column(column)
    if not isinstance(read.dtype, pd.CategoricalDtype):
        return read.to_numpy(), None
    found = list(read.cat.categories)
    if not read.cat.ordered and all(isinstance(each, numbers.Real) for each in found):
        return read.astype(float).to_numpy(), None
    if not read.cat.ordered and len(found) > 2:
        raise ValueError(
            f"Column {column.name!r} holds labels that have no order: {listing(found, 4)}. Remove "
            "it, or list its levels from lowest to highest: "
            f"pd.Categorical(data[{column.name!r}], categories=[...], ordered=True)."
        )
    factor = column if read.cat.ordered else read
    _log.info("Column %r has the order %s.", column.name, " < ".join(map(level_text, found)))
    return factor.cat.codes.to_numpy(float), list(map(level_text, factor.cat.categories))


def _read_kind(names: list[str], values: np.ndarray, labels: list[list[str] | None]) -> str:
    """Whether the columns are all ordinal or all continuous. A mixture is refused."""
    ordinal: list[str] = []
    continuous: list[str] = []
    for name, column, labelled in zip(names, values.T, labels):
        found = np.unique(column)
        whole = len(found) <= USUAL_CATEGORIES and (found % 1 == 0).all()
        (ordinal if labelled or whole or len(found) == 2 else continuous).append(name)
    if ordinal and continuous:
        raise ValueError(
            f"The columns are of two kinds, which one network cannot mix: {listing(continuous)} "
            f"continuous, and {listing(ordinal)} binary or ordinal. Leave out one kind, cut the "
            'continuous ones into categories, or pass kind="gaussian" to take all as continuous. '
            f'Whole numbers with up to {MOST_CATEGORIES} values can be kind="ordinal".'
        )
    kind = "ordinal" if ordinal else "gaussian"
    what = "binary or ordinal" if ordinal else "continuous"
    _log.info('The %d columns are %s, so the network has kind="%s".', len(names), what, kind)
    return kind


def _categories(
    name: str, column: np.ndarray, labels: list[str] | None
) -> tuple[np.ndarray, list[str]]:
    """An ordinal column's codes from 0 up, and the answer that each stands for."""
    found, codes = np.unique(column, return_inverse=True)
    fractional = len(found) > 2 and (found % 1 != 0).any()
    if fractional or len(found) > MOST_CATEGORIES:
        what = "fractions" if fractional else f"{len(found)} different values"
        raise ValueError(
            f"Column {name!r} holds {what}, and an ordinal node needs whole numbers or an ordered "
            f"categorical, with at most {MOST_CATEGORIES} categories. Cut it into such, or pass "
            'kind="gaussian".'
        )
    levels = [labels[int(each)] if labels else level_text(float(each)) for each in found]
    if np.ptp(np.diff(found)) > 0:
        warn(
            f"Column {name!r} skips a category: its answers are {listing(levels, 12)}. They count "
            "as steps of 1, without the category that nobody chose."
        )
    elif found[1] - found[0] != 1:
        _log.info("The answers %s of column %r count as steps of 1.", listing(levels, 12), name)
    return codes.astype(np.int64), levels


def _standardize(names: list[str], values: np.ndarray) -> np.ndarray:
    """Columns with mean 0 and SD 1. Linearly dependent ones are refused."""
    rows, count = values.shape
    if rows < 3:
        raise ValueError(f"There are too few rows: {rows}, where a correlation needs 3.")
    centred = values - values.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    scaled = centred / centred.std(axis=0, ddof=1)
    correlation = scaled.T @ scaled / (rows - 1)
    dependent = (np.abs(correlation - np.eye(count)) > 1 - 1e-10).any(axis=0)
    if rows > count and not dependent.any():
        sizes, directions = np.linalg.eigh(correlation)
        dependent = (np.abs(directions[:, sizes < 1e-10]) > 1e-4).any(axis=1)
    if dependent.any():
        raise ValueError(
            f"The columns {listing(np.array(names)[dependent])} are linearly dependent, as a copy "
            "or a total is, so their partial correlations are ±1. Remove one of them."
        )
    return scaled
