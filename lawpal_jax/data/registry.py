"""Published data sets: where each file lives, its checksum and credit, and how to read it.

A few small files ship in ``series/``. The others are listed in ``sources.toml``, and ``fetch``
downloads them on first use.
"""

import hashlib
import os
import tomllib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from lawpal_jax.errors import InputError, require_known

_HERE = Path(__file__).parent


class DataUnavailableError(InputError):
    """A data file is not on this machine and could not be downloaded."""


class Source(NamedTuple):
    """A file's address, checksum, licence and credit, as ``sources.toml`` lists them."""

    url: str
    sha256: str
    licence: str
    credit: str


class PublishedTable(NamedTuple):
    """A file that ``read_counts`` can read as it stands, and the options that it needs."""

    file: str
    """The name to give to ``fetch``."""
    options: dict[str, Any]


PUBLISHED_TABLES = {
    "baltimore": PublishedTable("baltimore", {}),
    "boarding_school": PublishedTable("boarding_school", {}),
    "swiss": PublishedTable(
        "swiss_covid",
        {"columns": {"cases": "report_dt"}, "first": "2020-02-24", "last": "2020-06-11"},
    ),
    "flu1957": PublishedTable(
        "flu1957", {"columns": {"cases": ["00-04", "05-14", "15-44", "45+"]}}
    ),
    "rotavirus": PublishedTable(
        "rotavirus", {"columns": {"cases": ["cases1", "cases2", "cases3"]}}
    ),
    "ebola": PublishedTable(
        "ebola", {"columns": {"onset": "onset", "death": "death"}, "first": "1995-03-01"}
    ),
    # Each admission is dated by the patient's positive test. The counts after "last" are left out,
    # since their late reports had not yet come in.
    "germany_admissions": PublishedTable(
        "germany_admissions",
        {
            "time": "reference_date",
            "columns": {"admissions": "count"},
            "strata": "age_group",
            "exclude": {"age_group": "00+"},
            "add_up": True,
            "last": "2021-10-22",
        },
    ),
}


@cache
def sources() -> dict[str, Source]:
    """The files that ``fetch`` can download, by name.

    Returns:
        Each file's address, checksum, licence and credit.
    """
    entries = tomllib.loads((_HERE / "sources.toml").read_text(encoding="utf-8"))
    return {name: Source(**entry) for name, entry in entries.items()}


def fetch(name: str) -> Path:
    """The path of a published data file, downloaded once and checked.

    A file that ships with the package is never downloaded. Any other is first looked for in the
    folder that the environment variable ``LAWPAL_DATA_DIR`` names, and then in the cache.

    Args:
        name: A key of ``sources()``, or the name of a series that ships with the package.

    Returns:
        The file's path on this machine.
    """
    shipped = {path.stem: path for path in (_HERE / "series").glob("*.csv")}
    require_known("data file", [name], [*shipped, *sources()])
    return shipped[name] if name in shipped else retrieve(sources()[name])


def cache_folder() -> Path:
    """The folder for downloads and compiled code: ``LAWPAL_CACHE_DIR``, or the user's cache."""
    if folder := os.environ.get("LAWPAL_CACHE_DIR"):
        return Path(folder)
    from platformdirs import user_cache_dir

    return Path(user_cache_dir("lawpal-jax"))


def retrieve(source: Source) -> Path:
    """Find a file in ``LAWPAL_DATA_DIR`` or the cache, or else download it, and return its path.

    Wherever it comes from, it must match its checksum.
    """
    file_name = source.url.rsplit("/", 1)[1]
    folder = os.environ.get("LAWPAL_DATA_DIR")
    if folder and (local := Path(folder) / file_name).is_file():
        if hashlib.sha256(local.read_bytes()).hexdigest() != source.sha256:
            raise InputError(f"{local} fails its checksum. Replace it with {source.url}")
        return local
    import pooch

    try:
        return Path(
            pooch.retrieve(
                source.url,
                source.sha256,
                fname=file_name,
                path=cache_folder(),
                downloader=pooch.HTTPDownloader(timeout=20),
            )
        )
    except (OSError, ValueError) as error:
        reason = "it failed its checksum" if type(error) is ValueError else type(error).__name__
        raise DataUnavailableError(
            f"Could not download {source.url} ({reason}). Put {file_name} in a folder, and set "
            "LAWPAL_DATA_DIR to that folder."
        ) from None
