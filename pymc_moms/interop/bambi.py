"""A Bambi model with selection on its common terms.

Bambi builds the model, so families, links, group effects and smooths stay its own. Only the priors
of the common terms are swapped, for functions that return slices of one `SpikeSlab`.
"""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy

from pymc_moms.common.checks import as_list, require, suggestion
from pymc_moms.fit.record import ModelDescription, Unselected
from pymc_moms.formula.terms import requirements
from pymc_moms.priors.graphs import Tensor, is_distribution
from pymc_moms.priors.selectable import describe_model, keep_design, remove_named
from pymc_moms.priors.slab import check_slab
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.space.design_matrix import compress

CENTRED = "_centered"
"""Marks a variable as Bambi samples it, where Bambi reports it in another form."""


class _Term:
    """A common term, and the variable that Bambi made for it in the model `original`."""

    def __init__(self, source: Any, original: pm.Model) -> None:
        self.source, self.name = source, _name(source)
        axes = [original.coords[dim] for dim in original.named_vars_to_dims.get(self.name, ())]
        self.shape = tuple(map(len, axes))
        ticks = (", ".join(map(str, each)) for each in itertools.product(*axes))
        self.labels = [f"{self.name}[{each}]" if each else self.name for each in ticks]
        self.columns = np.reshape(source.data, (len(source.data), -1))


def select(
    bambi_model: Any,
    inclusion: Any = 0.5,
    *,
    heredity: bool = True,
    requires: Mapping[str, Any] | None = None,
    always: Any = None,
    never: Any = None,
    max_size: int | None = None,
    name: str = "beta",
) -> pm.Model:
    """Turn a Bambi model into a PyMC model in which each common term may be in or out.

    A term enters with all its columns, and its prior in Bambi is its slab. Intercepts, offsets,
    group-specific effects and HSGP terms are always in, as is a factor that stands in for a missing
    intercept. The fit holds Bambi's variables under Bambi's names, so `bambi_model.predict` and
    `bambi.interpret` take it. `bambi_model` stays as it is.

    Parameters
    ----------
    bambi_model : bambi.Model
        The model, built or not. The priors of its common terms need numbers as parameters.
    inclusion : float, dict or BetaBinomial, default 0.5
        The prior probability of each term, before restrictions. Here and below, terms are named as
        in Bambi, by their alias if they have one.
    heredity : bool, default True
        Whether an interaction may be in only with those of its margins that the formula has.
    requires : dict, optional
        ``{term: [parents]}``: a term may be in only with its parents. This adds to `heredity`.
    always : list of str, optional
        Terms that are in every model.
    never : list of str, optional
        Terms that are in no model.
    max_size : int, optional
        The most terms in a model, counting those that are always in.
    name : str, default "beta"
        The name of the variable that holds all the selectable coefficients.

    Returns
    -------
    pymc.Model
        The model to pass to `sample`.

    Examples
    --------
    >>> import bambi
    >>> X, y = moms.datasets.diabetes()
    >>> model = moms.select(bambi.Model("y ~ BMI + BP", X.assign(y=y)))
    >>> model.coords["beta_term"]
    ('BMI', 'BP')
    """
    bambi = require("bambi", "bambi", "moms.select")
    if not isinstance(bambi_model, bambi.Model):
        raise TypeError(f"`bambi_model` must be a bambi.Model, not a {type(bambi_model).__name__}.")
    restrictions: dict[str, Any] = {"always": as_list(always), "never": never, "max_size": max_size}
    with _restored(_predictors(bambi_model)):
        original = _build(bambi_model, {})
        if name in original.named_vars or name in original.coords:
            raise ValueError(f"The Bambi model has its own {name!r}. Pass another `name`.")
        predictors = [
            (each, [_Term(term, original) for term in each.common_terms.values()])
            for each in _predictors(bambi_model)
        ]
        terms = [term for _, own in predictors for term in own]
        if not terms:
            raise ValueError("The Bambi model has no common terms, so there is nothing to select.")
        restrictions["requires"] = _requirements(predictors, heredity, requires)
        for predictor, own in predictors:
            restrictions["always"] += _intercept_substitute(predictor, own)
        description = _describe(bambi_model, terms)
        slab = _join_slabs(terms, original)
        distribution = _term_distribution(name, terms, slab, inclusion, restrictions)
        for term in terms:
            term.source.prior = bambi.Prior("SpikeSlab", dist=distribution)
        centred = {
            _name(each.intercept_term): (each.intercept_term, own)
            for each, own in predictors
            if own and each.intercept_term is not None and bambi_model.center_predictors
        }
        for label, (intercept, _) in centred.items():
            intercept.alias = label + CENTRED
        group_terms = _free_group_terms(predictors, original)
        model = _build(bambi_model, [*centred, *(g for g, free in group_terms.items() if free)])
    with model:
        describe_model(model[name], description)
        for label, free in group_terms.items():
            _put_groups_last(label, free)
        for label, (_, own) in centred.items():
            _add_intercept(label, own)
        keep_design(name, scipy.linalg.block_diag(*(_design(own) for _, own in predictors if own)))
    for each, _ in predictors:  # Like Bambi's own, the fit does without a value for every row.
        remove_named(model, model[_name(each)])
    return model


