"""A batch's threads leave Python's warnings as they found them."""

import threading
import warnings

import numpyro.distributions as dist
import pytest

import lawpal_jax as lp


@pytest.mark.slow
def test_every_unsound_unit_is_reported_and_the_filters_are_untouched(monkeypatch):
    model = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"y": lp.Incidence("in", 1.0)})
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
    assert [str(own.message)[:10] for own in caught] == ["Of 6 units", "Still hear"]
    assert set(threads) == {threading.main_thread()}
    assert all(fit["status"] != "ok" and fit["warnings"] for fit in batch.fits.values())
