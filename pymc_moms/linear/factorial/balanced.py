"""The evidence of every model of an orthogonal design, by quadrature.

The data fall into strata: one for each random term, and one for the error. A fixed term's sum of
squares has the variance σ² (1 + c g + c' g'), g being its own and g' its stratum's. Given σ² the
strata are independent, and given g' too, so are the terms in a stratum. So each term's integral
over its g is tabulated once, for all models. Every integral is by the trapezoid rule on the log
scale, where it converges geometrically.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from pymc_moms.linear.factorial.blocks import ALWAYS, Blocks, distinct_rows
from pymc_moms.linear.factorial.conditional import log_prior
from pymc_moms.numerics.jit import entry, kernel

ERROR = 1e-5
"""A bound on the error of a log Bayes factor, for the steps and tails below."""
TAIL = 1e-8
NEGLIGIBLE = 20.0
LARGEST_TABLE = 3e7


class Source(NamedTuple):
    """A line of the classical table. `weight` is the c that multiplies its g."""

    g: int
    df: int
    squares: float
    weight: float


class Stratum(NamedTuple):
    residual: Source
    """What no fixed term accounts for. The error's has no g, and a weight of 0."""
    terms: dict[int, Source]

    @property
    def df(self) -> int:
        return self.residual.df + sum(each.df for each in self.terms.values())

    @property
    def squares(self) -> float:
        return self.residual.squares + sum(each.squares for each in self.terms.values())


def find_strata(blocks: Blocks) -> list[Stratum] | None:
    """The strata, with the error's last; or None unless the design is orthogonal."""
    lengths, term = np.diag(blocks.gram), blocks.term
    cosines = (blocks.gram / np.sqrt(np.outer(lengths, lengths)))[:-1, :-1]
    if (
        blocks.covariate_g in blocks.term_g
        or (term == ALWAYS).sum() > 2
        or len(blocks.shapes) != len(blocks.local_g)
        or (blocks.shapes[:, 1] > 1).any()
        or np.abs(cosines - np.eye(len(cosines))).max() > 1e-10
    ):
        return None
    sources, explained = {}, blocks.gram[-1] ** 2 / lengths
    for t, g in enumerate(blocks.term_g):
        own = lengths[term == t]
        if np.ptp(own) > 1e-10 * own[0]:
            return None
        sources[t] = Source(g, len(own), explained[term == t].sum(), own[0])

    strata = []
    for subjects, g, columns, inner, cross in blocks.each():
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
    df = blocks.rows - 1 - sum(each.df for each in known)
    squares = blocks.rows - sum(each.squares for each in known)
    strata.append(Stratum(Source(-1, df, squares, 0.0), sources))
    return strata if all(each.residual.df > 0 for each in strata) else None


def _nodes(least: float, most: float, fewest_df: float, most_df: float) -> np.ndarray:
    """Nodes for the log of a variance that is a sum of squares over a χ², both within bounds."""
    low = math.log(0.5 * least / gammainccinv(0.5 * most_df, TAIL))
    high = math.log(0.5 * most / gammaincinv(0.5 * fewest_df, TAIL))
    step = 1 / math.sqrt(0.5 * most_df + 2)
    return low + step * np.arange(math.ceil((high - low) / step) + 1)


