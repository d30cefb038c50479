"""Opens Parquet files and Excel workbooks, each of which needs an extra."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import closing, suppress
from datetime import datetime, timedelta
from importlib import import_module
from typing import Any
from urllib.parse import unquote

from ppl_abm.errors import InputError, lacking_extra, warn
from ppl_abm.files.options import ReadOptions
from ppl_abm.limits import ARCHIVE_BYTES, ROWS
from ppl_abm.readings.formats.json_lines import from_messages
from ppl_abm.readings.formats.sources import RawTable, from_pandas, from_rows
from ppl_abm.readings.layouts import recognise
from ppl_abm.readings.splitting import lines_of

# A formula that gave empty text is marked as a string, and is no such cell.
UNSAVED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def from_parquet(parts: Mapping[str, bytes], options: ReadOptions, name: str) -> RawTable:
    """Open the parts of one table, by path. A folder such as `door=north` gives a column."""
    arrow, parquet = (_extra(module, "parquet", name) for module in ("pyarrow", "pyarrow.parquet"))
    try:
        files = [parquet.ParquetFile(io.BytesIO(data)) for data in parts.values()]
        ROWS.check(sum(file.metadata.num_rows for file in files), name)
        if len({frozenset(file.schema_arrow.names) for file in files}) > 1:
            raise InputError(f"{name}: its Parquet files do not all have the same columns")
        tables = [file.read() for file in files]
        for at, path in enumerate(parts):
            for key, value in re.findall(r"([^/=]+)=([^/]*)/", path):
                if key not in tables[at].column_names:
                    cell = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
                    tables[at] = tables[at].append_column(key, arrow.repeat(cell, len(tables[at])))
        table = arrow.concat_tables(tables, promote_options="permissive")
        while any(arrow.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
        if any(map(arrow.types.is_nested, table.schema.types)):
            source = from_messages(lambda: enumerate(table.to_pylist()), options, name, "row")
        else:  # as floats, long ids would lose their last digits
            source = from_pandas(table.to_pandas(integer_object_nulls=True), options, name)
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{name}: cannot be read as Parquet: {error}") from None
    return source.named("parquet")


def from_workbook(data: bytes, options: ReadOptions, name: str) -> RawTable:
    """Open the first sheet that holds readings, by the same rules as for text."""
    sheets = {title: text for title, text in _sheets(data, name).items() if text.strip(',"\n')}
    if not sheets:
        raise InputError(f"{name}: the file is empty")
    readable = []
    for title, text in sheets.items():
        with suppress(InputError):
            recognise(lines_of(text), options, name)
            readable.append(title)
    title = readable[0] if readable else max(sheets, key=lambda title: len(sheets[title]))
    if len(readable) > 1:
        others = ", ".join(readable[1:])
        warn(f"{name}: only the sheet '{title}' is read, not {others}; save each as its own file")
    where = name if len(sheets) == 1 else f"{name}, {title}"
    source = from_rows(sheets[title], recognise(lines_of(sheets[title]), options, where), where)
    source.notes.append(f"sheet: {title}")
    return source.named("xlsx")


def _sheets(data: bytes, name: str) -> dict[str, str]:
    """Each visible sheet as CSV, with a line for each row."""
    openpyxl = _extra("openpyxl", "xlsx", name)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            ARCHIVE_BYTES.check(sum(part.file_size for part in archive.infolist()), name)
            sheets = (each for each in archive.namelist() if each.startswith("xl/worksheets/"))
            unsaved = [found[1] for each in sheets if (found := UNSAVED.search(archive.read(each)))]
        if unsaved:
            raise InputError(
                f"{name}: cell {unsaved[0].decode()} has a formula with no stored value; open the "
                "workbook in a spreadsheet and save it, or save it as CSV"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no readings
            opened = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(opened) as book:
                shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
                return {sheet.title: _as_csv(sheet) for sheet in shown}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name}: cannot be read as an Excel workbook: {error}") from None


def _as_csv(sheet: Any) -> str:
    sheet.reset_dimensions()  # some programs state them wrongly
    found = [*sheet.iter_rows(values_only=True)]
    rows = [[_cell(value, any(type(v) is datetime for v in row)) for value in row] for row in found]
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _cell(value: Any, dated: bool) -> str:
    """A time past midnight is stored as a duration, or as a date in the first days of 1900."""
    if isinstance(value, datetime) and value < datetime(1900, 1, 8):
        value -= datetime(1899, 12, 31)
        dated = True
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        value = clock if dated else value.total_seconds()
    return "" if value is None else " ".join(str(value).splitlines())


def _extra(module: str, extra: str, name: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        kind = "Parquet" if extra == "parquet" else "Excel"
        raise lacking_extra(f"{name}: {kind} needs {module}", extra) from None
