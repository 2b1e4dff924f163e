"""Deciding whether a model needs the latent Gaussian of `state.latent`, and fitting it."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse

from pymc_moms.mcmc.adaptation import mass_matrix
from pymc_moms.mcmc.adaptation.curvature import Curvature, ties_among
from pymc_moms.mcmc.adaptation.field import Field
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.dynamics import SD, SHARE, Metric, Whitening
from pymc_moms.mcmc.state.hierarchy import Layer
from pymc_moms.mcmc.state.latent import PAIR, TERM, Latent, unwhiten
from pymc_moms.numerics.jit import address_of
from pymc_moms.numerics.packed import Packed
from pymc_moms.numerics.sparse_cholesky import minimum_degree_order, new_sparse_factor, slots_of

SLOW = 0.8
"""The lag-one autocorrelation from which interweaving is not enough for a scale."""
TIED, FEWEST_TIED = 0.15, 3
"""So many effects must have such a sum of squared partial correlations with other effects."""
FEWEST_EFFECTS, LARGEST_FIELD, LARGEST_BORDER, MOST_SCALES = 8, 10_000, 100, 12
MOST_PRODUCTS = 5e6
"""The most multiplications in one factorization."""
MISFIT = 0.5
"""How much of the curvature may change with a scale in a way that P does not follow."""
_POWERS = np.array([-1.0, -0.5, -0.2, 0.01, 0.2, 0.5, 1.0])
_SHIFT = 0.25
_WIDENING = 10.0
"""The curvature is measured where each selectable SD is so many times a large value of it."""


class LatentFit(NamedTuple):
    """What all chains share of a fitted latent Gaussian."""

    latent: Latent
    whitening: Whitening
    field: np.ndarray
    border: np.ndarray

    def for_chain(self, metric: Metric) -> tuple[Latent, Whitening, Metric]:
        """One chain's copies of what `follow_scales` writes, and `metric` with the new blocks."""
        latent, whitening, field, border = self
        latent = latent._replace(
            held=np.zeros(latent.sds.shape, bool),
            precisions=latent.precisions.copy(),
            by_entry=latent.by_entry.copy(),
            numbers=latent.numbers.copy(),
            ellipse=np.zeros((3, len(latent.scales))),
            work=np.zeros((len(border) + 4, len(field))),
        )
        signature = Packed(whitening).type, numba.float64[::1], numba.boolean
        whitening = whitening._replace(
            factor=whitening.factor._replace(values=whitening.factor.values.copy()),
            multiplier=np.ones(len(field)),
            work=np.zeros(len(field)),
            address=address_of(unwhiten, signature),
        )
        scales, still = metric.scales.copy(), metric.still.copy()
        scales[SD, field], scales[SHARE, field], still[latent.scales] = 1.0, 0.0, True
        still[latent.sds[:, 0]] = True
        metric = metric._replace(
            dense=border,
            diagonal=field,
            precision=np.eye(len(border)),
            shear=np.zeros((len(border), metric.shear.shape[1])),
            scales=scales,
            still=still,
            anchors=np.full(len(still), -1),
        )
        return latent, whitening, metric

    def with_shape(self, snapshots: Sequence[np.ndarray]) -> "LatentFit":
        """The same, with the `Latent.shape` of these draws. Few draws understate the spread."""
        draws = np.array([each[self.latent.scales] for each in snapshots])
        origins = draws.mean(axis=0)
        options = np.expm1(_POWERS[:, None, None] * (draws - origins)) / _POWERS[:, None, None]
        # About the mean, the Jacobians cancel, so the likeliest power has the least variance.
        penalized = options.var(axis=1) * np.exp(_POWERS[:, None] ** 2 / len(draws))
        best = np.argmin(np.nan_to_num(penalized, nan=np.inf), axis=0)
        bent = options[best, :, np.arange(len(best))].T
        deviation = bent - bent.mean(axis=0)
        covariance = deviation.T @ deviation / len(draws)
        covariance += np.diag(10 * np.diag(covariance) / len(draws) + 1e-6)
        shape = np.vstack(
            [_POWERS[best], origins, bent.mean(axis=0), np.linalg.cholesky(covariance)]
        )
        return self._replace(latent=self.latent._replace(shape=np.ascontiguousarray(shape)))


