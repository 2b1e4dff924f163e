"""`sample`: the whole chain in compiled code, with moves between models and NUTS within them."""

import numbers
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_fn
from pymc.util import get_random_generator

from pymc_moms.backend.density import MAX_INFORMED, Density, suits_nuts
from pymc_moms.backend.discrete.support import suits_gibbs
from pymc_moms.backend.reference import ReferenceDensity
from pymc_moms.backend.variables import Point
from pymc_moms.common.checks import check_count, listing
from pymc_moms.common.notices import compiling_the_model
from pymc_moms.common.process import filtering_warnings, keeping_warning_filters, one_blas_thread
from pymc_moms.common.tasks import progress
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.mcmc import sampler
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.integers import FUNCTION, LISTED, SLICED
from pymc_moms.priors.graphs import free_variables, without_c
from pymc_moms.priors.selectable import prior_of
from pymc_moms.priors.updates import refresh_priors
from pymc_moms.results.diagnostics import FEWEST_DRAWS, check_health
from pymc_moms.sampling import bayes_factors as computing
from pymc_moms.sampling.chains import ChainResult, ChainTask, run_chains
from pymc_moms.sampling.fingerprint import write_fingerprint
from pymc_moms.sampling.modes import find_modes
from pymc_moms.sampling.output import Recorder, recorded_variables
from pymc_moms.sampling.sampled_model import SampledModel, Sampler
from pymc_moms.sampling.step import load_start, select_variables
from pymc_moms.sampling.summed import draw_states


def sample(
    draws: int = 1000,
    *,
    tune: int | None = 1000,
    chains: int | None = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Any = None,
    target_accept: float = 0.8,
    executor: Any = None,
    bayes_factors: bool = True,
) -> Fit:
    """Sample a PyMC model, with or without selectable variables, in compiled code.

    Each draw makes the moves between models, if there is anything to select, and then one NUTS move
    on the included coefficients and all other parameters together. Discrete unknowns are summed out
    and drawn afterwards, or else get Gibbs updates. A model with no gradient, or with an operation
    that cannot be compiled, goes through `pm.sample` instead, with a warning. Ctrl-C returns the
    draws so far.

    Parameters
    ----------
    draws : int
        The number of draws that each chain keeps.
    tune : int or None
        The number of warm-up draws of each chain, which are discarded. None means 1000.
    chains : int or None
        The number of chains. None means 4.
    cores : int, optional
        How many chains run at once, each on a thread. By default, as many as there are cores.
    random_seed : int or Generator, optional
        A seed gives the same draws on any number of cores.
    progressbar : bool
        Whether to show progress.
    model : pm.Model, optional
        By default, the one of the enclosing ``with`` block.
    var_names : list of str, optional
        The variables and Deterministics to keep. By default, all.
    initvals : dict or list of dict, optional
        Starting values by name, for all chains or for each.
    target_accept : float
        The acceptance rate to which NUTS tunes its step size. Raise it against divergences.
    executor : concurrent.futures executor or Dask client, optional
        Where to run the chains instead of on threads.
    bayes_factors : bool
        Whether to go on with `compute_bayes_factors`, for terms that never left the model.

    Returns
    -------
    DataTree or InferenceData
        The fit, of the type that `pm.sample` returns. Pass it to `summary`, `report` or `compare`.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma", 100)
    ...     beta = moms.JZS("beta", X, sigma)
    ...     _ = pm.Normal("y", pm.Flat("intercept") + X.values @ beta, sigma, observed=y)
    ...     fit = moms.sample(random_seed=1, progressbar=False)
    """
    draws = check_count("draws", draws)
    chains = 4 if chains is None else check_count("chains", chains)
    tune = 1000 if tune is None else check_count("tune", tune, 0)
    cores = None if cores is None else check_count("cores", cores)
    if not (isinstance(target_accept, numbers.Real) and 0 < target_accept < 1):
        raise ValueError(f"`target_accept` must lie between 0 and 1, not {target_accept!r}.")
    with keeping_warning_filters:
        model = pm.modelcontext(model).root
        if not (model.basic_RVs or model.potentials):
            raise ValueError("`model` is empty. Give it priors and a likelihood first.")
        refresh_priors(model)
        variables = recorded_variables(model, var_names)
        overrides = _read_initvals(model, initvals, chains)
        generators = get_random_generator(random_seed).spawn(chains + 3)
        *rngs, evidence_rng, search_rng, discrete_rng = generators
        starts = _starts(model, overrides, rngs)

        with compiling_the_model():
            density = compile_model(model, starts[0])
            if isinstance(density, Density):
                chain = Chain(density, starts[0])
                for start in starts[::-1]:
                    load_start(model, chain, start)
                if density.selected:
                    write_fingerprint(model, ReferenceDensity(model), starts[0])
                recorder = Recorder(model, chain, variables)
                sampler.precompile(chain)
        if isinstance(density, str):
            options = {"tune": tune, "chains": chains, "cores": cores, "random_seed": random_seed}
            options |= {"progressbar": progressbar, "var_names": var_names, "initvals": initvals}
            fit = _through_pymc(density, model, draws, target_accept, executor, options)
            SampledModel(model).attach_to(fit)
            if bayes_factors and _is_complete(fit, chains, draws):
                computing.after_pymc(fit, model, evidence_rng, progressbar)
            return fit

        began = time.perf_counter()
        modes = find_modes(model, chain, search_rng)
        jobs = [
            ChainTask(density, start, tune, draws, target_accept, rng, modes, number)
            for number, (start, rng) in enumerate(zip(starts, rngs))
        ]
        given = [[model.rvs_to_values[model[name]].name for name in each] for each in overrides]
        title = f"Sampling {chains} chain{'s' * (chains > 1)}"
        with progress(title, chains * (tune + draws), progressbar) as advance:
            results = run_chains(jobs, given, executor, cores, advance)
            results = _common_length(results, draws, chains)
        made = np.array([r.points for r in results]), np.array([r.statistics for r in results])
        warmup = results[0].warmup
        del results  # Each warm-up holds dense matrices over the coefficients.
        states = draw_states(chain, made[0], discrete_rng)
        attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": tune}
        fit = recorder.fit(*made, states, attrs)
        SampledModel(model, Sampler(density, starts[0], warmup, modes), made[0]).attach_to(fit)
        _warn_of_trajectories(fit, target_accept)
        _warn_of_stuck_integers(chain, made[0])
        if made[0].shape[1] >= FEWEST_DRAWS and not modes.are_all_sampled(chain, made[0]):
            computing.flag_modes(fit)
        if bayes_factors and _is_complete(fit, chains, draws):
            computing.after_chains(
                fit, chain, starts[0], made, warmup, evidence_rng, cores, progressbar
            )
        # What was summed out is drawn exactly, and mixes as well as the rest does.
        others = [rv for v, rv in free_variables(model).items() if v not in density.summed]
        check_health(fit, [rv.name for rv in others if not prior_of(rv)])
        return fit


