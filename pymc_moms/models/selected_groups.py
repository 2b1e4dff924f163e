"""Random intercepts and slopes that may each be out, by a slab on their SD.

Correlated effects keep their whole correlation matrix, and an SD of 0 removes its row from the
covariance (Chen and Dunson, 2003). A term with several columns, such as a factor's slope, has one
selectable SD, and its columns share the variance out by a uniform prior on the simplex.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pymc_moms.common.checks import warn
from pymc_moms.formula.coding import Grouping, RandomTerm
from pymc_moms.formula.design import Design
from pymc_moms.formula.factorial import Factorial, random_effects
from pymc_moms.formula.terms import lower_order_terms
from pymc_moms.models.base_family import Family
from pymc_moms.models.effect_sds import RANDOM, Options, Share, add_sds, read_slab
from pymc_moms.models.families import Categorical
from pymc_moms.models.random_effects import LKJ_ETA, variable_name
from pymc_moms.priors.graphs import Tensor, declare_unimodal


class Contrasts(NamedTuple):
    """Several linear predictors along `dim`, with effects of covariance `root` @ `root`.T."""

    root: np.ndarray
    dim: str


def contrasts_of(family: Family) -> Contrasts | None:
    """The linear predictors of the enclosing model, if its family has several."""
    if isinstance(family, Categorical):
        return Contrasts(family.contrast_factor(), family.location_dim)
    return None


def predictor_shape(family: Family) -> tuple[int, ...]:
    """The shape of one row's linear predictor."""
    return contrasts.root.shape[:1] if (contrasts := contrasts_of(family)) else ()


class _Term(NamedTuple):
    """A random intercept or slope: its name, its set of variables and its number of columns."""

    name: str
    parts: frozenset[Any]
    width: int


def _terms(grouping: Grouping) -> list[_Term]:
    """A grouping's terms, in the order of its columns."""
    found = []
    for block, slopes in zip(grouping.blocks, grouping.slopes):
        shapes = [(frozenset[Any](), 1)] * block.intercept
        shapes += [(each.parts, len(each.labels)) for each in slopes]
        found += [_Term(name, *shape) for name, shape in zip(block.term_names, shapes)]
    return found


def random_requirements(design: Design) -> dict[str, list[str]]:
    """For each random term, those that it requires: its intercept, and any by heredity."""
    if not design.groupings:
        raise ValueError(
            "select_groups=True selects among random effects, and the formula has none. Add one, "
            "such as (1 | g), or leave `select_groups` out."
        )
    found = {}
    for terms in map(_terms, design.groupings):
        parts = [each.parts for each in terms]
        if twice := [each.name for each in terms if parts.count(each.parts) > 1]:
            raise ValueError(
                f"The formula has the random term {twice[0]!r} twice, so it cannot be selected. "
                "Write each once, as in (1 + a + b | g) or (1 + a | g) + (0 + b | g)."
            )
        intercept = [each.name for each in terms if not each.parts]
        for term, lower in zip(terms, lower_order_terms(parts)):
            inherited = [terms[j].name for j in lower if design.coding.heredity]
            found[term.name] = [*intercept, *inherited] if term.parts else []
    return found


def _warn_of_single_rows(design: Design) -> None:
    """Warn of a random intercept that is the same as the errors."""
    for each in design.random:
        if len(each.levels) == design.variables.observations and "intercept" in each.effects:
            warn(
                f"Each level of {each.name!r} has one row, so the data cannot tell its random "
                "intercept from the errors. Remove it from the formula."
            )


def _anova_slab(factorial: Factorial, design: Design) -> Tensor:
    """The ANOVA's prior of each random term's SD, in the family's unit: its scale times sqrt(g)."""
    effects = random_effects(design.formula)
    scales = [factorial.scales[e] for each in design.groupings for e in effects if e.by == each.by]
    return pt.sqrt(pm.InverseGamma.dist(0.5, 0.5 * np.square(scales)))


def add_groups(
    design: Design,
    random: list[RandomTerm],
    family: Family,
    priors: Mapping[str, Any],
    spread: float,
    spaces: Mapping[str, Options],
    factorial: Factorial | None,
    unit: Any,
) -> Share:
    """Declare ``random_sd`` and every grouping's effects; with a `factorial`, as an ANOVA does."""
    if factorial is None:
        slab = read_slab(priors, "sd", pm.HalfCauchy.dist(2.5 * spread))
    else:
        slab = _anova_slab(factorial, design)
    if "sigma" in family.parameters and "sigma" not in priors:
        _warn_of_single_rows(design)
    names = [term.name for each in design.groupings for term in _terms(each)]
    sds, predictor = add_sds(RANDOM, names, slab, spaces[RANDOM]), 0.0
    sds, contrasts = sds if factorial is None else unit * sds, contrasts_of(family)
    for grouping, coded in zip(design.groupings, random):
        own = [sds[names.index(term.name)] for term in _terms(grouping)]
        if len(coded.effects) == 1 and not grouping.orthonormal:
            predictor += _add_one_effect(coded, own[0], contrasts)
        else:
            sd = _add_column_sds(grouping, coded, own)
            predictor += _add_effects(coded, sd, not grouping.orthonormal, contrasts)
    return predictor, _describe(design, factorial, family.effect_unit_name)


def add_beside_curves(coded: RandomTerm, sd_prior: Any, family: Family) -> Any:
    """Declare several effects that are in every model, under the priors of `add_random_term`.

    In this form the sampler can integrate them out together with the curves.
    """
    model, name = pm.modelcontext(None), variable_name(coded)
    model.add_coord(effects := f"{name}_effect", coded.effects)
    sds = change_dist_size(sd_prior, (len(coded.effects),))
    sd = model.register_rv(sds, f"{name}_sd", dims=effects)
    return _add_effects(coded, sd, True, contrasts_of(family))