def fit_latent(
    chain: Chain,
    snapshots: Sequence[np.ndarray],
    found: Curvature,
    metric: Metric,
    needed: bool,
    large: np.ndarray,
) -> LatentFit | None:
    """The latent Gaussian for these draws. None if none suits them.

    Unless it is known to be `needed`, the effects must be coupled, a scale must mix slowly, or an
    SD must be selectable. `large` has a large draw of each selectable value, or NaN if it has
    negative ones.
    """
    free = np.concatenate([np.zeros(0, int), *chain.locations, *chain.scales])
    positions, layers = chain.levels.hierarchy.effects, chain.levels.layers
    effects = np.isin(positions, free)
    layers = [each for each in layers if effects[each.entries].any()]
    if not all(each.holdable or each.switched for each in layers):
        return None
    sds = _selectable_sds(chain, snapshots[-1], large, layers)
    if sds is None or effects.sum() < (1 if len(sds) else FEWEST_EFFECTS):
        return None
    if any(level.correlated for level in chain.density.levels):
        return None
    scales = np.intersect1d(np.concatenate([each.scales for each in layers]), free)
    members = np.setdiff1d(np.concatenate([positions[effects], *chain.locations]), scales)
    by_size = np.concatenate(sorted(chain.scales, key=len) or [scales])
    others = by_size[~np.isin(by_size, np.r_[members, scales])]
    if not (len(sds) or 0 < len(scales) <= MOST_SCALES) or np.isin(scales, positions).any():
        return None
    if len(members) > LARGEST_FIELD or len(others) + chain.values > LARGEST_BORDER:
        return None
    widened = dict(zip(sds[:, 0], _WIDENING * large[sds[:, 0]]))
    point, shifts = _reference(chain, snapshots, scales, effects, widened)
    needed = needed or len(sds) > 0
    needed = needed or _mix_slowly(np.array([each[np.r_[scales, others]] for each in snapshots]))
    if not (needed or _are_coupled(chain, point, positions[effects], found.sd)):
        return None

    sd = np.std(snapshots, axis=0)
    field = Field(chain, point, found.sd, effects)
    probe = np.zeros(field.size)
    probe[members] = np.random.default_rng(0).choice([-1.0, 1.0], len(members))
    probe *= found.sd / abs(field.multiplier(point))
    error, power = _find_error_scale(field, np.r_[others, scales], probe)
    for position, shift in [*zip(scales, shifts), *((j, -0.5 * point[j]) for j in widened)]:
        if position != error and not _misfit(field, position, shift, probe) < MISFIT:
            return None
    scales = np.r_[scales[scales != error], [error] * (power != 0)].astype(np.int64)
    border = np.r_[others[others != error], : chain.values]
    parts = _expand(field, np.r_[members, border], sds[:, 0], error, power)

    # The slabs add what they do in the other metric. The other scales may be far from Normal.
    own = slice(len(found.dense) - chain.values, None)
    extra = np.r_[
        np.maximum(sd[: field.size], metric.scales[SD])[border[: len(border) - chain.values]] ** -2,
        np.maximum(np.diag(metric.precision)[own] - np.diag(found.matrix)[own], 0.0),
    ]
    extra[np.isin(border, sds[:, 0])] = 1.0
    fitted = _assemble(field, members, border, parts, extra)
    if fitted is None:
        return None
    numbers = np.array([power, point[scales[-1]] if len(scales) else 0.0, 0.0, 0.0])
    latent = fitted.latent._replace(scales=scales, numbers=numbers, sds=sds)
    return fitted._replace(latent=latent).with_shape(snapshots)


def _selectable_sds(
    chain: Chain, point: np.ndarray, large: np.ndarray, layers: list[Layer]
) -> np.ndarray | None:
    """The rows of `Latent.sds`. None unless each is a positive term, which multiplies effects."""
    hierarchy = chain.levels.hierarchy
    own = {int(j) for each in layers for j in each.scales if j < chain.values}
    rows = [(j, term) for k, term in hierarchy.selectable if (j := hierarchy.parameters[k]) in own]
    sds = np.array(rows, np.int64).reshape(-1, 2)
    if len(sds) < len(own) or not (large[sds[:, 0]] > 0).all():
        return None
    moved = np.tile(point, (len(sds) + 1, 1))
    moved[:, sds[:, 0]] = large[sds[:, 0]] * (1 + np.eye(len(moved), len(sds)))
    scales = mass_matrix.locations_and_scales(chain, [*moved])[:, 1]
    return sds if (scales[:-1] != scales[-1]).any(axis=1).all() else None


