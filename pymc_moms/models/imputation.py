"""A model for the incomplete predictors of a regression (docs/missing.md).

Their joint distribution is a sequence of regressions, each on the complete predictors and on the
incomplete ones before it (Ibrahim, Lipsitz and Chen 1999). The values that were observed enter as
Potentials that are part of the prior, so the likelihood stays that of the response alone.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy

from pymc_moms.formula import functions
from pymc_moms.formula.coding import RandomTerm
from pymc_moms.formula.design import Design
from pymc_moms.formula.terms import columns_in
from pymc_moms.formula.variables import Factor
from pymc_moms.models.imputed_terms import Imputed, lower_bounds
from pymc_moms.priors.graphs import Tensor, declare_part_of_prior, declare_unimodal

NUMBER_SD, LOG_ODDS_SD = 1.0, 2.5
"""The priors' SDs in the regression of a standardized number, and in that of a factor."""
_FEWEST_REPEATS = 5
"""So many rows must bear a pattern out, beyond those that define it."""
_log = logging.getLogger("pymc")


class _Column(NamedTuple):
    """An incomplete column, whose *units* are its rows or else the levels of a `grouping`."""

    name: str
    missing: np.ndarray
    levels: np.ndarray | None
    bound: float | None
    """If a number must exceed this, the logarithm of the excess is modelled."""
    grouping: str | None
    units: np.ndarray
    """The unit of each row."""
    known: np.ndarray
    """By unit: the number on its modelled scale, or the level's position. NaN if it is missing."""

    @property
    def stem(self) -> str:
        return self.name.replace("/", "_")

    @property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.units, return_index=True)[1]

    def determines(self, codes: np.ndarray) -> bool:
        """Whether all the rows of a unit have the same one of these codes."""
        return np.array_equal(codes[self.first_rows][self.units], codes)


def add_imputation(design: Design, offsets: Any) -> tuple[dict[str, Imputed], str | None]:
    """Declare the incomplete predictors' model. Returns their values, and its assumptions."""
    if not design.gaps:
        return {}, None
    levels = {name: _levels(design, name) for name in design.gaps}
    bounds = lower_bounds(design, [name for name in levels if levels[name] is None])
    columns = [_read(design, name, levels[name], bounds.get(name)) for name in levels]
    columns.sort(key=lambda each: (len(each.known), np.isnan(each.known).sum(), each.name))
    complete = _complete_regressors(design, offsets)
    imputed, earlier = {}, list[tuple[_Column, Tensor]]()
    for position, column in enumerate(columns):
        _refuse_determined(column, complete, columns[:position])
        predictor = _add_regression(column, complete, earlier, design.random)
        add = _add_numbers if column.levels is None else _add_levels
        values, regressors = add(column, predictor)
        imputed[column.name] = Imputed(column.missing, values, column.levels)
        earlier.append((column, regressors))
        _record(column.stem, imputed[column.name], design.index)
    _log.info("%s", text := _describe(columns, bool(design.random)))
    return imputed, text


def _levels(design: Design, name: str) -> np.ndarray | None:
    """The values of a factor, of a column that the formula makes one, or of one with only two."""
    column = design.table[name]
    if column.dtype == "category":
        return column.cat.categories.to_numpy(object)
    nodes = (node for each in design.formula.variables for node in each.walk())
    made = [node.args[0] for node in nodes if node.calls(*functions.FACTORS)]
    is_factor = any((each.kind, each.value) == ("name", name) for each in made)
    return np.unique(column) if is_factor or column.nunique() == 2 else None


def _read(design: Design, name: str, levels: np.ndarray | None, bound: float | None) -> _Column:
    column, missing = design.table[name], design.gaps[name]
    if levels is not None:
        values = pd.Index(levels).get_indexer(column.to_numpy(levels.dtype))
    else:
        values = column.to_numpy() if bound is None else np.log(column.to_numpy() - bound)
    constant = [term for term in design.random if _is_constant(values, term.codes, ~missing)]
    by = min(constant, key=lambda term: len(term.levels), default=None)
    units = np.arange(len(values)) if by is None else by.codes
    known = np.full(units.max() + 1, np.nan)
    known[units[~missing]] = values[~missing]
    return _Column(name, missing, levels, bound, by.name if by else None, units, known)


