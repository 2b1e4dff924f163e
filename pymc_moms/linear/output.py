"""The fit of a linear model or an ANOVA, in the user's units (docs/format.md)."""

import os
from typing import Any

import numpy as np
import xarray as xr

from pymc_moms.evidence.closed_form import HYPER, JZS, LOCAL
from pymc_moms.fit.groups import Fit, make_fit
from pymc_moms.fit.record import SUFFIX, ModelDescription, SelectionRecord, Unselected
from pymc_moms.fit.slabs import LinearSlab
from pymc_moms.linear.draws import ACCEPTED, OFFSET, SIGMA, SIZE, UNEXPLAINED, Batch, G, count_draws
from pymc_moms.linear.problem import Problem, Rows

CHAINS = 4
"""The number of chains in a fit where the user does not choose it."""


def _memory() -> float:
    """The bytes of memory in this machine or container."""
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            limits.append(int(file.read()))
    except (OSError, ValueError):
        pass  # Not a container with a limit.
    return min(limits)


def check_memory(chains: int, draws: int, columns: int, data: Rows) -> None:
    """Refuse, before any work, a fit whose draws would not fit in memory."""
    pointwise = 0 if data.predictors is None else len(data.response)
    needed = chains * draws * (13 * columns + 12 * min(columns, 1000) + 8 * pointwise + 100)
    if needed > 0.8 * _memory():
        raise ValueError(
            f"{chains} chains of {draws:,} draws of {columns:,} coefficients need "
            f"{needed / 1e9:,.0f} GB, and this machine has {_memory() / 1e9:.0f} GB of memory. "
            "Lower `draws`; in linear.sample, raise `sweeps` to do more work for each."
            + (f" `log_likelihood` adds {pointwise:,} numbers to a draw." if pointwise else "")
        )


def common_groups(
    record: SelectionRecord,
    labels: list[str],
    response: np.ndarray,
    posterior: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
) -> dict[str, xr.Dataset]:
    """The groups that every fit of `linear` has, from arrays by chain and draw."""
    chains, draws = posterior["sigma"].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attrs = {"inference_library": "pymc_moms", "method": record.method}

    def by_draw(arrays: dict[str, np.ndarray], last: str) -> dict[str, tuple]:
        return {name: ((*coords, last)[: each.ndim], each) for name, each in arrays.items()}

    return {
        "posterior": xr.Dataset(by_draw(posterior, "term"), coords | {"term": labels}, attrs),
        "sample_stats": xr.Dataset(by_draw(stats, "beta_group"), coords, attrs),
        "observed_data": xr.Dataset({"y": ("row", response)}),
        "constant_data": xr.Dataset({f"beta{SUFFIX}": (f"beta{SUFFIX}_code", record.to_codes())}),
    }


def enumeration_group(labels: list[str], **totals: Any) -> xr.Dataset:
    """A fit's ``enumeration`` group: exact sums over all models, named as in docs/format.md."""
    dims = {"pairs": ["beta_group", "beta_other"], "by_size": ["size"]}
    dims |= {name: ["beta_group"] for name in ("prior", "inside", "outside")}
    dims |= {name: ["term"] for name in ("mean", "sd")}
    return xr.Dataset({k: (dims.get(k, ()), each) for k, each in totals.items()}, {"term": labels})


def models_group(included: np.ndarray, ranked: int, **by_model: np.ndarray) -> xr.Dataset:
    """A fit's ``models`` group, best first. No model that is left out beats the first `ranked`."""
    flags = {"included": (("model", "beta_group"), included.astype(np.int8))}
    values = {name: ("model", each) for name, each in by_model.items()}
    return xr.Dataset({**flags, **values, "ranked": ranked})


