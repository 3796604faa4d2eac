"""``lawpal loglik`` and ``lawpal fit``, which evaluate and fit a config.

The helpers that turn flags and a config's ``[fit]`` into a fitter also serve ``batch`` and
``backtest``. In all of them ``mode`` is the flag ``--map``, which asks for the posterior's mode.
"""

import warnings
from collections.abc import Callable, Collection
from contextlib import nullcontext
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lawpal_jax.cli import terminal
from lawpal_jax.errors import InputError, LawpalWarning

if TYPE_CHECKING:
    from lawpal_jax.config.problem import Problem
    from lawpal_jax.data.counts import Counts
    from lawpal_jax.workflow.fits import Fit


# The algorithms that maximise a particle filter's likelihood. Any other --algorithm is a sampler.
_PARTICLE_MAXIMISERS = ("if2", "refine", "ascent")


def loglik(
    config: terminal.ConfigArgument,
    method: terminal.MethodOption = None,
    data: terminal.DataOption = None,
    assignments: terminal.SetOption = None,
    particles: terminal.ParticlesOption = None,
    replicates: Annotated[
        int, typer.Option(min=1, help="How often to run a particle method, for a standard error.")
    ] = 1,
    seed: terminal.SeedOption = 0,
    as_json: terminal.JsonOption = False,
) -> None:
    """Print the log-likelihood at the parameter values in a config."""
    with terminal.command_context():
        terminal.load_jax(config)
        from lawpal_jax.config.problem import load_config
        from lawpal_jax.data.simulated import as_key
        from lawpal_jax.likelihood.evaluation import why_impossible
        from lawpal_jax.likelihood.methods import bind
        from lawpal_jax.likelihood.replicates import combine_runs, replicate_terms, spread_notes
        from lawpal_jax.model.parameters import prepare_parameters

        problem = terminal.apply_flags(load_config(config, data), method, assignments, particles)
        terminal.warn_of_unread_columns(config, assignments)
        if not problem.method.is_random:
            flags = ["--replicates"] * (replicates > 1) + ["--seed"] * (seed != 0)
            terminal.warn_unused(f"Method {problem.method.name!r} is not random, so it", flags)
        likelihood = bind(problem.model, problem.data, problem.method)
        params = prepare_parameters(problem.model, problem.params)
        key = as_key(seed) if problem.method.is_random else None
        details = likelihood.estimator.details(params, likelihood.aligned, key)
        value, reason = float(details.log_likelihood), why_impossible(likelihood, details)
        result: dict[str, Any] = {"log_likelihood": value, "method": problem.method.name}
        if key is not None and replicates > 1:
            runs = combine_runs(replicate_terms(likelihood, params, key, replicates).sum(1))
            value = result["log_likelihood"] = runs.log_likelihood
            result["se"] = runs.se
            for note in spread_notes(runs):
                warnings.warn(note, LawpalWarning, stacklevel=1)
            reason = None if value > -float("inf") else reason or "All particles died in every run."
        if reason is not None:
            result["reason"] = reason
        if likelihood.estimator.can_report_above_one:
            above_one = result["reporting_above_one"] = int(details.reporting_above_one)
            if above_one:
                message = f"The reporting probability exceeds 1 for {above_one} of the counts."
                warnings.warn(message, LawpalWarning, stacklevel=1)
    if as_json:
        terminal.print_json(result)
    else:
        for name, item in result.items():
            print(f"{name}: {item:.6f}" if isinstance(item, float) else f"{name}: {item}")


def settings_for(problem: "Problem", names: Collection[str], kind: str) -> dict[str, Any]:
    """The config's ``[fit]`` settings whose keys are among ``names``.

    A warning lists the others, and says that this ``kind`` of fit does not use them.
    """
    unused = [f"fit.{name}" for name in sorted(problem.settings) if name not in names]
    terminal.warn_unused(kind, unused)
    return {name: value for name, value in problem.settings.items() if name in names}


def require_priors(problem: "Problem") -> None:
    """Refuse a free parameter without a prior, and warn if a ``support`` is not its prior's."""
    for name, support in problem.constraints.items():
        if name not in problem.priors:
            raise InputError(f"Parameter {name!r} has no prior. Give it one, fix it, or use --mle.")
        if support != problem.priors[name].support:
            message = (
                f"The support of {name!r} is for --mle, and this fit takes the prior's. To bound "
                "it here, give it a truncated prior."
            )
            warnings.warn(message, LawpalWarning, stacklevel=2)


def refuse_conflicting_flags(mle: bool, mode: bool, algorithm: str | None) -> None:
    """Refuse ``--mle`` with ``--map``, and either of them with an algorithm that it cannot use."""
    if mle and mode:
        raise InputError("Give --mle or --map, not both.")
    if algorithm is not None and (mode or (mle and algorithm not in _PARTICLE_MAXIMISERS)):
        flag = "--mle" if mle else "--map"
        raise InputError(f"--algorithm chooses a sampler, so it does not go with {flag}.")


def require_particles_for_maximiser(
    problem: "Problem", algorithm: str | None, method: str | None
) -> None:
    """Refuse ``if2``, ``refine`` or ``ascent`` if the problem's method uses no particles.

    ``algorithm`` and ``method`` are the flags' values. The config's algorithm was chosen for the
    config's method, so it is checked only if ``--method`` is not given.
    """
    requested = algorithm or (problem.settings.get("algorithm") if method is None else None)
    if requested in _PARTICLE_MAXIMISERS and not problem.method.is_random:
        from lawpal_jax.likelihood.methods import exact_method

        raise InputError(
            f"Algorithm {requested!r} is for a particle method, not {problem.method.name!r}. "
            f"Give --method {exact_method(problem.model)}."
        )


