"""From whatever holds a user's data to a pandas frame, and its rows without missing values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from pymc_moms.common.checks import check_choice, listing, suggestion, warn
from pymc_moms.data.cautions import refuse_misread

FEWEST_ROWS = 4
"""An error suggests dropping incomplete rows only if this many would be left."""


def has_labels(data: Any) -> bool:
    """Whether the rows' index is the user's own."""
    if isinstance(data, xr.DataArray | xr.Dataset):
        return bool(data.indexes)
    if isinstance(data, Mapping):
        return any(map(has_labels, data.values()))
    return isinstance(data, pd.DataFrame | pd.Series)


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """Any table as a frame with distinct text names. Unnamed columns become x0, x1, ..."""
    library = type(data).__module__.split(".")[0]
    if library == "polars":
        data = _from_polars(data)
    elif library == "pyarrow":
        data = data.to_pandas()
    elif isinstance(data, xr.DataArray | xr.Dataset):
        data = _from_xarray(data, argument)
    if scipy.sparse.issparse(data):
        data = data.toarray()
    if isinstance(data, pd.Series):
        data = data.to_frame("x0" if data.name is None else data.name)
    elif isinstance(data, Mapping):
        data = _from_columns(data, argument)
    elif isinstance(data, list | tuple) and data and all(map(_is_record, data)):
        data = pd.DataFrame([dict(_fields(row)) for row in data])
    elif not isinstance(data, pd.DataFrame):
        data = _from_array(data, argument)
    names = pd.Index([":".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in data])
    if len(twice := names[names.duplicated()].unique()):
        raise ValueError(
            f"`{argument}` has duplicate column names: {listing(twice)}. Give each column a name "
            "of its own."
        )
    return data.set_axis(names, axis=1)


def as_new_rows(data: Any, argument: str, needed: Sequence[str]) -> pd.DataFrame:
    """Rows to predict for, as a frame. A dict, a Series or a named tuple may be one row."""
    if isinstance(data, xr.DataArray) and data.ndim == 2:
        by_rows = set(needed) <= set(map(str, data[data.dims[0]].values))
        data = data.T if by_rows else data
    elif isinstance(data, xr.DataArray) and data.ndim == 1:
        data = data.to_series()
    if isinstance(data, pd.Series) and (
        len(needed) > 1 or set(needed) <= set(map(str, data.index))
    ):
        name = 0 if data.name is None else data.name
        data = pd.DataFrame([data.tolist()], index=[name], columns=data.index)
    elif _is_record(data) and not isinstance(data, Mapping | pd.Series):
        data = dict(_fields(data))
    return as_frame(data, argument)


def _is_record(row: Any) -> bool:
    """Whether a row has named fields."""
    if isinstance(row, np.void):
        return row.dtype.names is not None
    return isinstance(row, Mapping | pd.Series) or hasattr(row, "_asdict")


def _fields(row: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(row, np.void):
        return zip(row.dtype.names or (), row.item())
    return (row._asdict() if hasattr(row, "_asdict") else row).items()


def _from_columns(data: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    """A dict as a frame. Labelled columns align by label, and one value fills its column."""
    columns = {}
    for name, column in data.items():
        if isinstance(column, xr.DataArray) and column.ndim == 1:
            column = column.to_series() if column.indexes else column.values
        columns[name] = column.item() if getattr(column, "ndim", 1) == 0 else column
    lengths = {name: len(c) for name, c in columns.items() if pd.api.types.is_list_like(c)}
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise ValueError(f"The columns of `{argument}` differ in length: {shown}.")
    series = [column for column in columns.values() if isinstance(column, pd.Series)]
    if len(series) < len(lengths) and any(not c.index.equals(series[0].index) for c in series):
        raise ValueError(
            f"`{argument}` mixes plain arrays with Series whose indexes differ, so it is unclear "
            "which rows belong together. Make every column a Series to match by label, or an array "
            "(.to_numpy()) to match by position."
        )
    return pd.DataFrame(columns, index=None if lengths else [0])


def _from_xarray(data: Any, argument: str) -> Any:
    """A Dataset or DataArray as a pandas object, keeping its labels."""
    if isinstance(data, xr.Dataset):
        if len({each.dims for each in data.data_vars.values()}) > 1:
            raise ValueError(
                f"The variables of `{argument}` have different dimensions. Select those that "
                "belong together, or make a table of it with .to_dataframe()."
            )
        data = data if data.sizes else data.expand_dims("row")
        table = data.to_dataframe()
        dims = [dim for dim in data.indexes if dim in data.dims]
        labels = {dim: table.index.get_level_values(dim) for dim in dims}
        return table.assign(**labels) if len(labels) > 1 else table
    if data.ndim == 1:
        return data.to_series()
    if data.ndim != 2:
        return data.values
    names = data.indexes.get(data.dims[1], [f"x{j}" for j in range(data.shape[1])])
    return pd.DataFrame(data.values, index=data.indexes.get(data.dims[0]), columns=names)


def _from_polars(data: Any) -> pd.DataFrame:
    """A Polars table as a frame, through lists: Polars' own conversion needs pyarrow."""
    data = data.collect() if hasattr(data, "collect") else data
    columns: dict[str, Any] = {}
    for column in data.get_columns() if hasattr(data, "get_columns") else [data]:
        kind = type(column.dtype).__name__
        if kind in ("Enum", "Categorical"):
            levels = column.dtype.categories.to_list() if kind == "Enum" else None
            columns[column.name] = pd.Categorical(column.to_list(), levels, ordered=kind == "Enum")
        elif column.dtype.is_float():
            columns[column.name] = column.to_numpy()
        else:
            columns[column.name] = column.to_list()
    return pd.DataFrame(columns)


