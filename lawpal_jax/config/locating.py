"""Find a config, and check all that can be checked in it before JAX is loaded.

Importing JAX is slow, and a misspelt name should not have to wait for it. So the names of catalog
models and of NumPyro's distributions are read from those packages' source, without importing them.
"""

import ast
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from lawpal_jax.config.schema import Config, parse_config, read_config_text
from lawpal_jax.errors import InputError, require_known

# The names in ``likelihood.methods.TABLE``, which needs JAX. A test keeps the two lists equal.
METHODS = """pal lawpal lawpal-quadrature lawpal-gaussian multinomial moment particle pal-smc
multinomial-smc categorical lookahead""".split()
_PACKAGE = Path(__file__).parent.parent


def examples_folder() -> Path:
    """The folder of example configs: inside an installed package, or at the top of a checkout."""
    shipped = _PACKAGE / "configs"
    return shipped if shipped.is_dir() else _PACKAGE.parent / "configs"


def locate_config(name: str | Path) -> Path:
    """The path of a config, given either a path or the bare name of an example, like ``"sir"``."""
    path = Path(name)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    examples = {example.stem: example for example in sorted(examples_folder().glob("*.toml"))}
    require_known("config", [str(name)], examples)
    return examples[str(name)]


def _imported_names(package: Path) -> list[str]:
    """The names that a package's ``__init__.py`` imports with ``from``, read without running it."""
    tree = ast.parse((package / "__init__.py").read_bytes())
    return [a.name for node in tree.body if isinstance(node, ast.ImportFrom) for a in node.names]


def _distribution_names(prior: str, where: str) -> Iterator[str]:
    """The distributions that a prior calls: ``LogNormal``, for ``LogNormal(log(2), 0.5)``."""
    try:
        tree = ast.parse(prior.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(f"{where}: cannot read the prior {prior!r}. {error}") from None
    callees = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return (
        callee.id
        for callee in callees
        if isinstance(callee, ast.Name) and callee.id not in ("log", "exp", "sqrt")
    )


def _check_names(config: Config, path: Path) -> None:
    """Refuse an unknown method, catalog model or distribution, or a missing model file."""
    require_known("method", [config.method["name"]], METHODS, f"{path}, key method")
    if config.model.catalog is not None:
        known = _imported_names(_PACKAGE / "catalog")
        require_known("catalog model", [config.model.catalog], known, str(path))
    elif not (file := path.parent / str(config.model.file)).is_file():
        raise InputError(f"{path}: Cannot read the model file {file.resolve()}: it is missing.")
    numpyro = find_spec("numpyro")
    if numpyro is not None and str(numpyro.origin).endswith(".py"):
        offered = _imported_names(Path(str(numpyro.origin)).parent / "distributions")
        known = [name for name in offered if name[0].isupper()]
        for name, entry in config.parameters.items():
            where = f"{path}, key parameters.{name}"
            require_known(
                "distribution", _distribution_names(entry.prior or "0", where), known, where
            )


def read_config(name: str | Path) -> tuple[Config, str, Path]:
    """Find, parse and check a config. Returns the config, its text and its path."""
    path = locate_config(name)
    text = read_config_text(path)
    config = parse_config(text, path)
    _check_names(config, path)
    return config, text, path
