"""From whatever holds a user's data to a pandas frame with complete rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_moms._checks import check_choice, listing, suggestion


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """A frame with distinct text names. Unnamed columns are called x0, x1, ..."""
    if type(data).__module__.startswith("polars"):
        data = _from_polars(data)
    if scipy.sparse.issparse(data):
        data = data.toarray()
    if isinstance(data, pd.Series):
        data = data.to_frame("x0" if data.name is None else data.name)
    elif isinstance(data, Mapping):
        if len({len(column) for column in data.values()}) > 1:
            lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in data.items())
            raise ValueError(f"The columns of `{argument}` differ in length: {lengths}.")
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        data = _from_array(data, argument)
    names = pd.Index([":".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in data])
    if names.has_duplicates:
        raise ValueError(
            f"`{argument}` has duplicate column names: "
            f"{listing(names[names.duplicated()].unique())}"
            ". Give each column a name of its own."
        )
    return data.set_axis(names, axis=1)


def _from_polars(data: Any) -> pd.DataFrame:
    """Through lists, because Polars' own conversion needs pyarrow."""
    data = data.collect() if hasattr(data, "collect") else data
    columns: dict[str, Any] = {}
    for column in data.get_columns() if hasattr(data, "get_columns") else [data]:
        kind = type(column.dtype).__name__
        if kind in ("Enum", "Categorical"):
            levels = column.dtype.categories.to_list() if kind == "Enum" else None
            columns[column.name] = pd.Categorical(column.to_list(), levels, ordered=kind == "Enum")
        else:
            columns[column.name] = (
                column.to_numpy() if column.dtype.is_float() else column.to_list()
            )
    return pd.DataFrame(columns)


def _from_array(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    array = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim not in (1, 2) or (array.size and np.ndim(array.flat[0]) > 0):
        raise ValueError(
            f"`{argument}` must be a table, with a row for each case and rows of equal length; "
            f"it is a {type(data).__name__} of shape {array.shape}."
        )
    array = array[:, None] if array.ndim == 1 else array
    names = [f"x{j}" for j in range(array.shape[1])]
    return pd.DataFrame(array, columns=names, copy=False).infer_objects()


def as_column(values: Any, argument: str, like: pd.DataFrame, labelled: bool) -> pd.Series:
    """One value for each row of `like`, whose index is the user's own if `labelled`."""
    frame = as_frame(values, argument)
    if frame.shape[1] != 1:
        raise ValueError(f"`{argument}` must be one column, but it has {frame.shape[1]}.")
    if len(frame) != len(like):
        raise ValueError(
            f"`{argument}` has length {len(frame)}, but the predictors have {len(like)} rows. "
            "Give one value for each row."
        )
    compare = labelled and isinstance(values, pd.Series | pd.DataFrame)
    if compare and not frame.index.equals(like.index) and set(frame.index) == set(like.index):
        raise ValueError(
            f"The index of `{argument}` holds the predictors' labels in another order, so it is "
            f"unclear which rows belong together. Pass `{argument}.loc[X.index]` to match by "
            f"label, or `{argument}.to_numpy()` to match by position."
        )
    name = argument if frame.columns[0] in ("x0", "") else frame.columns[0]
    return frame.iloc[:, 0].set_axis(like.index).rename(name)


def complete_rows(tables: list[pd.DataFrame], missing: str | None) -> np.ndarray:
    """Which rows to keep. `missing` is the user's choice, or None where there is none to make."""
    if missing is not None:
        check_choice("missing", missing, ("raise", "drop"))
    absent = [table.isna() for table in tables]
    incomplete = np.logical_or.reduce([table.to_numpy(bool).any(axis=1) for table in absent])
    if incomplete.any() and missing != "drop":
        counts = pd.concat([table.sum() for table in absent])
        where = [f"{count} in {name!r}" for name, count in counts[counts > 0].items()]
        cure = 'pass missing="drop" to leave out' if missing else "remove"
        raise ValueError(
            f"There are missing values (NaN): {', '.join(where[:8])}{', ...' * (len(where) > 8)}. "
            f"Fill them in, or {cure} those {incomplete.sum()} of {len(incomplete)} rows."
        )
    if incomplete.all():
        raise ValueError("There are too few rows: no row is complete.")
    return ~incomplete


def require_columns(frame: pd.DataFrame, names: Iterable[str], complaint: str) -> None:
    if absent := [name for name in names if name not in frame.columns]:
        hint = suggestion(absent[0], list(frame.columns))
        raise ValueError(f"{complaint} the column {listing(absent)}. {hint}")
