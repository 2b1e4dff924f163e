"""Zellner's g-prior on the included coefficients, and its Jeffreys-Zellner-Siow mixture."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable

from pymc_moms._checks import check_positive
from pymc_moms._record import Record
from pymc_moms.priors.copies import can_change, counterpart, keep_copy, renew
from pymc_moms.priors.design import compress, limit_to_full_rank, standardize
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
from pymc_moms.priors.space import ModelSpace
from pymc_moms.priors.spike_slab import record_indicators
from pymc_moms.priors.symbolic import Tensor, is_random, settled, value_of, with_observations
from pymc_moms.tables.columns import read_matrix
from pymc_moms.tables.frames import as_frame, complete_rows

MAX_PREDICTORS = 10_000


def _read_design(X: Any) -> pd.DataFrame:
    frame = as_frame(value_of(X) if isinstance(X, Variable) else X, "X")
    if frame.shape[1] > MAX_PREDICTORS:
        raise ValueError(
            f"`X` has {frame.shape[1]:,} columns, and a g-prior in a PyMC model takes at most "
            f"{MAX_PREDICTORS:,}. Use SpikeSlab, or linear.sample."
        )
    return frame


def _centred_columns(
    frame: pd.DataFrame, labels: list[str], space: ModelSpace
) -> tuple[np.ndarray, ModelSpace]:
    """Short vectors with the centred columns' inner products, and the models of full rank."""
    named = frame.set_axis(labels, axis=1)
    complete_rows([named], None)
    design = standardize([read_matrix(named)], labels)
    columns = compress(design.columns)
    space = limit_to_full_rank(space, columns, design.noise, labels, len(frame))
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
    """`X`, if it depends on data or other variables of the model."""
    scale: float | None
    """The JZS scale, or None if g is the user's own."""
    rows: int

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

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> Record:
        slab: Record = {"family": "g"}
        if self.scale is not None and any(rv.name == f"{name}_g" for rv in model.free_RVs):
            rows = self.rows if self.source is None else value_of(model.root[f"{name}_rows"])
            slab = {"family": "jzs", "rate": 0.5 * self.scale**2 * float(rows)}
        [chance] = with_observations(parameters[-1:], model)
        return {"kind": "selection", "slab": slab, **self.inclusion.record(chance)}

    def sources(self, model: pm.Model) -> list[Tensor]:
        return [] if self.source is None else [counterpart(self.source, model)]

    def follow(self, model: pm.Model, name: str, *parameters: Tensor) -> None:
        """Bring the prior up to date with `X`.

        The prior holds a copy, renewed when sampling starts. Were `X` itself its parameter, PyMC
        would answer new rows for prediction by drawing the coefficients from their prior.
        """
        if self.source is None:
            return
        [X] = with_observations(self.sources(model), model)
        if is_random(X):
            raise ValueError(f"The `X` of {name!r} is now random, and a g-prior needs a fixed one.")
        frame, space, known = _read_design(X), None, self.inclusion.space
        if frame.shape[1] == self.shape[0]:
            columns, space = _centred_columns(frame, self.labels, self.unlimited)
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
            renew(model[f"{name}_rows"], len(frame))


def _scalar(argument: str, value: Any) -> Tensor:
    value = settled(value)
    if not isinstance(value, Variable):
        return pt.as_tensor(check_positive(argument, np.asarray(value)[()]), dtype="float64")
    if shape_of(value) not in ((), (1,)):
        raise ValueError(f"`{argument}` must be one number, but it has shape {shape_of(value)}.")
    return value.reshape(()) if value.ndim else value


def _declare(
    name: str,
    X: Any,
    sigma: Any,
    g: Any,
    scale: float | None,
    inclusion: Any,
    *,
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
    columns, space = _centred_columns(frame, shown, unlimited)
    over_models, chance = bind(space, shape, given)
    source, sigma = X if can_change(X, model) else None, _scalar("sigma", sigma)
    if source is None:
        keep_design(name, columns)
    else:
        columns = keep_copy(f"{name}_design", columns)
    if scale is not None:
        rows = len(frame) if source is None else keep_copy(f"{name}_rows", float(len(frame)))
        g = pm.InverseGamma(f"{name}_g", 0.5, 0.5 * scale**2 * rows)
    g = _scalar("g", g)

    prior = ZellnerPrior(shape, over_models, shown, unlimited, source, scale, len(frame))
    label = "GPrior" if scale is None else "JZS"
    variable = declare(name, prior, [columns, sigma, g, chance], label, dims, initval)
    record_indicators(name, variable, dims)
    if scale is None:
        pm.Deterministic(f"{name}_norm", pt.sum(pt.dot(variable, columns) ** 2) / (g * sigma**2))
    return variable


def GPrior(name: str, X: Any, sigma: Any, g: Any, inclusion: Any = 0.5, **options: Any) -> Tensor:
    """Coefficients for the columns of `X`, the included ones being N(0, g σ² (Xγ'Xγ)⁻¹).

    The prior centres `X` itself, and gives the same posterior over models in any units. A model
    with more than n − 2 columns, or with linearly dependent ones, has prior 0. The model also
    records ``NAME_included``, and ``NAME_norm``, which `sensitivity` needs.

    Parameters
    ----------
    name : str
    X : table, array or pm.Data
        The predictors, without an intercept. A frame's column names label the coefficients.
    sigma : float or random variable
        The residual SD; 1 for a likelihood without one.
    g : float or random variable
        The number of rows makes the prior as informative as one observation.
    inclusion, **options
        As for `SpikeSlab`: `groups`, `requires`, `always`, `never`, `max_size`, `dims`, `shape`
        and `initval`.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with pm.Model():
    ...     beta = moms.GPrior("beta", X, pm.HalfNormal("sigma", 100), g=len(X))
    """
    return _declare(name, X, sigma, g, None, inclusion, **options)


def JZS(
    name: str, X: Any, sigma: Any, inclusion: Any = 0.5, *, scale: float = 1.0, **options: Any
) -> Tensor:
    """The paper's prior: `GPrior` with ``g ~ InverseGamma(1/2, n scale² / 2)``, as ``NAME_g``.

    Parameters
    ----------
    name, X, sigma, inclusion, **options
        As for `GPrior`.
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
    return _declare(name, X, sigma, None, check_positive("scale", scale), inclusion, **options)
