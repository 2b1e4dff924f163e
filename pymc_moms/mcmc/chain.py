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
from pymc_moms.mcmc import loop, sweeps
from pymc_moms.mcmc.levels import Levels
from pymc_moms.mcmc.moves.subspace_jump import Landings
from pymc_moms.mcmc.predictor import NO_PREDICTOR, PredictorKeeper
from pymc_moms.mcmc.state.dynamics import TREE_ROWS, Dynamics, Metric
from pymc_moms.mcmc.state.mixture import NO_MIXTURE, Jumps, Mixture
from pymc_moms.mcmc.state.selection import new_selection, number_terms, widest_change
from pymc_moms.mcmc.state.surrogate import MOST_REMEASURED, Approximation, Surrogate
from pymc_moms.mcmc.state.target import OUTPUT, REST, SLABS, Target
from pymc_moms.mcmc.state.tuning import Tuning, new_report
from pymc_moms.numerics.cholesky import new_factor
from pymc_moms.numerics.jit import address_of, specialized
from pymc_moms.numerics.tableau import Tableau, new_tableau
from pymc_moms.priors.symbolic import Tensor, value_of

_INTERPRETER = threading.RLock()
"""PyTensor's own functions keep their results in themselves, so threads take turns at them."""
_UNUSED = np.random.default_rng(0)
_WHOLE, _VECTOR, _MATRIX = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))


