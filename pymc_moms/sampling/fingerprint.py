"""The check that a model is the one that gave a fit, by its fingerprint (docs/format.md).

The fingerprint is the log density at a few points. The draws alone would not do. They say nothing
of a slab that was never entered, `var_names` may leave some out, and under `pm.sample` no log
density need be recorded at them.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.initial_point import make_initial_point_fn

from pymc_moms.backend.reference import RANDOM_DENSITY, ReferenceDensity, forward_transforms
from pymc_moms.backend.variables import Point
from pymc_moms.common.checks import listing
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import SUFFIX, Record, read_record, read_records
from pymc_moms.fit.slabs import JZSSlab, Slab
from pymc_moms.priors.graphs import interpret, value_of, without_c
from pymc_moms.priors.selectable import prior_of, write_record
from pymc_moms.priors.updates import refresh_priors

Probe = dict[str, Any]
"""A `point`, and the `sums` of the log density there."""

_SHIFTS = ((0.5, 1.0, 0), (0.001, 1.0, 0), (0.5, 0.5, 1), (0.5, 0.5, -1))
"""From the start: how far, what share of coefficients is in, and the step of discrete unknowns."""

Sums = dict[str, list[float]]
"""By term: the sum of its finite elements, and the number of the others."""


def write_fingerprint(model: pm.Model, density: ReferenceDensity, start: Point) -> None:
    """Store the fingerprint in the model's first record, under the present data."""
    probes = _probes(model, density, start)
    if not probes:  # `pm.set_data` may have resized a variable since `start` was made.
        with without_c():
            initial_point = make_initial_point_fn(model=model)
        probes = _probes(model, density, initial_point(0))
    for rv in model.free_RVs:
        if rv.name + SUFFIX in model.named_vars:
            record = read_record(value_of(model.named_vars[rv.name + SUFFIX]))
            if record.log_density or probes:
                write_record(model, rv, replace(record, log_density=probes or None))
            probes = []


def _differences(probes: Sequence[Probe], density: ReferenceDensity) -> list[str]:
    """The variables in which this density is not the one that gave the fingerprint."""
    for probe in probes:
        point = {name: np.reshape(*each) for name, each in probe["point"].items()}
        if odd := set(point) ^ {value.name for value in density.values}:
            return sorted(odd)
        if (sums := _sums(density, point)) is None:
            return sorted(point)
        if odd := _unequal_terms(probe["sums"], sums, _tolerance(density)):
            return sorted(odd)
    return []


def _tolerance(density: ReferenceDensity) -> float:
    """The relative tolerance. Each version of PyMC leaves other constants in single precision."""
    return 1e-4 if any(value.dtype == "float32" for value in density.values) else 1e-6


def _unequal_terms(then: Sums, now: Sums, tolerance: float) -> set[str]:
    """The variables whose terms of the log density differ between two sets of sums."""

    def agree(names: set[str]) -> bool:
        first, second = (
            np.sum([[0.0, 0.0], *(sums[name] for name in names & set(sums))], axis=0)
            for sums in (then, now)
        )
        return first[1] == second[1] and np.isclose(first[0], second[0], tolerance, tolerance)

    # One by one, or a large term would hide a small one. A likelihood may have another name.
    groups = [*({name} for name in set(then) & set(now)), set(then) ^ set(now)]
    return {name.split(" ", 1)[1] for names in groups if not agree(names) for name in names}


def _sums(density: ReferenceDensity, point: Point) -> Sums | None:
    """The log density's sums at a point; None if it raises an error there, as a bad index does."""
    try:
        found = density(point)
    except Exception:
        return None
    return {
        f"{kind} {name}": [float(each[np.isfinite(each)].sum()), int((~np.isfinite(each)).sum())]
        for kind in ("term", "slab", "joint")
        for name, each in found.get(kind, {}).items()
    }


