"""Compiled code on disk. Entries are checked when read, and the total size is bounded.

No failure here is an error: an entry that cannot be read or written is just compiled again.
"""

import hashlib
import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

_SUFFIX = ".compiled"
_DIGEST_SIZE = 32
# Part of every file's name, so that no entry from a release with other rules is ever found.
_FORMAT_VERSION = "2"


class Store:
    """A folder of byte strings by key, each in a file that starts with its checksum.

    A damaged entry counts as absent. Past ``most_bytes``, the least recently used are removed.
    """

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self._path, self.most_bytes = folder, most_bytes  # JAX reads _path.
        self._thread = threading.local()

    def _file(self, key: str) -> Path:
        return (
            self._path / f"{hashlib.sha256((_FORMAT_VERSION + key).encode()).hexdigest()}{_SUFFIX}"
        )

    @contextmanager
    def bypassed(self) -> Iterator[None]:
        """Make the store act as empty, and ignore writes, on this thread within the block.

        JAX then compiles afresh, which matters because code that it loaded cannot be serialised
        again.
        """
        self._thread.is_bypassed = True
        try:
            yield
        finally:
            self._thread.is_bypassed = False

    def get(self, key: str) -> bytes | None:
        if getattr(self._thread, "is_bypassed", False):
            return None
        try:
            stored = self._file(key).read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(self._file(key))  # Mark it as recently used, for trim.
        digest, value = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
        return value if digest == hashlib.sha256(key.encode() + value).digest() else None

    def put(self, key: str, value: bytes) -> None:
        if getattr(self._thread, "is_bypassed", False):
            return
        temporary = self._path / f"{secrets.token_hex(8)}{_SUFFIX}"
        with suppress(OSError):
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
            temporary.write_bytes(hashlib.sha256(key.encode() + value).digest() + value)
            temporary.replace(self._file(key))
        self.trim()

    def trim(self) -> None:
        """Remove the least recently used entries, until the rest fit within ``most_bytes``."""
        entries = []
        with suppress(OSError):
            for path in self._path.glob(f"*{_SUFFIX}"):
                with suppress(OSError):
                    entries.append((path.stat(), path))
        excess = sum(status.st_size for status, _ in entries) - self.most_bytes
        for status, path in sorted(entries, key=lambda entry: entry[0].st_mtime):
            if excess <= 0:
                break
            with suppress(OSError):
                path.unlink()
            excess -= status.st_size

    def serve_jax(self) -> None:
        """Make this store JAX's persistent cache too, unless the user has set that up."""
        try:
            from jax._src import compilation_cache

            jax_cache, reset = compilation_cache._cache, compilation_cache.reset_cache
        except (ImportError, AttributeError):
            return
        if isinstance(jax_cache, Store) or jax.config.values["jax_compilation_cache_dir"] is None:
            jax.config.update("jax_compilation_cache_dir", str(self._path))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            # XLA's own folder of tunings for a GPU has no limit, and must be writable.
            jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
            reset()
            compilation_cache._cache = self  # type: ignore[assignment]
