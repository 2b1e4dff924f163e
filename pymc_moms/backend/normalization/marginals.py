"""The integral of one variable's prior over its value variable, given its ancestors."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.normalization import catalogue, closed_forms, terms
from pymc_moms.backend.normalization.catalogue import covers_support, families, family
from pymc_moms.backend.normalization.elementwise import Elementwise
from pymc_moms.compat.pymc_internals import default_transform
from pymc_moms.priors.graphs import Tensor, is_random, value_of, with_observations
from pymc_moms.priors.selectable import prior_of

_LARGEST_ERROR = 1e-3
"""A log integral with a larger error is not used."""
_LEAST_CHANGE = 5e-3
"""A log integral that other unknowns change by less is taken to be constant."""

_VARIES = (
    "has a prior whose integral may change with other unknowns, and then the posterior that was "
    "sampled is not that of the normalized prior. {}"
)
_CURES = {
    "ordered": "Give its elements one and the same prior, or fixed parameters; or build it from a "
    "first element and positive steps.",
    "ICAR": "PyMC's ICAR lacks the term in `sigma`: leave that at 1, and multiply by the scale.",
    "restricted": "Use pm.Truncated in place of a transform that restricts it, and give a `logp` "
    "of your own every term that holds a parameter.",
}
_MISSTATED = {"LKJCorr", "LKJCholeskyCov", "CAR", "ICAR"}
_SERIES = {"RandomWalk", "AutoRegressive", "EulerMaruyama"}


class Mass(NamedTuple):
    """What is known of a prior's integral. By default it is 1."""

    log: float = 0.0
    improper: str | None = None
    """The canonical form of a prior whose integral diverges."""
    joint: bool = False
    """Whether it must be integrated together with its ancestors."""
    varies: str | None = None
    """If it depends on other unknowns, an error's text to follow the variable's name."""


def mass_of(rv: Tensor, model: pm.Model) -> Mass:
    """The integral of a free variable's prior. Raises if it has no density to integrate."""
    if prior_of(rv):
        _check_slabs(rv, model)
        return Mass()
    kind, kinds = family(rv), families(rv, model)
    steps = catalogue.steps_of(model.rvs_to_transforms[rv])
    _check_density(rv, kinds, model.rvs_to_transforms[rv])
    known = kinds <= catalogue.NORMALIZED
    if covers_support(rv, steps):
        # Missing values have the density of the data, which is trusted.
        if known or (_is_imputed(rv, model) and kinds <= catalogue.NORMALIZED | {"Custom"}):
            return Mass()
        if kind in _MISSTATED:
            return _closed_form(rv, model)
    if form := _flat_form(rv, steps, model):
        return Mass(improper=form)
    if known and (mass := _exchangeable_order(rv, steps)):
        return mass
    if kind == "PartialObserved":
        raise ValueError(
            f"The density that imputes {rv.name!r} is not known to integrate to 1. Drop the "
            "missing values, or give them a variable of their own."
        )
    part = terms.prior_model(model, [rv])
    if mass := by_quadrature(part):
        return mass
    if known and len(part.free_RVs) > 1:
        return _varying(steps)
    return Mass(joint=True)


def observed_mass(rv: Tensor, model: pm.Model) -> Mass:
    """The integral of an observed variable's density, which is trusted unless known to be wrong."""
    # Whatever is imputed from a flat prior is refused under its own name.
    flat = family(rv) in catalogue.FLAT and not _is_imputed(rv, model)
    if not flat and family(rv) not in _MISSTATED:
        return Mass()
    mass = _inner_mass(rv, rv.name, default_transform(rv), model)
    if mass.improper or mass.joint:
        raise ValueError(
            f"The density of the observed {rv.name!r} is not known to have an integral, so it "
            "gives no marginal likelihood. Give it a proper distribution."
        )
    return mass


def _check_density(rv: Tensor, kinds: set[str], transform: Any) -> None:
    names = list(map(catalogue.transform_name, catalogue.steps_of(transform)))
    if "circular" in names and transform.name != "circular":
        raise ValueError(
            f"{rv.name!r} has the circular transform chained to another, so its density repeats "
            "without end. Give it `default_transform=circular`, and no `transform`."
        )
    if kinds & catalogue.WITH_ATOMS and rv.dtype.startswith("float"):
        raise ValueError(
            f"{rv.name!r} has a prior with a point mass, which neither the sampler nor the "
            "marginal likelihood can see. Use pm.Truncated, a Deterministic of a continuous "
            "variable, or moms.SpikeSlab."
        )
    if not names and kinds & (catalogue.CONSTRAINED | {"LKJCorr", "LKJCholeskyCov"}):
        raise ValueError(
            f"{rv.name!r} has a constrained prior but no transform, so its density cannot be "
            "integrated. Keep its default transform; for a covariance, use pm.LKJCholeskyCov."
        )


def _is_imputed(rv: Tensor, model: pm.Model) -> bool:
    """Whether this is either part of a variable that has missing values."""
    stem, _, part = rv.name.rpartition("_")
    parts = ("observed", "unobserved")
    return part in parts and all(f"{stem}_{each}" in model.named_vars for each in parts)


def _flat_form(rv: Tensor, steps: list, model: pm.Model) -> str | None:
    """The canonical form of a flat prior under its usual transform, or of a series' flat start."""
    kind, names = family(rv), list(map(catalogue.transform_name, steps))
    if kind in catalogue.FLAT and (not names or (kind, names) == ("HalfFlat", ["log"])):
        return terms.sized(catalogue.FLAT[kind], rv)
    if kind in _SERIES and not steps:
        inner = [v for v in rv.owner.inputs if catalogue.is_draw(v) and v not in model.basic_RVs]
        start, *others = inner
        if family(start) in catalogue.FLAT and all(_is_normalized(v, model) for v in others):
            return terms.sized(catalogue.FLAT[family(start)], start)
    return None