def _describe(bambi_model: Any, terms: list[_Term]) -> ModelDescription:
    """The model's description for `report`, with the priors as Bambi prints them."""
    family, formula, rows = bambi_model.family, bambi_model.formula, len(terms[0].columns)
    predictors = _predictors(bambi_model)
    others = [each.intercept_term for each in predictors if each.intercept_term is not None]
    if hasattr(bambi_model, "marginal_parameters"):
        others += bambi_model.marginal_parameters.values()
    else:
        others += bambi_model.constant_components.values()
    return ModelDescription(
        family=family.name,
        link=family.link[family.likelihood.parent].name,
        formula="; ".join([formula.main, *formula.additionals]),
        rows=rows,
        dropped={"missing values": len(bambi_model.data) - rows},
        slab="Bambi's priors, " + ", ".join(f"{t.name} ~ {t.source.prior}" for t in terms),
        random=[
            Unselected(name=f"the random effects {_name(term)}, with the prior {term.prior}")
            for each in predictors
            for term in each.group_specific_terms.values()
        ],
        priors=[Unselected(name=_name(each), prior=f"the prior {each.prior}") for each in others],
    )


def _term_distribution(
    name: str, terms: list[_Term], slab: Tensor, inclusion: Any, restrictions: dict[str, Any]
) -> Callable[..., Tensor]:
    """What Bambi calls in place of a term's distribution. The first call declares the whole."""

    @functools.cache
    def pieces() -> dict[str, Tensor]:
        groups, dim = {term.name: term.labels for term in terms}, f"{name}_term"
        pm.modelcontext(None).add_coord(dim, list(itertools.chain(*groups.values())))
        beta = SpikeSlab(name, slab, inclusion, groups=groups, dims=dim, **restrictions)
        ends = itertools.accumulate(map(len, groups.values()))
        return {term.name: _piece(beta, end, term.shape) for term, end in zip(terms, ends)}

    return lambda label, dims=None: pm.Deterministic(label, pieces()[label], dims=dims)


def _name(part: Any) -> str:
    return part.alias or part.name


def _predictors(bambi_model: Any) -> list[Any]:
    """The parameters of the likelihood that have a formula."""
    if hasattr(bambi_model, "conditional_parameters"):
        return list(bambi_model.conditional_parameters.values())
    return list(bambi_model.distributional_components.values())


def _build(bambi_model: Any, centred: Collection[str]) -> pm.Model:
    """Build a copy of the model, pointing its potentials at the renamed `centred` variables."""
    duplicate = copy.copy(bambi_model)
    duplicate.potentials = [
        ([name + CENTRED * (name in centred) for name in as_list(names)], function)
        for names, function in bambi_model.potentials or ()
    ]
    duplicate.build()
    return duplicate.backend.model


@contextlib.contextmanager
def _restored(predictors: list[Any]) -> Iterator[None]:
    """Undo, on leaving, all changes to Bambi's terms. Building alone changes their priors."""
    terms = [each.intercept_term for each in predictors if each.intercept_term is not None]
    for each in predictors:
        terms += [*each.common_terms.values(), *each.group_specific_terms.values()]
    saved = [(each, dict(vars(each))) for each in terms]
    try:
        for each, _ in saved:
            each.prior = copy.deepcopy(each.prior)
        yield
    finally:
        for each, attributes in saved:
            each.__dict__ = attributes


def _piece(beta: Tensor, end: int, shape: tuple[int, ...]) -> Tensor:
    if not shape:
        return beta[end - 1]
    piece = beta[end - int(np.prod(shape)) : end]
    return piece if len(shape) == 1 else piece.reshape(shape)


