"""Zellner's g-prior on the included coefficients, and its Jeffreys-Zellner-Siow mixture."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable

from pymc_moms.common.checks import check_positive
from pymc_moms.data.columns import read_matrix, read_numbers
from pymc_moms.data.frames import as_column, as_frame, has_labels
from pymc_moms.data.missing import complete_rows
from pymc_moms.fit.record import SelectionRecord
from pymc_moms.fit.slabs import GSlab, JZSSlab, Slab
from pymc_moms.priors.copies import can_change, counterpart, keep_copy, renew
from pymc_moms.priors.descriptions import describe_prior
from pymc_moms.priors.inclusion import Inclusion, bind, read_inclusion
from pymc_moms.priors.ops import Draw, LogVolume
from pymc_moms.priors.selectable import (
    Parts,
    Prior,
    declare,
    keep_design,
    read_shape,
    smallest_model,
)
from pymc_moms.priors.slab import shape_of
from pymc_moms.priors.spike_slab import record_indicators
from pymc_moms.priors.symbolic import Tensor, is_random, settled, value_of, with_observations
from pymc_moms.space.design_matrix import (
    compress,
    limit_to_full_rank,
    merge_equal_rows,
    standardize,
)
from pymc_moms.space.impossible import warn_of_collinearity
from pymc_moms.space.model_space import ModelSpace

MAX_PREDICTORS = 10_000


def _read_design(X: Any) -> pd.DataFrame:
    frame = as_frame(value_of(X) if isinstance(X, Variable) else X, "X")
    if frame.shape[1] > MAX_PREDICTORS:
        raise ValueError(
            f"`X` has {frame.shape[1]:,} columns, and a g-prior in a PyMC model takes at most "
            f"{MAX_PREDICTORS:,}. Use SpikeSlab (in models.regression, pass a `slab`), or "
            "linear.sample."
        )
    return frame


def _read_trials(trials: Any, X: Any, frame: pd.DataFrame) -> np.ndarray | None:
    if trials is None:
        return None
    if is_random(trials):
        raise ValueError("`trials` depends on a random variable, and a g-prior needs fixed ones.")
    trials = value_of(trials) if isinstance(trials, Variable) else trials
    trials = np.full(len(frame), trials) if np.ndim(trials) == 0 else trials
    column = as_column(trials, "trials", frame, has_labels(X))
    complete_rows([column.to_frame()], None)
    values = read_numbers(column)
    if (values < 0).any() or (values % 1 != 0).any() or not values.any():
        raise ValueError("`trials` must be whole numbers from 0 up, and not all 0.")
    return values


def _observations(frame: pd.DataFrame, trials: np.ndarray | None) -> int:
    return len(frame) if trials is None else int(trials.sum())


def _centred_columns(
    frame: pd.DataFrame,
    trials: np.ndarray | None,
    labels: list[str],
    space: ModelSpace,
    error_variance: bool,
) -> tuple[np.ndarray, ModelSpace]:
    """Short vectors with the centred columns' inner products, and the models of full rank."""
    named, observations = frame.set_axis(labels, axis=1), _observations(frame, trials)
    complete_rows([named], None, lambda names: names < set(labels))
    matrix = read_matrix(named)
    if not error_variance:
        matrix, trials = merge_equal_rows(matrix, trials)
    design = standardize([matrix], labels, trials)
    columns = compress(design.columns)
    space = limit_to_full_rank(
        space,
        columns,
        design.noise,
        labels,
        len(matrix),
        error_variance=error_variance,
        observations=observations,
    )
    warn_of_collinearity(space, columns)
    return columns * design.length[:, None], space


def _draw_coefficients(
    rng: np.random.Generator, columns: np.ndarray, included: np.ndarray
) -> np.ndarray:
    values = np.zeros(len(columns))
    if included.any():
        factor = np.linalg.qr(columns[included].T, mode="r")
        values[included] = scipy.linalg.solve_triangular(factor, rng.normal(size=len(factor)))
    return values