def _probes(model: pm.Model, density: ReferenceDensity, start: Point) -> list[Probe]:
    """The fingerprint around a start. Refuses a density that changes between evaluations."""
    start = {v.name: np.nan_to_num(start[v.name], posinf=0, neginf=0) for v in density.values}
    points = []
    with contextlib.suppress(Exception):  # The sampler will say what is wrong with its start.
        points = [*_probe_points(model, start, density(start).get("typical", {})), start]
    found = [(point, sums) for point in points if (sums := _sums(density, point))]
    # No graph shows the random numbers that a wrapped Python function draws.
    if found and _unequal_terms(found[0][1], _sums(density, found[0][0]) or {}, 1e-10):
        raise ValueError(RANDOM_DENSITY)
    return [
        {"point": {k: [np.ravel(v).tolist(), np.shape(v)] for k, v in point.items()}, "sums": sums}
        for point, sums in found
    ]


def _probe_points(model: pm.Model, start: Point, typical: Point) -> Iterator[Point]:
    """Points near the start that between them use every slab and every subspace."""
    subspaces = {
        rv.name: [*prior.atoms, *prior.partition.quartiles[2].reshape(-1, *prior.shape)]
        for rv in model.free_RVs
        if (prior := prior_of(rv)) and prior.partition
    }
    rng = np.random.default_rng(0)
    for k in range(max([len(_SHIFTS), *map(len, subspaces.values())])):
        distance, share, step = _SHIFTS[k % len(_SHIFTS)]
        point: dict[str, Any] = {}
        for name, value in start.items():
            shift = np.round(distance * rng.uniform(-1, 1, value.shape), 5)
            if name in subspaces:
                point[name] = np.full(value.shape, subspaces[name][k % len(subspaces[name])])
            elif name in typical:
                inside = np.where(typical[name] == 0, shift, typical[name] * (1 + shift))
                point[name] = np.where(rng.random(value.shape) < share, inside, 0.0)
            else:
                point[name] = value + (shift if value.dtype.kind == "f" else step)
        yield point


COMPARED_DRAWS = 40

_ADVICE = "Pass the model that was sampled, with the data that it had then."


def is_from_bambi(fit: Fit) -> bool:
    """Whether Bambi made the fit. It rewrites some draws, which are then not the model's own."""
    return get_group(fit, "posterior").attrs.get("modeling_interface") == "bambi"


def check_model(fit: Fit, model: pm.Model) -> None:
    """Raise ValueError unless the model has the log density that the fit has stored."""
    records, free = read_records(fit, required=False), {rv.name: rv for rv in model.free_RVs}
    selectable = {name for name, rv in free.items() if prior_of(rv)}
    if odd := (set(records) - set(free)) | (selectable - set(records)):
        raise ValueError(f"Only one of `fit` and `model` has {listing(sorted(odd))}. {_ADVICE}")
    refresh_priors(model)
    density = ReferenceDensity(model)
    probes = [probe for record in records.values() for probe in record.log_density or ()]
    changed = _changed_data(fit, model, slabs=not probes)
    if changed := changed or _differences(probes, density):
        raise ValueError(f"`model` differs from `fit` in {listing(changed)}. {_ADVICE}")
    if not is_from_bambi(fit) and _contradicts_the_draws(fit, model, density):
        raise ValueError(
            "`model` differs from `fit` in a prior, the likelihood or the data: its log density at "
            f"the draws is not the `lp` that was recorded. {_ADVICE}"
        )


def _changed_data(fit: Fit, model: pm.Model, slabs: bool) -> list[str]:
    """The data and priors that differ from the fit's. An old fit has no other fingerprint."""
    changed = []
    for group, now in (("observed_data", find_observations), ("constant_data", find_constants)):
        then = get_group(fit, group)
        for name, value in now(model).items() if then is not None else ():
            if name not in then:
                continue
            if name.endswith(SUFFIX):
                same = _same_prior(read_record(then[name].values), read_record(value), slabs)
            else:
                kept, given = np.ravel(then[name].values), np.ravel(value)
                same = kept.shape == given.shape and np.allclose(kept, given, equal_nan=True)
            changed += [] if same else [name.removesuffix(SUFFIX)]
    return changed


