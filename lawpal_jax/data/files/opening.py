"""Tell what kind of file or object a source is, unpack it, and hand it to the right reader.

R's files are known by their suffix. Other files are known by their first bytes, whatever they are
called, and any that is not recognised is read as delimited text.
"""

from __future__ import annotations

import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, TypeAlias

from lawpal_jax.data.advice import join_names, remedy
from lawpal_jax.data.files import limits, r_files
from lawpal_jax.data.files.delimited import read_delimited
from lawpal_jax.data.files.encodings import decode
from lawpal_jax.data.files.frames import from_frame, from_parquet
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.files.workbooks import read_workbook
from lawpal_jax.errors import InputError, require_known

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | Path | pd.DataFrame | pd.Series | Table"
_ZIP_MAGIC_BYTES = b"PK\x03\x04"
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
# Within a zip, only files with these suffixes may be the table.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", *r_files.SUFFIXES)
# A file in a zip that is not the data: README.txt, docs/notes.csv or __MACOSX/._cases.csv.
_ANCILLARY_FILE = re.compile(r"(?i)(^|/)(\.|__MACOSX|read_?me|licen[cs]e|notes?\b|metadata)")


def read_table(source: Source, encoding: str | None = None, sheet: str | None = None) -> Table:
    """Read delimited text, R's files, xlsx, Parquet, an archive of one, or a pandas object.

    ``sheet`` chooses among a workbook's sheets, an R file's data frames or a zip's files.
    """
    if isinstance(source, Table):
        return source
    if hasattr(source, "columns") or hasattr(source, "to_frame"):
        is_frame = hasattr(source, "columns")
        return from_frame(source, "The data frame" if is_frame else "The series")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give a path, a data frame or a series, not {type(source).__name__}.")
    path = Path(source)
    try:
        limits.check_size_limit(path.stat().st_size, str(path))
        with path.open("rb") as file:
            raw = file.read(limits.MAX_FILE_BYTES + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    limits.check_size_limit(len(raw), str(path))
    return _read_bytes(raw, str(path), encoding, sheet)


def _read_bytes(
    raw: bytes, source: str, encoding: str | None, sheet: str | None, is_inside_zip: bool = False
) -> Table:
    """Read the table in a file's bytes. For a zip, this calls itself on the file that it holds."""
    if source.lower().endswith(r_files.SUFFIXES):
        return from_frame(r_files.read_r_frame(raw, source, sheet), source)
    raw = limits.decompress(raw, source)
    if raw.startswith(b"PAR1"):
        return from_parquet(raw, source)
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"%PDF")):
        raise InputError(f"{source} is an xls or PDF file. Save it as xlsx or CSV.")
    if not raw.startswith(_ZIP_MAGIC_BYTES):
        return read_delimited(decode(raw, source, encoding), source)
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if "[Content_Types].xml" in archive.namelist():  # An xlsx file is a zip with this part.
                limits.check_size_limit(sum(item.file_size for item in archive.infolist()), source)
                return read_workbook(raw, archive, source, sheet)
            name = _choose_member(archive, source, sheet, is_inside_zip)
            limits.check_size_limit(archive.getinfo(name).file_size, f"{source}/{name}")
            with archive.open(name) as file:
                raw = file.read(limits.MAX_FILE_BYTES)
    except InputError:
        raise
    except (*_ZIP_ERRORS, ValueError) as error:
        raise InputError(f"{source} is not a readable xlsx or zip file: {error}") from None
    # Unless ``sheet`` chose the file, it may still choose a sheet or a data frame within it.
    return _read_bytes(raw, f"{source}/{name}", encoding, None if sheet == name else sheet, True)


def _choose_member(
    archive: zipfile.ZipFile, source: str, sheet: str | None, is_inside_zip: bool
) -> str:
    """The name of the file to read in a zip: the one that ``sheet`` names, or else its only table.

    A README or the like counts only if there is nothing else. A zip within a zip is refused.
    """
    names = [
        name for name in archive.namelist() if PurePosixPath(name).suffix.lower() in _TABLE_SUFFIXES
    ]
    if is_inside_zip or not names:
        raise InputError(f"{source} holds no table that can be read. Save it as xlsx or CSV.")
    tables = [name for name in names if not _ANCILLARY_FILE.search(name)] or names
    if sheet in names or len(tables) == 1:
        return str(sheet) if sheet in names else tables[0]
    require_known("table", [] if sheet is None else [sheet], names, source)
    advice = remedy("Name one, as in {}.", "sheet", tables[0])
    raise InputError(f"{source} holds several tables: {join_names(tables)}.{advice}")
