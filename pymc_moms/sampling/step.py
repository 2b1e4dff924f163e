"""`MoMS`, the step method through which `pm.sample` samples selectable variables."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from pymc_moms.backend.variables import Point, Selected, Switched
from pymc_moms.common.checks import as_list, check_choice, check_count, listing
from pymc_moms.common.notices import compiling_the_model
from pymc_moms.common.process import keeping_warning_filters
from pymc_moms.compat.pymc_internals import find_neighbours, foreign_variables, narrow_metrics
from pymc_moms.compat.versions import TUNE_STATISTIC, Step
from pymc_moms.priors.graphs import Tensor
from pymc_moms.priors.selectable import prior_of
from pymc_moms.priors.updates import refresh_priors
from pymc_moms.sampling import convergence

if TYPE_CHECKING:
    from pymc_moms.backend.reference import ReferenceDensity
    from pymc_moms.mcmc.adaptation.proposals import Warmup
    from pymc_moms.mcmc.chain import Chain
    from pymc_moms.mcmc.state.mixture import Mixture


@dataclass_state
class MoMSState(StepMethodState):
    """What PyMC saves and restores as the step's `sampling_state`."""

    tune: bool
    learnt: Any


class _Learnt:
    """A chain's warm-up, in a form that PyMC can copy and compare."""

    def __init__(self, warmup: "Warmup | None" = None) -> None:
        self.warmup = warmup

    def __eq__(self, other: Any) -> bool:
        mine, theirs = (each.warmup and asdict(each.warmup) for each in (self, other))
        try:
            np.testing.assert_equal(mine, theirs)
        except AssertionError:
            return False
        return True


