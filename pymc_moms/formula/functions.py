"""The functions, operators and constants that a formula may use. It can reach no others.

Each function has a stated signature, so no argument reaches numpy's `out` or the like.
"""

import difflib
import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import scipy

from pymc_moms.data.columns import quoted
from pymc_moms.formula.contrasts import Sum, Treatment
from pymc_moms.formula.syntax import Node

MAX_SIZE = 1000
"""The most columns of a basis, and the most entries of a list of numbers."""

Table = dict[str, Callable[..., Any]]


def _as_integers(value: Any) -> Any:
    if np.any(np.mod(value, 1) != 0):
        raise ValueError("it needs whole numbers")
    return np.asarray(value, np.int64)[()]


def _ufunc(function: Any) -> Callable[..., Any]:
    """Wrap a NumPy ufunc so that it takes only its inputs."""

    def call(*values: Any) -> Any:
        if len(values) != function.nin:
            raise TypeError(f"it takes {function.nin} argument{'s' * (function.nin > 1)}")
        return function(*values)

    return call


def _on_integers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: function(*map(_as_integers, values))


def _invert(x: Any) -> Any:
    if not np.isin(x, (0, 1)).all():
        raise ValueError("it needs values that are true or false")
    return np.logical_not(x)


def _logical(function: Any) -> Callable[..., Any]:
    """Wrap a logical function so that NaN gives NaN, as NA does in R."""
    return lambda *values: np.where(sum(map(np.isnan, values)), np.nan, function(*values))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    return np.clip(a, min if a_min is None else a_min, max if a_max is None else a_max)


def _round(a: Any, decimals: Any = 0) -> Any:
    return np.round(a, _as_integers(decimals))


def _digitize(x: Any, bins: Any, right: Any = False) -> Any:
    return np.digitize(x, np.ravel(bins), bool(right))


def _sequence(start: float, stop: float | None = None, step: float = 1.0) -> np.ndarray:
    start, stop = (0.0, start) if stop is None else (start, stop)
    return start + step * np.arange(_size(np.ceil((stop - start) / step)))


def _size(count: Any) -> int:
    if not count <= MAX_SIZE:
        raise ValueError(f"{count:g} is past the limit of {MAX_SIZE:,}")
    return int(_as_integers(count))


_NUMPY: Table = {
    name: _ufunc(function)
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and function.nout == 1 and function.signature is None
}
# Every value is a float here, and numpy takes only integers for these.
for _name in ("bitwise_and", "bitwise_or", "bitwise_xor", "gcd", "lcm"):
    _NUMPY[_name] = _on_integers(_NUMPY[_name])
_NUMPY |= dict.fromkeys(["invert", "bitwise_invert", "bitwise_not"], _invert)
_NUMPY |= {
    "where": lambda condition, x, y: np.where(condition, x, y),
    "clip": _clip,
    "fix": lambda x: np.trunc(x),
    "sinc": lambda x: np.sinc(x),
    "i0": lambda x: np.i0(x),
    "real": lambda val: val,
    "imag": lambda val: np.imag(val),
    "angle": lambda z, deg=False: np.angle(z, deg),
    "ldexp": lambda a, b: np.ldexp(a, _as_integers(b)),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: np.isclose(a, b, rtol, atol),
    "nan_to_num": lambda x, *, nan=0.0, posinf=None, neginf=None: np.nan_to_num(
        x, nan=nan, posinf=posinf, neginf=neginf
    ),
    **dict.fromkeys(["round", "around"], _round),
    **dict.fromkeys(["float64", "double", "array", "asarray", "real_if_close"], lambda x: x),
    "float32": lambda x: np.float32(x),
    **dict.fromkeys(["int64", "int32"], lambda x: np.trunc(x)),
}
_SAME_IN_R = "abs exp expm1 log2 log10 log1p sqrt sign floor trunc sin cos tan sinh cosh tanh"