def _add_one_effect(coded: RandomTerm, sd: Tensor, contrasts: Contrasts | None) -> Any:
    """Declare a grouping's only effect, and return its share of the predictor."""
    name = variable_name(coded)
    pm.modelcontext(None).add_coord(levels := f"{name}_level", coded.levels)
    pm.Deterministic(f"{name}_sd", sd)
    dims = (levels, contrasts.dim) if contrasts else (levels,)
    values = sd * pm.Normal(f"{name}_raw", dims=dims)
    values = pm.Deterministic(name, values @ contrasts.root.T if contrasts else values, dims=dims)
    if coded.effects == ["intercept"]:
        return values[coded.codes]
    return values[coded.codes] * (coded.matrix if contrasts else coded.matrix[:, 0])


def _add_column_sds(grouping: Grouping, coded: RandomTerm, sds: list[Tensor]) -> Tensor:
    """Declare the SD of each of a grouping's columns, from that of each of its terms."""
    name, by_column = variable_name(coded), []
    pm.modelcontext(None).add_coord(effects := f"{name}_effect", coded.effects)
    for j, (sd, term) in enumerate(zip(sds, _terms(grouping))):
        if term.width == 1 or grouping.orthonormal:
            by_column += [sd] * term.width
        else:
            shares = pm.Dirichlet(f"{name}_shares_{j}", np.ones(term.width))
            declare_unimodal(shares)
            by_column += [sd * pt.sqrt(term.width * shares[k]) for k in range(term.width)]
    return pm.Deterministic(f"{name}_sd", pt.stack(by_column), dims=effects)


def _add_effects(
    coded: RandomTerm, sd: Tensor, correlated: bool, contrasts: Contrasts | None
) -> Any:
    """Declare a grouping's effects by level and column. Returns their share of the predictor."""
    name = variable_name(coded)
    pm.modelcontext(None).add_coord(levels := f"{name}_level", coded.levels)
    dims = (levels, f"{name}_effect")
    raw_dims = (contrasts.dim, *dims) if contrasts else dims
    if correlated and max(coded.blocks) > 1:
        factor, zeros = _add_correlations(name, coded.blocks), np.zeros(len(coded.effects))
        declare_unimodal(raw := pm.MvNormal(f"{name}_raw", zeros, chol=factor, dims=raw_dims))
    else:
        raw = pm.Normal(f"{name}_raw", dims=raw_dims)
    if contrasts is None:
        values = pm.Deterministic(name, raw * sd, dims=dims)
        return pt.sum(values[coded.codes] * coded.matrix, axis=1)
    values = (raw * sd).reshape((len(contrasts.root), -1)).T @ contrasts.root.T
    values = values.reshape((len(coded.levels), len(coded.effects), -1))
    values = pm.Deterministic(name, values, dims=(*dims, contrasts.dim))
    return pt.sum(values[coded.codes] * coded.matrix[..., None], axis=1)


def _add_correlations(name: str, blocks: list[int]) -> Tensor:
    """Declare LKJ correlations within blocks. Returns their Cholesky factor.

    They are built from independent partial correlations (Lewandowski et al., 2009).
    """
    size, starts = sum(blocks), np.cumsum([0, *blocks])
    pairs = [
        (start + i, start + j, LKJ_ETA + (width - 2 - j) / 2)
        for start, width in zip(starts, blocks)
        for i in range(width)
        for j in range(i)
    ]
    rows, columns, shapes = map(np.array, zip(*pairs))
    declare_unimodal(unit := pm.Beta(f"{name}_partial", shapes, shapes))
    # Each partial correlation takes its share of what those before it in its row left over.
    log_left = 0.5 * pt.log(4 * unit * (1 - unit))
    before = (rows[:, None] == rows) & (columns[:, None] > columns)
    entries = (2 * unit - 1) * pt.exp(before.astype(float) @ log_left)
    below = pt.zeros((size, size))[rows, columns].set(entries)
    diagonal = pt.exp((np.arange(size)[:, None] == rows).astype(float) @ log_left)
    factor = below + np.eye(size) * diagonal
    pm.Deterministic(f"{name}_correlation", factor @ factor.T)
    return factor


def _describe(design: Design, factorial: Factorial | None, unit: str) -> dict[str, str]:
    """The fields of the `ModelDescription` of ``random_sd``."""
    groupings = ", ".join(f"{each.name} ({len(each.levels):,} levels)" for each in design.random)
    text = f"The random effects by {groupings} were Normal with mean 0, and their estimates are SDs"
    if factorial is not None:
        slab = "the prior of their scale times sqrt(g), with g ~ InverseGamma(1/2, 1/2)"
        scales = ", ".join(f"{factorial.scales[e]:.3g} for {e.name}" for e in factorial.random)
        text += f" in units of {unit}" * bool(unit)
        return {"elements": f"{text}. The included ones", "slab": f"{slab} (scale {scales})"}
    terms = [term for each in design.groupings for term in _terms(each)]
    text += "; slopes were for standardized predictors" * any(each.parts for each in terms) + ". "
    if any(max(each.blocks) > 1 for each in design.random):
        text += f"The correlations within each bracket had an LKJ({LKJ_ETA}) prior. "
    if any(each.width > 1 for each in terms):
        text += "The columns of one slope shared its variance by a uniform Dirichlet prior. "
    return {"elements": f"{text}The SDs of the included random effects"}
