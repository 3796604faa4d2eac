"""Turn a file's bytes into text."""

from collections.abc import Collection
from pathlib import Path

from lawpal_jax.data.advice import remedy, warn
from lawpal_jax.errors import InputError

# A table has few letters to judge by, so each rare candidate takes files from the common ones.
# Big5 alone would take many small Western tables.
_CANDIDATES = """ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1250
cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 cp932 cp949 gb18030 koi8-r cp850
mac-roman""".split()


def decode(
    raw: bytes, path: Path | str, encoding: str | None = None, without: Collection[str] = ()
) -> str:
    """The text in the user's encoding, or else in the one that chardet finds, ``without`` these."""
    import chardet

    candidates = [name for name in _CANDIDATES if name not in without]
    # The first accent may stand in the last row, so the whole file is examined.
    chosen = (
        encoding
        or chardet.detect(
            raw, max_bytes=len(raw) + 1, compat_names=False, include_encodings=candidates
        )["encoding"]
    )
    try:
        text = raw.decode(chosen or "utf-8")
    except (ValueError, LookupError) as error:
        advice = "" if encoding else " Save it as UTF-8." + remedy("Or give {}.", "encoding")
        raise InputError(f"{path} is not {chosen or 'UTF-8'} text: {error}.{advice}") from None
    if not encoding and chosen not in (None, "ascii", "utf-8", "utf-8-sig"):
        advice = remedy("If its letters look wrong, give {}.", "encoding")
        advice += remedy("{} confirms it.", "encoding", chosen)
        warn(f"{path} is not UTF-8, and is read as {chosen}.{advice}")
    return text
