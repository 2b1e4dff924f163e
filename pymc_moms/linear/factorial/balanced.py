"""The Bayes factor of every model of an orthogonal ANOVA design, by quadrature.

The data fall into strata: one for each random term, and one for the error. A fixed term's sum of
squares has the variance σ² (1 + c g + c' g'), g being its own and g' its stratum's. Given σ² the
strata are independent, and given g' too, so are the terms in a stratum. So each term's integral
over its g is tabulated once, for all models. Every integral is by the trapezoid rule on the log
scale, where it converges geometrically. Throughout, u indexes the nodes of σ², and v those of g'.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from pymc_moms.linear.draws import distinct_rows
from pymc_moms.linear.factorial.conditional import ALWAYS, DesignSums, log_prior
from pymc_moms.numerics.jit import entry, kernel

ERROR = 1e-5
"""A bound on the error of a log Bayes factor, for the steps and tails below."""
TAIL = 1e-8
NEGLIGIBLE = 20.0
LARGEST_TABLE = 3e7


class Source(NamedTuple):
    """A line of the classical ANOVA table. `weight` is the c that multiplies its g."""

    g: int
    df: int
    squares: float
    weight: float


class Stratum(NamedTuple):
    """An error stratum: the fixed terms that are tested against one residual."""

    residual: Source
    """What no fixed term accounts for. The error's has no g, and a weight of 0."""
    terms: dict[int, Source]

    @property
    def df(self) -> int:
        return self.residual.df + sum(each.df for each in self.terms.values())

    @property
    def squares(self) -> float:
        return self.residual.squares + sum(each.squares for each in self.terms.values())


def find_strata(design: DesignSums) -> list[Stratum] | None:
    """The strata, with the error's last; or None unless the design is orthogonal."""
    lengths, term = np.diag(design.gram), design.term
    cosines = (design.gram / np.sqrt(np.outer(lengths, lengths)))[:-1, :-1]
    if (
        design.covariate_g in design.term_g
        or (term == ALWAYS).sum() > 2
        or len(design.shapes) != len(design.subject_g)
        or (design.shapes[:, 1] > 1).any()
        or np.abs(cosines - np.eye(len(cosines))).max() > 1e-10
    ):
        return None
    sources, explained = {}, design.gram[-1] ** 2 / lengths
    for t, g in enumerate(design.term_g):
        own = lengths[term == t]
        if np.ptp(own) > 1e-10 * own[0]:
            return None
        sources[t] = Source(g, len(own), explained[term == t].sum(), own[0])

    strata = []
    for subjects, g, columns, inner, cross in design.subject_blocks():
        projected = (cross[0] ** 2).sum(axis=0) / inner[0, 0]
        share = projected[:-1] / lengths[columns[:-1]]
        inside = columns[:-1][share > 0.5]
        terms = {t: sources.pop(t) for t in np.unique(term[inside]) if t in sources}
        whole = sum(each.df for each in terms.values()) + (0 in inside) == len(inside)
        if not whole or (np.minimum(share, 1 - share) > 1e-12).any():
            return None
        left = max(projected[-1] - explained[inside].sum(), 0.0)
        strata.append(Stratum(Source(g[0], subjects - len(inside), left, inner[0, 0]), terms))
    known = [*strata, Stratum(Source(-1, 0, 0.0, 0.0), sources)]
    df = design.rows - 1 - sum(each.df for each in known)
    squares = design.rows - sum(each.squares for each in known)
    strata.append(Stratum(Source(-1, df, squares, 0.0), sources))
    return strata if all(each.residual.df > 0 for each in strata) else None


def _nodes(least: float, most: float, fewest_df: float, most_df: float) -> np.ndarray:
    """Nodes for the log of a variance that is a sum of squares over a χ², both within bounds."""
    low = math.log(0.5 * least / gammainccinv(0.5 * most_df, TAIL))
    high = math.log(0.5 * most / gammaincinv(0.5 * fewest_df, TAIL))
    step = 1 / math.sqrt(0.5 * most_df + 2)
    return low + step * np.arange(math.ceil((high - low) / step) + 1)


