"""One chain's working memory: the buffers that join a PyMC point to the compiled moves."""

import math
import threading
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import scipy.linalg

from pymc_moms.backend.compiler.function import Bound, Compiled
from pymc_moms.backend.density import Density
from pymc_moms.backend.variables import Point
from pymc_moms.mcmc import sweeps
from pymc_moms.mcmc.moves.subspace_jump import SubspaceProposals
from pymc_moms.mcmc.state.dynamics import TREE_ROWS, Dynamics, Metric
from pymc_moms.mcmc.state.hierarchy import Levels
from pymc_moms.mcmc.state.integers import bind_integers
from pymc_moms.mcmc.state.mixture import Jumps, Mixture
from pymc_moms.mcmc.state.selection import new_selection, number_terms, widest_change
from pymc_moms.mcmc.state.surrogate import MOST_REMEASURED, Approximation, Surrogate
from pymc_moms.mcmc.state.target import OUTPUT, REST, SLABS, Gradients, Target
from pymc_moms.mcmc.state.tuning import KINDS, MoveReport, Tuning
from pymc_moms.numerics.cholesky import new_factor
from pymc_moms.numerics.jit import specialized
from pymc_moms.numerics.packed import Packed
from pymc_moms.numerics.tableau import Tableau, new_tableau
from pymc_moms.priors.graphs import Tensor, value_of

_INTERPRETER = threading.RLock()
"""PyTensor's own functions keep their results in themselves, so threads take turns at them."""
_UNUSED_RNG = np.random.default_rng(0)
_INTS, _VECTOR, _MATRIX = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))
_CUBE = np.zeros((0, 0, 0))
"""Empty arrays give their types to the parts that warm-up has yet to fit, or a model lacks."""
_NO_MIXTURE = Mixture(_INTS, _MATRIX, _CUBE, _INTS, _VECTOR, _VECTOR, _MATRIX, _CUBE, _VECTOR)


