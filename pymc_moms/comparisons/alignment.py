"""Matching the dimensions and labels of one variable across several fits."""

from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

SAMPLE_DIMS = ("chain", "draw")


class ShapeMismatch(ValueError):
    """Variables of one name have different shapes."""


class Layout:
    """The dimensions and labels that a variable's arrays have in common, apart from the draws'.

    Dimensions match by name if the names are the same, and otherwise by position. Elements match
    by label, or by position where a fit only numbers them. With a `fill`, the labels are those of
    all the fits together, and it stands for the elements that a fit lacks.
    """

    def __init__(
        self, name: str, arrays: Mapping[Hashable, xr.DataArray], fill: Any = None
    ) -> None:
        self.name, self.fill = name, fill
        # Prefer the names of a fit that has labels to those that ArviZ made up.
        self.dims = _own_dims(max(arrays.values(), key=_count_labelled))
        self.shapes = {key: self._ordered_shape(each) for key, each in arrays.items()}
        if len({len(shape) for shape in self.shapes.values()}) > 1:
            raise self._shape_mismatch()
        indexes = {
            key: [each.get_index(dim) for dim in self._ordered_dims(each)]
            for key, each in arrays.items()
        }
        if fill is None and len(set(self.shapes.values())) > 1:
            raise self._shape_mismatch()
        self.labels = [
            self._shared_labels({key: each[axis] for key, each in indexes.items()})
            for axis in range(len(self.dims))
        ]
        self.shape = tuple(map(len, self.labels))

    def _ordered_dims(self, array: xr.DataArray) -> list[Hashable]:
        """An array's own dimensions. Those that `dims` also has go to their places there."""
        own = _own_dims(array)
        if len(own) != len(self.dims):
            return own
        others = (dim for dim in own if dim not in self.dims)
        return [dim if dim in own else next(others) for dim in self.dims]

    def _ordered_shape(self, array: xr.DataArray) -> tuple[int, ...]:
        return tuple(array.sizes[dim] for dim in self._ordered_dims(array))

    def _shape_mismatch(self) -> ShapeMismatch:
        (first, ours), *rest = self.shapes.items()
        other, theirs = next(item for item in rest if item[1] != ours)
        return ShapeMismatch(
            f"{self.name!r} has the shape {ours} in {first!r} and {theirs} in {other!r}"
        )

    def _shared_labels(self, indexes: dict[Hashable, pd.Index]) -> pd.Index:
        """The labels along one dimension."""
        labelled = {key: each for key, each in indexes.items() if not _is_numbered(each)}
        (first, labels), *rest = (labelled or indexes).items()
        for other, theirs in rest if labelled else ():
            unique = labels.is_unique and theirs.is_unique
            same_set = len(labels) == len(theirs) and labels.isin(theirs).all()
            if not (labels.equals(theirs) or (unique and (same_set or self.fill is not None))):
                odd = [*labels[~labels.isin(theirs)], *theirs[~theirs.isin(labels)]]
                how = f"only one has {str(odd[0])!r}" if odd else "they repeat, in another order"
                raise ValueError(
                    f"The labels of {self.name!r} differ between {first!r} and {other!r}: {how}. "
                    "Give it the same coords in every model, or leave it out with `var_names`, or "
                    f"say with fill={{{self.name!r}: 0}} what a missing element is."
                )
        labels = reduce(lambda a, b: a.append(b[~b.isin(a)]), labelled.values(), labels)
        if any(len(each) != len(labels) for key, each in indexes.items() if key not in labelled):
            if len(set(self.shapes.values())) > 1:
                raise self._shape_mismatch()
            raise ValueError(
                f"Some fits only number the elements of {self.name!r}. Give it coords."
            )
        return labels

    def arrange(self, array: xr.DataArray, leading: tuple[str, ...] = ()) -> np.ndarray:
        """An array's values in this layout, after the `leading` dimensions."""
        dims = self._ordered_dims(array)
        values = array.transpose(*leading, *dims).values
        for axis, (dim, labels) in enumerate(zip(dims, self.labels), len(leading)):
            own = array.get_index(dim)
            by_position = _is_numbered(own) and not (labels.is_unique and labels.isin(own).all())
            if not (by_position or own.equals(labels)):
                found = own.get_indexer(labels)
                values = values.take(found, axis)
                if (found < 0).any():
                    absent = (found < 0).reshape(-1, *[1] * (values.ndim - axis - 1))
                    values = np.where(absent, self.fill, values)
        return values

    def add_to(self, group: xr.Dataset, values: np.ndarray, leading: tuple[str, ...] = ()) -> None:
        """Add the variable to a group, with a dimension of its own where the group's differs."""
        coords = {}
        for dim, labels in zip(self.dims, self.labels):
            taken = dim in group.dims and not group.get_index(dim).equals(labels)
            coords[f"{self.name}_{dim}" if taken else dim] = labels.to_numpy()
        group[self.name] = xr.DataArray(values, coords, (*leading, *coords))


def _own_dims(array: xr.DataArray) -> list[Hashable]:
    return [dim for dim in array.dims if dim not in SAMPLE_DIMS]


def _is_numbered(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _count_labelled(array: xr.DataArray) -> tuple[int, int]:
    """How many of an array's dimensions have labels, and how many have a name of the user's."""
    dims = _own_dims(array)
    labelled = sum(not _is_numbered(array.get_index(dim)) for dim in dims)
    return labelled, sum("_dim_" not in str(dim) for dim in dims)
