"""The public switch for keeping compiled code between runs. ``numerics/xla`` does the work."""

from pathlib import Path

from lawpal_jax.data.registry import cache_folder
from lawpal_jax.errors import InputError


def enable_cache(folder: str | Path | None = None, *, most_bytes: float = 2**30) -> Path:
    """Keep compiled code on disk, so that later runs start at once. The commands always do.

    Call it once, at the top of a script. An entry is used only for the same model, shapes,
    libraries and processor. One that is damaged is compiled again, and a folder that cannot be
    written to costs only time. It holds JAX's persistent cache too, unless you have set that up.

    Args:
        folder: By default, ``compiled`` in ``LAWPAL_CACHE_DIR`` or in the user's cache folder.
            The code in it is run, so let nobody else write there.
        most_bytes: Past this size, the entries used least recently are removed.

    Returns:
        The folder.
    """
    from lawpal_jax.numerics.xla.cache.store import Store
    from lawpal_jax.numerics.xla.programs import keep_programs

    if not (isinstance(most_bytes, int | float) and most_bytes >= 0):
        raise InputError(f"most_bytes must be a number of at least 0, not {most_bytes!r}.")
    path = cache_folder() / "compiled" if folder is None else Path(folder).expanduser().absolute()
    keep_programs(Store(path, most_bytes))
    return path
