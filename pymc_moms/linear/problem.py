"""The linear model's data and priors, read from the arguments, checked and standardized."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

from pymc_moms.common.checks import listing
from pymc_moms.data import cautions
from pymc_moms.data.columns import read_matrix, read_numbers
from pymc_moms.data.frames import as_column, as_frame, complete_rows, has_labels
from pymc_moms.evidence.closed_form import BIC, Mixing, read_mixing
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.formula.design import Design
from pymc_moms.space.arguments import build_space
from pymc_moms.space.design_matrix import compress, limit_to_full_rank, standardize
from pymc_moms.space.model_space import ModelSpace


@dataclass(frozen=True)
class Problem:
    """A linear model on centred columns of length 1. In each array the response comes last."""

    labels: list[str]
    space: ModelSpace
    mixing: Mixing
    columns: np.ndarray
    """One in each row, compressed by a rotation to at most as many entries as there are columns."""
    centre: np.ndarray
    length: np.ndarray
    """Each column's mean, and its length after centring, in the user's units."""
    noise: np.ndarray
    """The size of each standardized column's rounding error."""
    total_weight: float

    @property
    def count(self) -> int:
        return len(self.labels)

    @cached_property
    def largest(self) -> int:
        """The most columns in any model."""
        space = self.space
        terms = np.flatnonzero(np.isfinite(space.size_weight))[-1]
        return int(min(space.max_columns, np.sort(space.width)[::-1][:terms].sum()))

    @property
    def unit(self) -> np.ndarray:
        """What turns a standardized coefficient into the user's units."""
        return self.length[-1] / self.length[:-1]

    def refuse_perfect_fit(self, chosen: np.ndarray) -> None:
        """Raise if these columns leave nothing of the response but rounding error."""
        predictors = self.columns[chosen].T
        basis, factor, order = scipy.linalg.qr(predictors, mode="economic", pivoting=True)
        rank = int((np.abs(np.diag(factor)) > self.noise[chosen[order]]).cumprod().sum())
        basis, chosen, response = basis[:, :rank], chosen[order[:rank]], self.columns[-1]
        slopes = scipy.linalg.solve_triangular(factor[:rank, :rank], basis.T @ response)
        rounding = self.noise[-1] + np.abs(slopes) @ self.noise[chosen]
        left = np.linalg.norm(response - basis @ (basis.T @ response))
        if left < min(rounding, 1e-6):
            culprits = sorted(chosen[np.abs(slopes) > 1e-6 * np.abs(slopes).max()])
            raise ValueError(
                f"There is a perfect fit: {listing(self.labels[j] for j in culprits)} reproduce "
                "the response exactly, so the error variance is 0 and Bayes factors are infinite. "
                "Remove the predictor that the response was computed from."
            )


def stored_problem(variable: TermSelection) -> Problem:
    """The problem that a linear fit holds, without its labels and units."""
    space, columns = variable.space, variable.constants["beta_columns"].values
    labels, zeros = [""] * len(space.term), np.zeros(len(columns))
    return Problem(labels, space, Mixing(*variable.mixing), columns, zeros, zeros + 1, zeros, 1)


class Options(NamedTuple):
    """The arguments that describe the model, as `enumerate_models` documents them."""

    g: Any = "jzs"
    inclusion: Any = 0.5
    scale: float | None = None
    a: float | None = None
    max_size: int | None = None
    always: Any = None
    never: Any = None
    groups: Any = None
    requires: Any = None
    weights: Any = None
    heredity: bool = True
    missing: str = "raise"
    log_likelihood: bool = False

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        return cls._make(arguments[name] for name in cls._fields)


class Rows(NamedTuple):
    """The data as they were used, in the user's units."""

    response: np.ndarray
    weights: np.ndarray | None = None
    design: Design | None = None
    predictors: np.ndarray | None = None
    """Kept only for the pointwise log likelihood."""
    weights_name: str | None = None
    """The column that the weights came from."""
    dropped: int = 0
    """How many rows were left out for missing values."""


