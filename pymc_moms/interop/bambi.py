"""A Bambi model with selection on its common terms.

Bambi builds the model, so families, links, group effects and smooths stay its own. Only the priors
of the common terms are swapped, for functions that hand out pieces of one `SpikeSlab`.
"""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy

from pymc_moms.common.checks import as_list, require, suggestion
from pymc_moms.fit.record import ModelDescription, Unselected
from pymc_moms.priors.selectable import describe_model, keep_design, remove_named
from pymc_moms.priors.slab import check_slab
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.symbolic import Tensor, is_distribution
from pymc_moms.space.design_matrix import compress

CENTRED = "_centered"
"""Marks a variable as Bambi samples it, where Bambi reports it in another form."""


@dataclass
class _Term:
    """A common term, and the variable that Bambi makes for it."""

    source: Any
    axes: list[tuple[Any, ...]]

    @property
    def name(self) -> str:
        return _name(self.source)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def labels(self) -> list[str]:
        ticks = (", ".join(map(str, each)) for each in itertools.product(*self.axes))
        return [f"{self.name}[{each}]" if each else self.name for each in ticks]

    @property
    def columns(self) -> np.ndarray:
        return np.reshape(self.source.data, (len(self.source.data), -1))

    @property
    def parts(self) -> set[str]:
        return {each.name for each in self.source.term.components}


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
    """The PyMC model of a Bambi model, with each common term either in or out.

    A term enters with all its columns, and its prior in Bambi is its slab. Intercepts, offsets,
    group-specific effects and HSGP terms are always in, as is a factor that stands in for a missing
    intercept. The fit holds Bambi's variables under Bambi's names, so `bambi_model.predict` and
    `bambi.interpret` take it. `bambi_model` stays as it is.

    Parameters
    ----------
    bambi_model : bambi.Model
    inclusion : float, dict or BetaBinomial
        The prior probability of each term, before restrictions.
    heredity : bool
        Whether an interaction may be in only with those of its margins that the formula has.
    requires, always, never, max_size
        As for `SpikeSlab`. Terms are named as in Bambi, by their alias if they have one.
    name : str
        The variable that holds all the selectable coefficients.
    """
    bambi = require("bambi", "bambi", "moms.select")
    if not isinstance(bambi_model, bambi.Model):
        raise TypeError(f"`bambi_model` must be a bambi.Model, not a {type(bambi_model).__name__}.")
    restrictions: dict[str, Any] = {"always": as_list(always), "never": never, "max_size": max_size}
    with _restored(_predictors(bambi_model)):
        plain = _build(bambi_model, {})
        if name in plain.named_vars or name in plain.coords:
            raise ValueError(f"The Bambi model has its own {name!r}. Pass another `name`.")
        predictors = [(each, _read_terms(each, plain)) for each in _predictors(bambi_model)]
        terms = [term for _, own in predictors for term in own]
        if not terms:
            raise ValueError("The Bambi model has no common terms, so there is nothing to select.")
        restrictions["requires"] = _links(predictors, heredity, requires)
        restrictions["always"] += [t.name for each in predictors for t in _stand_in(*each)]
        fitted = _describe(bambi_model, terms)
        hand_out = _share_out(name, terms, _join_slabs(terms, plain), inclusion, restrictions)
        for term in terms:
            term.source.prior = bambi.Prior("SpikeSlab", dist=hand_out)
        centred = {
            _name(each.intercept_term): (each.intercept_term, own)
            for each, own in predictors
            if own and each.intercept_term is not None and bambi_model.center_predictors
        }
        for label, (intercept, _) in centred.items():
            intercept.alias = label + CENTRED
        turned = _free_group_terms(predictors, plain)
        model = _build(bambi_model, [*centred, *(each for each in turned if turned[each])])
    with model:
        describe_model(model[name], fitted)
        for label, free in turned.items():
            _put_groups_last(label, free)
        for label, (_, own) in centred.items():
            _add_intercept(label, own)
        keep_design(name, scipy.linalg.block_diag(*(_design(own) for _, own in predictors if own)))
    for each, _ in predictors:  # Like Bambi's own, the fit does without a value for every row.
        remove_named(model, model[_name(each)])
    return model


def _describe(bambi_model: Any, terms: list[_Term]) -> ModelDescription:
    """For `report`, with the priors as Bambi prints them."""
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


