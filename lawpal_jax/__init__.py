"""Fit stochastic epidemic models to count data, with approximate likelihoods in JAX.

The names here are the public API. Modules below them are free to change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from lawpal_jax._version import __version__ as __version__

if TYPE_CHECKING:
    from lawpal_jax._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            api = import_module("lawpal_jax._api")
            globals().update({own: getattr(api, own) for own in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'lawpal_jax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
