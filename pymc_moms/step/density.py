"""The part of a model's density that the step can change, compiled (see `moves.target`)."""

import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pymc.step_methods import STEP_METHODS
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from pymc_moms._checks import listing
from pymc_moms.priors.symbolic import Tensor, python_function, value_of
from pymc_moms.step.affine import find_products, find_scales, trace
from pymc_moms.step.compiled import Compiled
from pymc_moms.step.indicators import Switched
from pymc_moms.step.shortcut import Shortcut, find_shortcut
from pymc_moms.step.variables import Point, Selected

MAX_INFORMED = 2_500
"""The surrogate holds a few dense matrices over the selectable coefficients."""


class Density:
    """The compiled functions of a model, and the variables that they read.

    Attributes
    ----------
    selected
        The step's variables: those with a model space, and then the `Subspaces`.
    carried, held
        The model's other value variables: those that informed moves may shift, and the rest.
    """

    def __init__(
        self,
        model: pm.Model,
        selected: list[Selected],
        informed: bool,
        carry: Sequence[Tensor] | None,
        point: Point,
    ) -> None:
        self.selected = sorted(selected, key=lambda each: each.prior.inclusion is None)
        self.spaces = [each.prior.inclusion.space for each in selected if each.prior.inclusion]
        self.observations = sum(
            np.size(value_of(model.rvs_to_values[rv]))
            for rv in model.observed_RVs
            if _is_data(model.rvs_to_values[rv], model)
        )
        owned = {rv for each in selected for rv in each.owned}
        others = [rv for rv in model.free_RVs if rv not in owned]
        other_values = [model.rvs_to_values[rv] for rv in others]
        values = [each.value for each in self.selected]

        terms, slabs, log_odds, typical, self.columns = self._read(model, others, point)
        rest, smooth = self._in_terms_of_values(terms, False), self._in_terms_of_values(terms, True)
        self.count = sum(len(space.term) for space in self.spaces)
        self.carried: list[Tensor] = []
        gradient = None
        if informed and self.count <= MAX_INFORMED:
            movable = self._find_movable(model, others, smooth, [*slabs, *log_odds], carry)
            gradient = self._differentiate(smooth, values, movable)
        plain = [
            each.value for each, columns in zip(self.selected, self.columns) if columns is None
        ]
        self.products = find_products(rest, plain, self.carried)
        self.held = [each for each in other_values if each not in self.carried]

        # The moves work in double precision, whatever PyTensor is set to.
        self.moving = [each.type.clone(dtype="float64")() for each in (*values, *self.carried)]
        doubles = {
            old: new.astype(old.dtype) for old, new in zip((*values, *self.carried), self.moving)
        }
        inputs = [*self.moving, *self.held]

        def compiled(outputs: list[Tensor]) -> Compiled:
            return Compiled(inputs, clone_replace(outputs, doubles))

        moved = trace(rest, [*values, *self.carried]).dependent
        self.rest = compiled([_total([term for term in rest if term in moved])])
        self.slabs = compiled([*slabs, *log_odds])
        self.gradient = None if gradient is None else compiled(gradient)
        self.typical = python_function(
            inputs, clone_replace([pt.as_tensor(t).ravel() for t in typical], doubles)
        )
        self.shortcut: Shortcut | None = find_shortcut(
            clone_replace(rest, doubles), self.moving[: len(self.spaces)], self.count, inputs
        )
        functions = (self.rest, self.slabs, self.gradient)
        if obstacles := {each.obstacle for each in functions if each and each.obstacle}:
            warnings.warn(
                f"numba cannot compile {listing(sorted(obstacles))}, so MoMS evaluates this model "
                "through Python. The answer is the same, but sampling is slower.",
                stacklevel=3,
            )

    def _read(
        self, model: pm.Model, others: list[Tensor], point: Point
    ) -> tuple[list[Tensor], ...]:
        """The rest's terms; and each variable's slabs, log odds, typical values and columns."""
        values = dict(model.rvs_to_values)
        transforms = dict(model.rvs_to_transforms)
        for each in self.selected:
            values |= each.substitutes()
            transforms |= dict.fromkeys(each.owned)

        def valued(graphs: list[Tensor]) -> list[Tensor]:
            return replace_rvs_by_values(graphs, rvs_to_values=values, rvs_to_transforms=transforms)

        rvs = [*others, *model.observed_RVs]
        terms = (
            transformed_conditional_logp(rvs, rvs_to_values=values, rvs_to_transforms=transforms)
            if rvs
            else []
        )
        terms = [*terms, *(valued(list(model.potentials)) if model.potentials else [])]
        self._check_switches(model, others, terms, point)

        own = [v for each in self.selected for v in each.substitutes().values()]
        slabs, log_odds, typical, columns = [], [], [], []
        for each in self.selected:
            parts = each.parts()
            present = {k: v for k, v in parts._asdict().items() if v is not None}
            parts = parts._replace(**dict(zip(present, valued(list(present.values())))))
            terms += [] if parts.joint is None else [parts.joint]
            # A prior that depends on another selectable variable is no sum over its elements.
            foreign = [v for v in own if v is not each.value]
            tied = trace([*(v for v in parts[:3] if v is not None)], foreign).dependent
            if parts.slabs in tied:
                terms.append(parts.slabs)
                parts = parts._replace(slabs=pt.zeros(each.prior.shape))
            if parts.log_odds in tied and each.prior.inclusion:
                nonzero = pt.neq(each.value, 0)
                terms += valued([each.prior.inclusion.log_prior(each.parameters[-1], nonzero)])
                parts = parts._replace(log_odds=pt.as_tensor(each.prior.inclusion.space.log_odds))
            slabs.append(parts.slabs)
            typical.append(parts.typical)
            if parts.log_odds is not None:
                log_odds.append(parts.log_odds)
                columns.append(parts.columns)
        return terms, slabs, log_odds, self._in_terms_of_values(typical, True), columns

    def _check_switches(
        self, model: pm.Model, others: list[Tensor], terms: list[Tensor], point: Point
    ) -> None:
        switched = [each for each in self.selected if isinstance(each, Switched)]
        if not switched or not terms:
            return
        at = {model.rvs_to_values[rv]: point[model.rvs_to_values[rv].name] for rv in others}
        at |= {each.value: each.read(point) for each in self.selected}
        for each in switched:
            at |= {each.value: each.natural(point), each.switch: np.ones(each.switch_shape, int)}
        for each in switched:
            each.check_hidden(terms, {k: np.asarray(v) for k, v in at.items()})

    def _in_terms_of_values(self, graphs: list[Tensor], smooth: bool) -> list[Tensor]:
        for each in self.selected if graphs else ():
            graphs = each.in_terms_of_value(graphs, smooth)
        return graphs

    def _find_movable(
        self,
        model: pm.Model,
        others: list[Tensor],
        terms: list[Tensor],
        priors: list[Tensor],
        carry: Sequence[Tensor] | None,
    ) -> list[Tensor]:
        """The variables that may follow the coefficients, if they turn out to have a gradient."""
        values = [model.rvs_to_values[rv] for rv in others if _suits_nuts(rv)]
        if carry is None:
            scales = find_scales(terms, [each.value for each in self.selected], values)
            carry = [each for each in values if each not in scales]
        return [v for v in values if v in carry and trace(priors, [v]).dependent.isdisjoint(priors)]

    def _differentiate(
        self, terms: list[Tensor], values: list[Tensor], movable: list[Tensor]
    ) -> list[Tensor] | None:
        """The rest's gradient, or None if the coefficients have none. Sets `carried`."""
        moved = trace(terms, [*values, *movable]).dependent
        total = rewrite_pregrad(_total([term for term in terms if term in moved]))

        def gradient(variables: list[Tensor]) -> list[Tensor] | None:
            try:
                return pytensor.grad(total, variables, disconnected_inputs="ignore")
            except (NotImplementedError, NullTypeGradError):
                return None

        if (whole := gradient([*values, *movable])) is not None:
            self.carried = movable
            return whole
        if gradient(values) is not None:
            self.carried = [each for each in movable if gradient([each]) is not None]
        return gradient([*values, *self.carried])


def _total(terms: list[Tensor]) -> Tensor:
    return pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms), 0.0)


def _is_data(observed: Tensor, model: pm.Model) -> bool:
    return observed not in trace([observed], [*model.free_RVs, *model.value_vars]).dependent


def _suits_nuts(rv: Tensor) -> bool:
    """Whether PyMC would give this variable to NUTS, and not to a step with state, like BART's."""
    best = max(STEP_METHODS, key=lambda method: method._competence(rv, True))
    return best is pm.NUTS and rv.dtype.startswith("float")