def _is_constant(values: np.ndarray, codes: np.ndarray, present: np.ndarray) -> bool:
    """Whether a column has one value for each level, too often for that to be chance."""
    levels = pd.Series(values[present]).groupby(codes[present]).agg(["nunique", "first", "size"])
    repeats = (levels["size"] - 1).groupby(levels["first"]).sum()
    return bool(levels["nunique"].max() == 1 and repeats.sum() - repeats.max() >= _FEWEST_REPEATS)


def _contrasts(count: int, codes: np.ndarray) -> np.ndarray:
    """A row for each level, such that these codes get mean 0 and, on average, variance 1.

    Independent priors on orthonormal contrasts treat all levels alike.
    """
    contrasts = scipy.linalg.helmert(count).T
    contrasts = contrasts - contrasts[codes].mean(axis=0)
    return contrasts / np.sqrt(np.mean(contrasts[codes] ** 2))


def _complete_regressors(design: Design, offsets: Any) -> np.ndarray:
    """A column of ones, and the offset and the formula's complete variables, standardized."""
    rows = len(design.table)
    blocks, numbers = [np.ones((rows, 1))], [np.broadcast_to(offsets, rows)]
    variables = design.formula._replace(offsets=[]).variables
    mixed = [v for v in variables if design.gaps.keys() & columns_in([v], design.table.columns)]
    # A complete column may be in the formula only beside an incomplete one, as in I(x / z).
    apart = [v for v in variables if v not in mixed]
    taken = {*design.gaps, *columns_in(apart, design.table.columns)}
    names = (node for each in mixed for node in each.walk() if node.kind == "name")
    apart += dict.fromkeys(n for n in names if n.value in design.table and n.value not in taken)
    for value in map(design.variables.value, apart):
        if not isinstance(value, Factor):
            numbers += list(value.reshape(rows, -1).T)
        elif np.ptp(value.codes):
            blocks.append(_contrasts(len(value.levels), value.codes)[value.codes])
    return np.column_stack([*blocks, *((x - x.mean()) / x.std() for x in numbers if np.ptp(x))])


def _refuse_determined(column: _Column, complete: np.ndarray, earlier: list[_Column]) -> None:
    """Refuse a number that its regression fits exactly, since the error's SD would go to 0."""
    values = np.column_stack([each.known[each.units] for each in (*earlier, column)])
    values = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    rows = np.unique(np.hstack([complete, values])[~np.isnan(values).any(axis=1)], axis=0)
    if column.levels is None and len(rows) >= rows.shape[1] + _FEWEST_REPEATS:
        X, y = rows[:, :-1], rows[:, -1]
        if np.abs(y - X @ np.linalg.lstsq(X, y, rcond=None)[0]).max() < 1e-6:
            raise ValueError(
                f"Column {column.name!r} is a linear function of other predictors, so it cannot be "
                "imputed. Compute its missing values from them, or take one out of the formula."
            )


def _add_regression(
    column: _Column,
    complete: np.ndarray,
    earlier: list[tuple[_Column, Tensor]],
    groupings: list[RandomTerm],
) -> Tensor:
    """Declare a column's coefficients. Returns its linear predictors, with a row for each unit."""
    width = 1 if column.levels is None else len(column.levels) - 1
    sd, first = NUMBER_SD if column.levels is None else LOG_ODDS_SD, column.first_rows
    blocks = [pd.DataFrame(complete).groupby(column.units).mean().to_numpy()]
    sizes = [complete.shape[1]]
    for other, regressors in earlier:
        if column.determines(other.units):
            blocks.append(regressors if column.grouping is None else regressors[first])
            sizes.append(1 if other.levels is None else len(other.levels) - 1)
    slopes = pm.Normal(f"{column.stem}_model_coefficients", 0, sd, shape=(sum(sizes), width))
    ends = np.cumsum(sizes)
    predictor = sum(x @ slopes[end - size : end] for x, size, end in zip(blocks, sizes, ends))
    for term in groupings:
        if column.determines(term.codes) and len(term.levels) < len(first):
            name = f"{column.stem}_model_{term.name.replace('/', '_')}"
            raw = pm.Normal(f"{name}_raw", shape=(len(term.levels), width))
            predictor += pm.HalfNormal(f"{name}_sd", sd) * raw[term.codes[first]]
    return predictor


