"""Scaling and spline bases. Each sets its state from the fitted rows, and keeps it for new rows.

The splines are ours, so that a saved fit does not depend on a library's version: formulae has
changed its `bs`, and Bambi holds it to a version from before that.
"""

from typing import Any

import numpy as np
import scipy


class Scale:
    """R's `scale`, except that the SD divides by n, as Bambi's does."""

    shift: float | None = None
    unit = 1.0

    def __call__(self, x: np.ndarray, center: Any = True, scale: Any = True) -> np.ndarray:
        if self.shift is None:
            self.shift = np.mean(x) if center is True else float(center)
            spread = np.sqrt(np.mean((x - self.shift) ** 2))
            self.unit = spread if scale is True else 1.0 if scale is False else float(scale)
        return (x - self.shift) / self.unit


class BSpline:
    """R's B-spline basis `bs`. Centring removes the constant, or `drop_first` does as in R."""

    spline: Any = None

    def __call__(
        self,
        x: np.ndarray,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        intercept: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        center: Any = True,
        drop_first: Any = False,
    ) -> np.ndarray:
        if self.spline is None:
            whole = not center if intercept is None else bool(intercept)
            edges = _knots(x, df, knots, degree + whole, lower_bound, upper_bound)
            spline = _every_spline(edges, degree)
            if whole or drop_first:
                kept = np.eye(len(spline.c))[:, int(not whole) :]
            else:
                kept = _complement(spline(x).mean(axis=0))
            self.spline = scipy.interpolate.BSpline(spline.t, kept, degree)
        return self.spline(x)


class NaturalSpline:
    """R's `ns`: cubic, and straight beyond the outer knots."""

    spline: Any = None

    def __call__(
        self,
        x: np.ndarray,
        df: int | None = None,
        knots: Any = None,
        *,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> np.ndarray:
        if self.spline is None:
            edges = _knots(x, df, knots, 1, lower_bound, upper_bound)
            spline = _every_spline(edges, 3)
            curvature = spline(edges[[0, -1]], nu=2)[:, 1:]
            kept = np.eye(len(spline.c))[:, 1:] @ scipy.linalg.qr(curvature.T)[0][:, 2:]
            self.spline = scipy.interpolate.BSpline(spline.t, kept, 3)
        inside = np.clip(x, self.spline.t[0], self.spline.t[-1])
        return self.spline(inside) + (x - inside)[:, None] * self.spline(inside, nu=1)


def _knots(
    x: np.ndarray, df: int | None, inner: Any, least: int, low: float | None, high: float | None
) -> np.ndarray:
    """The outer knots and those between. `least` is the number of columns with none between."""
    low, high = x.min() if low is None else low, x.max() if high is None else high
    count = 0 if df is None else df - least
    if count < 0:
        raise ValueError(f"df={df} is too small: it must be {least} or more")
    if inner is None:
        inner = np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])
    elif df is not None and np.size(inner) != count:
        raise ValueError(f"df={df} needs {count} knots, not {np.size(inner)}")
    knots = np.r_[low, np.sort(np.ravel(inner)), high]
    if not low < high or (np.diff(knots) < 0).any():
        raise ValueError(f"its knots must lie within a range, which is {low:g} to {high:g}")
    return knots


def _every_spline(knots: np.ndarray, degree: int) -> Any:
    """The full B-spline basis on these knots, as one vector-valued spline."""
    padded = np.pad(knots, degree, mode="edge")
    return scipy.interpolate.BSpline(padded, np.eye(len(knots) + degree - 1), degree)


def _complement(direction: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the vectors orthogonal to one, by a Householder reflection."""
    mirror = direction / np.linalg.norm(direction)
    mirror[0] += 1 if mirror[0] >= 0 else -1
    return (np.eye(len(mirror)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]