def fitter_for(
    problem: "Problem", mle: bool, mode: bool, seed: int, checkpoint: Path | None
) -> Callable[["Counts"], "Fit"]:
    """The fit that a config and these flags ask for, as a function of the data."""
    from lawpal_jax.fitting.algorithms import DEFAULTS
    from lawpal_jax.workflow.fitters import fit_bayes, fit_map, fit_mle

    model, method = problem.model, problem.method
    options: dict[str, Any] = {"start": problem.start, "fixed": problem.fixed}
    options |= {"method": method, "seed": seed}
    if not mle:
        require_priors(problem)
    if mode:
        options |= settings_for(problem, DEFAULTS["map"], "--map")
        return partial(fit_map, model, priors=problem.priors, **options)
    accepted_keys = [*DEFAULTS["bfgs"]] if mle else [*DEFAULTS["nuts"], "algorithm"]
    if method.is_random:
        algorithm = problem.settings.get("algorithm")
        accepted_keys.append("surrogate")
        if mle and algorithm in _PARTICLE_MAXIMISERS:
            accepted_keys.append("algorithm")
        if mle and algorithm not in ("refine", "ascent"):
            accepted_keys.append("walk_sd")
    if method.is_random or not mle:
        options["checkpoint"] = checkpoint
    options |= settings_for(
        problem, accepted_keys, f"{'--mle' if mle else 'Sampling'} by {method.name!r}"
    )
    if mle:
        return partial(fit_mle, model, constraints=problem.constraints, **options)
    return partial(fit_bayes, model, priors=problem.priors, **options)


def _fresh_folder(config: str) -> Path:
    """The first of runs/NAME, runs/NAME-2, ... that does not exist, where NAME is the config's."""
    names = (Path(config).stem + (f"-{number}" if number > 1 else "") for number in count(1))
    return next(path for name in names if not (path := Path("runs", name)).exists())


def _print_fit(result: "Fit", folder: Path | None) -> None:
    from lawpal_jax.workflow.fits import MleFit

    terminal.print_table(result.summary())
    print()
    if isinstance(result, MleFit):
        print(f"log_likelihood: {result.log_likelihood:.3f}\naic: {result.aic:.3f}")
    for name in ("log_likelihood_se", "divergences", "acceptance_rate", "k_hat"):
        if name in result.info:
            print(f"{name}: {result.info[name]:.4g}")
    print(f"algorithm: {result.settings['algorithm']}")
    print(f"method: {result.method.name}\nstatus: {result.status}")
    if folder is not None:
        print(f"saved in: {folder}")


def fit(
    config: terminal.ConfigArgument,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write to. By default, a new one in runs/.")
    ] = None,
    mle: Annotated[bool, typer.Option("--mle", help="Maximise the likelihood.")] = False,
    mode: terminal.MapOption = False,
    method: terminal.MethodOption = None,
    data: terminal.DataOption = None,
    assignments: terminal.SetOption = None,
    algorithm: Annotated[
        str | None,
        typer.Option(
            help="The sampler: nuts, hmc, importance, pmmh or delayed-acceptance. With --mle and a "
            "particle method, the maximiser: if2, refine or ascent."
        ),
    ] = None,
    particles: terminal.ParticlesOption = None,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
) -> None:
    """Fit a config, and write its summary, its draws and a plot.

    To resume a sampler or IF2 that was interrupted, repeat the command with the same --out.
    """
    with terminal.command_context():
        terminal.load_jax(config)
        from lawpal_jax.analysis.run_folder import claim_folder, prepare_to_save, summary_text
        from lawpal_jax.config.problem import load_config
        from lawpal_jax.numerics.parallel import in_background
        from lawpal_jax.storage.checkpoints import automatic_checkpoints, remove_stages

        refuse_conflicting_flags(mle, mode, algorithm)
        folder = out or _fresh_folder(config)
        claim_folder(folder, overwrite)
        problem = terminal.apply_flags(load_config(config, data), method, assignments, particles)
        terminal.warn_of_unread_columns(config, assignments)
        if mle:
            require_particles_for_maximiser(problem, algorithm, method)
        if algorithm is not None:
            problem.settings["algorithm"] = algorithm
        checkpoint = folder / "checkpoint.nc"
        fitter = fitter_for(problem, mle, mode, seed, checkpoint)
        prepare = partial(
            prepare_to_save, problem.model, problem.params, problem.data, problem.method
        )
        # What saving will need is loaded and compiled while the fit runs.
        # If the folder has another run's checkpoint, a fast fit sets it aside. A fit by particles
        # refuses it, since that run may have taken hours and the user must decide what becomes of
        # it.
        with (
            in_background(prepare),
            nullcontext() if problem.method.is_random else automatic_checkpoints(),
        ):
            result = fitter(problem.data)
        result.settings["config"] = problem.origin
        saved = terminal.save_or_rescue(partial(result.save, overwrite=overwrite), folder)
        if saved.failure is None:
            remove_stages(checkpoint)
    if as_json:
        print(summary_text(result.to_dict()))
    else:
        _print_fit(result, saved.path)
    if saved.failure is not None:
        terminal.fail(saved.failure)
