"""`GPrior` and `JZS`: Zellner's g-prior on the included coefficients, and a mixture over g."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable

from pymc_moms.common.checks import check_positive
from pymc_moms.data.columns import read_matrix, read_numbers
from pymc_moms.data.frames import as_column, as_frame, complete_rows, has_labels
from pymc_moms.fit.record import SelectionRecord
from pymc_moms.fit.slabs import GSlab, JZSSlab, Slab
from pymc_moms.numerics.qr import triangle
from pymc_moms.priors import graphs, selectable
from pymc_moms.priors.graphs import LogVolume, PythonDraw, Tensor, is_random, value_of
from pymc_moms.priors.inclusion import build_inclusion, read_inclusion
from pymc_moms.priors.selectable import Parts, TermPrior, declare, read_shape
from pymc_moms.priors.slab import describe_prior, shape_of
from pymc_moms.priors.updates import counterpart, keep_copy, update_copy
from pymc_moms.space import design_matrix
from pymc_moms.space.impossible import warn_of_collinearity
from pymc_moms.space.model_space import ModelSpace

MAX_PREDICTORS = 10_000
Trials = np.ndarray | None
"""Each row's number of binomial trials, if there are any."""


class Cases(NamedTuple):
    """Each row's number of cases, to pass as `trials`. They are checked, and need not be whole."""

    counts: Trials


def _read_design(X: Any) -> pd.DataFrame:
    frame = as_frame(value_of(X) if isinstance(X, Variable) else X, "X")
    if frame.shape[1] > MAX_PREDICTORS:
        raise ValueError(
            f"`X` has {frame.shape[1]:,} columns, and a g-prior in a PyMC model takes at most "
            f"{MAX_PREDICTORS:,}. Use SpikeSlab (in models.regression, pass a `slab`), or "
            "linear.sample."
        )
    return frame


def _read_trials(trials: Any, X: Any, frame: pd.DataFrame) -> Trials:
    if isinstance(trials, Cases):
        return trials.counts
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


def _observations(frame: pd.DataFrame, trials: Trials) -> float:
    return len(frame) if trials is None else float(trials.sum())


def _centred_columns(
    frame: pd.DataFrame, trials: Trials, labels: list[str], space: ModelSpace, error_variance: bool
) -> tuple[np.ndarray, ModelSpace]:
    """Short vectors with the centred columns' inner products, and the models of full rank.

    `error_variance` says whether σ is estimated, which takes one degree of freedom.
    """
    named, observations = frame.set_axis(labels, axis=1), _observations(frame, trials)
    complete_rows([named], None, lambda names: names < set(labels))
    matrix = read_matrix(named)
    if not error_variance:
        matrix, trials = design_matrix.merge_equal_rows(matrix, trials)
    design = design_matrix.standardize([matrix], labels, trials)
    columns = design_matrix.compress(design.columns)
    space = design_matrix.limit_to_full_rank(
        space, columns, design.noise, labels, len(matrix), error_variance, observations
    )
    warn_of_collinearity(space, columns)
    return columns * design.length[:, None], space


def _draw_unit(rng: np.random.Generator, columns: np.ndarray, included: np.ndarray) -> np.ndarray:
    """A draw from N(0, (Xγ'Xγ)⁻¹), with 0 for the excluded coefficients."""
    values = np.zeros(len(columns))
    if included.any():
        factor = triangle(columns[included].T)
        values[included] = scipy.linalg.solve_triangular(factor, rng.normal(size=len(factor)))
    return values


