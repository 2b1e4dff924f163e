"""What several fits have in common, and can so be averaged: groups, draws and variables."""

import contextlib
import numbers
from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_moms.common.checks import as_list, listing, suggestion, warn
from pymc_moms.comparisons.alignment import SAMPLE_DIMS, Layout, ShapeMismatch
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import read_record, stored_records

PREDICTIVE = ("posterior_predictive", "predictions")
_RECORDS = ("_moms", "_design", "_record", "_table")
"""The endings of what this package keeps among a model's data."""

Datasets = dict[Hashable, xr.Dataset]


class Shared:
    """The parts of the fits that `average` mixes. Finding them is quick, so mistakes show early.

    `groups` has each group's datasets by fit, and `layouts` its variables. `draws` has for each fit
    the labels of the chains and draws that all those groups hold.
    """

    def __init__(self, fits: Mapping[Any, Fit], var_names: Any, fill: Any) -> None:
        self.fits, self.wanted, self.fill = fits, as_list(var_names), _read_fill(fill)
        if var_names is not None and not self.wanted:
            raise ValueError("`var_names` is empty. Name some variables, or leave it out.")
        self.filled_by_user = list(self.fill)
        self.warnings: list[str] = []
        self.groups = {"posterior": _datasets(fits, "posterior")}
        if lacking := [name for name in fits if not _has_draws(self.groups["posterior"].get(name))]:
            raise ValueError(f"There is no posterior by chain and draw in {listing(lacking)}.")
        for group in PREDICTIVE:
            if datasets := self._predictive(group):
                self.groups[group] = datasets
        self._check_names()
        self.fill = _zero_coefficients(fits) | self.fill
        self.observed, self.reordered = _shared_values(_datasets(fits, "observed_data"))
        found = {group: self._variables(group) for group in self.groups}
        self.layouts = {k: each for k, each in found.items() if each or k == "posterior"}
        if not any(self.layouts.values()):
            raise ValueError(
                "The fits share no variable that can be averaged. Give a quantity the same name in "
                "every model, as a Deterministic if need be, or use `fill`. "
                + " ".join(self.warnings)
            )
        self._check_rows()
        self.draws = {
            name: _common_draws([self.groups[group][name] for group in self.layouts])
            for name in fits
        }

    def warn(self) -> None:
        """Say what was left out."""
        for message in self.warnings:
            warn(message)

    def _predictive(self, group: str) -> Datasets:
        """Each fit's dataset of a predictive group; or none, if it cannot be averaged."""
        datasets = _datasets(self.fits, group)
        lacking = [
            name
            for name in self.fits
            if not _has_draws(datasets.get(name), *(each[name] for each in self.groups.values()))
        ]
        if datasets and lacking:
            self.warnings.append(
                f"`{group}` is left out of the average: {listing(lacking)} lacks it, by the chains "
                "and draws of the posterior. Add it with pm.sample_posterior_predictive."
            )
        return {} if lacking else datasets

    def _check_names(self) -> None:
        known = [name for datasets in self.groups.values() for name in _names(datasets)]
        for argument, names in (("var_names", self.wanted), ("fill", self.fill)):
            if unknown := [name for name in names if name not in known]:
                raise ValueError(
                    f"`{argument}` has {listing(unknown)}, which is in no fit's draws. "
                    + " ".join([suggestion(unknown[0], known), *self.warnings])
                )

    def _variables(self, group: str) -> list[Layout]:
        """The variables to average in one group."""
        datasets, layouts = self.groups[group], []
        named = [name for name in self.wanted if name in _names(datasets)]
        only_named = named or (self.wanted and group == "posterior")
        for name in dict.fromkeys(named) if only_named else _names(datasets):
            arrays = {key: each[name] for key, each in datasets.items() if name in each.data_vars}
            if len(arrays) < len(datasets) and name not in self.fill:
                if named:
                    lacking = [key for key in datasets if key not in arrays]
                    raise ValueError(
                        f"{name!r} is not in {listing(lacking)}. "
                        f"Say what it is there, as in fill={{{name!r}: 0}}."
                    )
                if group in PREDICTIVE:
                    self.warnings.append(
                        f"{name!r} is left out of `{group}`, as only {listing(arrays)} has it. "
                        "Give it the same name in every model."
                    )
                continue
            try:
                if group == "posterior_predictive" and name in self.reordered:
                    raise ShapeMismatch(
                        f"The fits have the observations of {name!r} in other orders"
                    )
                layouts.append(Layout(name, arrays, self.fill.get(name)))
            except ShapeMismatch as error:
                cure = "Give it the same elements in every model, with coords to label them."
                if named or name in self.filled_by_user:
                    raise ValueError(f"{error}, so it cannot be averaged. {cure}") from None
                self.warnings.append(f"{error}, so it is left out of `{group}`. {cure}")
        return layouts

    def _check_rows(self) -> None:
        """Warn where elements that match by position seem to stand for different rows."""
        sizes = {self.observed[name].size for name in self.reordered}
        by_row = [each.name for each in self.layouts["posterior"] if sizes & set(each.shape)]
        if by_row:
            self.warnings.append(
                f"The fits have their observations in other orders. If {listing(by_row)} has an "
                "element for each, its average mixes different rows. Use one order for all."
            )
        if "predictions" in self.layouts:
            inputs = _datasets(self.fits, "predictions_constant_data")
            if differ := [n for n in _shared_values(inputs)[1] if not n.endswith(_RECORDS)]:
                self.warnings.append(
                    f"The fits' predictions were made with different values of {listing(differ)}. "
                    "Their average holds only if they are for the same new rows."
                )


