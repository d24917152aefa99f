"""Tables in memory: Arrow, pandas, Polars, or a list of dictionaries. Only the wanted columns are converted."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from monitor.errors import UsageError
from monitor.inputs.delimited import Cells
from monitor.inputs.files import Opened, flat, plain_column
from monitor.inputs.mapping import distinct_names
from monitor.inputs.records import Problem, leaf_paths, to_column, value_at


def _is_from(value: Any, package: str, *classes: str) -> bool:
    """Without importing the package, which may not be installed."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in classes))


def _opened(names: Sequence[Any], size: int, column: Callable[[int, dict[int, Problem]], Any]) -> Opened:
    labels = distinct_names([str(name) for name in names])

    def read(wanted: Sequence[int]) -> Cells:
        problems: dict[int, Problem] = {}
        columns = {index: plain_column(pa.chunked_array([column(index, problems)]), labels[index]) for index in wanted}
        rows = np.delete(np.arange(size), list(problems))
        kept = {index: it.take(rows) for index, it in columns.items()} if problems else columns
        return Cells(kept, rows, [(row, detail) for row, (_, detail) in sorted(problems.items())])

    return Opened(labels, read)


def _from_objects(values: Iterable[Any], name: object, problems: dict[int, Problem]) -> Any:
    """Each keeps its own digits, as it would not in an Arrow column of decimals."""
    plain = (
        str(it) if isinstance(it, np.datetime64) else it.item() if isinstance(it, np.generic) else it for it in values
    )
    return to_column([None if isinstance(it, float) and it != it else it for it in plain], (str(name),), problems)


def _open_pandas(frame: Any) -> Opened:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)

    def column(index: int, problems: dict[int, Problem]) -> Any:
        series = frame.iloc[:, index]
        if series.dtype == object:
            return _from_objects(series.where(series.notna(), None).tolist(), series.name, problems)
        return pa.array(series)

    return _opened(list(frame.columns), len(frame), column)


def _open_arrow(table: Any) -> Opened:
    table = flat(table)
    return _opened(table.column_names, table.num_rows, lambda index, _: table.column(index))


def _open_polars(frame: Any) -> Opened:
    polars = sys.modules["polars"]
    wide = {kind: polars.String for name in ("Int128", "UInt128") if (kind := getattr(polars, name, None))}
    return _open_arrow(frame.lazy().collect().cast(wide).to_arrow())  # Arrow has no integer that wide


def _open_records(records: Sequence[Any], expected: Iterable[str]) -> Opened:
    if strange := next(
        (f"item {at} is {type(it).__name__}" for at, it in enumerate(records) if not isinstance(it, dict)), ""
    ):
        raise UsageError(f"{strange}, not a dictionary")
    paths = {".".join(map(str, path)): path for record in records for path in leaf_paths(record)}
    paths |= {name: tuple(name.split(".")) for name in expected if name not in paths}
    names = list(paths)

    def column(index: int, problems: dict[int, Problem]) -> Any:
        return _from_objects((value_at(record, paths[names[index]]) for record in records), names[index], problems)

    return _opened(names, len(records), column)


def open_frame(data: Any, expected: Iterable[str] = ()) -> Opened:
    """Rows are numbered from 0. In dictionaries, an `expected` key that none has reads as empty."""
    if _is_from(data, "pandas", "DataFrame"):
        return _open_pandas(data)
    if _is_from(data, "polars", "DataFrame", "LazyFrame"):
        return _open_polars(data)
    if isinstance(data, list | tuple):
        return _open_records(data, expected)
    if isinstance(data, Mapping) and all(isinstance(it, list | tuple | np.ndarray) for it in data.values()):
        names, sizes = list(data), {len(it) for it in data.values()}
        if len(sizes) > 1:
            raise UsageError("its columns differ in length")
        return _opened(
            names, max(sizes, default=0), lambda at, problems: _from_objects(data[names[at]], names[at], problems)
        )
    if hasattr(data, "__arrow_c_stream__"):
        return _open_arrow(pa.table(data))
    raise UsageError(
        f"a {type(data).__name__} is no table: give one of Arrow, pandas or Polars, or a list of dictionaries"
    )
