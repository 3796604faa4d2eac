"""Decode a file's bytes as text, and detect the encoding if the user has not given it."""

from collections.abc import Collection
from pathlib import Path

from lawpal_jax.data.advice import remedy, warn
from lawpal_jax.errors import InputError

# The encodings among which chardet may choose. A table has few letters to judge by, so each rare
# candidate causes some files in common encodings to be misread. Many small Western tables would be
# taken for Big5, for example.
_CANDIDATES = """ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1250
cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 cp932 cp949 gb18030 koi8-r cp850
mac-roman""".split()


def decode(
    raw: bytes, path: Path | str, encoding: str | None = None, without: Collection[str] = ()
) -> str:
    """Decode bytes in the given ``encoding``, or else in the one that chardet detects.

    ``without`` lists encodings that chardet must not choose, and ``path`` names the file in
    messages. A detected encoding other than UTF-8 or ASCII draws a warning, since it may be wrong.
    """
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