def define(X: Any, y: Any, options: Options) -> tuple[Problem, Rows]:
    """The model for predictors and a response, or for a formula and its data."""
    design, weights, missing = None, options.weights, options.missing
    terms = {name: getattr(options, name) for name in ("groups", "requires", "always", "never")}
    if isinstance(X, str):
        if options.groups is not None:
            raise ValueError("`groups` cannot be given with a formula, whose terms are the groups.")
        extras = {"weights": weights}
        design = Design(X, y, missing=missing, heredity=options.heredity, extras=extras)
        _refuse_other_parts(design)
        values, labels, response = design.matrix, design.labels, design.response
        weights, dropped = design.extras.get("weights"), sum(design.dropped.values())
        terms.update(groups=design.groups, requires=design.requirements(options.requires))
        terms.update(always=design.find(options.always), never=design.find(options.never))
    else:
        values, labels, response, weights, dropped = _read_table(X, y, weights, missing)
    response = pd.Series(read_response(response), name=response.name)

    weights = None if weights is None else read_numbers(weights)
    if weights is not None and not (weights > 0).all():
        raise ValueError(
            f"`weights` must be positive, but {(weights <= 0).sum()} are not. To give a row no "
            "weight, remove it."
        )
    if len(response) < 4:
        raise ValueError(f"There are too few rows: {len(response)}, where at least 4 are needed.")
    mixing = read_mixing(options.g, options.scale, options.a, len(response))
    space = build_space(labels, options.inclusion, max_size=options.max_size, **terms)
    names = [*labels, str(response.name)]
    data = standardize([values, response.to_numpy()[:, None]], names, weights)
    columns = compress(data.columns)
    space = limit_to_full_rank(space, columns[:-1], data.noise[:-1], labels, len(response))
    total_weight = float(len(response) if weights is None else weights.sum())
    problem = Problem(
        labels, space, mixing, columns, data.centre, data.length, data.noise, total_weight
    )

    used = np.flatnonzero(space.log_odds[space.term] > -np.inf)
    if mixing.kind >= BIC and min(problem.largest, len(used)) > len(response) - 4:
        raise ValueError(
            f"g={options.g!r} needs 4 rows more than any model has columns, and favours models "
            f"that nearly fit all {len(response)} rows. Set `max_size` well below that, or use "
            'g="jzs".'
        )
    if len(used) > len(response) - 2:  # All of them fit perfectly, but that is no model.
        used = used[[np.abs(columns[:-1] @ columns[-1])[used].argmax()]]
    if len(used):
        problem.refuse_perfect_fit(used)
    kept = values if options.log_likelihood else None
    named = options.weights if isinstance(options.weights, str) else None
    return problem, Rows(response.to_numpy(), weights, design, kept, named, dropped)


def read_response(column: pd.Series) -> np.ndarray:
    advice = 'model its labels with models.regression and family="categorical" or "ordinal"'
    return read_numbers(column, advice)


def _refuse_other_parts(design: Design) -> None:
    if not design.random and design.offset is None and design.trials is None:
        return
    family = ' with family="binomial"' * (design.trials is not None)
    weights = ", whose `weights` count identical rows" * ("weights" in design.extras)
    raise ValueError(
        "The linear model takes no random effects, offsets or trials. Leave them out, or use "
        f"models.regression{family}{weights}."
    )


def _read_table(
    X: Any, y: Any, weights: Any, missing: str
) -> tuple[np.ndarray, list[str], pd.Series, Any, int]:
    """The predictors, their labels, the response, the weights and the number of rows dropped."""
    if isinstance(X, xr.DataArray) and isinstance(y, xr.DataArray) and y.dims == X.dims[1:]:
        X = X.T
    frame, labelled = as_frame(X, "X"), has_labels(X)
    cautions.refuse_misread(frame)
    cautions.refuse_header_rows(frame, frame.columns)
    others = [as_column(y, "y", frame, labelled)]
    if weights is not None:
        others.append(as_column(weights, "weights", frame, labelled))
    tables = [frame, *(each.to_frame() for each in others)]
    keep = complete_rows(tables, missing, lambda names: names < set(frame.columns))
    if not keep.all():
        frame, others = frame[keep], [each[keep] for each in others]
    values, labels = read_matrix(frame), list(frame.columns)
    advice = "is a predictor. Drop it from `X`, or rename it to keep it."
    cautions.warn_of_row_numbers(frame, advice)
    cautions.warn_of_missing_codes(values, labels)
    cautions.warn_of_missing_codes(read_response(others[0])[:, None], [str(others[0].name)])
    cautions.warn_of_totals_row(values, labels, frame, keep)
    return values, labels, others[0], others[1] if others[1:] else None, int((~keep).sum())