@dataclass
class ZellnerPrior(TermPrior):
    """The prior of a `GPrior` or `JZS`.

    Its parameters are the result of `_centred_columns`, σ, g and the inclusion probability.
    """

    labels: list[str]
    unlimited: ModelSpace
    """The model space before the models without full rank were removed."""
    source: Tensor | None
    """`X`, if it or the trials depend on data or other variables of the model."""
    scale: float | None
    """The JZS scale, or None if g is the user's own."""
    rows: float
    """The number of observations: the rows, or their trials."""
    trials: Any = field(default=None, kw_only=True)
    """The `trials` argument as a graph, if there is a `source`."""
    error_variance: bool = field(default=True, kw_only=True)

    @property
    def uniforms(self) -> int:
        return len(self.inclusion.space.names) + 1

    def draw(self, uniforms: Tensor, *parameters: Tensor) -> Tensor:
        columns, sigma, g, probability = parameters
        included = self.inclusion.draw(probability, uniforms[1:])
        unit = PythonDraw(_draw_unit, self.shape[0])(uniforms[0], columns, included)
        return pt.sqrt(g) * sigma * unit

    def parts(self, value: Tensor, *parameters: Tensor) -> Parts:
        columns, sigma, g, probability = parameters
        variance = g * sigma**2
        return Parts(
            slabs=pt.switch(pt.neq(value, 0), -0.5 * pt.log(2 * np.pi * variance), 0.0),
            typical=pt.zeros(self.shape),
            log_odds=self.inclusion.log_odds(probability),
            joint=-0.5 * pt.dot(value, columns) ** 2 / variance,
            columns=columns,
        )

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        columns, sigma, g, _ = parameters
        parts, nonzero = self.parts(value, *parameters), pt.neq(value, 0)
        shared = (parts.joint.sum() + LogVolume()(columns, nonzero)) / self.shape[0]
        density = self.log_model_prior(value, *parameters) + parts.slabs + shared
        return check_parameters(density, sigma > 0, g > 0, msg="sigma > 0, g > 0")

    def start(self, *parameters: Tensor) -> Tensor:
        return self.smallest_model(parameters[-1], pt.zeros(self.shape))

    def slabs(self, *parameters: Tensor) -> list[Tensor]:
        return []

    def draw_slabs(self, *parameters: Tensor) -> list[Tensor]:
        """Each coefficient from its prior in the model that has no other."""
        columns, sigma, g, _ = parameters
        sd = pt.sqrt(g) * sigma / pt.sqrt((columns**2).sum(axis=1))
        return [sd * pm.Normal.dist(shape=self.shape)]

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> SelectionRecord:
        slab: Slab = GSlab()
        if self.scale is not None and any(rv.name == f"{name}_g" for rv in model.free_RVs):
            rows = self.rows if self.source is None else value_of(model.root[f"{name}_rows"])
            slab = JZSSlab(rate=0.5 * self.scale**2 * float(rows))
        g, probability = graphs.with_observations(parameters[-2:], model)
        record = self.inclusion.record(probability, slab)
        if isinstance(slab, GSlab) and g.ndim == 0:
            return replace(record, g=describe_prior(g) if is_random(g) else float(value_of(g)))
        return record

    def sources(self, model: pm.Model) -> list[Tensor]:
        given = [each for each in (self.source, self.trials) if each is not None]
        return [counterpart(each, model) for each in given]

    def refresh(self, model: pm.Model, name: str, *parameters: Tensor) -> None:
        """Bring the prior up to date with `X`.

        The prior holds a copy, renewed when sampling starts. Were `X` itself its parameter, PyMC
        would answer new rows for prediction by drawing the coefficients from their prior.
        """
        if self.source is None:
            return
        X, *given = graphs.with_observations(self.sources(model), model)
        if is_random(X):
            raise ValueError(f"The `X` of {name!r} is now random, and a g-prior needs a fixed one.")
        frame, space, known = _read_design(X), None, self.inclusion.space
        trials = _read_trials(given[0], X, frame) if given else None
        if frame.shape[1] == self.shape[0]:
            columns, space = _centred_columns(
                frame, trials, self.labels, self.unlimited, self.error_variance
            )
        limits = known.max_columns, known.excludes
        if space is None or (space.max_columns, space.excludes) != limits:
            raise ValueError(
                f"The new `X` of {name!r} has another number of columns, or other models of full "
                "rank, than it was declared with. Build the model again with these data."
            )
        update_copy(parameters[0], columns)
        if f"{name}_rows" in model.named_vars:
            update_copy(model[f"{name}_rows"], _observations(frame, trials))


def _scalar(argument: str, value: Any) -> Tensor:
    """An argument that must be one positive number or one scalar variable, as a tensor."""
    value = graphs.evaluate_constant(value)
    if not isinstance(value, Variable):
        return pt.as_tensor(check_positive(argument, np.asarray(value)[()]), dtype="float64")
    if shape_of(value) not in ((), (1,)):
        raise ValueError(f"`{argument}` must be one number, but it has shape {shape_of(value)}.")
    return value.reshape(()) if value.ndim else value