def compile_model(model: pm.Model, point: Point) -> Density | str:
    """The model's compiled functions, or the reason why the whole chain cannot be compiled."""
    selected = select_variables(model, None, None, required=False)
    others = [rv for rv in model.free_RVs if not prior_of(rv)]
    if unsuited := [rv.name for rv in others if not (suits_nuts(rv) or suits_gibbs(rv))]:
        return f"neither NUTS nor Gibbs updates can sample {listing(unsuited)}"
    if sum(len(each.prior.space.term) for each in selected if each.prior.space) > MAX_INFORMED:
        return f"it has more than {MAX_INFORMED:,} selectable coefficients"
    with model:
        density = Density(model, selected, True, None, point, discrete=True)
    if density.obstacles:
        return f"numba cannot compile {listing(density.obstacles)}"
    if density.prior_gradient is None or density.stepped:
        return "its density has no gradient"
    return density


def _is_complete(fit: Fit, chains: int, draws: int) -> bool:
    """Whether sampling ran to its end. Whoever interrupted it does not want to wait for more."""
    sizes = get_group(fit, "posterior").sizes
    return (sizes["chain"], sizes["draw"]) == (chains, draws)


def _through_pymc(
    reason: str, model: pm.Model, draws: int, target_accept: float, executor: Any, options: dict
) -> Fit:
    """Fall back on `pm.sample`, with a warning that gives the reason."""
    unused = "" if executor is None else ", and it does not use `executor`"
    warnings.warn(
        f"This model goes through PyMC's loop, because {reason}. The answer is the same, but "
        f"sampling is slower{unused}. Call pm.sample to do so without this warning.",
        stacklevel=3,
    )
    if target_accept != 0.8 and "gradient" not in reason:
        continuous = any(suits_nuts(rv) for rv in model.free_RVs)
        options = options | ({"nuts": {"target_accept": target_accept}} if continuous else {})
    # `pm.sample` sets BLAS's thread count, and may restore one that another fit had set.
    with filtering_warnings("ignore", "numba cannot compile"), one_blas_thread():
        return pm.sample(draws, model=model, **options)