def _add_values(column: _Column, known: np.ndarray, distribution: Any) -> Tensor:
    """Declare the known and unknown values, from ``distribution(units)``. Returns them by row."""
    model, lacking = pm.modelcontext(None), np.isnan(column.known)
    present, absent = np.flatnonzero(~lacking), np.flatnonzero(lacking)
    observed = pm.logp(distribution(present), known[present])
    observed = pm.Potential(f"{column.stem}_model_observed", observed)
    declare_part_of_prior(observed)
    declare_unimodal(observed)
    values = pt.as_tensor(known)
    if len(absent):
        unknown = model.register_rv(distribution(absent), f"{column.stem}_model_missing")
        declare_unimodal(unknown)
        values = values[absent].set(unknown)
    return values if column.grouping is None else values[column.units]


def _add_numbers(column: _Column, predictor: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the values in the user's units, and as a regressor for the later columns."""
    centre, spread = np.nanmean(column.known), np.nanstd(column.known)
    sigma = pm.HalfNormal(f"{column.stem}_model_sigma", NUMBER_SD)
    standardized = _add_values(
        column,
        np.nan_to_num((column.known - centre) / spread),
        lambda units: pm.Normal.dist(predictor[units, 0], sigma, shape=len(units)),
    )
    values = centre + spread * standardized
    return values if column.bound is None else column.bound + pt.exp(values), standardized[:, None]


def _add_levels(column: _Column, predictor: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the levels' positions, and their contrasts as regressors for the later columns."""
    assert column.levels is not None
    count, known = len(column.levels), np.nan_to_num(column.known).astype(np.int64)

    def distribution(units: np.ndarray) -> Tensor:
        if count == 2:
            return pm.Bernoulli.dist(logit_p=predictor[units, 0], shape=len(units))
        # The log odds between any two levels then have the prior of one linear predictor.
        log_odds = predictor[units] @ (scipy.linalg.helmert(count) / np.sqrt(2))
        return pm.Categorical.dist(logit_p=log_odds, shape=len(units))

    codes = _add_values(column, known, distribution)
    return codes, pt.as_tensor(_contrasts(count, known[~np.isnan(column.known)]))[codes]


def _record(stem: str, imputed: Imputed, index: pd.Index) -> None:
    """Declare ``NAME_imputed``: by row, the number, or an indicator for each level of a factor."""
    model, labels = pm.modelcontext(None), index[imputed.missing]
    # A file can hold only numbers and text.
    is_plain = labels.dtype.kind in "iuf"
    model.add_coord(rows := f"{stem}_row", labels.tolist() if is_plain else list(map(str, labels)))
    values, levels, dims = imputed.values[np.flatnonzero(imputed.missing)], imputed.levels, [rows]
    if levels is not None and levels.dtype == object:
        model.add_coord(f"{stem}_level", levels.tolist())
        values = pt.eq(values[:, None], np.arange(len(levels))).astype("int8")
        dims.append(f"{stem}_level")
    elif levels is not None:
        values = pt.as_tensor(levels)[values]
    pm.Deterministic(f"{stem}_imputed", values, dims=dims)


def _describe_column(column: _Column) -> str:
    if column.levels is not None:
        model = "logistic" if len(column.levels) == 2 else "multinomial logistic"
    elif column.bound is None:
        model = "Normal"
    else:
        model = "log-normal" + f" above {column.bound:g}" * bool(column.bound)
    shared = f", with one value for each level of {column.grouping}" * bool(column.grouping)
    return f"{column.name} ({column.missing.sum():,} missing; {model}{shared})"


def _describe(columns: list[_Column], has_groupings: bool) -> str:
    """The assumptions in words, for the log and for `report`."""
    rows = int(np.any([each.missing for each in columns], axis=0).sum())
    given = "the complete predictors" + " and on those listed before it" * (len(columns) > 1)
    given += ", with random intercepts for the groupings within which it varies" * has_groupings
    return (
        f"Missing predictors in {rows:,} row{'s' * (rows > 1)} were imputed jointly with the "
        "response, assuming that they are missing at random: "
        f"{', '.join(map(_describe_column, columns))}. Each had a regression on {given}. "
        f"Standardized coefficients had Normal priors with SD {NUMBER_SD:g}, or {LOG_ODDS_SD:g} on "
        "log odds, and SDs had half-Normal priors of that scale. The predictors' centres and "
        "scales, also in a default slab, were fixed on one completion by predictive mean matching, "
        "without the response."
    )