def _sources(
    X: Any, trials: Any, frame: pd.DataFrame, counts: Trials
) -> tuple[Tensor | None, Tensor | None]:
    """`X` and `trials` as graphs, if the model's data can change either."""
    model = pm.modelcontext(None)
    if not graphs.can_change(X, model) and not graphs.can_change(trials, model):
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
    trials: Any,
    limits: dict[str, Any],
    dims: Any,
    shape: Any,
    initval: Any,
) -> Tensor:
    """Declare a `JZS` if there is a `scale`, and otherwise a `GPrior`."""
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

    unlimited, given = read_inclusion(inclusion, labels, shape, **limits)
    shown = labels if dims is not None else list(frame.columns)
    counts, sigma = _read_trials(trials, X, frame), _scalar("sigma", sigma)
    observations, error_variance = _observations(frame, counts), is_random(sigma) and counts is None
    columns, space = _centred_columns(frame, counts, shown, unlimited, error_variance)
    over_models, probability = build_inclusion(space, shape, given)
    source, trials = _sources(X, trials, frame, counts)
    if source is None:
        selectable.keep_design(name, columns)
    else:
        columns = keep_copy(f"{name}_design", columns)
    if scale is not None:
        rows = observations if source is None else keep_copy(f"{name}_rows", float(observations))
        g = pm.InverseGamma(f"{name}_g", 0.5, 0.5 * scale**2 * rows)
    g = _scalar("g", g)

    prior = ZellnerPrior(shape, over_models, shown, unlimited, source, scale, observations)
    prior.trials, prior.error_variance = trials, error_variance
    label = "GPrior" if scale is None else "JZS"
    variable = declare(name, prior, [columns, sigma, g, probability], label, dims, initval)
    selectable.record_indicators(name, variable, dims)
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
    groups: Any = None,
    requires: Any = None,
    always: Any = None,
    never: Any = None,
    max_size: int | None = None,
    dims: Any = None,
    shape: Any = None,
    initval: Any = None,
) -> pt.TensorVariable:
    """Declare coefficients for the columns of `X`, under the g-prior of Zellner (1986).

    The included ones are N(0, g σ² (Xγ'Xγ)⁻¹). The prior centres `X` itself, and gives the same
    posterior over models in any units. A model with linearly dependent columns has prior 0. So has
    one with more than n − 2 columns, if `sigma` is an unknown; otherwise a saturated model is
    allowed. The model also records ``NAME_included``, and ``NAME_norm``, which `sensitivity` needs.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    X : table, array or pm.Data
        The predictors, without an intercept. A frame's column names label the coefficients.
    sigma : float or random variable
        The residual SD; 1 for a likelihood without one.
    g : float or random variable
        The prior's width. The number of rows, n, makes it as informative as one observation.
    inclusion : float, array, dict, random variable or BetaBinomial
        The prior probability of being in, before restrictions: 1 is always in, 0 always out.
    trials : column, number or pm.Data, optional
        For a binomial likelihood, each row's number of trials. The prior is then that of the same
        data with a row for each trial, and n is their total.
    groups : array or dict, optional
        Columns that enter and leave together, as one *term*: a label for each column, or
        ``{"group": [members]}``. Any other column is a term by itself.
    requires : dict, optional
        ``{term: [parents]}``: a term may be in only with its parents.
    always : list, optional
        Terms that are in every model.
    never : list, optional
        Terms that are in no model.
    max_size : int, optional
        The most terms in a model, counting those that are always in.
    dims : str, optional
        The coefficients' dimension. By default ``NAME_term``, if `X` has column names.
    shape : int, optional
        The number of columns of `X`, which it must equal.
    initval : array, optional
        The starting coefficients. By default, every term that may be out starts at 0.

    Returns
    -------
    TensorVariable
        The coefficients, added to the model of the enclosing ``with`` block.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with pm.Model():
    ...     beta = moms.GPrior("beta", X, pm.HalfNormal("sigma", 100), g=len(X))
    """
    limits = dict(groups=groups, requires=requires, always=always, never=never, max_size=max_size)
    return _declare(name, X, sigma, g, None, inclusion, trials, limits, dims, shape, initval)


def JZS(
    name: str,
    X: Any,
    sigma: Any,
    inclusion: Any = 0.5,
    *,
    scale: float = 1.0,
    trials: Any = None,
    groups: Any = None,
    requires: Any = None,
    always: Any = None,
    never: Any = None,
    max_size: int | None = None,
    dims: Any = None,
    shape: Any = None,
    initval: Any = None,
) -> pt.TensorVariable:
    """Declare coefficients for the columns of `X`, under the prior of Zellner and Siow (1980).

    This Jeffreys-Zellner-Siow prior is `GPrior` with ``g ~ InverseGamma(1/2, n scale² / 2)`` for n
    rows. The model also records ``NAME_g`` and ``NAME_included``.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    X : table, array or pm.Data
        The predictors, without an intercept. A frame's column names label the coefficients.
    sigma : float or random variable
        The residual SD; 1 for a likelihood without one.
    inclusion : float, array, dict, random variable or BetaBinomial
        The prior probability of being in, before restrictions: 1 is always in, 0 always out.
    scale : float
        The Cauchy scale of the standardized effects. Van den Bergh et al. use 1, and JASP 0.354.
    trials : column, number or pm.Data, optional
        For a binomial likelihood, each row's number of trials. The prior is then that of the same
        data with a row for each trial, and n is their total.
    groups : array or dict, optional
        Columns that enter and leave together, as one *term*: a label for each column, or
        ``{"group": [members]}``. Any other column is a term by itself.
    requires : dict, optional
        ``{term: [parents]}``: a term may be in only with its parents.
    always : list, optional
        Terms that are in every model.
    never : list, optional
        Terms that are in no model.
    max_size : int, optional
        The most terms in a model, counting those that are always in.
    dims : str, optional
        The coefficients' dimension. By default ``NAME_term``, if `X` has column names.
    shape : int, optional
        The number of columns of `X`, which it must equal.
    initval : array, optional
        The starting coefficients. By default, every term that may be out starts at 0.

    Returns
    -------
    TensorVariable
        The coefficients, added to the model of the enclosing ``with`` block.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma", 100)
    ...     beta = moms.JZS("beta", X, sigma)
    ...     _ = pm.Normal("y", pm.Flat("intercept") + X.values @ beta, sigma, observed=y)
    """
    scale = check_positive("scale", scale)
    limits = dict(groups=groups, requires=requires, always=always, never=never, max_size=max_size)
    return _declare(name, X, sigma, None, scale, inclusion, trials, limits, dims, shape, initval)