def _are_coupled(chain: Chain, point: np.ndarray, effects: np.ndarray, sd: np.ndarray) -> bool:
    """Whether some effects shrink toward others, or the data tie them to each other."""
    variables = {level.effects for level in chain.density.levels}
    if any(variables.intersection(of_location) for of_location, _ in chain.density.parents):
        return True
    return int(np.sum(ties_among(chain, point, effects, sd) > TIED)) >= FEWEST_TIED


def _mix_slowly(draws: np.ndarray) -> bool:
    deviation = draws - draws.mean(axis=0)
    lagged, squares = (deviation[1:] * deviation[:-1]).sum(axis=0), (deviation**2).sum(axis=0)
    return len(draws) > 50 and bool((lagged > SLOW * squares).any())


def _reference(
    chain: Chain,
    snapshots: Sequence[np.ndarray],
    scales: np.ndarray,
    effects: np.ndarray,
    sds: dict[int, float],
) -> tuple[np.ndarray, np.ndarray]:
    """The whole point at which to measure, and the way from there back to each scale's mean.

    It is the mean of the centred effects. The scales make their priors wide, since the data's part
    of the curvature is lost in rounding beside a narrow one. `sds` are the selectable ones.
    """
    raw = np.zeros(len(effects), bool)
    for layer in chain.levels.layers:
        raw[layer.entries] = not layer.centred
    positions, point = chain.levels.hierarchy.effects[raw & effects], snapshots[-1].copy()
    size = len(chain.target.point)
    point[:size] = np.mean(snapshots, axis=0)[:size]
    point[list(sds)] = list(sds.values())
    shifts = np.clip(1.5 * np.std(snapshots, axis=0)[scales], 0.05, 1.0)
    moved = np.tile(point, (len(scales) + 1, 1))
    moved[np.arange(len(scales)), scales] += shifts
    logs = np.log(abs(mass_matrix.locations_and_scales(chain, [*moved])[:, 1]).clip(1e-100, 1e100))
    log_sds = logs @ (np.where(raw, -1.0, 1.0) * effects)
    shifts *= np.where(log_sds[:-1] < log_sds[-1], -1, 1)
    point[scales] += shifts
    tables = mass_matrix.locations_and_scales(chain, [*snapshots, point])[:, 1, raw & effects]
    centred = np.mean(np.array(snapshots)[:, positions] / tables[:-1], axis=0)
    point[positions] = np.nan_to_num(centred * tables[-1], posinf=0.0, neginf=0.0).clip(-30, 30)
    return point, -shifts


def _find_error_scale(field: Field, candidates: np.ndarray, probe: np.ndarray) -> tuple[int, float]:
    """The position x whose ``exp(power * x)`` multiplies most of the data's curvature, if any."""
    here = probe @ field.times(field.point, probe)[1]
    for position in candidates[:MOST_SCALES].tolist():
        points = (field.shifted(position, shift) for shift in (-_SHIFT, _SHIFT))
        below, above = (probe @ field.times(each, probe)[1] for each in points)
        power = np.log((above - here) / (here - below)) / _SHIFT
        if 0.7 < abs(power) < 2.5 and 0.5 < (above / here - 1) / np.expm1(power * _SHIFT) < 1.1:
            return position, float(power)
    return -1, 0.0


def _misfit(field: Field, position: int, shift: float, probe: np.ndarray) -> float:
    """The share of the curvature that changes with a scale, beyond what P gives it."""
    point, probe = field.shifted(position, shift), probe.copy()
    # Beside a prior that has become far narrower, the data's part would be rounding error.
    narrowed = field.prior(point).precision > 100 * field.prior(field.point).precision
    probe[field.positions[narrowed]] = 0.0
    prior, data = field.times(point, probe)
    change = data - field.times(field.point, probe)[1]
    return float(np.linalg.norm(probe * change) / np.linalg.norm(probe * (prior + data)))


