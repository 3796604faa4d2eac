"""Limits on the size of a file, and decompression that keeps within them.

A small file can unpack into a huge one, and one stray cell can make a huge table. Each limit is
therefore checked before the memory is allocated.
"""

import bz2
import gzip
import io
import lzma
import zlib

from lawpal_jax.errors import InputError

MAX_FILE_BYTES = 100 * 2**20
"""The most bytes that a file may have, both before and after it is unpacked."""
MAX_CELLS = 20_000_000
MAX_COLUMNS = 50_000
# Each format is known by the bytes with which its files begin.
_DECOMPRESSORS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def check_size_limit(size: int, source: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{source} holds {size / 2**20:,.0f} MiB, past the limit of "
            f"{MAX_FILE_BYTES // 2**20} MiB. Save the part that you need."
        )


def check_cell_limit(cells: float, source: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{source} spreads over {cells:,.0f} cells, past the limit of {MAX_CELLS:,}. "
            "Look for a stray cell, or save the part that you need."
        )


def check_column_limit(columns: int, source: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns, past the limit of {MAX_COLUMNS:,}.")


def decompress(raw: bytes, source: str) -> bytes:
    """Decompress the bytes of a gzip, bzip2 or xz file. Any others are returned as they are."""
    for magic_bytes, open_compressed in _DECOMPRESSORS.items():
        if raw.startswith(magic_bytes):
            try:
                with open_compressed(io.BytesIO(raw)) as file:  # type: ignore[operator]
                    raw = file.read(MAX_FILE_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{source} is damaged: {error}") from None
            break
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{source} expands past the limit of {MAX_FILE_BYTES // 2**20} MiB.")
    if raw.startswith(tuple(_DECOMPRESSORS)):  # A later parser might unpack it unchecked.
        raise InputError(f"{source} is compressed twice. Unpack it once, and read the result.")
    return raw
