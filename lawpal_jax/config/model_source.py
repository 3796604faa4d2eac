"""Build the model that a config names: from the catalog, or from the user's Python file.

A model's ``source`` is a dict of plain values that is enough to build it. It holds the text of the
user's file, so a saved run that keeps it can rebuild the model after the file has changed.
"""

import inspect
import sys
import types
from pathlib import Path
from typing import Any

import lawpal_jax.catalog as catalog
from lawpal_jax.config.blame import USER_FILES, blame_user_code
from lawpal_jax.config.schema import ModelSection
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.declaration import Model

_SIBLING_MODULES: set[str] = set()
"""The modules that the last model file imported from its own folder.

They are unloaded before the next model file runs, since they may have been edited, or that model
may have other files of the same names.
"""


def describe_source(section: ModelSection, folder: Path) -> dict[str, Any]:
    """The ``source`` of a config's model. A model file's path is relative to ``folder``."""
    if section.catalog is not None:
        return {"catalog": section.catalog, "options": section.options}
    path = (folder / str(section.file)).resolve()
    try:
        code = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"Cannot read the model file {path}: {error}") from None
    return {
        "file": str(path),
        "function": section.function,
        "options": section.options,
        "code": code,
    }


def _record_sibling_modules(folder: Path, modules_before: set[str]) -> None:
    """Record the newly imported modules that are files or packages directly in ``folder``."""
    for name in set(sys.modules) - modules_before:
        top_level, file = name.partition(".")[0], getattr(sys.modules[name], "__file__", None) or ""
        if any(
            Path(file).is_relative_to(folder / entry) for entry in (top_level, f"{top_level}.py")
        ):
            _SIBLING_MODULES.add(name)


def _run_model_file(source: dict[str, Any]) -> Any:
    """Run the user's code as a fresh module, and return the function or model that is named."""
    path = Path(source["file"])
    USER_FILES.add(str(path))
    module = types.ModuleType(f"lawpal_model_{len(sys.modules)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    while _SIBLING_MODULES:
        sys.modules.pop(_SIBLING_MODULES.pop(), None)
    modules_before = set(sys.modules)
    # Write no .pyc files: they would hide an edit that keeps a file's size, made within a second.
    bytecode_was_off = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        exec(compile(source["code"], str(path), "exec"), vars(module))
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}") from None
    finally:
        sys.dont_write_bytecode = bytecode_was_off
        sys.path.remove(str(path.parent))
        _record_sibling_modules(path.parent, modules_before)
        # Functions of a module that is not in sys.modules are pickled by value, so other processes
        # can run them without importing the file.
        del sys.modules[module.__name__]
    public = [name for name in vars(module) if not name.startswith("_")]
    require_known("function", [source["function"]], public, str(path))
    return getattr(module, source["function"])


def build_model(source: dict[str, Any]) -> Model:
    """Build a model from the ``source`` that ``describe_source`` gave. A user's file is executed.

    An error in that file becomes an ``InputError`` that names the line.
    """
    try:
        if "catalog" in source:
            require_known("catalog model", [source["catalog"]], catalog.__all__)
            model = getattr(catalog, source["catalog"])
        else:
            model = _run_model_file(source)
        if callable(model):
            try:
                inspect.signature(model).bind(**source["options"])
            except TypeError as error:
                raise InputError(
                    f"model.options do not fit the model's function: {error}."
                ) from None
            model = model(**source["options"])
    except Exception as error:
        if message := blame_user_code(error):
            raise InputError(message) from error
        raise
    if not isinstance(model, Model):
        raise InputError(f"{source['file']}: {source['function']} must return a Model.")
    return model
