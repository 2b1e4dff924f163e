"""What a formula may compute, that it keeps what it learnt, and that it runs nothing else."""

import numpy as np
import pandas as pd
import pytest

import pymc_moms as moms
from pymc_moms.formula.design import Design

RNG = np.random.default_rng(0)
a, b, k = RNG.normal(size=40), RNG.uniform(1, 5, 40), np.resize([2.0, 10, 3], 40)
g = np.resize(["top", "lo", "mid", "lo"], 40)
TABLE = pd.DataFrame({"a": a, "b": b, "k": k, "g": g, "y": RNG.normal(size=40)})


def columns(term, table=TABLE):
    """Also checks that a saved design gives one new row what it gave that row in the fit."""
    design = Design(f"y ~ {term}", table)
    again = Design.from_record(*design.to_record())
    np.testing.assert_allclose(
        again.evaluate(table.iloc[[5]]).matrix, design.matrix[[5]], atol=1e-12
    )
    return design.matrix


VALUES = {
    "I(-a^2)": -(a**2),
    "I(b ** 2 ** -1)": b**0.5,
    "I((a + b) * k - 1e-1 / b)": (a + b) * k - 0.1 / b,
    "{a * pi}": a * np.pi,
    "I(k %% 3 + k %/% 2 + k % 2 + k // 3)": k % 3 + k // 2 + k % 2 + k // 3,
    "I((a > 0) + (b > 3))": 1.0 * (a > 0) + (b > 3),
    "I(a > 0 & !b > 3 | k == 2)": (a > 0) & ~(b > 3) | (k == 2),
    "I(g == 'lo')": g == "lo",
    "I(g %in% c('lo', \"top\"))": g != "mid",
    "I(k %in% 1:3)": k < 4,
    "log(b, base = 2)": np.log2(b),
    "ifelse(a > 0, log(a), 0)": np.log(np.where(a > 0, a, 1)),
    "np.where(a > 0, 'up', 'down')": a > 0,
    "np.clip(a, -1, 1)": a.clip(-1, 1),
    "np.round(a, 1)": a.round(1),
    "np.digitize(a, [-1, 0.5])": np.digitize(a, [-1, 0.5]),
    "pmax(a, 0)": np.maximum(a, 0),
    "I(a - np.mean(a))": a - a.mean(),
    "I((a - mean(a, na.rm = TRUE)) / sd(a))": (a - a.mean()) / a.std(ddof=1),
    "I(b / np.std(b))": b / b.std(),
    "I(a > np.percentile(a, 30))": a > np.quantile(a, 0.3),
    "I(b / max(b - min(b)))": b / np.ptp(b),
    "scale(log(b))": (np.log(b) - np.log(b).mean()) / np.log(b).std(),
    "scale(a, scale = FALSE)": a - a.mean(),
    "center(a)": a - a.mean(),
    "poly(a, 2, raw = T)": np.c_[a, a**2],
    "binary(g)": g == "lo",
    "factor(k)": np.c_[k == 3, k == 10],
    "factor(k, levels = c(10, 7, 2, 3), labels = c('x', 'w', 'u', 'v'))": np.c_[k == 2, k == 3],
    "relevel(as.factor(k), ref = '3')": np.c_[k == 2, k == 10],
    "C(g, Treatment(reference='top'))": np.c_[g == "lo", g == "mid"],
    "C(g, Sum)": 1.0 * np.c_[g == "lo", g == "mid"] - (g == "top")[:, None],
    "factor(a > median(a))": a > np.median(a),
}


@pytest.mark.parametrize("term", VALUES)
def test_values(term):
    np.testing.assert_allclose(columns(term), np.reshape(VALUES[term], (40, -1)) * 1.0, atol=1e-12)


def test_numpy_s_mathematical_functions():
    names = "sin arctan sinh arcsinh degrees rint floor exp2 log1p cbrt square reciprocal i0"
    for name in [*names.split(), "sinc", "sign", "fabs", "negative"]:
        np.testing.assert_allclose(columns(f"np.{name}(b)")[:, 0], getattr(np, name)(b))
    for name in ("hypot", "arctan2", "logaddexp", "power", "fmod", "fmin", "heaviside", "copysign"):
        np.testing.assert_allclose(columns(f"np.{name}(b, a)")[:, 0], getattr(np, name)(b, a))