class MoMS(Step):
    """A PyMC step method that moves coefficients between "exactly 0" and "not 0".

    This is Metropolis-Hastings on mixtures of mutually singular distributions (Gottardo and
    Raftery, 2008; van den Bergh, Clyde, Raftery and Marsman). `pm.sample` assigns it to every
    `SpikeSlab`, `JZS`, `GPrior` and `Subspaces` variable. Pass its options there as
    ``pm.sample(moms={"acceptance": "barker"})``, or build it by hand and pass it as `step`.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The variables to sample. By default, all selectable ones.
    proposal : {"informed", "random-walk"}, default "informed"
        ``"informed"`` moves correlated coefficients, the intercept and random effects along with
        each flip, and then makes one Hamiltonian move within the model. Without a gradient, or
        beyond 2,500 coefficients, it falls back to the random walk with swaps. ``"random-walk"``
        is Algorithm 2 of van den Bergh et al.
    acceptance : {"metropolis", "barker"}, default "metropolis"
        The acceptance rule for moves between models: min(1, r), or r / (1 + r).
    indicators : list of TensorVariable, optional
        For a model written as ``z * b``: the Bernoulli variable `z` of each plain `b` in `vars`.
    carry : list of TensorVariable, optional
        The other variables that informed moves may shift. By default, the continuous ones that no
        step from outside PyMC samples.
    sweeps : int, default 1
        How many times to repeat the moves in each draw.
    model : pm.Model, optional
        The model to sample. By default, the one of the enclosing ``with`` block.
    rng : int or numpy.random.Generator, optional
        The seed or generator of the step's random numbers. `pm.sample` sets one for each chain.
    initial_point : dict of str to ndarray, optional
        A point with positive density, by name of value variable. By default, the model's own.
    compile_kwargs : dict, optional
        Ignored. PyMC passes it to every step, but this one compiles the density in its own way.
    blocked : bool, default True
        Whether one step samples all of `vars`. If False, PyMC makes a step for each variable.

    Examples
    --------
    >>> with pm.Model():
    ...     beta = moms.SpikeSlab("beta", pm.Normal.dist(0, 1), shape=2)
    ...     intercept = pm.Normal("intercept")
    ...     _ = pm.Normal("y", intercept + beta, observed=[0.1, 3.0])
    ...     steps = [moms.MoMS([beta]), pm.Slice([intercept])]
    """

    name = "moms"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "flip_accept": (np.float64, []),
        "walk_accept": (np.float64, []),
        "surrogate_accept": (np.float64, []),
        "model_size": (np.int64, []),
    } | ({"tune": (bool, [])} if TUNE_STATISTIC else {})
    _state_class = MoMSState

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        proposal: str = "informed",
        acceptance: str = "metropolis",
        indicators: Sequence[TensorVariable] | None = None,
        carry: Sequence[TensorVariable] | None = None,
        sweeps: int = 1,
        model: pm.Model | None = None,
        rng: int | np.random.Generator | None = None,
        initial_point: dict[str, np.ndarray] | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        # These bring numba, which importing the package should not wait for.
        from pymc_moms.backend.density import Density
        from pymc_moms.mcmc import sampler
        from pymc_moms.mcmc.chain import Chain

        check_choice("proposal", proposal, ("informed", "random-walk"))
        check_choice("acceptance", acceptance, ("metropolis", "barker"))
        self.proposal, self.acceptance = proposal, acceptance
        self.sweeps = check_count("sweeps", sweeps)
        self._model = model = pm.modelcontext(model).root
        self._selected = select_variables(model, vars, indicators)
        self.vars = [model.rvs_to_values[rv] for each in self._selected for rv in each.owned]
        self._factors = len(model.basic_RVs) + len(model.potentials)
        self._update_records()

        point = model.initial_point() if initial_point is None else initial_point
        if carry is not None:
            carry = [model.rvs_to_values[rv] for rv in _free_variables(model, "carry", carry)]
        with model, keeping_warning_filters, compiling_the_model():
            self._density = Density(model, self._selected, proposal == "informed", carry, point)
        if self._density.obstacles:
            warnings.warn(
                f"numba cannot compile {listing(self._density.obstacles)}, so MoMS evaluates this "
                "model through Python. The answer is the same, but sampling is slower.",
                stacklevel=2,
            )
        self._explicit_carry = carry is not None
        self._off_limits: set[str] = set()
        self.start_chain(get_random_generator(rng))
        with compiling_the_model():
            chain = Chain(self._density, point)
        if initial_point is not None:
            load_start(model, chain, point)
        self._start = point
        self._reference: ReferenceDensity | None = None
        with keeping_warning_filters:
            self._write_fingerprint()
            sampler.precompile(chain)

    @staticmethod
    def competence(var: Tensor, has_grad: bool) -> Competence:
        """Tell PyMC that this step is ideal for selectable variables, and unfit for others."""
        return Competence.IDEAL if prior_of(var) else Competence.INCOMPATIBLE

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_chain": None, "_reference": None}

    def start_chain(self, rng: np.random.Generator) -> None:
        """Prepare for a new chain, among the other steps that PyMC has assigned."""
        self.rng = rng
        self._follow_model()  # A chain's process may have been started before the main one did so.
        neighbours = find_neighbours()
        if not self._explicit_carry:
            self._off_limits = foreign_variables(neighbours)
        if self._density.locations:
            narrow_metrics(neighbours)
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget what warm-up has learnt."""
        self.tune = True
        self.learnt = _Learnt()
        self._chain: Chain | None = None
        self._rates: dict[str, float] = {}

    def stop_tuning(self) -> None:
        """End warm-up, and fix the proposals."""
        from pymc_moms.mcmc.adaptation import warmup

        self.tune = False
        if self.learnt.warmup is not None and self._chain is not None:
            warmup.finish(self.learnt.warmup, self._chain)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw from a point. Returns the new point, and the step's statistics."""
        from pymc_moms.mcmc import sampler
        from pymc_moms.mcmc.adaptation import move_counts, warmup
        from pymc_moms.mcmc.chain import Chain

        if self._chain is None:
            self._chain = Chain(self._density, point, self._off_limits)
            load_start(self._model, self._chain, point)
        else:
            self._chain.load(point)
        chain = self._chain
        if self.learnt.warmup is None:
            barker, swaps = self.acceptance == "barker", self._swaps()
            mixture = self._find_modes(chain)
            self.learnt.warmup = warmup.start(
                chain, barker, swaps, self.tune, overhead=move_counts.PYMC_COST, mixture=mixture
            )
            # The start in a mode may have changed an integer that another step samples.
            moved = [v for v, now in chain.held.items() if np.any(now != point[v.name])]
            point = point | {v.name: chain.held[v].copy() for v in moved}
        counts = sampler.step(chain, self.learnt.warmup, self.sweeps, self.tune, self.rng).tolist()
        for name, kinds in sampler.RATES.items():
            # A rate whose moves were not tried in this draw keeps its last value.
            tried, accepted = (sum(counts[kind][side] for kind in kinds) for side in range(2))
            self._rates[name] = accepted / tried if tried else self._rates.get(name, 0.0)
        statistics = self._rates | {"model_size": int(np.count_nonzero(chain.selection.included))}
        statistics |= {"tune": self.tune} if TUNE_STATISTIC else {}
        return chain.store(point, self.rng), [statistics]

    def _find_modes(self, chain: "Chain") -> "Mixture | None":
        """Search for the posterior's modes, and start this chain in one of them at random."""
        from pymc_moms.sampling.modes import find_modes

        if self.proposal != "informed":
            return None
        with keeping_warning_filters:
            modes = find_modes(self._model, chain, self.rng)
        if not modes.settled:
            warnings.warn(
                "The posterior has more modes than MoMS could find, so the results may be far "
                "off. Narrow the priors to the region that you mean.",
                stacklevel=2,
            )
        if self.tune and (modes.mixture is not None or modes.basins):
            modes.start(chain, int(self.rng.integers(2**30)), chain.target.frozen)
        return modes.mixture

    def _swaps(self) -> int:
        """How many plain swaps to try. They replace informed ones, and help at a size limit."""
        spaces = self._density.spaces
        limited = any(s.size_weight[-1] == -np.inf or s.max_columns < len(s.term) for s in spaces)
        needed = limited or self.proposal == "informed"
        return min(sum(len(space.names) for space in spaces), 100) if needed else 0

    def _follow_model(self) -> None:
        """Take up changes to the model's data, and refuse changes to its variables."""
        if len(self._model.basic_RVs) + len(self._model.potentials) != self._factors:
            raise ValueError(
                "The model has gained variables since this MoMS step was made, and the step does "
                "not know them. Make the step when the model is complete."
            )
        refresh_priors(self._model)

    def _update_records(self) -> None:
        self._follow_model()
        for each in self._selected:
            if len(each.owned) > 1:  # Only the step knows which indicator goes with a variable.
                each.update_record(self._model)

    def _write_fingerprint(self) -> None:
        """Store in the model what lets a fit recognize it later (see `sampling.fingerprint`)."""
        from pymc_moms.backend.reference import ReferenceDensity
        from pymc_moms.sampling.fingerprint import write_fingerprint

        self._reference = self._reference or ReferenceDensity(self._model)
        write_fingerprint(self._model, self._reference, self._start)

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, Any]]:
        # This is the one call that a step gets in the main process at the start of every run.
        self._update_records()
        self._write_fingerprint()
        shown = {
            "model_size": ("Model size", "d"),
            "flip_accept": ("Flips", ".2f"),
            "walk_accept": ("Walks", ".2f"),
        }
        columns = [
            TextColumn(f"{{task.fields[{name}]:{style}}}", table_column=Column(title, ratio=1))
            for name, (title, style) in shown.items()
        ]
        return columns, {name: [0] * n_chains for name in shown}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {k: stats[k] for k in ("model_size", "flip_accept", "walk_accept")},)


