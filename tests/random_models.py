"""Small models drawn from the whole declaration, and what must hold for each."""

import os
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree

import lawpal_jax as lp
from lawpal_jax.filters.low_rank.form import form_for
from lawpal_jax.fitting.results.netcdf import write_fit
from lawpal_jax.fitting.thresholds import MAX_LOW_RANK_LOSS
from lawpal_jax.likelihood.methods import bind, compatible_methods
from lawpal_jax.numerics.xla.programs import forget_programs

POPULATION, STEPS = 20_000, 10
LAWS = {
    "thinning": lambda mean: mean,
    "random": lambda mean: lp.RandomReporting(mean, 0.05),
    "beta": lambda mean: lp.BetaReporting(mean, 60.0),
    "poisson": lambda mean: lp.PoissonReporting(mean),
    "negative binomial": lambda mean: lp.NegativeBinomialReporting(mean, 25.0),
    "normal": lambda mean: lp.NormalReporting(mean, 2.0, cv=0.1),
    "rounded normal": lambda mean: lp.RoundedNormalReporting(mean, 0.5, dispersion=1.0),
    "custom": lambda mean: lp.CustomReporting(lambda h, p, t: dist.Poisson(1 + mean(p, t) * h)),
}
NOISES = {
    "gamma": lambda **options: lp.GammaNoise(lambda p: p["sd"] ** -2, **options),
    "gamma by step": lambda **options: lp.GammaNoise(
        lambda p: p["sd"] ** -2, per="step", **options
    ),
    "white": lambda **options: lp.WhiteNoise("sd", **options),
    "walk": lambda **options: lp.RandomWalk("sd", **options),
    "reverting": lambda **options: lp.MeanReverting("sd", 4.0, **options),
    "trend": lambda **options: lp.DampedTrend(lambda p: p["sd"] / 4, 3.0, **options),
}
# One model in 25 has each of these.
RARE = ("held", "travel", "positives", "reservoir", "noisy reservoir", "noise reads the state")
RARE += ("doses", "fitted delay", "shares")


class Case(NamedTuple):
    model: lp.Model
    params: dict
    data: lp.Counts
    method: str
    """A deterministic one that takes the model."""
    choices: dict


def _stream(c, kind, law):
    def mean(p, t):
        return p["q"] * (p["xi"].mean() if c["reporting reads noise"] and c["noise"] else 1.0)

    is_thinned, options = law in ("thinning", "random", "beta"), {}
    options["sum_over"] = "age" if c["strata"] and c["summed"] else ()
    if c["extra"] == "outliers":
        options["outliers"] = 0.01
    elif c["extra"] == "spurious" and law != "custom":
        options["spurious"] = c["spurious"]
    elif c["extra"] == "weekday" and law != "custom":
        options["weekday"] = [1.0, 1.2, 1.0, 0.9, 1.1, 0.8, 1.0]
    elif c["extra"] == "misreporting" and is_thinned and c["strata"] and not c["summed"]:
        options["misreporting"] = np.array([[0.9, 0.1], [0.05, 0.95]])
    if kind == "prevalence":
        return lp.Prevalence("I", LAWS[law](mean), **options)
    delay = [0.5, 0.3, 0.2] if c["delay"] else None
    return lp.Incidence(kind, LAWS[law](mean), delay=delay, **options)


def _with_reservoir(parts, is_noisy):
    """Cases shed into water, which is measured, and which infects."""
    flows = {
        "shedding": lp.Inflow("W", lambda x, p, t: 0.5 * x["I"]),
        "decay": lp.Flow("W", None, lambda x, p, t: 0.5 + p.get("dW", 0.0)),
    }
    return parts | {
        "compartments": [*parts["compartments"], "W"],
        "initial": parts["initial"] | {"W": 400.0},
        "flows": parts["flows"] | flows,
        "streams": parts["streams"] | {"water": lp.Prevalence("W", LAWS["normal"](0.1))},
        "noise": parts["noise"] | ({"dW": lp.GaussianNoise(0.02)} if is_noisy else {}),
        "real": "W",
        "integrator": "euler" if is_noisy else "exponential",
    }


