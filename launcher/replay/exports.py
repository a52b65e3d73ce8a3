"""A historian's export as rows of text, read as a stream: CSV, a workbook or Parquet, or gzip."""

import csv
import gzip
import io
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from launcher.sheets.cells import spelt, without_mark
from launcher.sheets.workbooks import OLD_EXCEL, ZIP, visible_tabs
from node.errors import UserError, needs_extra
from node.sources.tables.table import DELIMITERS, TITLE_ROWS
from node.system.text import MIB, encoding_of, opened, read_limited

_GZIP, _PARQUET = b"\x1f\x8b", b"PAR1"
_MOST_WORKBOOK_BYTES = 256 * MIB
_ROWS_AT_ONCE = 1000
_SUFFIXES = ".csv", ".tsv", ".gz", ".xlsx", ".xls", ".parquet"

Record = tuple[int, list[str]]  # with the number of its line or row


class Export(NamedTuple):
    origin: str
    headers: list[str]
    records: Iterator[Record]  # below the headers
    usual_decimal: str | None  # unless the numbers show another


def files_at(path: Path) -> list[Path]:
    """The tables in a folder, or that file."""
    if not path.is_dir():
        return [path]
    found = (x for x in path.iterdir() if x.suffix.lower() in _SUFFIXES and x.name[0] not in ".~")
    if not (files := sorted(found)):
        raise UserError(f"{path}: has no file that ends in {', '.join(_SUFFIXES)}")
    return files


def exports_in(
    path: Path, encoding: str | None, score: Callable[[Sequence[str]], int]
) -> Iterator[Export]:
    """One for each tab. The headers are the first row with the highest `score`."""
    with opened(path) as file:
        try:
            is_packed = _begins(file).startswith(_GZIP)
            data = cast(BinaryIO, gzip.GzipFile(fileobj=file)) if is_packed else file
            if _begins(data).startswith((ZIP, OLD_EXCEL)):
                for tab in visible_tabs(read_limited(data, path, _MOST_WORKBOOK_BYTES), path):
                    origin = f"{path}, tab {tab.name!r}" if tab.has_rivals else str(path)
                    yield _below_headers(origin, partial(_numbered, tab.rows), score, ".")
            elif _begins(data).startswith(_PARQUET):
                yield _parquet(data, path)
            else:
                yield _delimited(data, path, encoding, score)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> UserError:
    return UserError(f"{path}: not readable as gzip ({error}); was it copied whole?")


def _begins(file: BinaryIO) -> bytes:
    head = file.read(MIB)
    file.seek(0)
    return head


def _numbered(rows: list[list[str]]) -> Iterator[Record]:
    return enumerate(([cell.strip() for cell in row] for row in rows), 1)


def _headers_among(
    records: Iterator[Record], score: Callable[[Sequence[str]], int]
) -> tuple[int, int, int]:
    """The best row's score, its width, and its place from the end of the title rows."""
    rows = enumerate(islice(records, TITLE_ROWS))
    return max(((score(x), sum(map(bool, x)), -at) for at, (_, x) in rows), default=(0, 0, 0))


def _below_headers(
    origin: str,
    records: Callable[[], Iterator[Record]],
    score: Callable[[Sequence[str]], int],
    usual_decimal: str | None,
) -> Export:
    rest = islice(records(), -_headers_among(records(), score)[2], None)
    headers = [without_mark(each) for each in next(rest, (0, []))[1]]
    return Export(origin, headers, rest, usual_decimal)


def _delimited(
    file: BinaryIO, path: Path, encoding: str | None, score: Callable[[Sequence[str]], int]
) -> Export:
    text = io.TextIOWrapper(file, encoding_of(_begins(file), path, encoding), "replace", "")

    def records(delimiter: str) -> Iterator[Record]:
        text.seek(0)
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, [cell.strip("\ufeff\x1a \t\xa0") for cell in cells]
        except csv.Error as error:
            problem = f"not readable as CSV: {error}; is a quote left open?"
            raise UserError(f"{path}: line {reader.line_num}: {problem}") from None
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise _damaged(path, error) from None

    best = max(DELIMITERS, key=lambda each: _headers_among(records(each), score)[:2])
    # Where the comma is the decimal mark, spreadsheets do not separate cells with it.
    return _below_headers(str(path), partial(records, best), score, "." if best == "," else None)


def _parquet(file: BinaryIO, path: Path) -> Export:
    with needs_extra(f"reading {path.name}"):
        from pyarrow import ArrowException
        from pyarrow.parquet import ParquetFile

    def damaged(error: Exception) -> UserError:
        return UserError(f"{path}: not readable as Parquet ({error}); was it copied whole?")

    def text(value: object) -> str:
        return spelt(value, digits=17) if isinstance(value, float) else str(value)

    def rows() -> Iterator[list[str]]:
        try:
            for batch in table.iter_batches(_ROWS_AT_ONCE):
                for row in zip(*(each.to_pylist() for each in batch.columns), strict=True):
                    yield ["" if each is None else text(each) for each in row]
        except (ArrowException, OSError) as error:
            raise damaged(error) from None

    try:
        table = ParquetFile(file)
    except (ArrowException, OSError) as error:
        raise damaged(error) from None
    return Export(str(path), table.schema_arrow.names, enumerate(rows(), 1), ".")
