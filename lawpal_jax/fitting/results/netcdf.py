"""Write a fit to one NetCDF file, and read it back.

The file holds ArviZ's groups, for other tools, beside an archive of the result's fields. Those are
stored by name, so renaming a field of ``Result`` or its subclasses changes the format.
"""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.results.inference_data import arviz_groups
from lawpal_jax.fitting.results.pointwise import has_data
from lawpal_jax.fitting.results.result import Estimate, Posterior, Result
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.numerics.trees import by_path
from lawpal_jax.shapes import PyTree
from lawpal_jax.storage.archive import read_archive, write_archive_at
from lawpal_jax.storage.counts import counts_from_values, counts_to_values
from lawpal_jax.storage.trees import example_trees, gather_into_trees, skeletons

_KIND = "lawpal-jax fit"
_CLASSES: dict[str, type[Result]] = {"bayes": Posterior, "mle": Estimate}


def write_fit(fit: Result, path: Path, predictive: Counts | None) -> None:
    """Write a fit to ``path``, with any simulations in ``predictive`` as groups for ArviZ."""
    groups = arviz_groups(fit, predictive)
    contents = {
        name: value for name, value in vars(fit).items() if name not in ("model", "_normal")
    }
    contents |= {
        "kind": "bayes" if isinstance(fit, Posterior) else "mle",
        "data": counts_to_values(fit.data),
        "method": {"name": fit.method.name, "options": dict(fit.method.options)},
        "draws": by_path(fit.draws),
        "fixed": by_path(fit.fixed),
        "trees": skeletons(fit.fixed | fit.draws),
    }
    if "log_likelihood" in groups:
        # The pointwise log-likelihoods are most of the file, so those that ArviZ's group holds
        # exactly are not stored twice. "places" has their columns in that group, and their indices
        # among the report times.
        terms = contents["pointwise"]
        times = np.flatnonzero(has_data(fit.require_model(), fit.data))
        (arviz_terms,) = groups["log_likelihood"].data_vars.values()
        columns = np.flatnonzero((terms[..., times] == arviz_terms.values).all((0, 1)))
        contents["pointwise"] = np.delete(terms, times[columns], axis=-1)
        contents |= {"borrowed": "log_likelihood", "places": [columns, times[columns]]}
    attributes = {
        "status": fit.status,
        "seed": fit.settings["seed"],
        "versions": json.dumps(fit.settings["versions"]),
        "config": fit.settings.get("config", {}).get("text", ""),
    }
    write_archive_at(path, _KIND, contents, groups, attributes)


def read_fit(path: Path, like: Mapping[str, PyTree] | None = None) -> Result:
    """Read a fit, without its model.

    ``like`` has an example of each parameter that is an object of the user's own class.
    """
    contents = read_archive(path, _KIND)
    # Some files hold this digest, which is ignored since it does not tell all models apart.
    contents.pop("model_digest", None)
    try:
        if "borrowed" in contents:
            # Put back the pointwise log-likelihoods that only ArviZ's group holds.
            (columns, times), arviz_terms = contents.pop("places"), contents.pop("borrowed")
            insert_at = times - np.arange(len(times))
            contents["pointwise"] = np.insert(
                contents["pointwise"], insert_at, arviz_terms[..., columns], -1
            )
        trees = example_trees(contents.pop("trees", {}), like)
        contents |= {name: gather_into_trees(contents[name], trees) for name in ("draws", "fixed")}
        contents["data"] = counts_from_values(contents["data"])
        contents["method"] = Method(contents["method"]["name"], **contents["method"]["options"])
        return _CLASSES[contents.pop("kind")](model=None, **contents)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