def _with_rare_part(parts, rare):
    if rare in ("reservoir", "noisy reservoir"):
        return _with_reservoir(parts, rare == "noisy reservoir")
    if rare == "held":
        return parts | {"held": {"infective": lambda x, p, t: x["I"]}}
    if rare == "travel":
        travel = lp.Flow("I", "I", np.array([[0.0, 0.1], [0.03, 0.0]]), across="age")
        return parts | {"flows": parts["flows"] | {"travel": travel}}
    if rare == "positives":
        law = lp.PositivesReporting(400, POPULATION, sensitivity=0.9, specificity=0.98)
        return parts | {"streams": parts["streams"] | {"swabs": lp.Prevalence("I", law)}}
    if rare == "doses":
        return parts | {"flows": parts["flows"] | {"doses": lp.Flow("S", "R", number=150.5)}}
    if rare == "fitted delay":
        delay = lp.Delay(lambda p, t: dist.Gamma(3.0, 10 * p["q"]), longest=15)
        late = lp.Incidence("recovery", lp.PoissonReporting(0.2), delay=delay)
        return parts | {"streams": parts["streams"] | {"late": late}}
    if rare == "shares":
        law = lp.ShareReporting(150, others=3000.0, dispersion=0.002)
        typed = lp.Prevalence({"ill": "I", "over": "R"}, law)
        return parts | {"streams": parts["streams"] | {"typed": typed}}
    if rare == "noise reads the state":
        crowding = lp.GammaNoise(lambda x, p, t: 1 + jnp.sum(x["I"]), per="step")
        return parts | {"noise": parts["noise"] | {"crowding": crowding}}
    return parts


def _model(c):
    def infection(x, p, t):
        infective = 0.7 * p.get("infective", x["I"]) + 0.3 * jnp.mean(x["I"])
        infective += 0.1 * x["W"] if "W" in parts["compartments"] else 0.0
        infective *= p.get("crowding", 1.0)
        return p["beta"] * p.get("xi", 1.0) * p.get("term", 1.0) * infective / POPULATION

    flows = {
        "infection": lp.Flow("S", "E" if c["latent"] else "I", infection),
        "recovery": lp.Flow("I", "R", "gamma"),
    }
    flows |= {"onset": lp.Flow("E", "I", 0.6)} if c["latent"] else {}
    flows |= {
        None: {},
        "waning": {"waning": lp.Flow("R", "S", 0.05)},
        "vital": {"birth": lp.Inflow("S", 40.0), "death": lp.Death(["S", "I"], 0.002)},
        "fatal": {"death": lp.Flow("I", None, 0.03)},
        "ageing": {"ageing": lp.Flow("S", "S", 0.01, shift="age")} if c["strata"] else {},
    }[c["flow"]]
    streams = {"cases": _stream(c, c["seen"], c["law"])}
    if c["second law"]:
        streams["survey"] = _stream(c | {"extra": None}, "prevalence", c["second law"])
    spread = {} if not c["strata"] else c["noise strata"]
    term = lp.Covariate([1.0, 0.7, 1.1, 1.0], every=4.0, interpolate=c["curve"])
    parts = {
        "compartments": ["S", *["E"] * c["latent"], "I", "R"],
        "initial": {"S": POPULATION - 600, "I": 600},
        "flows": flows,
        "streams": streams,
        "noise": {"xi": NOISES[c["noise"]](**spread)} if c["noise"] else {},
    }
    parts = _with_rare_part(parts, c["rare"])
    return lp.Model(
        **parts,
        strata={"age": ["young", "old"]} if c["strata"] else {},
        stages={"I": 2} if c["stages"] else {},
        covariates={"term": term} if c["covariate"] else {},
        substeps=c["substeps"],
        initial_distribution=c["first state"],
    )


def draw_case(seed):
    rng = np.random.default_rng(seed)
    flags = {"strata": 0.3, "stages": 0.3, "latent": 0.3, "delay": 0.2, "windows": 0.3, "gaps": 0.5}
    flags |= {"summed": 0.4, "covariate": 0.3, "reporting reads noise": 0.15}
    menus = {
        "law": [*LAWS, "thinning", "random", "negative binomial"],
        "second law": [None] * 9 + ["thinning", "poisson", "negative binomial"],
        "noise": [*NOISES, *[None] * 6],
        "noise strata": [{}, {"strata": "age"}, {"strata": "age", "shared": 0.5}],
        "seen": ["infection", "infection", "recovery", "prevalence"],
        "extra": [None, None, None, "outliers", "spurious", "weekday", "misreporting"],
        "flow": [None, None, "waning", "vital", "fatal", "ageing"],
        "substeps": [1, 1, 2, 3],
        "curve": [None, "linear", "cubic"],
        "first state": ["multinomial", "poisson", "exact"],
    }
    c = {name: bool(rng.random() < probability) for name, probability in flags.items()}
    c |= {name: menu[rng.integers(len(menu))] for name, menu in menus.items()}
    c["spurious"] = (3.0, 300.0)[seed % 2]
    c["rare"] = dict(enumerate(RARE, start=10)).get(seed % 25)
    c["strata"] |= c["rare"] == "travel"
    model = _model(c)
    params = {"beta": rng.uniform(0.3, 0.6), "gamma": rng.uniform(0.15, 0.3)}
    params["q"] = rng.uniform(0.2, 0.6)
    if c["noise"]:  # Linearising is exact at large n only if the noise shrinks as chance does.
        params["sd"] = rng.uniform(1, 4) / POPULATION**0.5
    times = np.array([2, 4, 5, 8, 10]) if c["windows"] else np.arange(1, STEPS + 1)
    blank = {
        name: np.zeros((len(times), *model.structure.shape(channel.axes)))
        for name, channel in model.structure.channels.items()
    }
    data = lp.simulate(model, params, seed, like=lp.Counts(blank, times)).data
    values = {name: np.array(counts) for name, counts in data.values.items()}
    for counts in values.values():
        counts[1:][rng.random(counts[1:].shape) < 0.2 * c["gaps"]] = np.nan
    data = data.replace(**values)
    able = compatible_methods(model, bind(model, data, "moment").aligned)
    exact = [name for name in able if not lp.Method(name).is_random]
    return Case(model, params, data, exact[rng.integers(len(exact))], c)


