"""Refusing a model that is passed beside a fit, and is not the one that was fitted."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.logprob.utils import replace_rvs_by_values

from pymc_moms.backend.dims import lowered, plain_value
from pymc_moms.backend.reference import ReferenceDensity
from pymc_moms.common.checks import listing
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import SUFFIX, Record, read_record, read_records
from pymc_moms.fit.slabs import JZSSlab, Slab
from pymc_moms.priors.selectable import prior_of
from pymc_moms.priors.symbolic import interpret
from pymc_moms.priors.updates import follow_model
from pymc_moms.sampling.fingerprint import differences, relative_error

COMPARED_DRAWS = 40

_ADVICE = "Pass the model that was sampled, with the data that it had then."


def check_model(fit: Fit, model: pm.Model) -> None:
    """Raise ValueError unless the model has the log density that the fit has stored."""
    records, free = read_records(fit), {rv.name: rv for rv in model.free_RVs}
    selectable = {name for name, rv in free.items() if prior_of(rv)}
    if odd := (set(records) - set(free)) | (selectable - set(records)):
        raise ValueError(f"Only one of `fit` and `model` has {listing(sorted(odd))}. {_ADVICE}")
    follow_model(model)
    density = ReferenceDensity(model)
    probes = [probe for record in records.values() for probe in record.log_density or ()]
    changed = _changed_data(fit, model, slabs=not probes)
    if changed := changed or differences(probes, density):
        raise ValueError(f"`model` differs from `fit` in {listing(changed)}. {_ADVICE}")
    if _contradicts_the_draws(fit, model, density):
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
    if statistics is None or "lp" not in statistics or statistics["lp"].dims != ("chain", "draw"):
        return False
    names = [rv.name for rv in model.free_RVs]
    if not all(
        name in posterior and posterior[name].dims[:2] == ("chain", "draw") for name in names
    ):
        return False
    draws, recorded = xr.align(posterior[names], statistics["lp"])
    # `pm.sample` leaves `lp` at 0 unless the last of its steps is NUTS.
    if not np.nan_to_num(recorded.values).any():
        return False
    rows = np.unique(np.linspace(0, recorded.sizes["draw"] - 1, COMPARED_DRAWS).astype(int))
    at_draw = _DensityAtDraw(model, density)
    for chain, lp in enumerate(recorded.values):
        arrays = [draws[name].values[chain] for name in names]
        try:
            found, rounding = np.transpose([at_draw([a[row] for a in arrays]) for row in rows])
        except (ValueError, TypeError, IndexError):  # The shapes are not the model's.
            return True
        known = np.isfinite(rounding)
        gap = (found - lp[rows])[known]
        allowed = (relative_error(density) * (10 + np.abs(lp[rows])) + rounding)[known]
        if np.sum(~(np.abs(gap) <= allowed)) <= 0.1 * len(gap):
            return False
    return True


class _DensityAtDraw:
    """The log density at a stored draw, and how much the draw's rounding may have changed it."""

    def __init__(self, model: pm.Model, density: ReferenceDensity) -> None:
        self._density = density
        self._selectable = [prior_of(rv) is not None for rv in model.free_RVs]
        values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        natural = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        transformed = []
        for rv, value in natural.items():
            transform = model.rvs_to_transforms[rv]
            transformed.append(transform.forward(value, *rv.owner.inputs) if transform else value)
        known = natural | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        transformed = replace_rvs_by_values(transformed, rvs_to_values=known)
        self._names, self._inputs = [v.name for v in values], [*map(plain_value, natural.values())]
        self._transform = interpret(self._inputs, lowered(transformed, list(natural.values())))

    def _evaluate(self, draw: list[np.ndarray]) -> float | None:
        """The log density; None if a value has been rounded to the edge of its support."""
        values = self._transform(*(np.array(x, v.dtype) for x, v in zip(draw, self._inputs)))
        if any(np.isinf(each).any() for each in values):
            return None
        return self._density.total(dict(zip(self._names, values)))

    def __call__(self, draw: list[np.ndarray]) -> tuple[float, float]:
        rounded = [
            x if exact or x.dtype.kind != "f" else np.nextafter(x, np.zeros_like(x))
            for x, exact in zip(draw, self._selectable)
        ]
        found, other = self._evaluate(draw), self._evaluate(rounded)
        if found is None or other is None:
            return np.nan, np.inf
        return found, 10 * abs(found - other) if np.isfinite(found) else 0.0