class Chain:
    """A model's compiled log density, bound to the point and the work space of one chain.

    A point is one vector, laid out as `state.target` describes. A *whole point* goes on with the
    held variables: first the `integers` that the chain updates, and then those of other steps. All
    else here follows from the model's data and the last point, so a chain is never saved. Variables
    named in `off_limits` are left to other steps.

    Attributes
    ----------
    count, values
        The number of selectable coefficients, and the same with the `Subspaces` values.
    spans, positions
        Where each of `density.variables` lies in a point: as a slice, and in the variable's shape.
    locations, scales
        The positions of each location parameter, and of each scale, that this chain may move.
    held, buffers
        The arrays that the model's functions read: of the held variables, and of all variables.
    term
        Each coefficient's term, as `selection` numbers them.
    results
        What the gradient functions write (see `Gradients`).
    state
        The parts that the sweeps are passed.
    """

    def __init__(self, density: Density, point: Point, off_limits: Collection[str] = ()) -> None:
        self.density, selected = density, len(density.selected)
        self.shapes = [each.prior.shape for each in density.selected]
        self.shapes += [np.shape(point[each.name]) for each in density.variables[selected:]]
        self.edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)])
        self.count, self.values = density.count, int(self.edges[selected])
        self.spans = [slice(a, b) for a, b in zip(self.edges, self.edges[1:])]
        self.positions = {
            v: np.r_[span].reshape(shape)
            for v, span, shape in zip(density.variables, self.spans, self.shapes)
        }
        free = {v for v, at in self.positions.items() if at.size and v.name not in off_limits}
        self.locations = [self.positions[v].ravel() for v in density.locations if v in free]
        self.scales = [self.positions[v].ravel() for v in density.scales if v in free]
        with _INTERPRETER:
            self._bind(point)
        self.term = number_terms(density.spaces)
        self.has_choices = any(space.free.any() for space in density.spaces)
        dynamics = self._new_dynamics()
        self.state = sweeps.State(
            target=self.target,
            selection=self.selection,
            tuning=Tuning(_VECTOR, _VECTOR, np.zeros((0, 3), np.int64), np.zeros(6), _MATRIX),
            report=self.report,
            surrogate=self._new_surrogate(),
            dynamics=dynamics,
            gradients=dynamics.gradients,
            hierarchy=self.levels.hierarchy,
            integers=self.integers,
            jumps=Jumps(_NO_MIXTURE, _INTS, _VECTOR, _MATRIX, _VECTOR),
            subspace_proposals=SubspaceProposals(_INTS, _MATRIX, _MATRIX),
            shear=_MATRIX,
            knots=_MATRIX,
            support=_MATRIX,
            products=self._pack_products(off_limits),
            step_factor=np.ones(1),
        )
        self._packed = Packed(self.state)
        self._programs: dict[tuple, np.ndarray] = {}
        self._loop: Any = None

    def _bind(self, point: Point) -> None:
        """Allocate the buffers, and attach the model's functions to them."""
        density = self.density
        trial, evaluated, slabs = map(np.zeros, (self.edges[-1], OUTPUT + 1, self.values))
        views = [trial[span].reshape(shape) for span, shape in zip(self.spans, self.shapes)]
        self.held = {v: np.array(point[v.name], v.dtype, order="C") for v in density.held}
        integers = np.concatenate([_INTS, *(self.held[v].ravel() for v in density.blocks)])
        ends = np.cumsum([self.held[v].size for v in density.blocks], dtype=int)
        for variable, part in zip(density.blocks, np.split(integers, ends)):
            self.held[variable] = part.reshape(self.held[variable].shape)
        summed = [np.array(point[v.name], v.dtype, order="C") for v in density.summed]
        self.buffers = dict(zip(density.inputs, [*views, *self.held.values(), *summed]))
        self.integers, self._conditionals = bind_integers(density, self.buffers, integers)
        self.selection = new_selection(density.spaces)
        walked, discrepancy = np.full(self.values, -1.0), np.full(len(self.selection.terms), -1.0)
        self.report = MoveReport(np.zeros((KINDS, 2), np.int64), walked, discrepancy, np.zeros(5))

        by_space = np.cumsum([len(space.names) for space in density.spaces], dtype=int)
        log_odds = np.split(self.selection.log_odds, by_space)[:-1]
        by_variable = [slabs[span] for span in self.spans[: len(density.selected)]]
        output = evaluated[OUTPUT : OUTPUT + 1]
        self.rest = density.rest.bind(self.buffers, [output])
        self.slabs = density.slabs.bind(self.buffers, by_variable + log_odds)
        frozen = np.arange(len(trial)) >= self.values
        frozen[np.concatenate([_INTS, *self.locations, *self.scales])] = False
        self.target = Target(
            point=np.zeros_like(trial),
            trial=trial,
            evaluated=evaluated,
            rest_function=self.rest.table,
            slab_function=self.slabs.table,
            slabs=slabs,
            proposal=np.zeros(self.values),
            slab_change=np.zeros(self.values),
            gram=self._gram(),
            frozen=frozen,
            subspaces=self.values - self.count,
        )
        self.results = np.zeros((2, len(trial) + 1))
        self.gradient = self.exact_gradient = self._bind_gradient(density.gradient, 0)
        if density.exact_gradient is not density.gradient:
            self.exact_gradient = self._bind_gradient(density.exact_gradient, 0)
        # NUTS needs no slope along an excluded coefficient.
        self._included_gradient = self._bind_gradient(density.exact_gradient, 0, wanted=trial)
        self.prior_gradient = self._bind_gradient(density.prior_gradient, 1, density.in_prior)
        self.has_hyperparameters = not set(density.in_prior).isdisjoint(density.scales)
        self.levels = Levels(density, self.buffers, self.positions, self.values)

    def _bind_gradient(
        self,
        function: Compiled | None,
        row: int,
        variables: Collection[Tensor] | None = None,
        wanted: np.ndarray | None = None,
    ) -> Bound | None:
        """Have a gradient write to this row of `results`. It may skip where `wanted` is 0."""
        spans = zip(self.density.variables, self.spans)
        outputs = [self.results[row, s] for v, s in spans if variables is None or v in variables]
        outputs.append(self.results[row, -1:])
        wanted = np.ones(self.count) if wanted is None else wanted
        masks = [wanted[s] for s in self.spans[: len(self.density.spaces)] if variables is None]
        return None if function is None else function.bind(self.buffers, outputs, masks)

    def _pack_products(self, off_limits: Collection[str]) -> np.ndarray:
        """The products of loadings and scores, as `moves.factor_rotation` reads them."""
        packed = [_INTS]
        for pair in self.density.products:
            if pair[1].variable.name not in off_limits:
                loadings, scores = (np.moveaxis(self.positions[v], axis, 0) for v, axis in pair)
                packed += [np.r_[loadings.shape, scores.shape[1]], loadings.ravel(), scores.ravel()]
        return np.concatenate(packed)

    def _room(self, count: int) -> tuple[int, int]:
        """The most coefficients in a model, and in one change."""
        spaces = self.density.spaces
        return min(count, sum(space.max_columns for space in spaces)), widest_change(spaces)

    def _gram(self) -> Tableau:
        """The cross-products of the g-priors' columns, in one block-diagonal tableau."""
        columns, matrix = self.density.columns, _MATRIX
        if any(each is not None for each in columns):
            vectors = [
                np.eye(len(space.term)) if each is None else value_of(each)
                for each, space in zip(columns, self.density.spaces)
            ]
            blocks = scipy.linalg.block_diag(*(each @ each.T for each in vectors))
            matrix = np.ascontiguousarray(blocks, dtype=float)
        return new_tableau(matrix, np.zeros(len(matrix)), *self._room(len(matrix)))

    def _new_surrogate(self) -> Surrogate:
        count = self.count if self.gradient else 0
        remeasured = count if 1 < count <= MOST_REMEASURED and (self.scales or self.held) else 0
        return Surrogate(
            Approximation(_VECTOR, _MATRIX, _MATRIX, _VECTOR, _MATRIX, _MATRIX),
            self.gradient.table if self.gradient else _INTS,
            self.results[0, :-1],
            new_factor(count, *self._room(count)),
            curvature_times=_MATRIX,
            log_constant=np.zeros(count),
            work=np.zeros((3, count)),
            measured=np.zeros((remeasured, remeasured)),
        )

    def _new_dynamics(self) -> Dynamics:
        size = len(self.target.point)
        functions = self._included_gradient, self.prior_gradient
        rest, prior = (each.table if each else _INTS for each in functions)
        return Dynamics(
            Metric(_INTS, _INTS, _MATRIX, _MATRIX, _MATRIX, _MATRIX, np.zeros(0, bool), _INTS),
            Gradients(rest, prior, self.results),
            moving=_INTS,
            factor=_MATRIX,
            work=np.zeros((8, size)),
            tree=np.zeros((TREE_ROWS, size)),
        )

    @cached_property
    def remainder(self) -> Bound:
        """The compiled `Density.remainder`. Only a model that is searched for modes needs it."""
        with _INTERPRETER:
            output = self.target.evaluated[OUTPUT : OUTPUT + 1]
            return self.density.compiled_remainder.bind(self.buffers, [output])

    def jumps(self, mixture: Mixture) -> Jumps:
        """A mixture, with new work space for the moves between its modes."""
        shares, work = np.zeros(len(mixture.weight)), np.zeros((2, len(mixture.positions)))
        return Jumps(mixture, self.remainder.table, shares, work, self.target.point.copy())

    def update(self, **parts: Any) -> None:
        """Replace parts of the state. Only they are packed anew, which costs more than a draw."""
        for name, part in parts.items():
            if part is not getattr(self.state, name):
                packed = Packed(self.state._replace(**{name: part}), like=self._packed)
                assert packed.type == self._packed.type, f"the sweeps take no such {name}"
                self.state, self._packed = packed.value, packed

    def run(
        self, order: Sequence[Any], draws: int, rng: np.random.Generator, adapt: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make draws by calling these sweeps in turn. Returns their points and statistics."""
        if (key := tuple(order)) not in self._programs:
            self._programs[key] = sweeps.compile_program(key, self._packed.type, numba.typeof(rng))
        size = len(self.target.point) + len(self.integers.values)
        made = np.empty((draws, size)), np.empty((draws, sweeps.STATISTICS))
        arguments = self._programs[key], self._packed, rng, adapt, *made
        self._loop = self._loop or specialized(sweeps.run, arguments)
        self._loop(*arguments)
        return made

    def load(self, point: Point) -> float:
        """Move to a PyMC point. Returns what `begin` does."""
        selected, variables = self.density.selected, self.density.variables
        values = [each.read(point) for each in selected]
        values += [point[variable.name] for variable in variables[len(selected) :]]
        for span, value in zip(self.spans, values):
            self.target.point[span] = np.ravel(value)
        for variable, buffer in self.held.items():
            buffer[...] = point[variable.name]
        return self.begin()

    def whole_point(self, point: np.ndarray | None = None) -> np.ndarray:
        """This point, or else the chain's own, with the present held values that it lacks."""
        whole = np.concatenate([self.target.point, *map(np.ravel, self.held.values())])
        if point is not None:
            whole[: len(point)] = point
        return whole

    def put(self, point: np.ndarray) -> None:
        """Write a `whole_point` into `target.trial` and the held variables."""
        at = len(self.target.trial)
        self.target.trial[:] = point[:at]
        for buffer in self.held.values():
            buffer[...] = point[at : (at := at + buffer.size)].reshape(buffer.shape)

    def go_to(self, point: np.ndarray) -> float:
        """Move to a `whole_point`. Returns what `begin` does."""
        self.put(point)
        self.target.point[:] = self.target.trial
        return self.begin()

    def begin(self) -> float:
        """Bring the state into line with a changed `target.point`. Returns `log_target` there."""
        self.run([sweeps.begin], 1, _UNUSED_RNG, False)
        return float(self.target.evaluated[REST]) + float(self.target.evaluated[SLABS])

    def log_target(self) -> float:
        """The slabs plus the rest at `target.trial`: the log density without the `remainder`."""
        worked = self.slabs() and self.rest()
        total = float(self.target.evaluated[OUTPUT]) + float(self.target.slabs.sum())
        return total if worked and total < math.inf else -math.inf

    def log_density(self) -> float:
        """The log density at `target.trial`, with the priors over models and of held variables."""
        remainder = float(self.target.evaluated[OUTPUT]) if self.remainder() else -math.inf
        return remainder + self.log_target() if remainder > -math.inf else -math.inf

    def log_target_and_gradient(self) -> tuple[float, np.ndarray]:
        """The log density that NUTS samples, and its gradient by position, at `target.trial`."""
        assert self.exact_gradient is not None and self.prior_gradient is not None
        worked = self.exact_gradient() and self.prior_gradient()
        total = self.results.sum(axis=0)
        return total[-1] if worked else -math.inf, total[:-1]

    def store(self, point: Point, rng: np.random.Generator) -> Point:
        """A copy of a PyMC point, with the chain's values written into it."""
        self.raise_pending()
        point, values = dict(point), self.target.point
        for each, span in zip(self.density.selected, self.spans):
            each.write(point, values[span].reshape(each.prior.shape))
        others = list(zip(self.density.variables, self.spans, self.shapes))
        for variable, span, shape in others[len(self.density.selected) :]:
            point[variable.name] = values[span].reshape(shape).astype(variable.dtype)
        for each in self.density.selected:
            each.complete(point, rng)
        return point

    def raise_pending(self) -> None:
        """Raise the error, if any, that a function left to Python met inside compiled code."""
        gradients = self.gradient, self.exact_gradient, self._included_gradient, self.prior_gradient
        others = self.levels.function, vars(self).get("remainder"), *self._conditionals
        for function in (self.rest, self.slabs, *gradients, *others):
            if function is not None:
                function.raise_pending()

    def is_allowed(self) -> bool:
        """Whether the point's model has prior probability."""
        for space, span in zip(self.density.spaces, self.spans):
            nonzero = self.target.point[span] != 0
            included = nonzero[space.first]
            if (included[space.term] != nonzero).any() or space.log_weight(included) == -np.inf:
                return False
        signs = np.where(self.selection.included, 1.0, -1.0)
        return bool((signs * self.selection.log_odds > -np.inf).all())

    def typical(self) -> np.ndarray:
        """For each selectable value, a number other than 0 at which its slab has density."""
        with _INTERPRETER, np.errstate(all="ignore"):
            typical = np.concatenate([_VECTOR, *self.density.typical(*self.buffers.values())])
        return np.where(typical == 0, 1e-12, typical)

    def locate(self, span: slice, values: np.ndarray) -> np.ndarray:
        """The subspace in which each of these values of a `Subspaces` variable would lie."""
        self.target.trial[span] = values
        with _INTERPRETER, np.errstate(all="ignore"):
            found = self.density.locate[self.spans.index(span)](*self.buffers.values())[0]
        self.target.trial[:] = self.target.point
        return found.ravel()

    def slabs_at(self, values: np.ndarray, point: np.ndarray | None = None) -> np.ndarray:
        """The log slabs at these values, under the hyperparameters of `point` or the chain's."""
        self.target.trial[:] = (self.target.point if point is None else point)[: self.edges[-1]]
        self.target.trial[: self.values] = values
        worked = self.slabs()
        self.target.trial[:] = self.target.point
        return self.target.slabs.copy() if worked else np.full(self.values, -np.inf)