@contextmanager
def _plain():
    os.environ["LAWPAL_FUSE"] = "0"
    forget_programs()
    try:
        yield
    finally:
        del os.environ["LAWPAL_FUSE"]
        forget_programs()


def _value_and_gradient(case):
    unflatten = ravel_pytree(case.params)[1]

    def log_likelihood(vector, data):
        return lp.log_likelihood(case.model, unflatten(vector), data, case.method)

    return jax.jit(jax.value_and_grad(log_likelihood))


def _stored_and_loaded(case, value, folder):
    draws = {name: np.full((1, 2), value) for name, value in case.params.items()}
    fit = lp.MleFit(
        model=case.model,
        data=case.data,
        method=lp.Method(case.method),
        fixed={},
        status="ok",
        warnings=[],
        draws=draws,
        statistics={name: {"estimate": np.array(value)} for name, value in case.params.items()},
        labels={name: {} for name in draws},
        info={"log_likelihood": float(value)},
        settings={"seed": 0, "versions": {}, "precision": "float64"},
        covariance=np.eye(len(draws)),
    )
    write_fit(fit, folder / "draws.nc", None)
    loaded = lp.load_fit(folder, case.model)
    assert loaded.to_dict() == fit.to_dict()
    return loaded


def check_low_rank(case, full):
    """The form that the model decides, and one with blocks if that has none. Returns the gaps."""
    forms = [lp.Method("moment", rank=4)]
    if form_for(case.model, 4, None).blocks is None:
        forms.append(lp.Method("moment", rank=4, blocks="age"))
    gaps = [
        float(lp.log_likelihood(case.model, case.params, case.data, form) - full) for form in forms
    ]
    assert np.abs(gaps).max() < MAX_LOW_RANK_LOSS, f"low rank less full: {gaps}"
    return gaps


def check_case(seed, folder):
    """Returns the gap from ``moment`` to ``particle``, and its standard error."""
    case = draw_case(seed)
    both, vector = _value_and_gradient(case), np.asarray(ravel_pytree(case.params)[0])
    value, gradient = both(vector, case.data)
    assert np.isfinite(value), "The simulated data are impossible."

    moves = np.diag(1e-5 * vector)
    ends = np.array([[both(vector + s * move, case.data)[0] for move in moves] for s in (1, -1)])
    slopes = (ends[0] - ends[1]) / 2e-5
    np.testing.assert_allclose(gradient * vector, slopes, 1e-4, 1e-3, err_msg="finite differences")

    loaded = _stored_and_loaded(case, value, folder)
    assert both(ravel_pytree(loaded.params)[0], loaded.data)[0] == value, "save, then load"

    arguments = case.model, case.params, case.data
    moment = value if case.method == "moment" else lp.log_likelihood(*arguments, "moment")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lp.LawpalWarning)
        exact, error, _ = lp.replicate(*arguments, "particle", key=0, particles=4000, replicates=6)
    assert abs(moment - exact) < 0.3 + 4 * error, f"moment {moment}, particle {exact} ({error})"

    check_low_rank(case, moment)

    with _plain():
        plain = _value_and_gradient(case)(vector, case.data)
    np.testing.assert_allclose(value, plain[0], 1e-9, err_msg="fused against plain")
    np.testing.assert_allclose(gradient, plain[1], 1e-6, 1e-6, err_msg="fused against plain")
    return float(moment - exact), float(error)