def _g_nodes(
    source: Source, df: int, squares: float, inflation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for log g and their log weights. `squares` is in units of the smallest σ²."""
    if not source.weight:
        return np.zeros(1), np.zeros(1)
    nodes = _nodes(1.0, 1 + (squares + df * inflation) / source.weight, source.df + 1, df + 1)
    return nodes, log_prior(nodes) + math.log(nodes[1] - nodes[0])


@kernel
def _log_sum(values: np.ndarray) -> float:
    """log Σ exp(values). It leaves running sums in `values`, for `_pick` to draw from."""
    top, total = -np.inf, 0.0
    for value in values:
        top = max(top, value)
    for i in range(len(values)):
        if values[i] > top - NEGLIGIBLE:
            total += math.exp(values[i] - top)
        values[i] = total
    return top + math.log(total)


@kernel
def _pick(values: np.ndarray, uniform: float) -> int:
    """An index drawn with probability proportional to exp(values)."""
    _log_sum(values)
    i = 0
    while values[i] < uniform * values[-1]:
        i += 1
    return i


@entry
def _integrate(constant: np.ndarray, rate: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """log Σ exp(constant − rate × precision) over the last axis, by precision and first axis."""
    found, values = np.empty((len(precision), len(constant))), np.empty(constant.shape[1])
    for u in range(len(precision)):
        for v in range(len(constant)):
            for k in range(len(values)):
                values[k] = constant[v, k] - rate[v, k] * precision[u]
            found[u, v] = _log_sum(values)
    return found


@entry
def _draw_nodes(
    constant: np.ndarray,
    rate: np.ndarray,
    precision: np.ndarray,
    v: np.ndarray,
    uniform: np.ndarray,
) -> np.ndarray:
    """For each precision and row v, a draw of the index that `_integrate` sums over."""
    found, values = np.empty(len(v), np.int64), np.empty(constant.shape[1])
    for i in range(len(v)):
        for k in range(len(values)):
            values[k] = constant[v[i], k] - rate[v[i], k] * precision[i]
        found[i] = _pick(values, uniform[i])
    return found


@kernel
def _add_up(base: np.ndarray, gain: np.ndarray, terms: np.ndarray, u: int, out: np.ndarray) -> None:
    """A stratum's log integrand at each node of its g, with the flagged terms in."""
    for v in range(len(out)):
        out[v] = base[u, v]
    for t in range(len(terms)):
        if terms[t]:
            for v in range(len(out)):
                out[v] += gain[t, u, v]


@entry
def _sum_stratum(base: np.ndarray, gain: np.ndarray, subsets: np.ndarray) -> np.ndarray:
    """A stratum's log integral over its g, by subset of its terms and node of σ²."""
    found, values = np.empty((len(subsets), len(base))), np.empty(base.shape[1])
    for s in range(len(subsets)):
        for u in range(len(base)):
            _add_up(base, gain, subsets[s], u, values)
            found[s, u] = _log_sum(values)
    return found


@entry
def _draw_stratum(
    base: np.ndarray, gain: np.ndarray, subsets: np.ndarray, u: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """For each subset and its node of σ², a draw of the node of the stratum's g."""
    found, values = np.empty(len(u), np.int64), np.empty(base.shape[1])
    for i in range(len(u)):
        _add_up(base, gain, subsets[i], u[i], values)
        found[i] = _pick(values, uniform[i])
    return found


class _Table:
    """One stratum's log integrand, by node of σ² and of its g: `base`, and each term's `gain`."""

    def __init__(self, stratum: Stratum, precision: np.ndarray) -> None:
        self.stratum, self.precision = stratum, precision
        self.log_g, self.log_weight = _g_nodes(
            stratum.residual, stratum.df, stratum.squares * precision[0], 1.0
        )

    @property
    def inflation(self) -> np.ndarray:
        """The stratum's variance over σ², at each node of its g."""
        return 1 + self.stratum.residual.weight * np.exp(self.log_g)

    def extreme(self, high: bool) -> tuple[np.ndarray, np.ndarray]:
        """The constant and rate of an integrand that lies above, or below, that of every model.

        A term can at most add its squares without its degrees of freedom, or the reverse.
        """
        whole, residual = self.stratum, self.stratum.residual
        df, squares = (residual.df, whole.squares) if high else (whole.df, residual.squares)
        return self.log_weight - 0.5 * df * np.log(self.inflation), 0.5 * squares / self.inflation

    def narrow(self, precision: np.ndarray) -> None:
        """Keep the nodes of g that matter at these values of 1/σ²."""
        (low, low_rate), (high, high_rate) = self.extreme(False), self.extreme(True)
        kept = _span(low - low_rate * precision[-1], high - high_rate * precision[0])
        self.precision = precision
        self.log_g, self.log_weight = self.log_g[kept], self.log_weight[kept]

    def fill(self) -> None:
        """Tabulate `base`, and integrate each term's g out for its `gain`."""
        stratum, inflation = self.stratum, self.inflation
        self.base = self.log_weight - 0.5 * stratum.df * np.log(inflation)
        self.base = self.base - 0.5 * stratum.squares * np.outer(self.precision, 1 / inflation)
        self.integrands = [self._integrand(each) for each in stratum.terms.values()]
        self.gain = np.empty((len(stratum.terms), *self.base.shape))
        for gain, (_, constant, rate) in zip(self.gain, self.integrands):
            gain[:] = _integrate(constant, rate, self.precision)

    def _integrand(self, term: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes of a term's g, and the constant and rate of the log gain from adding it."""
        inflation = self.inflation[:, None]
        squares = term.squares * self.precision[0]
        nodes, log_weight = _g_nodes(term, term.df, squares, inflation.max())
        ratio = term.weight * np.exp(nodes) / inflation
        constant = log_weight - 0.5 * term.df * np.log1p(ratio)
        return nodes, constant, -0.5 * term.squares / inflation * ratio / (1 + ratio)

    def subsets(self, models: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(models[:, list(self.stratum.terms)])

    def log_integral(self, models: np.ndarray) -> np.ndarray:
        """The stratum's log integral, by model and node of σ²."""
        subsets = self.subsets(models)
        if len(self.log_g) == 1:
            return self.base[:, 0] + subsets @ self.gain[:, :, 0]
        first, which = distinct_rows(subsets)
        return _sum_stratum(self.base, self.gain, subsets[first])[which]

    def draw(
        self, models: np.ndarray, u: np.ndarray, log_g: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Draw the stratum's g and its terms' g's into `log_g`, given the nodes `u` of σ²."""
        v = _draw_stratum(self.base, self.gain, self.subsets(models), u, rng.random(len(u)))
        if self.stratum.residual.weight:
            log_g[:, self.stratum.residual.g] = self.log_g[v]
        for (t, term), (nodes, constant, rate) in zip(self.stratum.terms.items(), self.integrands):
            rows = np.flatnonzero(models[:, t])
            at = self.precision[u[rows]], v[rows], rng.random(len(rows))
            log_g[rows, term.g] = nodes[_draw_nodes(constant, rate, *at)]


def _span(low: np.ndarray, high: np.ndarray) -> slice:
    """From where the first log density begins to matter to where the second ceases to."""
    first, last = (np.flatnonzero(each > each.max() - NEGLIGIBLE) for each in (low, high))
    return slice(max(first[0] - 1, 0), last[-1] + 2)


class Quadrature:
    """The tables of all strata, on common nodes of σ². `tabulate` builds and fills them."""

    def __init__(self, design: DesignSums, strata: list[Stratum]) -> None:
        error, df = strata[-1].residual, design.rows - 1
        nodes = _nodes(error.squares, design.rows, error.df, df)
        # The measure is scaled so that the intercept alone has evidence 1.
        log_weight = math.log(nodes[1] - nodes[0]) - 0.5 * df * nodes
        log_weight += 0.5 * df * math.log(0.5 * design.rows) - math.lgamma(0.5 * df)
        precision = np.exp(-nodes)
        self.tables = [_Table(each, precision) for each in strata]
        extremes = [log_weight.copy(), log_weight.copy()]
        for table in self.tables:
            for total, high in zip(extremes, (False, True)):
                constant, rate = table.extreme(high)
                total += _integrate(constant[None], rate[None], precision)[:, 0]
        kept = _span(*extremes)
        self.log_weight, self.g_count = log_weight[kept], design.g_count
        for table in self.tables:
            table.narrow(precision[kept])

    @property
    def size(self) -> int:
        entries = sum(len(each.log_g) * (1 + len(each.stratum.terms)) for each in self.tables)
        return entries * len(self.log_weight)

    def _over_variance(self, models: np.ndarray, uniforms: np.ndarray | None) -> np.ndarray:
        """Sum each model's integrand over σ², or draw a node of it, a few models at a time."""
        found, step = [], max(1, 2_000_000 // len(self.log_weight))
        for start in range(0, len(models), step):
            some = models[start : start + step]
            first, which = distinct_rows(some)
            values = self.log_weight + sum(each.log_integral(some[first]) for each in self.tables)
            top = values.max(axis=1, keepdims=True)
            running = np.exp(values - top).cumsum(axis=1)
            if uniforms is None:
                found.append((top[:, 0] + np.log(running[:, -1]))[which])
            else:
                levels = uniforms[start : start + step] * running[which, -1]
                found.append((running[which] < levels[:, None]).sum(axis=1))
        return np.concatenate(found)

    def log_bayes_factors(self, models: np.ndarray) -> np.ndarray:
        return self._over_variance(models, None)

    def draw_log_g(self, models: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw log g's among the nodes. A smooth mean over them is as exact as the evidence."""
        u = self._over_variance(models, rng.random(len(models)))
        log_g = np.zeros((len(models), self.g_count))
        for table in self.tables:
            table.draw(models, u, log_g, rng)
        return log_g


def tabulate(design: DesignSums) -> Quadrature | None:
    """The filled tables, if the design is orthogonal and they fit in memory."""
    strata = find_strata(design)
    if strata is None or (quadrature := Quadrature(design, strata)).size > LARGEST_TABLE:
        return None
    for table in quadrature.tables:
        table.fill()
    return quadrature