def _read_slab(term: _Term, original: pm.Model) -> tuple[Any, dict[str, np.ndarray]]:
    """A term's distribution, and its parameters with one value for each coefficient."""
    prior = term.source.prior
    family = prior.dist or getattr(pm, prior.name, None)
    try:
        parameters = {
            key: np.broadcast_to(np.asarray(value, float), term.shape).ravel()
            for key, value in prior.args.items()
        }
        slab = family.dist(**parameters)  # type: ignore[union-attr]
    except (AttributeError, TypeError, ValueError):
        slab = None
    if not is_distribution(slab):
        raise ValueError(
            f"The prior of {term.name!r} is {prior}, which cannot be a slab. Give it a PyMC "
            "distribution with numbers as parameters, such as bambi.Prior('Normal', sigma=1)."
        )
    check_slab(slab, f"The prior of {term.name!r}", original)
    return family, parameters


def _join_slabs(terms: list[_Term], original: pm.Model) -> Tensor:
    """One distribution for each run of terms whose priors are of one family."""
    slabs = [(*_read_slab(term, original), len(term.labels)) for term in terms]
    runs = []
    for (family, keys), run in itertools.groupby(slabs, lambda each: (each[0], sorted(each[1]))):
        _, given, sizes = zip(*run)
        parameters = {key: np.concatenate([each[key] for each in given]) for key in keys}
        runs.append(family.dist(**parameters, shape=sum(sizes)))
    return runs[0] if len(runs) == 1 else pt.concatenate(runs)


def _requirements(
    predictors: list[tuple[Any, list[_Term]]], heredity: bool, requires: Mapping[str, Any] | None
) -> dict[str, list[str]]:
    """The terms that each term requires. Heredity holds within each predictor, not across them."""
    terms = {
        term.name: frozenset((k, each.name) for each in term.source.term.components)
        for k, (_, own) in enumerate(predictors)
        for term in own
    }
    for child in requires or {}:
        if child not in terms:
            raise ValueError(
                f"`requires` names {child!r}, which is no term. {suggestion(child, list(terms))}"
            )
    return requirements(terms, heredity, requires, as_list)


def _intercept_substitute(predictor: Any, terms: list[_Term]) -> list[str]:
    """The factor that takes the place of a missing intercept, as in ``y ~ 0 + g``."""
    whole = [term.name for term in terms if np.allclose(term.columns.sum(axis=1), 1)]
    return whole[:1] if predictor.intercept_term is None else []


def _add_intercept(name: str, terms: list[_Term]) -> None:
    """The intercept for uncentred predictors, which Bambi works out after its own sampling."""
    model = pm.modelcontext(None)
    intercept = model[name + CENTRED]
    for term in terms:
        means = term.columns.mean(axis=0)
        shift = pt.dot(means, model[term.name].reshape((len(means), -1)))
        intercept = intercept - (shift if intercept.ndim else shift[0])
    pm.Deterministic(name, intercept, dims=model.named_vars_to_dims.get(name + CENTRED))


def _free_group_terms(predictors: list[tuple[Any, Any]], original: pm.Model) -> dict[str, bool]:
    """The group-specific terms with several axes, and whether each is a free variable.

    Those that are get another name, which leaves theirs to `_put_groups_last`.
    """
    found = {}
    for term in (term for each, _ in predictors for term in each.group_specific_terms.values()):
        if (variable := original[_name(term)]).ndim > 1:
            found[variable.name] = variable in original.free_RVs
            if found[variable.name]:
                family = term.prior.dist or getattr(pm, term.prior.name)
                term.prior.dist = functools.partial(_renamed, family)
    return found


def _renamed(family: Any, label: str, **arguments: Any) -> Tensor:
    return family(label + CENTRED, **arguments)


def _put_groups_last(name: str, free: bool) -> None:
    """Reorder a group-specific term's axes as Bambi's own sampling does, for its `predict`."""
    model = pm.modelcontext(None)
    variable = model[name + CENTRED * free]
    dims = model.named_vars_to_dims[variable.name]
    order = sorted(dims, key=lambda d: (d.endswith("__factor_dim"), list(model.coords).index(d)))
    if not free:
        remove_named(model, variable)
    pm.Deterministic(name, variable.transpose([dims.index(dim) for dim in order]), dims=order)


def _design(terms: list[_Term]) -> np.ndarray:
    """The centred design, compressed, with a row for each coefficient and level of the response."""
    columns = np.hstack([term.columns for term in terms])
    levels = len(terms[0].labels) // terms[0].columns.shape[1]
    return np.kron(compress((columns - columns.mean(axis=0)).T), np.eye(levels))
