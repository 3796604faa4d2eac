"""Large batches, whose searches move in lanes on the device and whose results stay arrays."""

import json
from collections import Counter
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import in_new_process, new_sir

import lawpal_jax as lp
from lawpal_jax.fitting.batch import units as gathering
from lawpal_jax.fitting.optimise.misfit import misfit
from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.results.estimates import Estimates
from lawpal_jax.fitting.target.evaluation import DeviceChunk, Evaluator
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.numerics import placement

pytestmark = pytest.mark.filterwarnings("ignore:Of \\d+ units")
MODEL = new_sir(lp.RandomReporting("q", 0.1))
TRUTH, FIXED = {"beta": 0.6, "q": 0.5}, {"gamma": 0.2}
GROWTH = lp.Model(
    ["A"],
    {},
    {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["growth"] ** t)},
    {"y": lp.Incidence("in", 1.0)},
    parameters=dict.fromkeys(["rate", "growth"], lp.Parameter(dist.constraints.positive)),
)
START = {"rate": 2.0, "growth": 1.0}
GROWING = np.random.default_rng(0).poisson(5 * 1.2 ** np.arange(8), (130, 8)).astype(float)


def fit_growth(data=GROWING, **options):
    return lp.fit_batch(GROWTH, data, START, progress=False, **options)


@cache
def growth():
    return fit_growth()


def test_each_unit_is_as_it_is_alone():
    for row in (0, 77, 129):
        alone, within = lp.fit_mle(GROWTH, GROWING[row], START), growth().unit(row)
        np.testing.assert_allclose(within.summary(), alone.summary(), rtol=1e-5)
        assert (within.status, within.warnings) == (alone.status, alone.warnings)
        assert within.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-8)


def test_a_unit_that_fails_leaves_the_others_bits_alone():
    data, rates = GROWING.copy(), np.full(130, START["rate"])
    data[3], data[40, 1:], data[41], rates[[9, 10]] = np.nan, np.nan, 0, (np.nan, -1.0)
    batch = fit_growth(data, per_unit={"rate": rates})
    odd = {"3": "are missing", "9": "'rate', nan, is not", "10": "'rate', -1.0, is not"}
    assert all(words in batch.fits[label]["reason"] for label, words in odd.items())
    assert batch.status["40"] == "not identified"
    assert all(
        fit == growth().fits[label]
        for label, fit in batch.fits.items()
        if label not in {*odd, "40", "41"}
    )


@pytest.mark.slow
def test_a_lanes_bits_do_not_depend_on_its_neighbours_though_they_share_a_branch():
    keys = jax.random.split(jax.random.key(0), 128)
    data = jax.vmap(lambda key: lp.simulate(MODEL, TRUTH | FIXED, key, 20).data)(keys)
    options = {"fixed": FIXED, "starts": 2, "progress": False}
    forwards = lp.fit_batch(MODEL, data, TRUTH, **options)
    backwards = {row: data.take(row) for row in reversed(range(128))}
    assert lp.fit_batch(MODEL, backwards, TRUTH, memory=2e6, **options).fits == forwards.fits


def test_nothing_is_made_for_a_unit_until_it_is_asked_for(monkeypatch, tmp_path):
    calls = Counter()
    for owner, name in ((Estimates, "fields"), (gathering, "bind")):
        function = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *args, f=function, n=name: calls.update([n]) or f(*args)
        )
    batch = fit_growth([None, *(lp.Counts({"y": row}) for row in GROWING)])
    table, _, _ = batch.summary(), batch.status, repr(batch)
    assert calls == {"bind": 1}
    batch.unit(5)
    assert calls["fields"] == 1
    # The same, from each unit's dict.
    by_hand = lp.BatchFit(json.loads(json.dumps(batch.fits)), {}, batch.entries, batch.settings)
    pd.testing.assert_frame_equal(by_hand.summary(), table, check_dtype=False)
    assert list(by_hand.status.items()) == list(batch.status.items())


def test_units_go_together_only_if_the_model_cannot_tell_their_dates_apart():
    streams = {"y": lp.Incidence("in", 0.1, weekday="week")}
    model = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, streams)
    days = np.arange("2020-01-01", "2020-01-09", dtype="datetime64[D]")
    data = [lp.Counts({"y": [3, 9, 4]}, days[first : first + 3]) for first in (0, 1, 0, 4)]
    fixed = {"week": np.arange(1.0, 8.0) / 4}
    expected = [
        lp.fit_mle(model, counts, {"rate": 9.0}, fixed=fixed).estimate["rate"] for counts in data
    ]
    assert np.ptp(expected) > 1
    for given in (data, lp.Counts.stack(data)):
        found = lp.fit_batch(model, given, {"rate": 9.0}, fixed=fixed).summary()["estimate"]
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_device_takes_the_path_of_the_host_with_fewer_lanes_than_starts():
    stack = Stack.of([lp.log_density(GROWTH, row, start=START) for row in GROWING[:10]])
    on_host, on_device = Evaluator(stack, 10), Evaluator(Stack(stack.density, lanes=32), 10)
    starts = on_host(np.random.default_rng(1).normal(0, 0.5, (10, 9, 2)))
    trails = [], []
    expected = search(on_host, starts, 8, trail=trails[0])
    found = search(on_device, starts, 8, trail=trails[1])
    np.testing.assert_allclose(found.ends.value, expected.ends.value, atol=1e-5)
    tried = [Counter(np.concatenate([units for units, _ in trail]).tolist()) for trail in trails]
    assert tried[0] == tried[1]