ROWWISE: Table = {
    **{f"np.{name}": function for name, function in _NUMPY.items()},
    **{name: _NUMPY[name] for name in _SAME_IN_R.split()},
    **{f"a{f}": _NUMPY[f"arc{f}"] for f in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "ceiling": _NUMPY["ceil"],
    "round": lambda x, digits=0: _round(x, digits),
    "pmin": _NUMPY["minimum"],
    "pmax": _NUMPY["maximum"],
    "qlogis": lambda p: scipy.special.logit(p),
    "plogis": lambda q: scipy.special.expit(q),
    "as.numeric": lambda x: x,
    "as.integer": lambda x: np.trunc(x),
}
"""The functions whose result for a row depends on that row alone."""

LOOKUPS: Table = {
    "np.digitize": _digitize,
    "np.interp": lambda x, xp, fp: np.interp(x, xp, fp),
}
"""Row-wise functions whose arguments after the first are lists of numbers."""

OPERATORS: Table = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    **dict.fromkeys(["%%", "%"], np.mod),
    **dict.fromkeys(["%/%", "//"], np.floor_divide),
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
}
_ORDERINGS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
COMPARISONS: Table = {"==": _logical(np.equal), "!=": _logical(np.not_equal)}
COMPARISONS |= {sign: _logical(function) for sign, function in _ORDERINGS.items()}
PREFIXES: Table = {"+": np.positive, "-": np.negative, "!": _logical(np.logical_not)}


def _reduction(name: str) -> Callable[..., Any]:
    """One of NumPy's reductions, with only the arguments that a formula may give."""
    function = getattr(np, name)
    if name.endswith(("std", "var")):
        return lambda a, *, ddof=0: function(a, ddof=ddof)
    if name.endswith(("quantile", "percentile")):
        return lambda a, q: function(a, q)
    return lambda a: function(a)


SUMMARIES: Table = {
    "mean": lambda x: np.mean(x),
    "median": lambda x: np.median(x),
    "min": lambda x: np.min(x),
    "max": lambda x: np.max(x),
    "sum": lambda x: np.sum(x),
    "sd": lambda x: np.std(x, ddof=1),
    "var": lambda x: np.var(x, ddof=1),
    "quantile": lambda x, probs: np.quantile(x, probs),
    "np.average": lambda a, *, weights=None: np.average(a, weights=weights),
    "np.linalg.norm": lambda x: np.linalg.norm(x),
    "np.arange": _sequence,
    "np.linspace": lambda start, stop, num=50: np.linspace(start, stop, _size(num)),
}
"""The functions that are computed once, from the fitted rows, and kept for new rows."""
_WITH_NAN_FORM = "mean median min max sum prod std var quantile percentile"
for _name in _WITH_NAN_FORM.split():
    SUMMARIES |= {f"np.{name}": _reduction(name) for name in (_name, f"nan{_name}")}
SUMMARIES |= {f"np.{name}": _reduction(name) for name in ("amin", "amax", "ptp", "size")}

# The splines are ours, so that a saved fit does not depend on a library's version: formulae has
# changed its `bs`, and Bambi holds it to a version from before that.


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


def _in_formulae(name: str) -> Any:
    """The class of one of formulae's transforms, or None if the installed version lacks it."""
    from formulae.transforms import TRANSFORMS  # Slow to import, and seldom needed.

    return TRANSFORMS.get(name)


def _borrowed(name: str) -> Any:
    return _in_formulae(name)()


_BORROWED = ("center", "poly", "cr", "cc", "tp")
BASES: Table = {"scale": Scale, "standardize": Scale, "bs": BSpline, "ns": NaturalSpline}
BASES |= {name: functools.partial(_borrowed, name) for name in _BORROWED}
"""Transforms with a state, such as a spline's knots, which the fitted rows set for new ones."""

FACTORS = ("C", "T", "S", "factor", "as.factor", "ordered", "as.ordered", "relevel")
CONTRASTS: Table = {
    "Treatment": lambda reference=None: Treatment(reference),
    "Sum": lambda omit=None: Sum(omit),
}
_OTHERS = ("I", "c", "ifelse", "binary", "B", "np.isin")
_KNOWN = {*ROWWISE, *LOOKUPS, *SUMMARIES, *BASES, *FACTORS, *CONTRASTS, *_OTHERS}

CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(["TRUE", "True", "T"], True),
    **dict.fromkeys(["FALSE", "False", "F"], False),
    **dict.fromkeys(["NULL", "None"], None),
    **dict.fromkeys(["pi", "np.pi"], np.pi),
    **dict.fromkeys(["Inf", "np.inf"], np.inf),
    "np.e": np.e,
    **dict.fromkeys(["Treatment", "contr.treatment"], Treatment()),
    **dict.fromkeys(["Sum", "contr.sum"], Sum()),
}

