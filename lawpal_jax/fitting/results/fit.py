"""What a fit returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.model.declaration import parameter_axes

if TYPE_CHECKING:
    import pandas as pd

ACTIONS: dict[str, Callable[..., Any]] = {}
"""Functions of a fit that live in later layers. The package's ``__init__`` fills this in."""

Labels = dict[str, dict[str, list[str]]]


def parameter_labels(model: Any, draws: Mapping[str, np.ndarray]) -> Labels:
    """For each parameter, the name and the labels of each of its axes."""
    labels: Labels = {}
    for name, values in draws.items():
        declared, labels[name] = parameter_axes(model, name) or values.shape[2:], {}
        for index, (axis, size) in enumerate(zip(declared, values.shape[2:], strict=True)):
            is_own = isinstance(axis, str) and axis not in labels[name]
            texts = model.strata[axis] if isinstance(axis, str) else map(str, range(size))
            labels[name][str(axis) if is_own else f"{name}_dim_{index}"] = list(texts)
    return labels


def entry_names(name: str, axes: Mapping[str, list[str]]) -> list[str]:
    return [f"{name}[{','.join(cell)}]" if cell else name for cell in product(*axes.values())]


def plain(value: Any) -> Any:
    """Numbers, lists and dicts that JSON accepts. Whatever is not finite becomes None."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


@dataclass(repr=False, eq=False, kw_only=True)
class Fit:
    """What ``BayesFit`` and ``MleFit`` share."""

    model: Any
    """None for a fit that was loaded without its model."""
    data: Counts
    method: Method
    fixed: dict[str, np.ndarray]
    status: str
    """``"ok"``, or what went wrong."""
    warnings: list[str]
    draws: dict[str, np.ndarray]
    """By chain and draw: from the posterior, or from the normal approximation at the MLE."""
    statistics: dict[str, dict[str, np.ndarray]]
    """For each free parameter, the columns of ``summary``."""
    labels: Labels
    info: dict[str, Any] = field(default_factory=dict)
    """Findings about the whole fit, which ``to_dict`` includes."""
    settings: dict[str, Any] = field(default_factory=dict)
    """How it was made: the algorithm, the seed, library versions and any config."""

    @property
    def estimate(self) -> dict[str, np.ndarray]:
        """The free parameters: their posterior means, or the MLE."""
        return {name: next(iter(row.values())) for name, row in self.statistics.items()}

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimate and the fixed values: a full set for the model."""
        return self.fixed | self.estimate

    def require_model(self) -> Any:
        if self.model is None:
            raise InputError("This fit was loaded without its model. Pass model to load_fit.")
        return self.model

    def sample(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Full parameter sets along a first axis, taken at random from the draws."""
        flat = {name: v.reshape(-1, *v.shape[2:]) for name, v in self.draws.items()}
        available = len(next(iter(flat.values())))
        rows = np.random.default_rng(seed).choice(available, count, replace=count > available)
        held = {n: np.broadcast_to(v, (count, *np.shape(v))) for n, v in self.fixed.items()}
        return held | {name: values[rows] for name, values in flat.items()}

    def entry_names(self, name: str) -> list[str]:
        return entry_names(name, self.labels[name])

    def summary(self) -> "pd.DataFrame":
        """A row for each entry of each free parameter."""
        import pandas as pd

        tables = [
            pd.DataFrame(
                {key: np.ravel(value) for key, value in row.items()}, self.entry_names(name)
            )
            for name, row in self.statistics.items()
        ]
        return pd.concat(tables).rename_axis("parameter")

    def to_dict(self) -> dict[str, Any]:
        """What ``summary.json`` holds."""
        head = {"status": self.status, "method": self.method.name, "parameters": self.statistics}
        return dict(plain(head | self.info | {"fixed": self.fixed, "warnings": self.warnings}))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=lambda value: f"{value:.4g}")
        title = f"{type(self).__name__} by {self.method.name}, status: {self.status}"
        return "\n".join([title, table, *self.warnings])

    def to_arviz(self) -> Any:
        """ArviZ's own container: ``InferenceData`` on 0.23, and a ``DataTree`` from 1.0."""
        return ACTIONS["to_arviz"](self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write ``summary.json``, ``draws.nc`` and ``fit.png``. ``load_fit`` reads them back."""
        return ACTIONS["save"](self, folder, overwrite=overwrite)

    def predictive(self, draws: int = 500, seed: int = 0) -> Counts:
        """Stacked data sets simulated from time 0, each with its own draw of the parameters."""
        return ACTIONS["predictive"](self, draws, seed)

    def states(
        self, given: str = "smoothed", *, draws: int = 200, level: float = 0.9, seed: int = 0
    ) -> Any:
        """As ``estimate_states``, with the parameters' uncertainty included."""
        return ACTIONS["states"](self, given, draws, level, seed)

    def r_t(
        self,
        *,
        draws: int = 200,
        level: float = 0.9,
        continuous: bool = False,
        infections: Any = None,
        seed: int = 0,
    ) -> Any:
        """The reproduction number through each step, as an xarray with its interval.

        It takes the smoothed state at the step's start, and any random walk. See ``r0``.
        """
        return ACTIONS["r_t"](self, draws, level, continuous, infections, seed)

    def check(self, **options: Any) -> Any:
        """Ask the particle filter whether this fit can be trusted. Returns a ``Check``.

        The options are ``particles``, ``replicates``, ``draws``, ``seed`` and ``progress``.
        """
        return ACTIONS["check"](self, **options)

    def forecast(
        self, horizon: float, *, draws: int | None = None, scenarios: Any = (), seed: int = 0
    ) -> Any:
        """Simulate on from the filtered state. Returns a ``Forecast``.

        Args:
            horizon: How far, in the model's time. Reports go on at the data's last spacing.
            draws: How many futures: by default 1,000, or 200 for a particle method.
            scenarios: A ``Scenario``, or several to apply in turn.
            seed: The same seed pairs the futures of different scenarios.
        """
        return ACTIONS["forecast"](self, horizon, draws, scenarios, seed)

    def residuals(self, *, seed: int = 0) -> Any:
        """Randomised one-step PIT residuals at the estimate, as an xarray data set.

        If the model is right, they are independent and uniform on (0, 1).
        """
        return ACTIONS["residuals"](self, seed)

    def profile(self, name: str, *, level: float = 0.95) -> Any:
        """The profile likelihood of one row of ``summary``, and its interval, as a ``Profile``."""
        return ACTIONS["profile"](self, name, level)

    def plot(self, **options: Any) -> Any:
        """The data against the predictive band. See ``plots.fit``."""
        return ACTIONS["plot"](self, **options)


@dataclass(repr=False, eq=False, kw_only=True)
class BayesFit(Fit):
    """Posterior draws, with their diagnostics."""

    sample_stats: dict[str, np.ndarray]
    """By chain and draw, under ArviZ's names."""
    pointwise: np.ndarray | None = None
    """Each report time's log-likelihood, by chain and draw. Particle methods leave it out."""

    @property
    def divergences(self) -> int:
        return int(np.sum(self.sample_stats.get("diverging", 0)))

    @property
    def modes(self) -> list[dict[str, Any]]:
        """Each mode found: its ``share`` of the mass, ``log_density`` and ``parameters``."""
        return list(self.info.get("modes", []))


@dataclass(repr=False, eq=False, kw_only=True)
class MleFit(Fit):
    """A maximum likelihood estimate, with standard errors from the observed information."""

    covariance: np.ndarray
    """Of the estimate, in the order of ``summary``'s rows."""

    @property
    def se(self) -> dict[str, np.ndarray]:
        """NaN, with a warning, where the data or a bound leave none."""
        return {name: row["se"] for name, row in self.statistics.items()}

    @property
    def log_likelihood(self) -> float:
        return float(self.info["log_likelihood"])

    @property
    def aic(self) -> float:
        return float(self.info["aic"])


class Verdict(NamedTuple):
    status: str
    warnings: list[str]