def test_with_an_accelerator_64_units_take_fewer_gradients_in_sequence_than_one_alone(monkeypatch):
    counts, queue = [], DeviceChunk.queue
    monkeypatch.setattr(DeviceChunk, "queue", lambda *args: counts.append(args[3]) or queue(*args))
    alone = []
    for row in GROWING[:64:8]:
        lp.fit_batch(GROWTH, [row], START, progress=False)
        alone.append(sum(counts))
        counts.clear()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "_MIN_VALUES_FOR_ACCELERATOR", 0)
    found = fit_growth(GROWING[:64]).summary()
    assert max(counts) == 64 * 8
    assert len(counts) < max(alone)
    np.testing.assert_allclose(found["estimate"], growth().summary()["estimate"][:128], rtol=1e-6)


def test_the_misfit_of_many_steps_over_gaps():
    def of(*rows):
        aligned = bind(GROWTH, np.ones(len(rows[0])), "pal").aligned
        return misfit(aligned._replace(counts={"y": np.array(rows)}), np.full(len(rows), -9.0))

    together = of([np.nan, 3, np.nan, 8, 0], [5, np.nan, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(together, [*of([3.0, 8, 0]), *of([5.0])])
    assert together[1] == pytest.approx(
        9 - np.log(6) - (1 + np.log(2 * np.pi * (1.01 + 1 / 6))) / 2
    )


@pytest.mark.slow
@pytest.mark.newest
def test_the_core_needs_only_jax_numpyro_optax_and_scipy():
    script = """
import importlib.abc
ALLOWED = "absl jax jaxlib lawpal_jax ml_dtypes multipledispatch numpy numpyro opt_einsum optax"
ALLOWED += " scipy tqdm"
class Absent(importlib.abc.MetaPathFinder):
    def find_spec(self, name, *_):
        top = name.partition(".")[0]
        if top not in ALLOWED.split() and top not in sys.stdlib_module_names and top[0] != "_":
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
import numpyro, numpyro.distributions as dist, optax, lawpal_jax as lp
model = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"y": lp.Incidence("in", 1.0)})
counts, priors = lp.simulate(model, {"rate": 4.0}, 0, 5).data, {"rate": dist.Gamma(2.0, 0.5)}
value = lp.log_likelihood(model, {"rate": 4.0}, counts)
site = numpyro.infer.util.log_density(lp.observe, ("y", model, {"rate": 4.0}, counts), {}, {})
assert abs(site[0] - value) < 1e-9
fits = [
    lp.fit_mle(model, counts, {"rate": 1.0}, optimizer=optax.lbfgs(), starts=1),
    lp.fit_map(model, counts, priors),
    lp.fit_bayes(model, counts, priors, algorithm="hmc"),
    lp.fit_batch(model, [counts, [1, 2]], {"rate": 1.0}).unit(0),
]
print([fit.to_dict()["status"] for fit in fits])
"""
    assert in_new_process(script).stdout.strip() == str(["ok"] * 4)


def test_a_series_is_matched_by_its_labels_and_the_callers_arrays_are_not_kept():
    def growths(values, labels=("north", "south")):
        data = dict(zip(labels, GROWING, strict=False))
        batch = lp.fit_batch(GROWTH, data, {"rate": 2.0}, per_unit={"growth": values})
        values *= 2
        return [float(batch.unit(label).fixed["growth"]) for label in labels]

    assert growths(pd.Series({"south": 1.1, "north": 1.2})) == [1.2, 1.1]
    assert growths(np.array([1.1, 1.2])) == [1.1, 1.2]
    assert growths(pd.Series([1.1, 1.2]), (1, 0)) == [1.1, 1.2]
    assert growths(pd.Series([1.1, 1.2], [7, 1]), (1, 2)) == [1.1, 1.2]
    with pytest.raises(lp.InputError, match="unknown unit 'suoth'"):
        growths(pd.Series({"suoth": 1.1, "north": 1.2}))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"per_unit": {"rate": 1.0}}, "needs a value for each unit"),
        ({"per_unit": {"rate": {1.0, 2.0}}}, "is a set"),
        ({"per_unit": pd.DataFrame({"rate": [1.0, 2.0]})}, "dict by parameter"),
        ({"memory": "1GB"}, "number of bytes"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(lp.InputError, match=words):
        fit_growth(GROWING[:2], **options)
