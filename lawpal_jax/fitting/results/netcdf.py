"""Write a fit to one NetCDF file, and read it back."""

import json
from dataclasses import fields
from pathlib import Path

from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.results.fit import BayesFit, Fit, MleFit
from lawpal_jax.fitting.results.inference_data import arviz_groups
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.storage.archive import read_archive, write_archive_at
from lawpal_jax.storage.counts import counts_from_values, counts_to_values

_KIND = "lawpal-jax fit"
_CLASSES: dict[str, type[Fit]] = {"bayes": BayesFit, "mle": MleFit}


def write_fit(fit: Fit, path: Path, predictive: Counts | None) -> None:
    contents = {item.name: getattr(fit, item.name) for item in fields(fit) if item.name != "model"}
    contents["kind"] = "bayes" if isinstance(fit, BayesFit) else "mle"
    contents["data"] = counts_to_values(fit.data)
    contents["method"] = {"name": fit.method.name, "options": dict(fit.method.options)}
    attributes = {
        "status": fit.status,
        "seed": fit.settings["seed"],
        "versions": json.dumps(fit.settings["versions"]),
        "config": fit.settings.get("config", {}).get("text", ""),
    }
    write_archive_at(path, _KIND, contents, arviz_groups(fit, predictive), attributes)


def read_fit(path: Path) -> Fit:
    """The fit, without its model."""
    contents = read_archive(path, _KIND)
    contents.pop("model_digest", None)  # Where a file has one, it does not tell all models apart.
    try:
        contents["data"] = counts_from_values(contents["data"])
        contents["method"] = Method(contents["method"]["name"], **contents["method"]["options"])
        return _CLASSES[contents.pop("kind")](model=None, **contents)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