@dataclass
class ZellnerPrior(Prior):
    shape: tuple[int, ...]
    inclusion: Inclusion
    labels: list[str]
    unlimited: ModelSpace
    source: Tensor | None
    """`X`, if it or the trials depend on data or other variables of the model."""
    scale: float | None
    """The JZS scale, or None if g is the user's own."""
    rows: int
    """The number of observations: the rows, or their trials."""
    trials: Any = field(default=None, kw_only=True)
    """As they were given, if there is a `source`."""
    error_variance: bool = field(default=True, kw_only=True)

    @property
    def uniforms(self) -> int:
        return len(self.inclusion.space.names) + 1

    def draw(self, uniforms: Tensor, *parameters: Tensor) -> Tensor:
        columns, sigma, g, chance = parameters
        included = self.inclusion.draw(chance, uniforms[1:])
        unit = Draw(_draw_coefficients, self.shape[0])(uniforms[0], columns, included)
        return pt.sqrt(g) * sigma * unit

    def parts(self, value: Tensor, *parameters: Tensor) -> Parts:
        columns, sigma, g, chance = parameters
        variance = g * sigma**2
        return Parts(
            slabs=pt.switch(pt.neq(value, 0), -0.5 * pt.log(2 * np.pi * variance), 0.0),
            typical=pt.zeros(self.shape),
            log_odds=self.inclusion.log_odds(chance),
            joint=-0.5 * pt.dot(value, columns) ** 2 / variance,
            columns=columns,
        )

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        columns, sigma, g, chance = parameters
        parts, nonzero = self.parts(value, *parameters), pt.neq(value, 0)
        shared = (parts.joint.sum() + LogVolume()(columns, nonzero)) / self.shape[0]
        density = self.inclusion.log_prior(chance, nonzero) + parts.slabs + shared
        return check_parameters(density, sigma > 0, g > 0, msg="sigma > 0, g > 0")

    def start(self, *parameters: Tensor) -> Tensor:
        chances = self.inclusion.chances(parameters[-1])
        return smallest_model(chances, self.inclusion, pt.zeros(self.shape))

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> SelectionRecord:
        slab: Slab = GSlab()
        if self.scale is not None and any(rv.name == f"{name}_g" for rv in model.free_RVs):
            rows = self.rows if self.source is None else value_of(model.root[f"{name}_rows"])
            slab = JZSSlab(rate=0.5 * self.scale**2 * float(rows))
        g, chance = with_observations(parameters[-2:], model)
        record = self.inclusion.record(chance, slab)
        if isinstance(slab, GSlab) and g.ndim == 0:
            return replace(record, g=describe_prior(g) if is_random(g) else float(value_of(g)))
        return record

    def sources(self, model: pm.Model) -> list[Tensor]:
        given = [each for each in (self.source, self.trials) if each is not None]
        return [counterpart(each, model) for each in given]

    def follow(self, model: pm.Model, name: str, *parameters: Tensor) -> None:
        """Bring the prior up to date with `X`.

        The prior holds a copy, renewed when sampling starts. Were `X` itself its parameter, PyMC
        would answer new rows for prediction by drawing the coefficients from their prior.
        """
        if self.source is None:
            return
        X, *given = with_observations(self.sources(model), model)
        if is_random(X):
            raise ValueError(f"The `X` of {name!r} is now random, and a g-prior needs a fixed one.")
        frame, space, known = _read_design(X), None, self.inclusion.space
        trials = _read_trials(given[0], X, frame) if given else None
        if frame.shape[1] == self.shape[0]:
            columns, space = _centred_columns(
                frame, trials, self.labels, self.unlimited, self.error_variance
            )
        if space is None or (space.max_columns, space.excludes) != (
            known.max_columns,
            known.excludes,
        ):
            raise ValueError(
                f"The new `X` of {name!r} has another number of columns, or other models of full "
                "rank, than it was declared with. Build the model again with these data."
            )
        renew(parameters[0], columns)
        if f"{name}_rows" in model.named_vars:
            renew(model[f"{name}_rows"], _observations(frame, trials))


def _scalar(argument: str, value: Any) -> Tensor:
    value = settled(value)
    if not isinstance(value, Variable):
        return pt.as_tensor(check_positive(argument, np.asarray(value)[()]), dtype="float64")
    if shape_of(value) not in ((), (1,)):
        raise ValueError(f"`{argument}` must be one number, but it has shape {shape_of(value)}.")
    return value.reshape(()) if value.ndim else value


def _sources(
    X: Any, trials: Any, frame: pd.DataFrame, counts: np.ndarray | None
) -> tuple[Tensor | None, Tensor | None]:
    """`X` and `trials` as graphs, if the model's data can change either."""
    model = pm.modelcontext(None)
    if not can_change(X, model) and not can_change(trials, model):
        return None, None
    if counts is not None and not isinstance(trials, Variable):
        trials = pt.as_tensor(counts if np.ndim(trials) else counts[0])
    return X if isinstance(X, Variable) else pt.as_tensor(read_matrix(frame)), trials


