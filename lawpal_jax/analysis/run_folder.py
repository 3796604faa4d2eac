"""Save a fit as a run: a folder that holds its summary, its draws and a plot.

The three files are written under temporary names, and take their places only when all are complete.
Files that were derived from an earlier fit in the folder are moved to ``outdated/``.
"""

import json
import warnings
from contextlib import ExitStack
from pathlib import Path

from lawpal_jax.analysis.criticism.residuals import prepare_one_step
from lawpal_jax.analysis.plotting import plots
from lawpal_jax.analysis.plotting.canvas import add_status_warning, headless, panels, png_bytes
from lawpal_jax.analysis.plotting.places import has_many_series
from lawpal_jax.analysis.predictive import posterior_predictive, prepare_simulator, simulation_size
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.fitting.results.netcdf import write_fit
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.likelihood.methods import Method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.draws import noises_with_memory
from lawpal_jax.model.parts import Parameters
from lawpal_jax.numerics.trees import by_path
from lawpal_jax.progress import waiting
from lawpal_jax.storage.archive import FORMAT_VERSION, archive_bytes
from lawpal_jax.storage.atomic import require_writable, staged
from lawpal_jax.storage.counts import counts_to_values
from lawpal_jax.storage.fingerprints import fingerprint

SUMMARY, DRAWS, PLOT = "summary.json", "draws.nc", "fit.png"
OUTDATED = "outdated"
# The draws of even the smallest fit take more room than this.
_MIN_DRAWS_BYTES = 2**15
_DERIVED_FILES = (
    "check.json check.png forecast.csv forecast.csv.warning.txt forecast.png report.html".split()
)


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (SUMMARY, DRAWS, PLOT))


def _refuse_earlier_run(folder: Path, overwrite: bool) -> None:
    if holds_run(folder) and not overwrite:
        raise InputError(
            f"{folder} holds an earlier run. Choose another folder, or ask to overwrite."
        )


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that a run cannot go into."""
    require_writable(folder / DRAWS, _MIN_DRAWS_BYTES)
    for name in (SUMMARY, PLOT):
        require_writable(folder / name)
    _refuse_earlier_run(folder, overwrite)


def summary_text(summary: dict[str, object]) -> str:
    """A summary as strict JSON, with the format's version added."""
    return json.dumps({**summary, "format_version": FORMAT_VERSION}, indent=2, allow_nan=False)


def affordable_draws(model: Model, data: Counts) -> int:
    """How many simulations a plot gets: 500, or as few as 20 where each is large."""
    size = simulation_size(model, data)
    # Two budgets trade smooth bands against cost. That of the counts stored can cut the draws to
    # 20, and that of the values computed to 100.
    storable = 20_000_000 // sum(array.size for array in data.values.values())
    return max(20, min(500, storable, max(100, 8_000_000 // size)))


def _is_plotted_one_step_ahead(model: Model) -> bool:
    """Whether the run's plot shows one-step predictions, and not simulations from time 0.

    Simulated from time 0, noise with a memory wanders too far to say anything of the fit. The plot
    of many series shows one-step residuals.
    """
    return not model.is_individual and (bool(noises_with_memory(model)) or has_many_series(model))


def prepare_to_save(model: Model, params: Parameters, data: Counts, method: Method) -> None:
    """Load the libraries and compile the code that ``save_fit`` needs, before there is a fit."""
    # A first plot and a first file each load libraries for most of a second.
    with headless():
        png_bytes(panels(1), dpi=10)
    archive_bytes("trial", {})
    prepare_simulator(model, params, data, affordable_draws(model, data))
    if _is_plotted_one_step_ahead(model) and not method.is_random:
        prepare_one_step(bind(model, data, method), params)


def fit_digest(fit: Result) -> str:
    """A fingerprint of a fit's method, estimate and data, which ties derived files to that fit."""
    return fingerprint([fit.method.name, by_path(fit.params), counts_to_values(fit.data)])


def _move_to_outdated(folder: Path, names: list[str]) -> None:
    """Move an earlier fit's files aside, since they would pass for the new fit's."""
    for name in names:
        if (folder / name).exists():
            (folder / OUTDATED).mkdir(exist_ok=True)
            (folder / name).replace(folder / OUTDATED / name)


def save_fit(fit: Result, folder: str | Path, *, overwrite: bool = False) -> Path:
    """Write the fit's summary, draws and plot into a folder, and return its path."""
    folder, model = Path(folder), fit.require_model()
    claim_folder(folder, overwrite)
    simulated, picture = None, b""
    try:
        simulated = posterior_predictive(
            fit, affordable_draws(model, fit.data), fit.settings["seed"]
        )
        with headless():
            if _is_plotted_one_step_ahead(model):
                draw = plots.places if has_many_series(model) else plots.one_step
                axes = draw(fit, seed=fit.settings["seed"])
            else:
                axes = add_status_warning(plots.predictive(model, fit.data, simulated), fit.status)
        picture = png_bytes(axes)
    except Exception as error:  # A fit may have taken hours, and must not be lost for its plot.
        warnings.warn(f"The run is saved without its plot: {error}", LawpalWarning, stacklevel=3)
    # Nothing takes its place until all three are whole. The summary goes last.
    with ExitStack() as stack, waiting("Saving the run"):
        summary = stack.enter_context(staged(folder / SUMMARY))
        summary.write_text(summary_text(fit.to_dict()) + "\n", encoding="utf-8")
        write_fit(fit, stack.enter_context(staged(folder / DRAWS)), simulated)
        if picture:
            stack.enter_context(staged(folder / PLOT)).write_bytes(picture)
        _refuse_earlier_run(folder, overwrite)
        if holds_run(folder):
            _move_to_outdated(folder, _DERIVED_FILES if picture else [*_DERIVED_FILES, PLOT])
    return folder