def build_fit(
    problem: Problem, data: Rows, chains: list[list[Batch]], method: str, **extra: xr.Dataset
) -> Fit:
    """A linear model's fit, from each chain's standardized draws and any `extra` groups."""
    space, shape = problem.space, (len(chains), count_draws(chains[0]))
    beta, included = np.zeros((*shape, problem.count)), np.zeros((*shape, problem.count), np.int8)
    shift, unit = np.zeros(shape), problem.unit
    conditional = method == "collapsed"
    log_odds = np.full((*shape, len(space.names) * conditional), -np.inf, np.float32)
    for c, chain in enumerate(chains):
        done = 0
        for batch in chain:
            rows = slice(done, done := done + len(batch.beta))
            beta[c, rows][:, batch.columns] = values = batch.beta * unit[batch.columns]
            included[c, rows][:, batch.columns] = batch.beta != 0
            shift[c, rows] = values @ problem.centre[batch.columns]
            if conditional:
                log_odds[c, rows][:, batch.terms] = batch.log_odds
    scalars = np.array([np.concatenate([batch.scalars for batch in chain]) for chain in chains])
    sigma = scalars[..., SIGMA] * problem.length[-1]
    level = problem.centre[-1] + scalars[..., OFFSET] * sigma / np.sqrt(problem.total_weight)
    intercept = level - shift

    posterior = {"beta": beta, "beta_included": included, "intercept": intercept, "sigma": sigma}
    if problem.mixing.kind in (JZS, HYPER, LOCAL):
        posterior["beta_g"] = scalars[..., G]
    size = scalars[..., SIZE].astype(np.int64)
    stats = {"model_size": size, "unexplained": scalars[..., UNEXPLAINED]}
    if method != "enumeration":
        stats["flip_accept"] = scalars[..., ACCEPTED]
    if conditional:
        stats["beta_log_odds"] = log_odds

    design, table = (None, None) if data.design is None else data.design.to_record()
    fitted = describe_model(data, None if data.design is None else data.design.formula.text)
    record = SelectionRecord(
        space=space,
        prior=space.marginal.tolist(),
        slab=LinearSlab(list(problem.mixing)),
        method=method,
        design=design,
        weights=data.weights_name or data.weights is not None,
        fitted=fitted,
    )
    groups = common_groups(record, problem.labels, data.response, posterior, stats)
    constants = groups["constant_data"]
    constants["beta_columns"] = ("beta_column", "beta_entry"), problem.columns
    constants["beta_centre"] = "beta_column", problem.centre
    constants["beta_length"] = "beta_column", problem.length
    constants["beta_weight"] = problem.total_weight
    if data.weights is not None:
        constants["beta_log_weights"] = np.log(data.weights).sum()
    if table is not None:
        constants["beta_table"] = ("row", "beta_variable"), table
    if data.predictors is not None:
        pointwise = ("chain", "draw", "row"), _log_likelihood(data, beta, intercept, sigma)
        like = groups["sample_stats"]
        groups["log_likelihood"] = xr.Dataset({"y": pointwise}, like.coords, like.attrs)
    return make_fit(groups | extra)


def _log_likelihood(
    data: Rows, beta: np.ndarray, intercept: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """Each row's log likelihood at each draw. In place: memory may hold only one such array."""
    assert data.predictors is not None
    weights = 1.0 if data.weights is None else data.weights
    values = beta @ data.predictors.T
    values += intercept[..., None]
    values -= data.response
    values /= sigma[..., None]
    values **= 2
    values *= -0.5 * weights
    values += 0.5 * np.log(weights / (2 * np.pi))
    values -= np.log(sigma)[..., None]
    return values


def describe_model(data: Rows, formula: str | None) -> ModelDescription:
    """What a report says of the model, apart from the selected terms."""
    flat = Unselected("the intercept", "a flat prior")
    return ModelDescription(
        family="gaussian",
        link="identity",
        formula=formula,
        rows=len(data.response),
        dropped={"missing values": data.dropped},
        weights=data.weights_name or data.weights is not None,
        priors=[flat, Unselected("sigma", "Jeffreys's prior, flat in its log")],
    )