def load_start(model: pm.Model, chain: "Chain", point: Point) -> None:
    """Move a chain to its starting point, or say why that point has no density."""
    if np.isfinite(chain.load(point)) and chain.is_allowed():
        return
    chain.raise_pending()
    densities = model.point_logps(point)
    causes = [name for name, value in densities.items() if not np.isfinite(value)]
    raise SamplingError(
        f"The starting point has zero density, because of {listing(causes or ['the model'])}. "
        "Look for NaN in the predictors, impossible observed values, and `initvals` that break "
        "a restriction. If the model needs a term to be in, start it off 0 with `initvals`."
    )


def _free_variables(model: pm.Model, argument: str, given: Any) -> list[Tensor]:
    """The free random variables that an argument gives, as themselves or as value variables."""
    listed = [given] if hasattr(given, "owner") else as_list(given)
    found = [model.values_to_rvs.get(each, each) for each in listed]
    if unknown := [each for each in found if each not in model.free_RVs]:
        raise ValueError(
            f"`{argument}` must hold free variables of the model, not {listing(unknown)}."
        )
    return found


def select_variables(
    model: pm.Model, variables: Any, indicators: Any, required: bool = True
) -> list[Selected]:
    """The variables to sample, each with its selectable prior or its indicator."""
    if variables is None:
        variables = [rv for rv in model.free_RVs if prior_of(rv)]
    switches = _free_variables(model, "indicators", indicators)
    variables = [rv for rv in _free_variables(model, "vars", variables) if rv not in switches]
    plain = [rv for rv in variables if not prior_of(rv)]
    unpaired = len(plain) != len(switches) or len(set(switches)) < len(switches)
    if unpaired or (required and not variables):
        raise ValueError(
            "MoMS samples SpikeSlab, JZS, GPrior and Subspaces variables. Any other variable needs "
            "a Bernoulli variable of its own in `indicators`; got "
            f"{listing(plain) or 'no such variable'} and {len(set(switches))} indicators."
        )
    switch = dict(zip(plain, switches))
    return [
        Selected(rv, prior, list(rv.owner.inputs[1:]), model)
        if (prior := prior_of(rv))
        else Switched(rv, switch[rv], model)
        for rv in variables
    ]


STEP_METHODS.append(MoMS)
convergence.install()
