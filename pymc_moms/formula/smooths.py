"""The curve ``s(x)``: a cubic spline less its straight line (Scheipl, Fahrmeir and Kneib, 2012).

A natural cubic spline is fixed by its values at the knots. Their prior has the density
exp(−∫f''² / 2τ²), the penalty of a smoothing spline, among curves orthogonal to 1 and x.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_moms.formula import functions
from pymc_moms.formula.syntax import Node
from pymc_moms.formula.variables import Factor, Variables

KNOTS = 20
"""The default size of the basis, unless there are fewer distinct values."""
FEWEST_KNOTS, MOST_KNOTS = 3, 100
_CLOSEST = 1e-12
"""Values that are closer than this share of their range count as one, in placing knots."""


class Smooth(NamedTuple):
    """A call to ``s()``: its variable, and the number of knots if that was given."""

    variable: Node
    knots: int | None
    call: Node

    @property
    def name(self) -> str:
        return f"s({self.variable.name})"

    @property
    def draws_name(self) -> str:
        """The variable of a fit that holds the curve's values at its knots."""
        return f"curve({self.variable.name})".replace("/", "_")


def read_smooth(call: Node) -> Smooth:
    """Check the arguments of ``s(x)`` or ``s(x, k=10)``."""
    if not call.args or call.args[0].kind == "keyword":
        raise call.error("s() needs a column first, as in s(x) or s(x, k=10).")
    variable, *options = call.args
    functions.check(variable, ())
    if variable.kind == "text":
        raise variable.error("s() takes a column's name without quotes, or in backticks.")
    for j, option in enumerate(options):
        if j or option.kind != "keyword" or option.value != "k":
            raise option.error(
                "s() takes one variable, and perhaps its number of knots, as in s(x, k=10). For "
                "other bases, or curves by group, use ns() or bs(), as in g * ns(x, df=4)."
            )
    if not options:
        return Smooth(variable, None, call)
    size = options[0].args[0]
    if size.kind != "number" or size.value % 1 or not FEWEST_KNOTS <= size.value <= MOST_KNOTS:
        raise size.error(f"k must be a whole number from {FEWEST_KNOTS} to {MOST_KNOTS}.")
    return Smooth(variable, int(size.value), call)


class CodedSmooth:
    """A smooth's `knots` in the fitted rows, and the prior of its values there.

    Those values are `root` times independent standard Normals, at an SD of 1. `matrix` has the same
    curves in the fitted rows: its columns are orthogonal to each other, to 1 and to x, and the mean
    of its rows' squared lengths is 1. So the SD is the curve's typical distance from its line.
    """

    def __init__(self, smooth: Smooth, fitted: Variables) -> None:
        self.name, self.draws_name, self.variable = smooth.name, smooth.draws_name, smooth.variable
        x = self._numbers(fitted)
        self.knots = _place_knots(smooth, fitted.observed(x))
        unit = self._to_unit(self.knots)
        self._cardinal = scipy.interpolate.CubicSpline(unit, np.eye(len(unit)), bc_type="natural")
        basis = self.basis(x)
        weights = np.ones(len(x)) if fitted.trials is None else fitted.trials
        weighted = np.linalg.qr(basis * np.sqrt(weights / weights.sum())[:, None], mode="r")

        curves, lines = _unit_roughness(unit), np.column_stack([np.ones(len(unit)), unit])
        curves -= lines @ np.linalg.lstsq(weighted @ lines, weighted @ curves, rcond=None)[0]
        _, lengths, rotation = np.linalg.svd(weighted @ curves, full_matrices=False)
        self.root = curves @ rotation.T / np.linalg.norm(lengths)
        # The signs are arbitrary, and a saved fit must find the same model on any machine.
        first = np.argmax(np.abs(self.root) > 0.1 * np.abs(self.root).max(axis=0), axis=0)
        self.root *= np.sign(self.root[first, np.arange(len(first))])
        self.matrix = basis @ self.root

    def _numbers(self, variables: Variables) -> np.ndarray:
        value = variables.value(self.variable)
        if isinstance(value, Factor) or value.size != len(value):
            what = "a factor" if isinstance(value, Factor) else "several columns"
            raise ValueError(
                f"{self.name} needs one column of numbers, and {self.variable.name!r} is {what}. "
                f"Write {self.variable.source} without s()."
            )
        return value.ravel()

    def _to_unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self.knots[0]) / (self.knots[-1] - self.knots[0])

    def basis(self, x: np.ndarray) -> np.ndarray:
        """The matrix from a curve's values at the knots to those at `x`. It is straight beyond."""
        inside = np.clip(unit := self._to_unit(x), 0.0, 1.0)
        return self._cardinal(inside) + (unit - inside)[:, None] * self._cardinal(inside, 1)

    def evaluate(self, variables: Variables) -> np.ndarray:
        """`basis` in new rows."""
        return self.basis(self._numbers(variables))


def _place_knots(smooth: Smooth, x: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles of the distinct values."""
    values, name = np.unique(x), smooth.variable.name
    if len(values) == 1:
        raise ValueError(f"{name!r} is constant, so {smooth.name} has no curve. Remove it.")
    values = values[np.r_[True, np.diff(values) > _CLOSEST * np.ptp(values)]]
    if len(values) < FEWEST_KNOTS:
        raise ValueError(
            f"{name!r} has only {len(values)} distinct values, and {smooth.name} needs "
            f"{FEWEST_KNOTS} to differ from a line. Write {smooth.variable.source} without s()."
        )
    if (smooth.knots or 0) > len(values):
        raise ValueError(
            f"{smooth.name} has k={smooth.knots} knots, and {name!r} only {len(values)} distinct "
            f"values. Lower k to {len(values)}, or leave it out."
        )
    return np.quantile(values, np.linspace(0, 1, smooth.knots or min(KNOTS, len(values))))


def _unit_roughness(knots: np.ndarray) -> np.ndarray:
    """The values at the knots of natural splines whose second derivatives are orthonormal.

    A second derivative is linear between the knots and 0 at the ends, and is integrated twice.
    """
    gaps = np.diff(knots)
    gram = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, -1)
    root = np.linalg.cholesky(gram + np.tril(gram, -1).T)
    # At the inner knots, the slope of the chords changes by `gram` times the second derivatives.
    slopes = np.cumsum(np.vstack([np.zeros(len(root)), root]), axis=0)
    return np.cumsum(np.vstack([np.zeros(len(root)), slopes * gaps[:, None]]), axis=0)