def _from_array(data: Any, argument: str) -> pd.DataFrame:
    """An array or a list of rows as a frame. Masked values become NaN."""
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
    if labelled and has_labels(values) and not frame.index.equals(like.index):
        _check_labels(frame.index, like.index, argument)
    name = argument if frame.columns[0] in ("x0", "") else frame.columns[0]
    return frame.iloc[:, 0].set_axis(like.index).rename(name)


def new_column(source: Any, argument: str, frame: pd.DataFrame, data: Any) -> pd.Series:
    """A value for each new row, from a name in `frame`, one number or a column."""
    if isinstance(source, str):
        require_columns(frame, [source], f"Pass `{argument}`, since the new data lack")
        column = frame[source]
    else:
        values = np.full(len(frame), source) if np.ndim(source) == 0 else source
        column = as_column(values, argument, frame, has_labels(data) and len(frame) > 1)
    complete_rows([column.to_frame()], None)
    return column


def _check_labels(index: pd.Index, like: pd.Index, argument: str) -> None:
    """Refuse an index that contradicts matching the rows by position, or warn if it may."""
    ours, theirs = set(index), set(like)
    cure = f"Pass `{argument}.to_numpy()` to match by position."
    if index.is_unique and like.is_unique and ours == theirs:
        cure += (
            f" To match by label, put it in the predictors' order: `{argument}.loc[X.index]`, "
            "where X is their table, or .sel() in xarray."
        )
    elif index.is_unique and like.is_unique and ours & theirs:
        cure += (
            " To match by label, keep the rows that both have: "
            f'`X.align({argument}, join="inner", axis=0)`, where X is the table, or xarray.align.'
        )
    if ours == theirs:
        raise ValueError(
            f"The index of `{argument}` holds the predictors' labels in another order, so it is "
            f"unclear which rows belong together. {cure}"
        )
    # An index from 0 to n - 1 may be no more than what pandas gives to an array.
    counted = any(each.equals(pd.RangeIndex(len(each))) for each in (index, like))
    if counted and ours.isdisjoint(theirs):
        return
    problem = (
        f"The index of `{argument}` has labels that the predictors' index lacks, such as "
        f"{listing([label for label in index if label not in theirs][:3] or index[:3])}"
    )
    consecutive = (each.dtype.kind in "iu" and (np.diff(each) == 1).all() for each in (index, like))
    if not counted or all(consecutive):
        raise ValueError(f"{problem}, so it is unclear which rows belong together. {cure}")
    warn(f"{problem}. The rows are matched by position. {cure}")


def require_columns(frame: pd.DataFrame, names: Iterable[str], complaint: str) -> None:
    """Refuse a frame that lacks any of `names`. The message starts with `complaint`."""
    if absent := [name for name in names if name not in frame.columns]:
        refuse_misread(frame, absent)
        hint = suggestion(absent[0], list(frame.columns))
        if whole := [c for c in frame.columns if absent[0] in c and not c.isidentifier()]:
            hint += f" In a formula, a name with spaces or signs goes in backticks: `{whole[0]}`."
        raise ValueError(f"{complaint} the column {listing(absent)}. {hint}")


def complete_rows(
    tables: list[pd.DataFrame],
    missing: str | None,
    can_spare: Callable[[set[str]], bool] = lambda names: False,
) -> np.ndarray:
    """Flag the rows that are complete in all `tables`. Others are refused, unless to be dropped.

    `missing` is the user's choice, or None where there is none to make. `can_spare` says
    whether there would still be a model without some columns.
    """
    if missing is not None:
        check_choice("missing", missing, ("raise", "drop"))
    if not len(tables[0]):
        raise ValueError("There are too few rows: the table has none.")
    flags = np.hstack([table.isna().to_numpy(bool) for table in tables])
    complete = ~np.logical_or.reduce(flags, axis=1)
    if complete.all():
        return complete
    absent = pd.DataFrame(flags, columns=[name for table in tables for name in table.columns])
    counts = absent.sum()
    counts = counts[(counts > 0) & ~counts.index.duplicated()]
    where = ", ".join(f"{count} in {name!r}" for name, count in counts.iloc[:8].items())
    where += ", ..." * (len(counts) > 8)
    share = f"{(~complete).sum()} of {len(complete)} rows"
    if missing == "drop" and complete.any():
        warn(f"{share} were dropped for missing values: {where}.")
        return complete

    problem, cures = f"There are missing values (NaN): {where}.", ["Fill them in"]
    if len(absent) > 1 and len(empty := counts.index[counts == len(absent)]):
        problem += f" Column {listing(empty)} is empty."
    elif not complete.any():
        problem += " So there are too few rows: no row is complete."
    if complete.sum() >= (FEWEST_ROWS if missing else 1):
        how = 'pass missing="drop" to leave out' if missing else "remove"
        cures.append(f"{how} those {share}")
    if (sparse := _sparse_columns(absent)) and can_spare(set(sparse)):
        cures.append(
            f"leave out the column {listing(sparse)}: take it out of the table, and out of any "
            "formula or argument that names it"
        )
    raise ValueError(f"{problem} {', or '.join(cures)}.")


def _sparse_columns(absent: pd.DataFrame) -> list[str]:
    """The emptiest columns, without which at least half of the rows are complete."""
    flags, found = absent.to_numpy(), []
    gaps = flags.sum(axis=1)
    for column in np.argsort(-flags.sum(axis=0), kind="stable"):
        if 2 * (gaps == 0).sum() >= len(gaps):
            break
        gaps -= flags[:, column]
        found.append(absent.columns[column])
    return found