def _g_nodes(
    source: Source, df: int, squares: float, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for log g and their log weights. `squares` is in units of the smallest σ²."""
    if not source.weight:
        return np.zeros(1), np.zeros(1)
    nodes = _nodes(1.0, 1 + (squares + df * floor) / source.weight, source.df + 1, df + 1)
    return nodes, log_prior(nodes) + math.log(nodes[1] - nodes[0])


@kernel
def _log_sum(values: np.ndarray) -> float:
    """Also turns `values` into running sums, to draw from."""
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
    _log_sum(values)
    i = 0
    while values[i] < uniform * values[-1]:
        i += 1
    return i


@entry
def _integrate(height: np.ndarray, rate: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """log Σ exp(height − rate × precision) over the last axis, by precision and first axis."""
    found, values = np.empty((len(precision), len(height))), np.empty(height.shape[1])
    for u in range(len(precision)):
        for v in range(len(height)):
            for k in range(len(values)):
                values[k] = height[v, k] - rate[v, k] * precision[u]
            found[u, v] = _log_sum(values)
    return found


@entry
def _draw_nodes(
    height: np.ndarray, rate: np.ndarray, precision: np.ndarray, v: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """For each precision and row v, a draw of the index that `_integrate` sums over."""
    found, values = np.empty(len(v), np.int64), np.empty(height.shape[1])
    for i in range(len(v)):
        for k in range(len(values)):
            values[k] = height[v[i], k] - rate[v[i], k] * precision[i]
        found[i] = _pick(values, uniform[i])
    return found


@kernel
def _add_up(
    base: np.ndarray, gain: np.ndarray, subset: np.ndarray, u: int, out: np.ndarray
) -> None:
    for v in range(len(out)):
        out[v] = base[u, v]
    for t in range(len(subset)):
        if subset[t]:
            for v in range(len(out)):
                out[v] += gain[t, u, v]


@entry
def _sum_stratum(base: np.ndarray, gain: np.ndarray, subsets: np.ndarray) -> np.ndarray:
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
    def floor(self) -> np.ndarray:
        """The stratum's variance over σ², at each node of its g."""
        return 1 + self.stratum.residual.weight * np.exp(self.log_g)

    def extreme(self, high: bool) -> tuple[np.ndarray, np.ndarray]:
        """The height and rate of an integrand that lies above, or below, that of every model.

        A term can at most add its squares without its degrees of freedom, or the reverse.
        """
        whole, residual = self.stratum, self.stratum.residual
        df, squares = (residual.df, whole.squares) if high else (whole.df, residual.squares)
        return self.log_weight - 0.5 * df * np.log(self.floor), 0.5 * squares / self.floor

    def narrow(self, precision: np.ndarray) -> None:
        """Keep the nodes of g that matter at these values of 1/σ²."""
        (low, low_rate), (high, high_rate) = self.extreme(False), self.extreme(True)
        kept = _span(low - low_rate * precision[-1], high - high_rate * precision[0])
        self.precision, self.log_g, self.log_weight = (
            precision,
            self.log_g[kept],
            self.log_weight[kept],
        )

    def fill(self) -> None:
        stratum, floor = self.stratum, self.floor
        self.base = self.log_weight - 0.5 * stratum.df * np.log(floor)
        self.base = self.base - 0.5 * stratum.squares * np.outer(self.precision, 1 / floor)
        self.integrands = [self._integrand(each) for each in stratum.terms.values()]
        self.gain = np.empty((len(stratum.terms), *self.base.shape))
        for gain, (_, height, rate) in zip(self.gain, self.integrands):
            gain[:] = _integrate(height, rate, self.precision)

    def _integrand(self, term: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes of a term's g, and the height and rate of its ratio to the term's absence."""
        floor = self.floor[:, None]
        nodes, log_weight = _g_nodes(term, term.df, term.squares * self.precision[0], floor.max())
        ratio = term.weight * np.exp(nodes) / floor
        height = log_weight - 0.5 * term.df * np.log1p(ratio)
        return nodes, height, -0.5 * term.squares / floor * ratio / (1 + ratio)

    def subsets(self, models: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(models[:, list(self.stratum.terms)])

    def log_integral(self, models: np.ndarray) -> np.ndarray:
        """By model and node of σ²."""
        subsets = self.subsets(models)
        if len(self.log_g) == 1:
            return self.base[:, 0] + subsets @ self.gain[:, :, 0]
        first, which = distinct_rows(subsets)
        return _sum_stratum(self.base, self.gain, subsets[first])[which]

    def draw(
        self, models: np.ndarray, u: np.ndarray, log_g: np.ndarray, rng: np.random.Generator
    ) -> None:
        v = _draw_stratum(self.base, self.gain, self.subsets(models), u, rng.random(len(u)))
        if self.stratum.residual.weight:
            log_g[:, self.stratum.residual.g] = self.log_g[v]
        for (t, term), (nodes, height, rate) in zip(self.stratum.terms.items(), self.integrands):
            rows = np.flatnonzero(models[:, t])
            at = self.precision[u[rows]], v[rows], rng.random(len(rows))
            log_g[rows, term.g] = nodes[_draw_nodes(height, rate, *at)]


def _span(low: np.ndarray, high: np.ndarray) -> slice:
    """From where the first log density begins to matter to where the second ceases to."""
    first, last = (np.flatnonzero(each > each.max() - NEGLIGIBLE) for each in (low, high))
    return slice(max(first[0] - 1, 0), last[-1] + 2)


class Quadrature:
    """The tables of a design. Call `fill` before `log_bayes_factors` or `draw_log_g`."""

    def __init__(self, blocks: Blocks, strata: list[Stratum]) -> None:
        error, df = strata[-1].residual, blocks.rows - 1
        nodes = _nodes(error.squares, blocks.rows, error.df, df)
        # The measure is scaled so that the intercept alone has evidence 1.
        log_weight = math.log(nodes[1] - nodes[0]) - 0.5 * df * nodes
        log_weight += 0.5 * df * math.log(0.5 * blocks.rows) - math.lgamma(0.5 * df)
        precision = np.exp(-nodes)
        self.tables = [_Table(each, precision) for each in strata]
        extremes = [log_weight.copy(), log_weight.copy()]
        for table in self.tables:
            for total, high in zip(extremes, (False, True)):
                height, rate = table.extreme(high)
                total += _integrate(height[None], rate[None], precision)[:, 0]
        kept = _span(*extremes)
        self.log_weight, self.g_count = log_weight[kept], blocks.g_count
        for table in self.tables:
            table.narrow(precision[kept])

    @property
    def size(self) -> int:
        entries = sum(len(each.log_g) * (1 + len(each.stratum.terms)) for each in self.tables)
        return entries * len(self.log_weight)

    def fill(self) -> None:
        for table in self.tables:
            table.fill()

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
        """Nodes drawn by their weight: any smooth mean over them is as exact as the evidence."""
        u = self._over_variance(models, rng.random(len(models)))
        log_g = np.zeros((len(models), self.g_count))
        for table in self.tables:
            table.draw(models, u, log_g, rng)
        return log_g


def tabulate(blocks: Blocks) -> Quadrature | None:
    """The filled tables, if the design is orthogonal and they fit in memory."""
    strata = find_strata(blocks)
    if strata is None or (quadrature := Quadrature(blocks, strata)).size > LARGEST_TABLE:
        return None
    quadrature.fill()
    return quadrature
