"""Find the encoding of a text file."""

import codecs
import re
from pathlib import Path

from lawpal_jax.data.advice import remedy, warn
from lawpal_jax.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, path: Path | str, encoding: str | None = None) -> str:
    encoding = encoding or next((n for mark, n in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    try:
        if encoding or b"\x00" not in raw:
            return raw.decode(encoding or "utf-8")
    except (ValueError, LookupError) as error:
        if encoding:
            raise InputError(f"{path} is not {encoding} text: {error}.") from None
    from charset_normalizer import from_bytes

    # Short files fit many code pages, so the one that Western spreadsheets write goes first.
    likely = ["utf_16_le", "utf_16_be"] if b"\x00" in raw else ["cp1252"]
    guess = from_bytes(raw, cp_isolation=likely, threshold=0.5).best() or from_bytes(raw).best()
    if guess is None or "\x00" in str(guess):
        advice = remedy("Or give {}.", "encoding")
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.{advice}")
    if b"\x00" not in raw and re.search(rb"[\x80-\xff]{3}", raw):
        advice = remedy("If its labels look wrong, give {}.", "encoding")
        warn(f"{path} is read as {guess.encoding}.{advice}")
    return str(guess)
