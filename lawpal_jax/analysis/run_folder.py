"""A fit's folder: its summary, its draws and a plot."""

import json
from contextlib import ExitStack
from pathlib import Path

from lawpal_jax.analysis.plotting import plots
from lawpal_jax.analysis.plotting.canvas import headless
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.fitting.results.netcdf import write_fit
from lawpal_jax.storage.archive import FORMAT_VERSION
from lawpal_jax.storage.atomic import staged

SUMMARY, DRAWS, PLOT = "summary.json", "draws.nc", "fit.png"


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (SUMMARY, DRAWS, PLOT))


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that a run cannot go into."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, and a run needs a folder.")
    if holds_run(folder) and not overwrite:
        raise InputError(
            f"{folder} holds an earlier run. Choose another folder, or ask to overwrite."
        )


def summary_text(summary: dict[str, object]) -> str:
    return json.dumps({**summary, "format_version": FORMAT_VERSION}, indent=2, allow_nan=False)


def affordable_draws(fit: Fit) -> int:
    """Simulations for a plot: 500, or fewer where each is large."""
    return max(20, min(500, 20_000_000 // sum(array.size for array in fit.data.values.values())))


def save_fit(fit: Fit, folder: str | Path, *, overwrite: bool = False) -> Path:
    folder, model = Path(folder), fit.require_model()
    claim_folder(folder, overwrite)
    simulated = fit.predictive(affordable_draws(fit), fit.settings["seed"])
    with headless():
        figure = plots.predictive(model, fit.data, simulated)[0].figure
    # Nothing takes its place until all three are whole. The summary goes last.
    with ExitStack() as stack:
        summary, plot, draws = (
            stack.enter_context(staged(folder / n)) for n in (SUMMARY, PLOT, DRAWS)
        )
        write_fit(fit, draws, simulated)
        figure.savefig(plot, dpi=130)
        summary.write_text(summary_text(fit.to_dict()) + "\n", encoding="utf-8")
        claim_folder(folder, overwrite)
    return folder