def _same_prior(old: Record, new: Record, slabs: bool) -> bool:
    """Whether two records agree in kind, labels and prior probabilities, and if asked in slab."""
    if type(old) is not type(new) or getattr(old, "labels", None) != getattr(new, "labels", None):
        return False
    if len(old.prior) != len(new.prior) or not np.allclose(old.prior, new.prior, atol=0.02):
        return False
    return not slabs or _same_slab(getattr(old, "slab", None), getattr(new, "slab", None))


def _same_slab(old: Slab | None, new: Slab | None) -> bool:
    """Whether two slabs agree, as far as both are described by numbers."""
    if old is None or new is None:
        return True
    if old.family != new.family:
        return False
    if isinstance(old, JZSSlab) and isinstance(new, JZSSlab):
        return bool(np.isclose(old.rate, new.rate, atol=0))
    pairs = zip(getattr(old, "parameters", ()), getattr(new, "parameters", ()))
    try:
        return all(np.allclose(a, b, atol=0) for a, b in pairs if str not in (type(a), type(b)))
    except ValueError:
        return False


def _contradicts_the_draws(fit: Fit, model: pm.Model, density: ReferenceDensity) -> bool:
    """Whether the model's log density differs from the recorded `lp` in every chain."""
    posterior, statistics = get_group(fit, "posterior"), get_group(fit, "sample_stats")
    key = "lp" if statistics is None or "lp" in statistics else "logp"  # The latter is nutpie's.
    if statistics is None or key not in statistics or statistics[key].dims != ("chain", "draw"):
        return False
    names = [rv.name for rv in model.free_RVs]
    if any(n not in posterior or posterior[n].dims[:2] != ("chain", "draw") for n in names):
        return False
    draws, recorded = xr.align(posterior[names], statistics[key])
    # `pm.sample` leaves `lp` at 0 unless the last of its steps is NUTS.
    if not np.nan_to_num(recorded.values).any():
        return False
    rows = np.unique(np.linspace(0, recorded.sizes["draw"] - 1, COMPARED_DRAWS).astype(int))
    at_draw = _density_at_draws(model, density)
    for chain, lp in enumerate(recorded.values):
        arrays = [draws[name].values[chain] for name in names]
        try:
            found, rounding = np.transpose([at_draw([a[row] for a in arrays]) for row in rows])
        except (ValueError, TypeError, IndexError):  # The shapes are not the model's.
            return True
        known = np.isfinite(rounding)
        gap = (found - lp[rows])[known]
        allowed = (_tolerance(density) * (10 + np.abs(lp[rows])) + rounding)[known]
        if np.sum(~(np.abs(gap) <= allowed)) <= 0.1 * len(gap):
            return False
    return True


def _density_at_draws(model: pm.Model, density: ReferenceDensity) -> Callable:
    """A function from a stored draw to its log density, and how much rounding may have moved it."""
    natural, (inputs, transformed) = model.free_RVs, forward_transforms(model)
    to_values = interpret(inputs, transformed)

    def evaluate(draw: list[np.ndarray]) -> float | None:
        """The log density; None if a value has been rounded to the edge of its support."""
        values = to_values(*(np.array(x, v.dtype) for x, v in zip(draw, inputs)))
        if any(np.isinf(each).any() for each in values):
            return None
        return density.total({model.rvs_to_values[rv].name: x for rv, x in zip(natural, values)})

    def at_draw(draw: list[np.ndarray]) -> tuple[float, float]:
        rounded = [
            x if prior_of(rv) or x.dtype.kind != "f" else np.nextafter(x, np.zeros_like(x))
            for x, rv in zip(draw, natural)
        ]
        found, other = evaluate(draw), evaluate(rounded)
        if found is None or other is None:
            return np.nan, np.inf
        return found, 10 * abs(found - other) if np.isfinite(found) else 0.0

    return at_draw
