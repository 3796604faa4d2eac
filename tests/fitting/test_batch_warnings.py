"""A batch passes on what its units have to say, and leaves Python's warnings as it found them."""

import threading
import warnings

import numpyro.distributions as dist
import pytest

import lawpal_jax as lp


def arrivals(rate):
    return lp.Model(["A"], {}, {"in": lp.Inflow("A", rate)}, {"y": lp.Incidence("in", 1.0)})


@pytest.mark.slow
def test_every_unsound_unit_is_reported_and_the_filters_are_untouched(monkeypatch):
    model = arrivals("rate")
    enter, threads = warnings.catch_warnings.__enter__, []

    def noted(self):
        threads.append(threading.current_thread())
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", noted)
    with pytest.warns(lp.LawpalWarning, match="Of 6 units|Still heard") as caught:
        filters = list(warnings.filters)
        data, priors = [[3 + n, 5] for n in range(6)], {"rate": dist.Gamma(2.0, 0.5)}
        batch = lp.fit_batch(model, data, priors=priors, starts=1, chains=2, warmup=20, draws=10)
        assert warnings.filters == filters
        warnings.warn("Still heard", lp.LawpalWarning, stacklevel=1)
    assert [str(warning.message)[:10] for warning in caught] == ["Of 6 units", "Still hear"]
    assert set(threads) == {threading.main_thread()}
    assert all(fit["status"] != "ok" and fit["warnings"] for fit in batch.fits.values())


@pytest.mark.slow
def test_the_warning_of_a_unit_that_is_ok_is_heard():
    units = {"calm": [3, 5, 4, 7, 2], "wild": [300, 500, 400, 700, 200]}
    with pytest.warns(lp.LawpalWarning, match="1 of 2. In 'wild': The model fits far worse"):
        lp.fit_batch(arrivals("rate"), units, {"rate": 1.0}, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [(), "rate"])
@pytest.mark.parametrize("algorithm", [None, "map", "nuts"])
def test_a_batch_loaded_with_another_model_gives_both_values(tmp_path, shared, algorithm):
    def scaled(factor):
        return arrivals(lambda x, p, t: factor * p["rate"] + p["extra"])

    start = {"rate": 4.0, "extra": 0.5}
    options = {"out": tmp_path, "shared": shared, "algorithm": algorithm, "progress": False}
    options |= {"priors": {"rate": dist.Gamma(2, 1), "extra": dist.Gamma(50, 100)}}
    if algorithm is None:
        options |= {"priors": None, "fixed": {"extra": start.pop("extra")}}
    lp.fit_batch(scaled(1), [[3, 5, 4, 7, 2], [4, 4, 6, 3, 5]], start, **options)
    assert lp.load_batch(tmp_path, scaled(1)).status == {"0": "ok", "1": "ok"}
    with pytest.warns(lp.LawpalWarning, match=r"stored a log-likelihood of -\d.* gives -\d"):
        lp.load_batch(tmp_path, scaled(5))
