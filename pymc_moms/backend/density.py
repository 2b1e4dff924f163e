"""The part of a model's log density that a chain can change, split up and compiled.

`mcmc.state.target` describes the split into the prior over models, the *slabs* and the *rest*.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.analysis.affine import find_products, find_scales, trace
from pymc_moms.backend.analysis.hierarchy import Level, find_levels
from pymc_moms.backend.compiler.function import Compiled
from pymc_moms.backend.discrete import support
from pymc_moms.backend.discrete.batching import without_gates
from pymc_moms.backend.discrete.blocks import Blocks
from pymc_moms.backend.discrete.plan import plan
from pymc_moms.backend.discrete.summation import Summation
from pymc_moms.backend.gradient import gradient_of
from pymc_moms.backend.reference import refuse_randomness
from pymc_moms.backend.variables import Point, Selected, Switched
from pymc_moms.compat.pymc_internals import default_step
from pymc_moms.priors.graphs import Graphs, Tensor, lowered, plain_value, python_function, value_of

MAX_INFORMED = 2_500
"""The surrogate holds a few dense matrices over the selectable coefficients."""


class Density:
    """The compiled functions of a model, and the variables that they read.

    Gradients are compiled only if `informed`. `carry` lists the other variables that may move with
    the selectable ones; by default, all that PyMC would give to NUTS. `point` gives shapes. With
    `discrete`, the discrete variables are summed out or moved by the chain, and not by other steps.
    `settings` are value variables that stay `held`, so that a caller can change them between runs.

    Attributes
    ----------
    selected
        The selectable variables: those with a model space, and then the `Subspaces`.
    locations, scales, held
        The model's other value variables: those that the shear shifts along with the coefficients,
        those that only the moves within a model change, and those that no such move changes.
    summation, blocks, stepped
        The discrete variables that are summed out, which are not `held`. By held discrete variable,
        its blocks and their function. And the held variables that need a step of PyMC's.
    bounds, unordered
        The least and greatest values of the discrete variables of both kinds; and the Categoricals.
    rows, observations
        The number of observed values, and the same counted once for each state that is summed over.
    variables, moving
        The selectable variables, locations and scales in a point's order; and their float64 copies.
    rest, slabs
        The two parts of the density that moves between models need.
    gradient
        The rest's gradient and its value, as if every ``z * b`` were switched on.
    exact_gradient, prior_gradient
        The same for the rest as it is, and for the other terms that vary within a model.
    levels, location_scale
        The hierarchical levels, and the function for their effects' prior locations and scales,
        and then for any precision matrices.
    priors
        The log density of each of the model's other free variables.
    remainder
        What the model's log density has beyond `rest`, `slabs` and a g-prior's determinant.
    """

    def __init__(
        self,
        model: pm.Model,
        selected: list[Selected],
        informed: bool,
        carry: Sequence[Tensor] | None,
        point: Point,
        discrete: bool = False,
        settings: Sequence[Tensor] = (),
    ) -> None:
        self.selected = sorted(selected, key=lambda each: each.prior.space is None)
        self.spaces = [each.prior.space for each in selected if each.prior.space]
        self.count = sum(len(space.term) for space in self.spaces)
        self.rows = self.observations = sum(
            np.size(value_of(model.rvs_to_values[rv]))
            for rv in set(model.observed_RVs)  # PyMC 5's posterior prediction lists them again.
            if _is_data(model.rvs_to_values[rv], model)
        )
        owned = {rv for each in selected for rv in each.owned}
        others = [rv for rv in model.free_RVs if rv not in owned]
        values = [each.value for each in self.selected]
        self._values = dict(model.rvs_to_values)
        self._others = {plain_value(model.rvs_to_values[rv]): rv for rv in others}
        self._named = [model.rvs_to_values[rv] for rv in others]
        self._transforms = dict(model.rvs_to_transforms)
        for each in self.selected:
            self._values |= each.substitutes()
            self._transforms |= dict.fromkeys(each.owned)

        terms, slabs, log_odds, typical, self.columns, priors = self._split(model, others, point)
        self.priors = dict(zip(others, terms))
        rest, smooth = self._in_terms_of_values(terms, False), self._in_terms_of_values(terms, True)
        self.locations: Graphs = []
        self.scales: Graphs = []
        informed = informed and self.count <= MAX_INFORMED
        differentiable = informed and self._find_movable(smooth, slabs, priors, carry, settings)
        self.variables = [*values, *self.locations, *self.scales]
        self.held = [v for v in self._others if v not in self.variables]
        plain = [v for v, columns in zip(values, self.columns) if columns is None]
        self.products = find_products(rest, plain, self.locations)
        conditional, self.stepped = rest, self.held
        self.summation: Summation | None = None
        self.bounds: dict[Tensor, np.ndarray] = {}
        self.unordered = {v for v in self.held if support.is_unordered(self._others[v])}
        blocks: dict[Tensor, Blocks] = {}
        if discrete and any(map(support.is_discrete, self.held)):
            blocks = self._plan_discrete(model, terms, [*slabs, *priors], point)
        if self.summation is not None:
            rest, smooth = (
                self._in_terms_of_values(self.summation.terms, s) for s in (False, True)
            )

        # The moves work in 64 bits, whatever PyTensor is set to.
        self.moving = [each.type.clone(dtype="float64")() for each in self.variables]
        wide = dict(zip(self.variables, self.moving))
        wide |= {v: v.type.clone(dtype="int64")() for v in blocks}
        self._doubles = {v: new.astype(v.dtype) for v, new in wide.items()}
        self.summed: Graphs = list(self.summation.tables if self.summation else ())
        self.inputs = [wide.get(v, v) for v in (*self.variables, *self.held, *self.summed)]
        self.blocks = {
            v: (each, self.compile(self._in_terms_of_values(each.terms, False)))
            for v, each in blocks.items()
        }
        self.rest = self.compile([_total(self._varying(rest))])
        self.slabs = self.compile([*slabs, *log_odds])
        self.remainder = _total([*priors, *(t for t in rest if t not in self._varying(rest))])
        self.typical = self.interpret([pt.as_tensor(each).ravel() for each in typical])
        self.gradient: Compiled | None = None
        self.exact_gradient: Compiled | None = None
        self.prior_gradient: Compiled | None = None
        self.location_scale: Compiled | None = None
        self.levels: list[Level] = []
        self.in_prior: Graphs = []
        self.locate = {
            k: self.interpret(self.valued([partition.locate(each.value, *each.parameters)]))
            for k, each in enumerate(self.selected)
            if (partition := each.prior.partition)
        }
        if differentiable:
            self._compile_gradients(rest, smooth, slabs, priors)
        if self.prior_gradient is not None:
            self._compile_levels(model, conditional, point)
        functions = [self.rest, self.slabs, self.gradient, self.prior_gradient]
        functions += [function for _, function in self.blocks.values()]
        self.obstacles = sorted({each.obstacle for each in functions if each and each.obstacle})
        """The operations that had to be left to Python."""

    @cached_property
    def compiled_remainder(self) -> Compiled:
        return self.compile([self.remainder])

    @cached_property
    def chances(self) -> Compiled | None:
        """The function for `Summation.chances`."""
        if self.summation is None:
            return None
        return self.compile(self._in_terms_of_values([self.summation.chances], False))

    def compile(self, outputs: Graphs) -> Compiled:
        """Compile graphs of the model's value variables, to be bound to a chain's buffers."""
        return Compiled(self.inputs, self._in_doubles(outputs))

    def interpret(self, outputs: Graphs) -> Callable[..., list[np.ndarray]]:
        """Make a Python function of `inputs`, for graphs that are too seldom used to compile."""
        return python_function(self.inputs, self._in_doubles(outputs))

    def _in_doubles(self, outputs: Graphs) -> Graphs:
        outputs = without_gates(outputs) if self.summation else outputs
        return clone_replace(lowered(outputs, self._named), self._doubles)

    def valued(self, graphs: Graphs) -> Graphs:
        """Replace the random variables in these graphs by their value variables."""
        graphs = replace_rvs_by_values(
            graphs, rvs_to_values=self._values, rvs_to_transforms=self._transforms
        )
        return lowered(graphs, self._named)

    def _varying(self, terms: Graphs) -> Graphs:
        """The terms that depend on a variable that the chain moves."""
        dependent = trace(terms, self.variables).dependent
        return [term for term in terms if term in dependent]

    def _split(self, model: pm.Model, others: Graphs, point: Point) -> tuple[Graphs, ...]:
        """Split the log density into the rest's terms and the selectable variables' own parts.

        Returns the terms; and by variable the slabs, log odds, typical values, g-prior columns and
        log prior over models.
        """
        valued = self.valued
        terms = []
        if rvs := [*others, *model.observed_RVs]:
            terms = transformed_conditional_logp(
                rvs, rvs_to_values=self._values, rvs_to_transforms=self._transforms
            )
        terms = lowered(terms, self._named)
        terms += valued(list(model.potentials)) if model.potentials else []
        refuse_randomness(terms)
        self._check_switches(terms, point)

        own = [v for each in self.selected for v in each.substitutes().values()]
        slabs, log_odds, typical, columns, priors = [], [], [], [], []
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
            if (space := each.prior.space) is not None:
                prior = valued([each.prior.log_model_prior(each.value, *each.parameters)])
                if parts.log_odds in tied:
                    terms += prior
                    parts = parts._replace(log_odds=pt.as_tensor(space.log_odds))
                else:
                    priors += prior
            slabs.append(parts.slabs)
            typical.append(parts.typical)
            if parts.log_odds is not None:
                log_odds.append(parts.log_odds)
                columns.append(parts.columns)
        refuse_randomness([*terms, *slabs, *log_odds, *priors])
        return terms, slabs, log_odds, self._in_terms_of_values(typical, True), columns, priors

    def _check_switches(self, terms: Graphs, point: Point) -> None:
        """Refuse a model written as ``z * b`` in which `b` matters while `z` is 0."""
        switched = [each for each in self.selected if isinstance(each, Switched)]
        if not switched or not terms:
            return
        at = self._inputs_at(point)
        for each in switched:
            each.check_hidden(terms, at)

    def _inputs_at(self, point: Point) -> dict[Tensor, np.ndarray]:
        """The values of the terms' inputs at a point, with every ``z * b`` switched on."""
        at = {value: point[value.name] for value in self._others}
        at |= {each.value: each.read(point) for each in self.selected}
        for each in (each for each in self.selected if isinstance(each, Switched)):
            at |= {each.value: each.natural(point), each.switch: np.ones(each.switch_shape, int)}
        return {v: np.asarray(value, v.dtype) for v, value in at.items()}

    def _plan_discrete(
        self, model: pm.Model, terms: Graphs, others: Graphs, point: Point
    ) -> dict[Tensor, Blocks]:
        """Set `summation`, and put the other discrete variables first in `held`."""
        at = self._inputs_at(point)
        self.stepped = [v for v in self.held if not support.suits_gibbs(self._others[v])]
        for v in filter(support.is_discrete, self.held):
            ends = support.bounds(self._others[v], model)
            self.bounds[v] = np.array([np.broadcast_to(end, at[v].shape).ravel() for end in ends])
        # PyMC's steps would see a stale value of what is summed out.
        self.summation, blocks = plan(terms, others, self.bounds, at, may_sum=not self.stepped)
        self.held = [*blocks, *(v for v in self.held if v not in self.bounds)]
        self.observations = max(self.rows, self.summation.work if self.summation else 0)
        return blocks

    def _in_terms_of_values(self, graphs: Graphs, smooth: bool) -> Graphs:
        for each in self.selected if graphs else ():
            graphs = each.in_terms_of_value(graphs, smooth)
        return graphs

    def _find_movable(
        self,
        terms: Graphs,
        slabs: Graphs,
        priors: Graphs,
        carry: Sequence[Tensor] | None,
        settings: Sequence[Tensor],
    ) -> bool:
        """Set `locations` and `scales`. False if the coefficients themselves have no gradient."""
        values = [each.value for each in self.selected]
        movable = [v for v, rv in self._others.items() if suits_nuts(rv) and v not in settings]
        movable = [each for each in movable if carry is None or each in map(plain_value, carry)]
        rest, whole = _total(terms), _total([*terms, *slabs, *priors])
        if _gradient(whole, [*values, *movable]) is None:
            if _gradient(rest, values) is None:
                return False
            movable = [each for each in movable if _gradient(whole, [each]) is not None]
        scales = find_scales(terms, values, movable) if carry is None else set()
        scales |= set(ancestors([*slabs, *priors]))
        self.locations = [each for each in movable if each not in scales]
        self.scales = [each for each in movable if each in scales]
        return True

    def _compile_gradients(
        self, rest: Graphs, smooth: Graphs, slabs: Graphs, priors: Graphs
    ) -> None:
        def with_gradient(terms: Graphs, variables: Graphs) -> Compiled | None:
            total = rewrite_pregrad(_total(terms))
            gradient = _gradient(total, variables)
            return None if gradient is None else self.compile([*gradient, total])

        self.gradient = self.exact_gradient = with_gradient(self._varying(smooth), self.variables)
        if any(isinstance(each, Switched) for each in self.selected):
            self.exact_gradient = with_gradient(self._varying(rest), self.variables)
        unknown = [each for each in priors if set(self.scales).intersection(ancestors([each]))]
        reached = set(ancestors([*slabs, *unknown]))
        self.in_prior = [each for each in self.variables if each in reached]
        if self.exact_gradient is not None:
            self.prior_gradient = with_gradient([*slabs, *unknown], self.in_prior)

    def _compile_levels(self, model: pm.Model, rest: Graphs, point: Point) -> None:
        """Find the hierarchical levels, and the variables that their locations and scales use."""
        priors = {v: self._others[v] for v in (*self.locations, *self.scales)}
        shapes = {v: np.shape(point[v.name]) for v in priors}
        for each, columns in zip(self.selected, self.columns):
            if columns is None:
                (slab,) = each.prior.slabs(*each.parameters)
                priors[each.value], shapes[each.value] = slab, each.prior.shape

        def valued(graphs: Graphs) -> Graphs:
            return self._in_terms_of_values(self.valued(graphs), False)

        self.levels = find_levels(model, priors, rest, self.variables, valued)
        pairs = [(each.location, each.scale) for each in self.levels]
        matrices = [[] if each.precision is None else [each.precision] for each in self.levels]
        self.parents = [
            [[v for v in self.variables if v in set(ancestors(each))] for each in ([a], [b, *more])]
            for (a, b), more in zip(pairs, matrices)
        ]
        if self.levels:
            sizes = [shapes[level.effects] for level in self.levels]
            outputs = [pt.broadcast_to(v, size) for size, pair in zip(sizes, pairs) for v in pair]
            self.location_scale = self.compile([*outputs, *itertools.chain(*matrices)])


def _gradient(total: Tensor, variables: Graphs) -> Graphs | None:
    try:
        return gradient_of(total, variables)
    except (NotImplementedError, NullTypeGradError):
        return None


def _total(terms: Graphs) -> Tensor:
    return pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms), 0.0)


def _is_data(observed: Tensor, model: pm.Model) -> bool:
    return observed not in trace([observed], [*model.free_RVs, *model.value_vars]).dependent


def suits_nuts(rv: Tensor) -> bool:
    """Whether PyMC would give this variable to NUTS, and not to a step with state, like BART's."""
    return default_step(rv, True) is pm.NUTS and rv.dtype.startswith("float")