def _read_fill(fill: Any) -> dict[str, Any]:
    fill = {} if fill is None else fill
    if not isinstance(fill, Mapping) or not all(isinstance(x, numbers.Real) for x in fill.values()):
        raise ValueError(
            f'`fill` must be a dict from names to numbers, such as {{"mu": 0}}, not {fill!r}.'
        )
    return dict(fill)


def _zero_coefficients(fits: Mapping[Any, Fit]) -> dict[str, int]:
    """Among this package's regressions, a predictor that one lacks has the slope 0."""
    for fit in fits.values():
        codes = stored_records(fit).get("beta")
        record = None if codes is None else read_record(codes)
        if not (record and (record.fitted or getattr(record, "method", None))):
            return {}
    return {"beta": 0, "beta_included": 0}


def _datasets(fits: Mapping[Any, Fit], group: str) -> Datasets:
    """A group of each fit that has it."""
    return {name: found for name, fit in fits.items() if (found := get_group(fit, group))}


def _names(datasets: Datasets) -> list[str]:
    """The variables that have draws in any of the datasets."""
    found = (item for each in datasets.values() for item in each.data_vars.items())
    return list({str(name): None for name, array in found if set(SAMPLE_DIMS) <= set(array.dims)})


def _has_draws(dataset: xr.Dataset | None, *others: xr.Dataset) -> bool:
    """Whether a dataset is by chain and draw, and has some of those in common with the others."""
    if dataset is None or not set(SAMPLE_DIMS) <= set(dataset.dims):
        return False
    return all(map(len, _common_draws([dataset, *others])))


def _common_draws(datasets: list[xr.Dataset]) -> list[np.ndarray]:
    """The labels of the chains, and of the draws, that all the datasets have."""
    return [
        reduce(pd.Index.intersection, (each.get_index(dim) for each in datasets)).to_numpy()
        for dim in SAMPLE_DIMS
    ]


def _shared_values(datasets: Datasets) -> tuple[xr.Dataset, list[str]]:
    """The first of some groups of data, and those of its variables that the others contradict."""
    shared, differ = xr.Dataset(), []
    for name, first in next(iter(datasets.values()), xr.Dataset()).data_vars.items():
        arrays = {key: each[name] for key, each in datasets.items() if name in each.data_vars}
        layout = Layout(str(name), {"": first})
        with contextlib.suppress(ValueError):  # Mismatches of shape and label are reported later.
            layout = Layout(str(name), arrays)
            ours, *others = map(layout.arrange, arrays.values())
            if not all(_agree(ours, theirs) for theirs in others):
                differ.append(str(name))
        layout.add_to(shared, layout.arrange(first).copy())
    return shared, differ


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if {ours.dtype.kind, theirs.dtype.kind} <= set("biuf"):
        return np.allclose(ours, theirs, rtol=1e-6, atol=1e-12, equal_nan=True)
    return np.array_equal(ours, theirs)