def _share_out(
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
    twin = copy.copy(bambi_model)
    twin.potentials = [
        ([name + CENTRED * (name in centred) for name in as_list(names)], function)
        for names, function in bambi_model.potentials or ()
    ]
    twin.build()
    return twin.backend.model


@contextlib.contextmanager
def _restored(predictors: list[Any]) -> Iterator[None]:
    """Undo all changes to the terms. Building alone changes their priors."""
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


def _read_terms(predictor: Any, plain: pm.Model) -> list[_Term]:
    return [
        _Term(each, [plain.coords[dim] for dim in plain.named_vars_to_dims.get(_name(each), ())])
        for each in predictor.common_terms.values()
    ]


def _piece(beta: Tensor, end: int, shape: tuple[int, ...]) -> Tensor:
    if not shape:
        return beta[end - 1]
    piece = beta[end - int(np.prod(shape)) : end]
    return piece if len(shape) == 1 else piece.reshape(shape)


def _read_slab(term: _Term, plain: pm.Model) -> tuple[Any, dict[str, np.ndarray]]:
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
    check_slab(slab, f"The prior of {term.name!r}", plain)
    return family, parameters


def _join_slabs(terms: list[_Term], plain: pm.Model) -> Tensor:
    """One distribution for each run of terms whose priors are of one family."""
    slabs = [(*_read_slab(term, plain), len(term.labels)) for term in terms]
    runs = []
    for (family, keys), run in itertools.groupby(slabs, lambda each: (each[0], sorted(each[1]))):
        _, given, sizes = zip(*run)
        parameters = {key: np.concatenate([each[key] for each in given]) for key in keys}
        runs.append(family.dist(**parameters, shape=sum(sizes)))
    return runs[0] if len(runs) == 1 else pt.concatenate(runs)


def _links(
    predictors: list[tuple[Any, list[_Term]]], heredity: bool, requires: Mapping[str, Any] | None
) -> dict[str, list[str]]:
    links = {
        term.name: [other.name for other in own if heredity and other.parts < term.parts]
        for _, own in predictors
        for term in own
    }
    for child, parents in (requires or {}).items():
        if child not in links:
            raise ValueError(
                f"`requires` names {child!r}, which is no term. {suggestion(child, list(links))}"
            )
        links[child] += as_list(parents)
    return links


def _stand_in(predictor: Any, terms: list[_Term]) -> list[_Term]:
    """In ``y ~ 0 + g``, the factor holds the intercept."""
    whole = [term for term in terms if np.allclose(term.columns.sum(axis=1), 1)]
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


def _free_group_terms(predictors: list[tuple[Any, Any]], plain: pm.Model) -> dict[str, bool]:
    """The group-specific terms with several axes, and whether each is a free variable.

    Those that are get another name, which leaves theirs to `_put_groups_last`.
    """
    found = {}
    for term in (term for each, _ in predictors for term in each.group_specific_terms.values()):
        if (variable := plain[_name(term)]).ndim > 1:
            found[variable.name] = variable in plain.free_RVs
            if found[variable.name]:
                family = term.prior.dist or getattr(pm, term.prior.name)
                term.prior.dist = functools.partial(_renamed, family)
    return found


def _renamed(family: Any, label: str, **arguments: Any) -> Tensor:
    return family(label + CENTRED, **arguments)


def _put_groups_last(name: str, free: bool) -> None:
    """Bambi predicts from draws whose axes are in this order, which its own sampling gives them."""
    model = pm.modelcontext(None)
    variable = model[name + CENTRED * free]
    dims = model.named_vars_to_dims[variable.name]
    order = sorted(dims, key=lambda d: (d.endswith("__factor_dim"), list(model.coords).index(d)))
    if not free:
        remove_named(model, variable)
    pm.Deterministic(name, variable.transpose([dims.index(dim) for dim in order]), dims=order)


def _design(terms: list[_Term]) -> np.ndarray:
    """A row for each coefficient. Those for different levels of the response are unrelated."""
    columns = np.hstack([term.columns for term in terms])
    levels = len(terms[0].labels) // terms[0].columns.shape[1]
    return np.kron(compress((columns - columns.mean(axis=0)).T), np.eye(levels))