def _declare(
    name: str,
    X: Any,
    sigma: Any,
    g: Any,
    scale: float | None,
    inclusion: Any,
    *,
    trials: Any = None,
    dims: Any = None,
    shape: Any = None,
    initval: Any = None,
    **options: Any,
) -> Tensor:
    model = pm.modelcontext(None)
    if is_random(X):
        raise ValueError("`X` depends on a random variable, and a g-prior needs fixed predictors.")
    frame = _read_design(X)
    named = list(frame.columns) != [f"x{j}" for j in range(frame.shape[1])]
    if named and dims is None:
        dims = f"{model.name_for(name)}_term"
    if named and isinstance(dims, str) and dims not in model.dim_lengths:
        model.add_coord(dims, list(frame.columns))
    shape, labels = read_shape(model, dims, shape, frame.shape[1:])
    if shape != frame.shape[1:]:
        raise ValueError(f"`X` has {frame.shape[1]} columns, but the variable has shape {shape}.")

    unlimited, given = read_inclusion(inclusion, labels, shape, **options)
    shown = labels if dims is not None else list(frame.columns)
    counts, sigma = _read_trials(trials, X, frame), _scalar("sigma", sigma)
    observations, error_variance = _observations(frame, counts), is_random(sigma) and counts is None
    columns, space = _centred_columns(frame, counts, shown, unlimited, error_variance)
    over_models, chance = bind(space, shape, given)
    source, trials = _sources(X, trials, frame, counts)
    if source is None:
        keep_design(name, columns)
    else:
        columns = keep_copy(f"{name}_design", columns)
    if scale is not None:
        rows = observations if source is None else keep_copy(f"{name}_rows", float(observations))
        g = pm.InverseGamma(f"{name}_g", 0.5, 0.5 * scale**2 * rows)
    g = _scalar("g", g)

    prior = ZellnerPrior(
        shape,
        over_models,
        shown,
        unlimited,
        source,
        scale,
        observations,
        trials=trials,
        error_variance=error_variance,
    )
    label = "GPrior" if scale is None else "JZS"
    variable = declare(name, prior, [columns, sigma, g, chance], label, dims, initval)
    record_indicators(name, variable, dims)
    if scale is None:
        pm.Deterministic(f"{name}_norm", pt.sum(pt.dot(variable, columns) ** 2) / (g * sigma**2))
    return variable


def GPrior(
    name: str,
    X: Any,
    sigma: Any,
    g: Any,
    inclusion: Any = 0.5,
    *,
    trials: Any = None,
    **options: Any,
) -> Tensor:
    """Coefficients for the columns of `X`, the included ones being N(0, g σ² (Xγ'Xγ)⁻¹).

    The prior centres `X` itself, and gives the same posterior over models in any units. A model
    with linearly dependent columns has prior 0. So has one with more than n − 2 columns, if `sigma`
    is an unknown; otherwise a saturated model is allowed. The model also records
    ``NAME_included``, and ``NAME_norm``, which `sensitivity` needs.

    Parameters
    ----------
    name : str
    X : table, array or pm.Data
        The predictors, without an intercept. A frame's column names label the coefficients.
    sigma : float or random variable
        The residual SD; 1 for a likelihood without one.
    g : float or random variable
        The number of rows, or of all trials, makes the prior as informative as one observation.
    trials : column, number or pm.Data, optional
        For a binomial likelihood, each row's number of trials. The prior is then that of the same
        data with a row for each trial.
    inclusion, **options
        As for `SpikeSlab`: `groups`, `requires`, `always`, `never`, `max_size`, `dims`, `shape`
        and `initval`.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with pm.Model():
    ...     beta = moms.GPrior("beta", X, pm.HalfNormal("sigma", 100), g=len(X))
    """
    return _declare(name, X, sigma, g, None, inclusion, trials=trials, **options)


def JZS(
    name: str,
    X: Any,
    sigma: Any,
    inclusion: Any = 0.5,
    *,
    scale: float = 1.0,
    trials: Any = None,
    **options: Any,
) -> Tensor:
    """The paper's prior: `GPrior` with ``g ~ InverseGamma(1/2, n scale² / 2)``, as ``NAME_g``.

    Parameters
    ----------
    name, X, sigma, inclusion, trials, **options
        As for `GPrior`. With `trials`, n is their total.
    scale : float
        The Cauchy scale of the standardized effects. The paper has 1, and JASP 0.354.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma", 100)
    ...     beta = moms.JZS("beta", X, sigma)
    ...     _ = pm.Normal("y", pm.Flat("intercept") + X.values @ beta, sigma, observed=y)
    """
    return _declare(
        name, X, sigma, None, check_positive("scale", scale), inclusion, trials=trials, **options
    )