def _expand(
    field: Field, used: np.ndarray, sds: np.ndarray, error: int, power: float
) -> list[tuple[sparse.csc_array, np.ndarray]]:
    """H₀ and H₁, each with its linear term. They are 0 at the `sds`, which act only through y."""
    kept = ~np.isin(used, sds)
    placed = sparse.csc_array(sparse.identity(len(used)))[:, np.flatnonzero(kept)]

    def expand(point: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        matrix, linear = field.expand(point, used[kept])
        return sparse.csc_array(placed @ matrix @ placed.T), placed @ linear

    matrix, linear = expand(field.point)
    if not power:
        return [(matrix, linear), (0 * matrix, 0 * linear)]
    shift = np.sign(power) * _SHIFT
    later, gain = expand(field.shifted(error, shift)), np.expm1(power * shift)
    weighted = (later[0] - matrix) / gain, (later[1] - linear) / gain
    return [(matrix - weighted[0], linear - weighted[1]), weighted]


def _terms(to: np.ndarray, entry: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    terms = np.zeros(len(to), TERM)
    terms["to"], terms["entry"], terms["factor"] = to, entry, factor
    return terms


def _assemble(
    field: Field,
    members: np.ndarray,
    border: np.ndarray,
    parts: list[tuple[sparse.csc_array, np.ndarray]],
    extra: np.ndarray,
) -> LatentFit | None:
    """Order the field and lay P out as its factor. None if that would be too dense."""
    size, distances = len(members), abs(field.distances[:, members])
    pattern = (abs(parts[0][0]) + abs(parts[1][0]))[:size, :size] + distances.T @ distances
    coupled = tuple(field.positions[field.chain.levels.pairs[:2]])
    pattern += sparse.csc_array((np.ones(len(coupled[0])), coupled), (field.size,) * 2)[members][
        :, members
    ]
    if not np.isfinite(pattern.data).all() or pattern.nnz**2 > 8 * MOST_PRODUCTS * size:
        return None
    order = minimum_degree_order(pattern)
    factor, members = new_sparse_factor(pattern[order][:, order]), members[order]
    if (np.diff(factor.starts) ** 2.0).sum() > 2 * MOST_PRODUCTS:
        return None

    curvature = np.zeros((2, len(factor.values)))
    rows = np.zeros((2, len(border) + 1, size + len(border)))
    columns = np.r_[order, size : size + len(border)]
    for k, (matrix, linear) in enumerate(parts):
        lower = sparse.tril(matrix[order][:, order], format="coo")
        lower.eliminate_zeros()
        curvature[k, slots_of(factor, lower.row, lower.col)] = lower.data
        rows[k] = np.vstack([matrix[:, size:].T.toarray(), linear])[:, columns]
    rows[0, :-1, size:] += np.diag(extra)

    distances = sparse.coo_array(field.distances[:, members])
    by_entry = (np.ones(distances.nnz), (np.arange(distances.nnz), distances.row))
    incidence = sparse.csr_array(by_entry, (distances.nnz, distances.shape[0]))
    a, b = (incidence @ incidence.T).nonzero()  # All pairs within a row of R.
    a, b = (each[distances.col[a] >= distances.col[b]] for each in (a, b))
    slots = slots_of(factor, distances.col[a], distances.col[b])
    index = np.zeros(field.size, np.int64)
    index[members] = np.arange(size)
    raw = np.flatnonzero(~field.centred)
    later, earlier = index[coupled[0]], index[coupled[1]]
    lower_half = (later >= earlier) & np.isin(coupled[0], members)
    pairs = np.zeros(lower_half.sum(), PAIR)
    pairs["to"] = slots_of(factor, later[lower_half], earlier[lower_half])
    pairs["first"], pairs["second"], pairs["place"] = field.chain.levels.pairs[:, lower_half]
    latent = Latent(
        pairs=pairs,
        precisions=np.zeros(len(field.chain.levels.hierarchy.precisions)),
        multiplied=_terms(index[field.positions[raw]], raw, 1.0),
        curvature=curvature,
        products=_terms(slots, distances.row[a], distances.data[a] * distances.data[b]),
        distances=_terms(distances.col, distances.row, distances.data),
        border_distances=np.ascontiguousarray(field.distances[:, border].T.toarray()),
        border_curvature=rows,
        by_entry=np.vstack(
            [field.unit_precision, field.centred, np.zeros((3, len(field.centred)))]
        ),
    )
    whitening = Whitening(factor, index[field.differences])
    return LatentFit(latent, whitening, members, border) if np.isfinite(rows).all() else None
