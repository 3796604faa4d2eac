"""The public classes of a fit: a result, and all that can be done with it.

They inherit their fields from ``fitting/results`` and ``fitting/batch``. Most methods warn if the
fit's status is not ok, and then call a function in ``analysis``.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lawpal_jax.analysis.criticism.checking import Check, check_fit
from lawpal_jax.analysis.criticism.profiles import Profile, profile
from lawpal_jax.analysis.criticism.residuals import pit_residuals, predict_one_step
from lawpal_jax.analysis.forecast.batches import forecast_batch
from lawpal_jax.analysis.forecast.futures import forecast
from lawpal_jax.analysis.forecast.result import Forecast
from lawpal_jax.analysis.forecast.scenarios import Scenario
from lawpal_jax.analysis.nowcast import nowcast
from lawpal_jax.analysis.paths.counterfactual import Counterfactual, counterfactual
from lawpal_jax.analysis.paths.drawing import MAX_PATHS
from lawpal_jax.analysis.paths.extinction import ChanceOver, chance_over, share_that_take_off
from lawpal_jax.analysis.paths.intervals import Interval, parameter_interval
from lawpal_jax.analysis.paths.result import FitPaths, fit_paths
from lawpal_jax.analysis.plotting import plots
from lawpal_jax.analysis.plotting.canvas import Panels
from lawpal_jax.analysis.predictive import posterior_predictive, predictive_for_arviz
from lawpal_jax.analysis.reproduction import effective_reproduction
from lawpal_jax.analysis.run_folder import save_fit
from lawpal_jax.analysis.states import fit_states
from lawpal_jax.analysis.transmission.table import transmission_table
from lawpal_jax.data.alignment import grid_for
from lawpal_jax.data.calendar import TimePoint
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import LawpalWarning, require_count
from lawpal_jax.fitting.batch.result import BatchResult
from lawpal_jax.fitting.diagnose.status import warn_if_unsound
from lawpal_jax.fitting.results.inference_data import to_arviz
from lawpal_jax.fitting.results.result import Estimate, Posterior, Result
from lawpal_jax.fitting.target.descriptions import describe_space
from lawpal_jax.fitting.target.identity import fitted_identity
from lawpal_jax.fitting.target.space import ParameterSpace
from lawpal_jax.likelihood.methods import Method, as_method
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parts import Names, Numbers, Parameters
from lawpal_jax.storage.fingerprints import stamp

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from arviz import InferenceData

_Labelled = TypeVar("_Labelled", "xr.Dataset", "xr.DataArray")


@dataclass(repr=False, eq=False, kw_only=True)
class Fit(Result):
    """The methods that ``BayesFit`` and ``MleFit`` share."""

    def _with_status(self, result: _Labelled) -> _Labelled:
        """Put the fit's status in an xarray's attributes, and warn if it is not ok."""
        warn_if_unsound(self.status, stacklevel=4)
        return result.assign_attrs(status=self.status)

    def to_arviz(self) -> InferenceData | xr.DataTree:
        """ArviZ's own container: ``InferenceData`` on 0.23, and a ``DataTree`` from 1.0.

        It simulates ``posterior_predictive``: for every draw, or for some if the model is large.

        Returns:
            The draws, the sampler's statistics, the pointwise log-likelihoods and the data.
        """
        return to_arviz(self, predictive_for_arviz(self))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write ``summary.json``, ``draws.nc`` and ``fit.png``. ``load_fit`` reads them back.

        Args:
            folder: Where to write. It is made if need be.
            overwrite: Whether to replace an earlier run there.

        Returns:
            The folder.
        """
        return save_fit(self, folder, overwrite=overwrite)

    def predictive(self, draws: int = 500, seed: int = 0) -> Counts:
        """Simulate data from time 0, each set with its own draw of the parameters.

        Args:
            draws: How many data sets.
            seed: The same seed gives the same result.

        Returns:
            The data sets, stacked along a first axis.
        """
        warn_if_unsound(self.status)
        return posterior_predictive(self, draws, seed)

    def states(
        self, given: str = "smoothed", *, draws: int = 200, level: float = 0.9, seed: int = 0
    ) -> xr.Dataset:
        """The hidden states, as from ``estimate_states``, with the parameters' uncertainty.

        Args:
            given: ``"smoothed"`` by all the counts, ``"filtered"`` by those so far, or
                ``"predicted"``.
            draws: How many draws of the parameters to average over.
            level: The intervals' probability.
            seed: The same seed gives the same result.

        Returns:
            An xarray data set, by statistic, time and stratum.
        """
        return self._with_status(fit_states(self, given, draws, level, seed))

    def r_t(
        self,
        *,
        draws: int = 200,
        level: float = 0.9,
        continuous: bool = False,
        infections: Names | None = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """The reproduction number through each step.

        It is dated at the step's start, and takes the smoothed state there and every noise.

        Args:
            draws: How many draws of the parameters to average over.
            level: The interval's probability.
            continuous: As for ``r0``.
            infections: As for ``r0``.
            seed: The same seed gives the same result.

        Returns:
            An xarray by statistic and time. Its attribute ``last_above_one`` is the probability
            that the last value exceeds 1.
        """
        r_t = effective_reproduction(self, draws, level, continuous, infections, seed)
        return self._with_status(r_t)

    def nowcast(self, *, draws: int = 2000, seed: int = 0) -> Forecast:
        """The latest counts as they will stand once their late reports are in.

        Args:
            draws: How many samples to draw.
            seed: The same seed gives the same result.

        Returns:
            Samples of each incomplete count, in the form of a forecast.
        """
        warn_if_unsound(self.status)
        return nowcast(self, draws, seed)

    def transmission(
        self, *, draws: int = 200, infections: Names | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """R_t, the growth rate, the doubling time and infections, by the date of infection.

        Args:
            draws: How many draws of the parameters to average over.
            infections: As for ``r0``.
            seed: The same seed gives the same result.

        Returns:
            A table with a row for each day, or for each step if the data have no dates. ``q05``,
            ``median`` and ``q95`` are R_t's. ``share_reported`` is the share of that day's
            infections that have had time to show in the counts, and ``rests_on`` puts it in words.
        """
        warn_if_unsound(self.status)
        table = transmission_table(self, draws, infections, seed)
        table.attrs["status"] = self.status
        return table

    def check(
        self,
        *,
        particles: int | None = None,
        replicates: int = 10,
        draws: int = 200,
        seed: int = 0,
        progress: bool = True,
    ) -> Check:
        """Check the fit's approximate likelihood against the particle filter.

        Args:
            particles: How many particles. By default, as many as it takes for the runs to agree.
            replicates: Runs of the filter at the estimate.
            draws: Draws of the parameters at which to run it as well.
            seed: The same seed gives the same result.
            progress: Whether to show a bar on standard error.

        Returns:
            The verdict, with the gaps behind it.
        """
        warn_if_unsound(self.status)
        return check_fit(self, particles, replicates, draws, seed, progress)

    def forecast(
        self,
        horizon: float,
        *,
        draws: int | None = None,
        scenarios: Scenario | Sequence[Scenario] = (),
        seed: int = 0,
        method: str | Method | None = None,
    ) -> Forecast:
        """Forecast the counts, by simulating onwards from the filtered state.

        Args:
            horizon: How far, in the model's time. Reports go on at the data's last spacing.
            draws: How many futures: by default 1,000, or 200 for a particle method.
            scenarios: A ``Scenario``, or several to apply in turn.
            seed: The same seed pairs the futures of different scenarios.
            method: The filter that gives the last state. By default it is the fit's own, and
                particles if few are infected by then.

        Returns:
            The futures, with their tables and plot.

        Examples:
            >>> school = lp.load_config("boarding_school")
            >>> fit = lp.fit_mle(school.model, school.data, school.start, method="moment")
            >>> fit.forecast(3, draws=200).counts["in_bed"].shape
            (200, 3)
        """
        warn_if_unsound(self.status)
        futures = forecast(
            self._with_method(method),
            horizon,
            draws,
            scenarios,
            seed,
            may_use_particles=method is None,
        )
        return replace(futures, status=self.status)

    def paths(
        self, draws: int = 1000, *, seed: int = 0, method: str | Method | None = None
    ) -> FitPaths:
        """Joint histories of states, flows and noise, given the counts, over the parameters' draws.

        Args:
            draws: How many histories.
            seed: The same seed gives the same result.
            method: ``"moment"`` or ``"particle"``. By default a fit by ``"particle"`` uses that.
                Any other uses the moment filter, and particles from the last step with many
                infected, if few are at the end.

        Returns:
            ``Paths`` of whole people, which also give totals and intervals.
        """
        warn_if_unsound(self.status)
        return fit_paths(self, draws, seed, method)

    def interval(
        self,
        function: Callable[[Parameters], ArrayLike],
        *,
        level: float = 0.9,
        draws: int | None = None,
        seed: int = 0,
    ) -> Interval:
        """An interval for any function of the parameters.

        Args:
            function: Takes one set of parameters, fixed ones included, and gives a number or an
                array.
            level: The interval's probability.
            draws: How many of the fit's draws to use. By default, all.
            seed: The same seed gives the same result.

        Returns:
            The mean, the sd, the median and the central interval.
        """
        warn_if_unsound(self.status)
        return parameter_interval(self, function, level, draws, seed)

    def counterfactual(
        self,
        scenario: Scenario | Sequence[Scenario],
        *,
        draws: int = 1000,
        seed: int = 0,
        method: str | Method | None = None,
    ) -> Counterfactual:
        """What would have happened under a scenario that starts within the data.

        Each path is kept until the scenario starts, and keeps its noise afterwards.

        Args:
            scenario: A ``Scenario``, or several to apply in turn.
            draws: How many pairs of histories.
            seed: The same seed gives the same result.
            method: As for ``paths``.

        Returns:
            Both sets of paths, and what was averted.
        """
        warn_if_unsound(self.status)
        return counterfactual(self, scenario, draws, seed, method)

    def chance_over(
        self,
        at: TimePoint | None = None,
        *,
        draws: int = 4000,
        infections: Names | None = None,
        seed: int = 0,
        method: str | Method | None = None,
    ) -> ChanceOver:
        """The chance that the outbreak is over, if conditions stay as they last were.

        Args:
            at: An earlier date or time, after which the counts are hidden. The parameters are
                still those of the whole fit. By default, the last report's.
            draws: How many histories to simulate on from.
            infections: As for ``r0``.
            seed: The same seed gives the same result.
            method: As for ``paths``.

        Returns:
            The chances of no more cases, of no more infections, and that nobody is infected.
        """
        warn_if_unsound(self.status)
        return chance_over(self, at, draws, infections, seed, method)

    def chance_of_takeoff(
        self,
        introduced: Mapping[str, Numbers] | None = None,
        *,
        size: int | None = None,
        draws: int = 4000,
        infections: Names | None = None,
        seed: int = 0,
    ) -> float:
        """The chance of a major outbreak, with the parameters' uncertainty included.

        Args:
            introduced: As for ``lp.chance_of_takeoff``.
            size: As for ``lp.chance_of_takeoff``.
            draws: How many introductions to simulate.
            infections: As for ``r0``.
            seed: The same seed gives the same result.

        Returns:
            The share of the introductions that reached that size.
        """
        warn_if_unsound(self.status)
        require_count("draws", draws, most=MAX_PATHS)
        model, params = self.require_model(), self.sample(draws, seed)
        first_step = nth(grid_for(model, self.data).timeline, slice(1))
        return share_that_take_off(model, params, first_step, introduced, size, infections, seed)

    def residuals(self, *, seed: int = 0, method: str | Method | None = None) -> xr.Dataset:
        """Randomised one-step PIT residuals at the estimate.

        If the model is right, they are independent and uniform on (0, 1).

        Args:
            seed: The same seed gives the same result.
            method: The filter that predicts each count. By default, the fit's own. A particle
                method without blocks leaves that to the moment filter.

        Returns:
            An xarray data set, with a value for each count.
        """
        return self._with_status(pit_residuals(predict_one_step(self._with_method(method), seed)))

    def _with_method(self, method: str | Method | None) -> Result:
        """The same fit with another likelihood method, if one is given."""
        return self if method is None else replace(self, method=as_method(method))

    def profile(self, name: str, *, level: float = 0.95) -> Profile:
        """The profile likelihood of one parameter.

        Args:
            name: A row of ``summary``.
            level: The interval's confidence level.

        Returns:
            The curve and its interval.
        """
        warn_if_unsound(self.status)
        return replace(profile(self, name, level), status=self.status)

    def plot(
        self, *, draws: int = 500, paths: int = 0, seed: int = 0, axes: Panels | None = None
    ) -> np.ndarray:
        """Plot the data against the predictive bands.

        Args:
            draws: How many outbreaks to simulate from time 0.
            paths: How many of them to draw singly, in place of bands.
            seed: The same seed gives the same result.
            axes: Matplotlib axes to draw on. By default, a new figure's.

        Returns:
            The axes, one for each series.
        """
        return plots.fit(self, draws=draws, paths=paths, seed=seed, axes=axes)


@dataclass(repr=False, eq=False, kw_only=True)
class BayesFit(Fit, Posterior):
    """Posterior draws, with their diagnostics."""


@dataclass(repr=False, eq=False, kw_only=True)
class MleFit(Fit, Estimate):
    """A maximum likelihood estimate, with standard errors from the observed information."""


def as_fit(result: Result) -> Any:
    """A plain result as the public class of its kind: ``BayesFit`` or ``MleFit``."""
    return (BayesFit if isinstance(result, Posterior) else MleFit)(**vars(result))


def finish_fit(result: Result, space: ParameterSpace) -> Any:
    """Record what was fitted, give the result's warnings, and return it as a public fit.

    The priors and the model's identity are recorded at once, before the user can edit the model.
    """
    identity = fitted_identity(result.require_model(), result.params, [result.data])
    result.settings = result.settings | describe_space(space) | {"model": stamp(identity)}
    for message in result.warnings:
        warnings.warn(message, LawpalWarning, stacklevel=3)
    return as_fit(result)


@dataclass(repr=False, eq=False)
class BatchFit(BatchResult):
    """Each unit's outcome, by label and in the order given."""

    def unit(self, label: object) -> Fit:
        """One unit's result, with all that a lone fit can do.

        Args:
            label: The unit.

        Returns:
            An ``MleFit``, or a ``BayesFit`` without its sampler's statistics.
        """
        return as_fit(self._unit_result(str(label)))

    def forecast(
        self,
        horizon: float,
        *,
        total: str | None = None,
        draws: int = 1000,
        scenarios: Scenario | Sequence[Scenario] = (),
        seed: int = 0,
    ) -> Forecast:
        """Forecast every unit, over the same dates.

        The units' futures rise and fall together as much as their past errors did. A unit without
        a fit takes the others' futures, scaled to its population, and is flagged.

        Args:
            horizon: How far after the last report of any unit, in the model's time.
            total: A label, such as ``"US"``, for one more location that is the sum of the units.
            draws: How many futures.
            scenarios: A ``Scenario``, or several to apply in turn, in every unit.
            seed: The same seed gives the same futures.

        Returns:
            A ``Forecast`` whose arrays have the axis ``location``.
        """
        return forecast_batch(self, horizon, total, draws, scenarios, seed)