def _is_normalized(dist: Tensor, model: pm.Model) -> bool:
    return families(dist, model) <= catalogue.NORMALIZED


def _exchangeable_order(rv: Tensor, steps: list) -> Mass | None:
    """K exchangeable values are in order with probability 1 / K!, whatever their parameters."""
    if not steps or not catalogue.is_ordering(steps[-1]) or not catalogue.is_exchangeable(rv):
        return None
    constrained = family(rv) in catalogue.CONSTRAINED
    if not covers_support(rv, steps[:-1]) or (constrained and len(steps) == 1):
        return None
    if steps[-1].positive and (steps[:-1] or family(rv) not in catalogue.POSITIVE | catalogue.UNIT):
        return None
    # On a surface the value variable is shorter than the variable, and it is what is ordered.
    shape = np.array(terms.shape_of(rv))
    shape[len(shape) - rv.owner.op.ndim_supp * constrained :] -= 1
    return Mass(-math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1))


def _varying(steps: list, kind: str = "") -> Mass:
    ordered = any(map(catalogue.is_ordering, steps))
    cure = _CURES.get(kind) or _CURES["ordered" if ordered else "restricted"]
    return Mass(varies=_VARIES.format(cure))


def _closed_form(rv: Tensor, model: pm.Model) -> Mass:
    """The integral of an LKJ prior or a conditional autoregression."""
    kind = family(rv)
    if kind == "ICAR" and closed_forms.islands(rv) > 1:
        if is_random(rv.owner.op.dist_params(rv.owner)[1]):
            return _varying([], kind)
        values = [np.ravel(value_of(each)) for each in rv.owner.op.dist_params(rv.owner)]
        return Mass(improper=terms.sized(f"ICAR {terms.digest(np.concatenate(values))}", rv))
    if "LKJ" in kind:
        logs = closed_forms.lkj(rv)
    else:
        part = terms.prior_model(model, [rv])
        logs = closed_forms.autoregression(part, terms.probes(part, most=0))
    logs = [each for each in logs if np.isfinite(each)]
    if not logs or np.ptp(logs) > _LEAST_CHANGE:
        return _varying([], kind)
    if kind != "LKJCholeskyCov":
        return Mass(logs[0])
    sds = _inner_mass(rv.owner.inputs[-1], rv.name, transforms.log, model)
    return sds if sds.joint else sds._replace(log=sds.log + logs[0])


def _inner_mass(dist: Tensor, name: str, transform: Any, model: pm.Model) -> Mass:
    """The integral of an unnamed distribution inside a variable, over a transform's range."""
    steps = catalogue.steps_of(transform)
    if families(dist, model) <= catalogue.UNIVARIATE and covers_support(dist, steps):
        return Mass()
    dist = dist.owner.clone().outputs[dist.index]
    parents = terms.lineage([dist], model)
    part = pm.Model(model=None)
    *copies, dist = with_observations([*parents, dist], model)
    for rv, copy in zip(parents, copies):
        initval = model.rvs_to_initial_values[rv]
        terms.add_variable(part, copy, rv.name, model.rvs_to_transforms[rv], initval=initval)
    return mass_of(terms.add_variable(part, dist, name, transform), part)


def _outer_draws(graph: Tensor, model: pm.Model) -> list[Tensor]:
    """The unnamed distributions of which this graph is a function."""
    stops = [*model.basic_RVs, *filter(catalogue.is_draw, ancestors([graph]))]
    found = ancestors([graph], blockers=stops)
    return [each for each in found if catalogue.is_draw(each) and each not in model.basic_RVs]


def _check_slabs(rv: Tensor, model: pm.Model) -> None:
    """A slab that is not normalized changes the odds of inclusion, which no constant can mend."""
    for slab in rv.owner.inputs[1:]:
        if slab in model.basic_RVs or _is_normalized(slab, model):
            continue
        for each in _outer_draws(slab, model):
            mass = _inner_mass(each, rv.name, None, model)
            if mass._replace(log=0.0) != Mass() or abs(mass.log) > _LEAST_CHANGE:
                raise ValueError(
                    f"The slab of {rv.name!r} is not known to integrate to 1. Give its `logp` "
                    "every constant, or use one of PyMC's distributions."
                )


def by_quadrature(model: pm.Model) -> Mass | None:
    """The integral of a prior model's last variable, or None if quadrature cannot find it."""
    # A user's own density may fail in any way at points that no sampler would visit.
    with contextlib.suppress(Exception):
        density = Elementwise(model)
        return _compare_probes(density) if density.applies() else None
    return None


def _compare_probes(density: Elementwise) -> Mass | None:
    points = density.points[: 4 if density.size > 200 else None]
    found = [density.integrate(point) for point in points]
    if all(np.isposinf(each.log).any() for each in found):
        return Mass(improper=density.improper_form())
    # An extreme draw from a vague prior can be more than floating point can resolve.
    resolved = [each for each in found if (each.error < _LARGEST_ERROR).all()]
    if len(resolved) < min(2, len(points)):
        return None
    logs, errors = np.swapaxes(resolved, 0, 1)
    slack = 2 * errors + 1e-6
    if (abs(logs) < slack).all():
        return Mass()
    gaps = (logs - slack).max(axis=0) - (logs + slack).min(axis=0)
    if np.maximum(gaps, 0).sum() > _LEAST_CHANGE:
        return _varying([density.ordering])
    return Mass(float(logs[0].sum()))
