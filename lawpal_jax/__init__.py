"""Fit stochastic epidemic models to count data, with approximate likelihoods in JAX.

The names here are the public API. Modules below them are free to change.

``_api.py`` and ``_config_api.py`` list those names and where each is defined. They are imported on
first use, so that a command can answer without loading JAX. To read the source, start with
``model/declaration.py`` and ``likelihood/evaluation.py``. docs/architecture.md describes the
folders.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from lawpal_jax._version import __version__ as __version__

if TYPE_CHECKING:
    from lawpal_jax._api import *  # noqa: F403
    from lawpal_jax._config_api import *  # noqa: F403
else:

    def _load(module: str) -> list[str]:
        """Import a module's public names into this package, and return them."""
        api = import_module(f"lawpal_jax.{module}")
        globals().update({name: getattr(api, name) for name in api.__all__})
        return api.__all__

    def __getattr__(name: str) -> object:
        if name == "__all__":
            globals()[name] = sorted([*_load("_api"), *_load("_config_api")])
        elif not name.startswith("_") and name not in _load("_api"):
            _load("_config_api")
        if name not in globals():
            raise AttributeError(f"module 'lawpal_jax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