def _read_initvals(model: pm.Model, initvals: Any, chains: int) -> list[dict[str, Any]]:
    """Each chain's starting values, by the name of the free variable."""
    listed = [initvals] * chains if initvals is None or isinstance(initvals, Mapping) else initvals
    if not isinstance(listed, Sequence) or len(listed) != chains:
        raise ValueError(f"`initvals` must be one dict, or a list of {chains}: one for each chain.")
    known = {name for rv in model.free_RVs for name in (rv.name, model.rvs_to_values[rv].name)}
    found = []
    for each in listed:
        named = {getattr(key, "name", key): value for key, value in (each or {}).items()}
        if unknown := [name for name in named if name not in known]:
            raise ValueError(
                f"`initvals` has {listing(unknown)}, not a free variable of the model."
            )
        found.append({rv.name: value for rv, value in convert_str_to_rv_dict(model, named).items()})
    return found


def _starts(
    model: pm.Model, overrides: list[dict[str, Any]], rngs: list[np.random.Generator]
) -> list[Point]:
    """Each chain's starting point: PyMC's, with these overrides."""
    with without_c():
        usual = None if all(overrides) else make_initial_point_fn(model=model)
        functions: list[Any] = [
            make_initial_point_fn(model=model, overrides=given) if given else usual
            for given in overrides
        ]
    return [function(int(rng.integers(2**30))) for function, rng in zip(functions, rngs)]


def _common_length(results: list[ChainResult], draws: int, chains: int) -> list[ChainResult]:
    """After Ctrl-C, the chains and the common length that keep the most draws."""
    lengths = [len(each.points) for each in results]
    if lengths == [draws] * chains:
        return results
    length = max(lengths, key=lambda n: n * sum(other >= n for other in lengths), default=0)
    if length == 0:
        raise KeyboardInterrupt("Sampling was stopped before it had made a draw to keep.")
    kept = [each for each in results if len(each.points) >= length]
    warnings.warn(
        f"Sampling was interrupted. The fit has {len(kept)} of {chains} chains, with {length:,} of "
        f"{draws:,} draws each.",
        stacklevel=3,
    )
    return [
        ChainResult(each.points[:length], each.statistics[:length], each.warmup) for each in kept
    ]


def _warn_of_stuck_integers(chain: Chain, points: np.ndarray) -> None:
    """Warn of a variable that never changed, unless it was drawn whole, among all its values."""
    at, layout = len(chain.target.point), chain.integers.blocks
    for number, (variable, (blocks, _)) in enumerate(chain.density.blocks.items()):
        draws = points[..., at : (at := at + len(blocks.block))]
        local = blocks.number > 1 or SLICED in layout[layout[:, FUNCTION] == number, LISTED]
        if local and len(draws[0]) >= FEWEST_DRAWS and not np.ptp(draws, axis=1).any():
            warnings.warn(
                f"{variable.name!r} never changed. Unless the data leave it only that value, the "
                "results are wrong. If a fixed total ties its elements, compute one from the "
                "others. If its values lie far apart, choose among them with a Categorical.",
                stacklevel=3,
            )


def _warn_of_trajectories(fit: Fit, target_accept: float) -> None:
    """Warn of NUTS's divergences, and of trajectories that often hit their limit."""
    diverging = fit.sample_stats["diverging"].values
    if diverging.any():
        warnings.warn(
            f"{diverging.sum():,} of {diverging.size:,} draws ended in a divergence, so part of "
            f"the posterior may have been missed. Raise `target_accept` above {target_accept}, or "
            "reparameterize the model.",
            stacklevel=3,
        )
    if fit.sample_stats["reached_max_treedepth"].values.mean() > 0.05:
        warnings.warn(
            "NUTS often stopped at its longest trajectory, so some direction mixes slowly. Look "
            "for parameters that the data and the priors leave undetermined.",
            stacklevel=3,
        )
