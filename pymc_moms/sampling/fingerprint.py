"""The check that a model is the one that gave a fit, by its fingerprint (docs/format.md).

The fingerprint is the log density at a few points. The draws alone would not do. They say nothing
of a slab that was never entered, `var_names` may leave some out, and under `pm.sample` no log
density need be recorded at them.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from pymc_moms.backend.randomness import RANDOM_DENSITY
from pymc_moms.backend.reference import ReferenceDensity
from pymc_moms.backend.variables import Point
from pymc_moms.fit.record import SUFFIX, read_record
from pymc_moms.priors.selectable import prior_of, write_record
from pymc_moms.priors.symbolic import value_of, without_c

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


def differences(probes: Sequence[Probe], density: ReferenceDensity) -> list[str]:
    """The variables in which this density is not the one that gave the fingerprint."""
    for probe in probes:
        point = {name: np.reshape(*each) for name, each in probe["point"].items()}
        if odd := set(point) ^ {value.name for value in density.values}:
            return sorted(odd)
        if (sums := _sums(density, point)) is None:
            return sorted(point)
        if odd := _unequal_terms(probe["sums"], sums, relative_error(density)):
            return sorted(odd)
    return []


def relative_error(density: ReferenceDensity) -> float:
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
