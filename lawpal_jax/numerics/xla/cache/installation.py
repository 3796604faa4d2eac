"""What compiled code depends on besides the computation itself: versions, processor, settings."""

import hashlib
import os
import platform
from functools import cache
from pathlib import Path

import jax
import jaxlib
import numpy as np
import numpyro

_PACKAGE = Path(__file__).parents[3]
# Settings of JAX with these words in their names do not change the code that it compiles.
_IRRELEVANT_SETTINGS = ("cache", "dump", "log", "traceback")


@cache
def software() -> str:
    """A digest of the package's source, and the versions of its libraries.

    The package's version would not do, since a checkout changes within a version.
    """
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.read_bytes())
    versions = (f"{module.__name__} {module.__version__}" for module in (jax, jaxlib, np, numpyro))
    return ", ".join([f"source {source.hexdigest()[:16]}", *versions])


@cache
def _machine() -> str:
    """Python's version and the processor's model and features, or failing those the host's name."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = sorted({x for x in lines if x.startswith(("flags", "Features", "model"))})
    except OSError:
        processor = []
    return repr((platform.python_version(), platform.machine(), processor or platform.node()))


def environment() -> str:
    """A text that describes the software, the processor, and the settings of JAX and XLA."""
    settings = {
        name: value
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IRRELEVANT_SETTINGS)
    }
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LAWPAL_FUSE")]
    return repr((software(), _machine(), settings, flags))


def device_of(device: jax.Device) -> str:
    """A text that describes a device.

    Compiled code is for one kind of card and version of CUDA, and names its device by number.
    """
    return repr((device.platform, device.device_kind, device.id, device.client.platform_version))