class Chain:
    """What the moves need here follows from the model's data and the last point, so is not saved.

    Attributes
    ----------
    count, values
        The number of selectable coefficients, and the same with the `Subspaces` values.
    term
        Each coefficient's term, as `selection` numbers them.
    blocks, scales
        The positions in a point of each carried variable, and each scale, that this chain may move.
    results
        What the gradient functions write (see `state.dynamics`).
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
        self.blocks, self.scales = (
            [self.positions[v].ravel() for v in kind if v.name not in off_limits]
            for kind in (density.carried, density.scales)
        )
        self.blocks, self.scales = (
            [b for b in kind if len(b)] for kind in (self.blocks, self.scales)
        )
        with _INTERPRETER:
            self._bind(point)
        self.term = number_terms(density.spaces)
        self.has_choices = any(space.free.any() for space in density.spaces)
        self.state = sweeps.State(
            self.target,
            self.selection,
            self._new_surrogate(),
            self._new_dynamics(),
            self.levels.hierarchy,
            Landings(_WHOLE, _MATRIX, _MATRIX),
            Jumps(NO_MIXTURE, _WHOLE, _VECTOR, _MATRIX, _VECTOR),
            _MATRIX,
            self._pack_products(off_limits),
            Tuning(_VECTOR, _VECTOR, np.zeros((0, 3), np.int64), np.zeros(6), _MATRIX),
            self.report,
        )
        self._type = numba.typeof(self.state)
        self._programs: dict[tuple, np.ndarray] = {}
        self._loop: Any = None

    def _bind(self, point: Point) -> None:
        density = self.density
        trial, known, slabs = np.zeros(self.edges[-1]), np.zeros(7), np.zeros(self.values)
        views = [trial[span].reshape(shape) for span, shape in zip(self.spans, self.shapes)]
        self.held = {
            each: np.array(point[each.name], each.dtype, order="C") for each in density.held
        }
        self.buffers = dict(zip(density.moving, views)) | self.held
        self.selection = new_selection(density.spaces)
        self.report = new_report(self.values, len(self.selection.included))

        by_space = np.cumsum([len(space.names) for space in density.spaces], dtype=int)
        log_odds = np.split(self.selection.log_odds, by_space)[:-1]
        by_variable = [slabs[span] for span in self.spans[: len(density.selected)]]
        output = known[OUTPUT : OUTPUT + 1]
        self.rest = density.rest.bind(self.buffers, [output])
        self.slabs = density.slabs.bind(self.buffers, by_variable + log_odds)
        frozen = np.arange(len(trial)) >= self.values
        frozen[np.concatenate([_WHOLE, *self.blocks, *self.scales])] = False
        self.target = Target(
            point=np.zeros_like(trial),
            trial=trial,
            known=known,
            rest_function=self.rest.table,
            slab_function=self.slabs.table,
            slabs=slabs,
            proposal=np.zeros(self.values),
            slab_change=np.zeros(self.values),
            predictor=NO_PREDICTOR,
            gram=self._gram(),
            frozen=frozen,
            subspaces=self.values - self.count,
        )
        self.results = np.zeros((2, len(trial) + 1))
        self.gradient = self.exact_gradient = self._bind_gradient(density.gradient, 0)
        if density.exact_gradient is not density.gradient:
            self.exact_gradient = self._bind_gradient(density.exact_gradient, 0)
        # The Hamiltonian move needs no slope along an excluded coefficient.
        self._included_gradient = self._bind_gradient(density.exact_gradient, 0, wanted=trial)
        self.prior_gradient = self._bind_gradient(density.prior_gradient, 1, density.in_prior)
        self.hyperparameters = not set(density.in_prior).isdisjoint(density.scales)
        self.levels = Levels(density, self.buffers, self.positions, self.values)
        self.keeper = None
        if density.shortcut is not None:
            self.keeper = PredictorKeeper(
                density.shortcut, self.buffers, trial[: self.count], output
            )

    def _bind_gradient(
        self,
        function: Compiled | None,
        row: int,
        variables: Collection[Tensor] | None = None,
        wanted: np.ndarray | None = None,
    ) -> Bound | None:
        spans = zip(self.density.variables, self.spans)
        outputs = [self.results[row, s] for v, s in spans if variables is None or v in variables]
        outputs.append(self.results[row, -1:])
        wanted = np.ones(self.count) if wanted is None else wanted
        masks = [wanted[s] for s in self.spans[: len(self.density.spaces)] if variables is None]
        return None if function is None else function.bind(self.buffers, outputs, masks)

    def _pack_products(self, off_limits: Collection[str]) -> np.ndarray:
        packed = [_WHOLE]
        for pair in self.density.products:
            if pair[1].variable.name not in off_limits:
                loadings, scores = (np.moveaxis(self.positions[v], axis, 0) for v, axis in pair)
                packed += [np.r_[loadings.shape, scores.shape[1]], loadings.ravel(), scores.ravel()]
        return np.concatenate(packed)

    def _room(self, count: int) -> tuple[int, int]:
        """The most coefficients in a model, and in one change."""
        spaces = self.density.spaces
        return min(count, sum(space.max_columns for space in spaces)), widest_change(spaces)

    def _tableau(self, matrix: np.ndarray) -> Tableau:
        return new_tableau(matrix, np.zeros(len(matrix)), *self._room(len(matrix)))

    def _gram(self) -> Tableau:
        columns = self.density.columns
        if all(each is None for each in columns):
            return self._tableau(np.zeros((0, 0)))
        vectors = [
            np.eye(len(space.term)) if each is None else value_of(each)
            for each, space in zip(columns, self.density.spaces)
        ]
        blocks = scipy.linalg.block_diag(*(each @ each.T for each in vectors))
        return self._tableau(np.ascontiguousarray(blocks, dtype=float))

    def _new_surrogate(self) -> Surrogate:
        count = self.count if self.gradient else 0
        remeasured = count if 1 < count <= MOST_REMEASURED and (self.scales or self.held) else 0
        return Surrogate(
            Approximation(_VECTOR, _MATRIX, _MATRIX, _VECTOR, _MATRIX, _MATRIX),
            self.gradient.table if self.gradient else _WHOLE,
            self.results[0, :-1],
            new_factor(count, *self._room(count)),
            pulls=_MATRIX,
            height=np.zeros(count),
            work=np.zeros((3, count)),
            measured=np.zeros((remeasured, remeasured)),
        )

    def _new_dynamics(self) -> Dynamics:
        size = len(self.target.point)
        functions = self._included_gradient, self.prior_gradient
        rest, prior = (each.table if each else _WHOLE for each in functions)
        return Dynamics(
            Metric(_WHOLE, _WHOLE, _MATRIX, _MATRIX, _MATRIX, _MATRIX, np.zeros(0, bool), _WHOLE),
            rest,
            prior,
            results=self.results,
            moving=_WHOLE,
            factor=_MATRIX,
            work=np.zeros((8, size)),
            tree=np.zeros((TREE_ROWS, size)),
            stride=np.ones(1),
        )

    @cached_property
    def remainder(self) -> Bound:
        """Only a model that is searched for modes needs it."""
        with _INTERPRETER:
            output = self.target.known[OUTPUT : OUTPUT + 1]
            return self.density.compiled_remainder.bind(self.buffers, [output])

    def jumps(self, mixture: Mixture) -> Jumps:
        shares, work = np.zeros(len(mixture.weight)), np.zeros((2, len(mixture.positions)))
        return Jumps(mixture, self.remainder.table, shares, work, self.target.point.copy())

    def equip(
        self,
        tuning: Tuning,
        landings: Landings | None,
        carry: np.ndarray,
        approximation: Approximation | None,
        metric: Metric | None,
        mixture: Mixture | None = None,
    ) -> None:
        """Hand the sweeps what warm-up has learnt."""
        surrogate, dynamics = self.state.surrogate, self.state.dynamics
        if approximation is not None and approximation is not surrogate.approximation:
            directions = np.array([approximation.reference, approximation.probe])
            matrix = approximation.curvature
            matrix = matrix.copy() if len(surrogate.measured) else matrix
            surrogate = surrogate._replace(
                approximation=approximation,
                factor=surrogate.factor._replace(matrix=matrix),
                pulls=directions @ approximation.curvature,
            )
        if metric is not None and metric is not dynamics.metric:
            moving = np.zeros(len(metric.leaders) + 1, np.int64)
            factor = np.zeros(metric.precision.shape)
            dynamics = dynamics._replace(metric=metric, moving=moving, factor=factor)
        if mixture is not None and mixture is not self.state.jumps.mixture:
            self.update(jumps=self.jumps(mixture))
        self.update(
            tuning=tuning,
            landings=landings or self.state.landings,
            carry=carry,
            surrogate=surrogate,
            dynamics=dynamics,
        )

    def update(self, **parts: Any) -> None:
        """Replace parts of the state. Only they are typed again: that costs more than a draw."""
        for name, part in parts.items():
            if part is not getattr(self.state, name):
                expected = self._type[self.state._fields.index(name)]
                assert numba.typeof(part) == expected, f"the sweeps take no such {name}"
                self.state = self.state._replace(**{name: part})

    def run(
        self, order: Sequence[Any], draws: int, rng: np.random.Generator, adapt: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points and statistics from calling these sweeps in turn, once for each draw."""
        if (key := tuple(order)) not in self._programs:
            signature = self._type, numba.typeof(rng)
            self._programs[key] = np.array([address_of(each, signature) for each in key], np.int64)
        made = np.empty((draws, len(self.target.point))), np.empty((draws, loop.STATISTICS))
        arguments = self._programs[key], self.state, rng, adapt, *made
        self._loop = self._loop or specialized(loop.run, arguments)
        self._loop(*arguments)
        return made

    def load(self, point: Point) -> float:
        """Take up a PyMC point. Returns the part of its log density that the chain can change."""
        selected = self.density.selected
        for each, span in zip(selected, self.spans):
            self.target.point[span] = np.ravel(each.read(point))
        for variable, span in zip(
            self.density.variables[len(selected) :], self.spans[len(selected) :]
        ):
            self.target.point[span] = np.ravel(point[variable.name])
        for variable, buffer in self.held.items():
            buffer[...] = point[variable.name]
        return self.begin()

    def whole_point(self) -> np.ndarray:
        """`target.point`, followed by the held variables."""
        return np.concatenate([self.target.point, *map(np.ravel, self.held.values())])

    def put(self, point: np.ndarray) -> None:
        """Write a `whole_point` into `target.trial` and the held variables."""
        at = len(self.target.trial)
        self.target.trial[:] = point[:at]
        for buffer in self.held.values():
            buffer[...] = point[at : (at := at + buffer.size)].reshape(buffer.shape)

    def go_to(self, point: np.ndarray) -> float:
        """Take up a `whole_point`. Returns what `begin` does."""
        self.put(point)
        self.target.point[:] = self.target.trial
        return self.begin()

    def begin(self) -> float:
        """Take up `target.point`, and return its log density without the model's prior."""
        self.run([sweeps.begin], 1, _UNUSED, False)
        return float(self.target.known[REST]) + float(self.target.known[SLABS])

    def height(self) -> float:
        """The same at `target.trial`."""
        worked = self.slabs() and self.rest()
        height = float(self.target.known[OUTPUT]) + float(self.target.slabs.sum())
        return height if worked and height < math.inf else -math.inf

    def log_density(self) -> float:
        """The same with the `remainder`, which has the priors of the held variables."""
        if not (self.remainder() and (remainder := float(self.target.known[OUTPUT])) > -math.inf):
            return -math.inf
        return remainder + self.height()

    def height_and_gradient(self) -> tuple[float, np.ndarray]:
        """What the Hamiltonian move sees at `target.trial`, before any change of coordinates."""
        assert self.exact_gradient is not None and self.prior_gradient is not None
        worked = self.exact_gradient() and self.prior_gradient()
        total = self.results.sum(axis=0)
        return total[-1] if worked else -math.inf, total[:-1]

    def with_predictor(self) -> Target:
        """The target, with cheap flips if the model has them."""
        if self.keeper is None:
            return self.target
        return self.target._replace(predictor=self.keeper.update())

    def store(self, point: Point, rng: np.random.Generator) -> Point:
        """A copy of the point with the chain's values."""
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
        others = (
            self.levels.function,
            getattr(self.keeper, "touched", None),
            vars(self).get("remainder"),
        )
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
            typical = np.concatenate(self.density.typical(*self.buffers.values())).astype(float)
        return np.where(typical == 0, 1e-12, typical)

    def locate(self, span: slice, values: np.ndarray) -> np.ndarray:
        """The subspace in which each of these values of a `Subspaces` variable would lie."""
        self.target.trial[span] = values
        with _INTERPRETER, np.errstate(all="ignore"):
            found = self.density.locate[self.spans.index(span)](*self.buffers.values())[0]
        self.target.trial[:] = self.target.point
        return found.ravel()

    def slabs_at(self, values: np.ndarray, point: np.ndarray | None = None) -> np.ndarray:
        """The slabs' log densities, under the hyperparameters of this point or the present one."""
        self.target.trial[:] = self.target.point if point is None else point
        self.target.trial[: self.values] = values
        worked = self.slabs()
        self.target.trial[:] = self.target.point
        return self.target.slabs.copy() if worked else np.full(self.values, -np.inf)
