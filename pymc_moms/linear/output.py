"""Linear results as a fit, in the user's units (docs/format.md)."""

import os
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_moms.evidence.closed_form import HYPER, JZS, LOCAL
from pymc_moms.fit.groups import Fit, make_fit
from pymc_moms.fit.record import (
    SUFFIX,
    ModelDescription,
    SelectionRecord,
    Unselected,
)
from pymc_moms.fit.slabs import LinearSlab
from pymc_moms.linear.problem import Problem, Rows

# Columns of `Block.scalars`.
OFFSET, SIGMA, G, UNEXPLAINED, SIZE, ACCEPTED = range(6)


class Block(NamedTuple):
    """Successive standardized draws of some columns; the other coefficients are 0."""

    columns: np.ndarray
    beta: np.ndarray
    scalars: np.ndarray
    terms: np.ndarray
    log_odds: np.ndarray
    """The conditional log odds of inclusion of `terms`, where the method has them."""


def new_block(draws: int, columns: np.ndarray, terms: np.ndarray) -> Block:
    beta, log_odds = np.zeros((draws, len(columns))), np.zeros((draws, len(terms)), np.float32)
    return Block(columns, beta, np.zeros((draws, 6)), terms, log_odds)


def length(blocks: list[Block]) -> int:
    return sum(len(block.beta) for block in blocks)


def head(blocks: list[Block], draws: int) -> list[Block]:
    """A chain's first draws."""
    kept = []
    for columns, beta, scalars, terms, log_odds in blocks:
        if draws > 0:
            kept.append(Block(columns, beta[:draws], scalars[:draws], terms, log_odds[:draws]))
        draws -= len(beta)
    return kept


def _memory() -> float:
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
    pointwise = 0 if data.predictors is None else len(data.response)
    needed = chains * draws * (13 * columns + 12 * min(columns, 1000) + 8 * pointwise + 100)
    if needed > 0.8 * _memory():
        raise ValueError(
            f"{chains} chains of {draws:,} draws of {columns:,} coefficients need "
            f"{needed / 1e9:,.0f} GB, and this machine has {_memory() / 1e9:.0f} GB of memory. "
            "Lower `draws`; in linear.sample, raise `sweeps` to do more work for each."
            + (f" `log_likelihood` adds {pointwise:,} numbers to a draw." if pointwise else "")
        )


def build_fit(
    problem: Problem,
    data: Rows,
    chains: list[list[Block]],
    method: str,
    extra: dict[str, xr.Dataset] | None = None,
) -> Fit:
    space, shape = problem.space, (len(chains), length(chains[0]))
    beta, included = np.zeros((*shape, problem.count)), np.zeros((*shape, problem.count), np.int8)
    shift, unit = np.zeros(shape), problem.unit
    conditional = method == "collapsed"
    log_odds = np.full((*shape, len(space.names) * conditional), -np.inf, np.float32)
    for c, blocks in enumerate(chains):
        done = 0
        for block in blocks:
            rows, values = (
                slice(done, done := done + len(block.beta)),
                block.beta * unit[block.columns],
            )
            beta[c, rows][:, block.columns] = values
            included[c, rows][:, block.columns] = block.beta != 0
            shift[c, rows] = values @ problem.centre[block.columns]
            if conditional:
                log_odds[c, rows][:, block.terms] = block.log_odds
    scalars = np.array([np.concatenate([block.scalars for block in blocks]) for blocks in chains])
    sigma = scalars[..., SIGMA] * problem.length[-1]
    level = problem.centre[-1] + scalars[..., OFFSET] * sigma / np.sqrt(problem.total_weight)
    intercept = level - shift

    dims = ("chain", "draw")
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    attrs = {"inference_library": "pymc_moms", "method": method}
    posterior = {
        "beta": ((*dims, "term"), beta),
        "beta_included": ((*dims, "term"), included),
        "intercept": (dims, intercept),
        "sigma": (dims, sigma),
    }
    if problem.mixing.kind in (JZS, HYPER, LOCAL):
        posterior["beta_g"] = (dims, scalars[..., G])
    stats: dict[str, tuple] = {
        "model_size": (dims, scalars[..., SIZE].astype(np.int64)),
        "unexplained": (dims, scalars[..., UNEXPLAINED]),
    }
    if method != "enumeration":
        stats["flip_accept"] = (dims, scalars[..., ACCEPTED])
    if conditional:
        stats["beta_log_odds"] = ((*dims, "beta_group"), log_odds)
    groups = {
        "posterior": xr.Dataset(posterior, coords | {"term": problem.labels}, attrs),
        "sample_stats": xr.Dataset(stats, coords, attrs),
        "observed_data": xr.Dataset({"y": ("row", data.response)}),
        "constant_data": _constants(problem, data, method),
    }
    if data.predictors is not None:
        pointwise = _log_likelihood(data, beta, intercept, sigma)
        groups["log_likelihood"] = xr.Dataset({"y": ((*dims, "row"), pointwise)}, coords, attrs)
    return make_fit(groups | (extra or {}))


def _log_likelihood(
    data: Rows, beta: np.ndarray, intercept: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """In place, because one array of draws by rows may be all that memory holds."""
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
    return ModelDescription(
        family="gaussian",
        link="identity",
        formula=formula,
        rows=len(data.response),
        dropped={"missing values": data.dropped},
        weights=data.weights_name or data.weights is not None,
        priors=[
            Unselected("the intercept", "a flat prior"),
            Unselected("sigma", "Jeffreys's prior, flat in its log"),
        ],
    )


def _constants(problem: Problem, data: Rows, method: str) -> xr.Dataset:
    design, table = (None, None) if data.design is None else data.design.to_record()
    record = SelectionRecord(
        space=problem.space,
        prior=problem.space.marginal.tolist(),
        slab=LinearSlab(list(problem.mixing)),
        method=method,
        design=design,
        weights=data.weights_name or data.weights is not None,
        fitted=describe_model(data, None if data.design is None else data.design.formula.text),
    )
    constants = {
        "beta_columns": (("beta_column", "beta_entry"), problem.columns),
        "beta_centre": ("beta_column", problem.centre),
        "beta_length": ("beta_column", problem.length),
        "beta_weight": ((), problem.total_weight),
    }
    if table is not None:
        constants["beta_table"] = (("row", "beta_variable"), table)
    return xr.Dataset({f"beta{SUFFIX}": (f"beta{SUFFIX}_code", record.to_codes())} | constants)