_INSTEAD = {
    "s": "A curve is a term of its own, on the right side. For a basis write bs(x, df=5).",
    **dict.fromkeys(["cr", "cc", "tp"], "It needs formulae 0.9, or write ns(x, df=4)."),
    "Q": "Put the name in backticks.",
    "interaction": "Write a:b.",
    "Error": "Write random effects as (1 | subject).",
    "gr": "Write the grouping alone, as (1 | g).",
    "cut": "Make the factor a column first, with pd.cut.",
    "offset": "An offset is a term of its own, on the right side.",
    **dict.fromkeys(
        ["cbind", "p", "prop", "proportion", "Surv"], "It belongs on the left of '~', by itself."
    ),
    "strata": "It is a term of its own, on the right side.",
    "frailty": "Write a random intercept, as (1 | g).",
    "trials": "It follows the response, as in successes | trials(n) ~ x.",
    **dict.fromkeys(
        ["rank", "lag", "diff", "cumsum", "np.cumsum", "np.diff", "np.sort", "np.roll"],
        "It depends on the other rows, so it has no value for a new one. Make it a column first.",
    ),
}


def is_constant(node: Node, parent: Node, columns: Collection[str]) -> bool:
    """Whether a name inside a call is one of `CONSTANTS`. A column of that name comes first."""
    if node.kind != "name" or node.value not in CONSTANTS or parent.kind == "level":
        return False
    if parent.calls("C") and node is not parent.args[0] and node.value in CONTRASTS:
        return True
    # T is as likely a temperature that the table lacks.
    if node.value in ("T", "F") and parent.kind != "keyword":
        return False
    return node.value not in columns


def _is_known(function: str) -> bool:
    return function in _KNOWN and (function not in _BORROWED or _in_formulae(function) is not None)


def check(variable: Node, columns: Collection[str]) -> None:
    """Refuse a variable that uses anything outside these tables, before it is evaluated."""
    for node in variable.walk():
        is_strata = node is variable and node.calls("strata")
        if node.kind == "call" and not _is_known(node.value) and not is_strata:
            raise node.error(
                f"{node.name!r} cannot be evaluated: a formula knows no function {node.value!r}"
                f"{' here' * (node.value in _INSTEAD)}. {_advice(node, columns)}"
            )
        if node.kind == "dot":
            raise node.error("'.' cannot stand inside a function. Name the column.")
        if node.kind == "level":
            raise node.error(
                "Only the response takes a level in square brackets. Write I(g == 'level'), or "
                "put the whole name in backticks."
            )
        if node.kind == "chain":
            for sign in node.tokens:
                if sign.symbol not in (*OPERATORS, *COMPARISONS, "%in%", ":"):
                    raise sign.error(f"{sign.text!r} cannot stand inside a function.")
    if variable.calls("c"):
        raise variable.error("A list is no term. Join terms with '+': one may be missing here.")
    if variable.kind == "keyword":
        raise variable.error("This argument takes no name.")


def _advice(call: Node, columns: Collection[str]) -> str:
    """What to write in place of a call to an unknown function."""
    for name in columns:
        if name.replace(" ", "") == call.name.replace(" ", ""):
            return f"For the column write {quoted(name)}."
    if call.value in columns:
        missing = f"An operator such as '+' may be missing after the column {call.value!r}."
        return f"{missing} {_INSTEAD.get(call.value, '')}".strip()
    if call.value in _INSTEAD:
        return _INSTEAD[call.value]
    close = difflib.get_close_matches(call.value.replace("numpy.", "np."), _KNOWN, 1, 0.75)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}The manual lists those that it knows; compute anything else as a column."


def basis_option(name: str, value: Any) -> Any:
    """Check an option of a basis, and make it an integer where the basis needs one."""
    if isinstance(value, np.ndarray | str) or not isinstance(value, float | bool | tuple | None):
        raise TypeError("it takes one column, and then only numbers")
    if name in ("df", "degree") and value is not None:
        return _size(value)
    return int(_as_integers(value)) if name in ("max_knots", "seed") else value