@pytest.mark.parametrize(
    ("term", "row"),
    [
        (
            "splines::ns(x, 3)",
            [-0.1005098, 0.5201621, -0.3343037, -0.7001290, 0.5128756, 1.1872534],
        ),
        (
            "bs(x, df = 4, drop_first = TRUE)",
            [
                0.6424875,
                0.2532362,
                0.0283773,
                0.0000000,
                -0.0145866,
                0.2634553,
                -1.6429439,
                2.3940752,
            ],
        ),
        ("poly(x, 2)", [-0.1865699, -0.1258415, 0.7025250, 1.3949390]),
    ],
)
def test_a_basis_is_that_of_r(term, row):
    """For `x <- (1:12)^1.5`, R's predictions at 10 and, past the fitted range, at 50."""
    design = Design(f"y ~ {term}", {"x": np.arange(1, 13) ** 1.5, "y": a[:12]})
    found = design.evaluate(pd.DataFrame({"x": [10.0, 50.0]})).matrix
    np.testing.assert_allclose(found.ravel(), row, atol=1e-6)


def test_centring_a_spline_changes_only_its_intercept():
    centred, plain = columns("bs(a, df=5)"), columns("bs(a, df=5, drop_first=True)")
    np.testing.assert_allclose(centred.mean(axis=0), 0, atol=1e-12)
    assert np.linalg.matrix_rank(np.c_[np.ones(40), centred, plain]) == 6


@pytest.mark.parametrize(
    "term",
    [
        "np.save('written', a)",
        "I(a + np.savetxt('written', a))",
        "np.load('written')",
        "I(a + eval('1'))",
        "__import__('os')",
        "np.lib.npyio.savez('written', a)",
        "np.add.reduce(a)",
        "np.random.normal(a)",
        "np.log(b, a)",
        "np.exp(a, out=b)",
        "np.round(a, 1, b)",
        "np.cumsum(a)",
        "np.sort(a)",
        "I(a * c(1, 2))",
        "poly(a, b)",
        "poly(a, 1e9)",
        "poly(k, 3)",
        "poly(a, 0)",
        "bs(a, knots = np.arange(1e12))",
        "log(g)",
        "I(g == 'low')",
        "factor(k, levels = c(2, 3))",
    ],
)
def test_anything_else_is_refused(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = TABLE.copy()
    with pytest.raises(ValueError, match="cannot be evaluated"):
        Design(f"y ~ b + {term}", table)
    assert not list(tmp_path.iterdir())
    pd.testing.assert_frame_equal(table, TABLE)


@pytest.mark.parametrize("term", ["I(a * 9^9^9^9)", "I(log(a) > 0)", "scale(log(a))"])
def test_an_undefined_value_is_refused(term):
    with pytest.raises(ValueError, match="NaN or infinite"):
        columns(term)


def test_a_column_comes_before_a_constant():
    table = TABLE.assign(pi=b, T=k)
    np.testing.assert_allclose(columns("I(pi * T)", table)[:, 0], b * k)
    with pytest.raises(ValueError, match="lack the column 'T'"):
        columns("I(a * T)")


def test_an_unseen_number_is_no_level():
    with pytest.raises(ValueError, match="level '7', unseen in the fit"):
        Design("y ~ factor(k)", TABLE).evaluate(TABLE.assign(k=7))


def test_a_term_is_found_however_it_is_spelt():
    fit = moms.linear.enumerate_models(
        "y ~ I((a + b)^2) * g + k", TABLE, always="g : I((a+b) ** 2)", draws=10
    )
    assert moms.summary(fit, by="term")["prior"].tolist() == [1, 1, 1, 0.5]


def test_declared_factors_and_orthonormal_contrasts():
    table = pd.DataFrame({"u": np.repeat([1, 2, 3], 8), "v": np.resize([5, 6], 24), "y": a[:24]})
    design = Design("y ~ u * v", table, factors=["u", "v"], contrasts="orthonormal")
    gram = design.matrix.T @ design.matrix
    np.testing.assert_allclose(gram, np.diag([8, 8, 12, 4, 4]), atol=1e-12)
    again = Design.from_record(*design.to_record()).evaluate(table[:1]).matrix
    np.testing.assert_array_equal(again, design.matrix[:1])
