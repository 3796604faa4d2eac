"""What a release stored opens whole, and its unfinished work goes on."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import samples
from helpers import ROOT

import lawpal_jax as lp

STORED = ROOT / "tests" / "stored"
OTHER_COUNTS = samples.IN_BED.replace(in_bed=samples.IN_BED["in_bed"] // 2)


@pytest.mark.parametrize("kind", ["bayes", "mle"])
def test_a_fit_opens_whole(kind):
    fit = lp.load_fit(STORED / f"format-1-{kind}")
    stored = json.loads((STORED / f"format-1-{kind}" / "summary.json").read_text())
    assert fit.to_dict() | {"format_version": 1} == stored
    assert fit.data["in_bed"].sum() == 1559
    assert fit.forecast(2, draws=20).counts["in_bed"].shape == (20, 2)
    assert fit.settings["supports"]["q"]["high"] == 1


@pytest.mark.parametrize("kind", samples.BATCHES)
def test_a_batch_opens_whole(kind):
    folder = STORED / f"format-1-batch-{kind}"
    batch = lp.load_batch(folder)
    assert batch.fits == json.loads((folder / "summary.json").read_text())["fits"]
    table = pd.read_csv(folder / "summary.csv", dtype={"unit": str}, keep_default_na=False)
    pd.testing.assert_frame_equal(batch.summary(), table, check_dtype=False)
    assert [d["beta"].shape for d in batch.draws.values()] == [(2, 200)] * 3 * (kind == "nuts")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
@pytest.mark.parametrize("kind", samples.BATCHES)
def test_a_batch_without_its_data_forecasts_once_they_are_added(kind, tmp_path):
    folder = shutil.copytree(STORED / f"format-1-batch-{kind}", tmp_path / "batch")
    stored = lp.load_batch(folder, samples.SCHOOL)
    with pytest.raises(lp.InputError, match="saved without its data"):
        stored.forecast(2)
    assert samples.BATCHES[kind](folder).fits == stored.fits
    forecast = lp.load_batch(folder, samples.SCHOOL).forecast(2, draws=50)
    assert np.isfinite(forecast.counts["in_bed"]).all()
    assert forecast.counts["in_bed"].size == 50 * 2 * 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", samples.BATCHES)
def test_an_unfinished_batch_goes_on(kind, tmp_path):
    folder = shutil.copytree(STORED / f"format-1-batch-{kind}", tmp_path / "batch")
    whole = lp.load_batch(folder)
    min(folder.glob("chunks/*")).unlink()
    done = {label for label, status in lp.load_batch(folder).status.items() if status == "ok"}
    assert len(done) == 2
    with pytest.raises(lp.InputError, match="another model, data or settings"):
        samples.BATCHES[kind](folder, units=dict.fromkeys(whole.fits, OTHER_COUNTS))
    with pytest.raises(lp.InputError, match="another model, data or settings"):
        samples.BATCHES[kind](folder, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lp.LawpalWarning)
        resumed = samples.BATCHES[kind](folder)
    assert all(resumed.fits[label] == whole.fits[label] for label in done)
    old, new = (batch.summary().iloc[:, 2:4].to_numpy() for batch in (whole, resumed))
    assert np.all(np.abs(new[:, 0] - old[:, 0]) < (0.5 if kind == "nuts" else 0.01) * old[:, 1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
@pytest.mark.parametrize("algorithm", samples.ALGORITHMS)
def test_a_checkpoint_goes_on(algorithm, tmp_path):
    folder = shutil.copytree(STORED / "format-1-checkpoints", tmp_path / "checkpoints")
    path = folder / f"{algorithm}.nc"
    stored = path.read_bytes()
    if algorithm != "importance":
        with pytest.raises(lp.InputError, match="another model, data or settings"):
            samples.particle_fit(algorithm, path, OTHER_COUNTS)
    centre, spread, *_ = json.loads((folder / "uninterrupted.json").read_text())[algorithm].values()
    assert samples.particle_fit(algorithm, path).estimate["beta"] == pytest.approx(
        centre, abs=0.7 * spread
    )
    if algorithm == "importance":  # Its weights belong to draws that were not stored.
        kept = [other.read_bytes() for other in folder.glob("importance-*")]
        assert kept in ([], [stored])


def school_with_faster_spread():
    """The stored runs' model, but for one part in a hundred."""
    school = samples.SCHOOL
    name, flow = next(iter(school.flows.items()))
    faster = lp.Flow(flow.source, flow.target, lambda x, p, t: 1.01 * flow.rate(x, p, t))
    flows, first = school.flows | {name: faster}, school.initial_distribution
    return lp.Model(
        school.compartments,
        school.initial,
        flows,
        school.streams,
        substeps=school.substeps,
        initial_distribution=first,
    )


@pytest.mark.slow
def test_a_fit_with_an_unsound_digest_opens_with_its_model():
    folder = STORED / "56b1386-mle"
    stored = json.loads((folder / "summary.json").read_text())
    assert lp.load_fit(folder, samples.SCHOOL).to_dict() | {"format_version": 1} == stored


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["moment", "nuts"])
def test_a_batch_with_an_unsound_identity_goes_on_only_with_its_model(kind, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / f"56b1386-batch-{kind}", tmp_path / "batch")
    whole = lp.load_batch(folder, samples.SCHOOL)
    min(folder.glob("chunks/*")).unlink()
    done = [label for label, fit in lp.load_batch(folder).fits.items() if fit["parameters"]]
    assert 0 < len(done) < 3
    with monkeypatch.context() as patch, pytest.raises(lp.InputError, match="another model"):
        patch.setattr(samples, "SCHOOL", school_with_faster_spread())
        samples.BATCHES[kind](folder)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        resumed = samples.BATCHES[kind](folder)
    assert any("another release" in str(warning.message) for warning in said)
    assert all(fit["parameters"] for fit in resumed.fits.values())
    assert all(resumed.fits[label] == whole.fits[label] for label in done)


@pytest.mark.parametrize("writer", ["56b1386", "format-2"])
def test_an_importance_fit_opens_whole(writer):
    folder = STORED / f"{writer}-importance"
    fit = lp.load_fit(folder, samples.SCHOOL)
    stored = json.loads((folder / "summary.json").read_text())
    assert fit.to_dict() | {"format_version": 1} == stored
    assert fit.settings["algorithm"] == "importance"
    assert fit.pointwise.shape == (2, 500, 14)
    assert fit.to_arviz()["log_likelihood"]["in_bed"].shape == (2, 500, 14)


@pytest.mark.slow
def test_importance_sampling_gives_what_it_gave():
    old = lp.load_fit(STORED / "56b1386-importance").statistics["beta"]
    new = samples.importance_fit().statistics["beta"]
    assert abs(new["mean"] - old["mean"]) < 4 * old["sd"] * np.sqrt(1 / old["ess"] + 1 / new["ess"])
    assert new["sd"] == pytest.approx(old["sd"], rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
@pytest.mark.parametrize("kind", samples.PANELS)
def test_a_panel_opens_whole_and_a_new_one_agrees_with_it(kind, tmp_path):
    folder = shutil.copytree(STORED / f"56b1386-{kind}", tmp_path / "panel")
    with warnings.catch_warnings():
        warnings.simplefilter("error", lp.LawpalWarning)
        stored = lp.load_batch(folder, samples.SCHOOL)
    assert stored.fits == json.loads((folder / "summary.json").read_text())["fits"]
    unit = stored.unit("NA")
    sd = unit.summary().iloc[1, 1]
    assert unit.draws["gamma"].std() == pytest.approx(sd, rel=0.1)
    assert samples.PANELS[kind](folder).fits == stored.fits
    old, new = (
        batch.summary().iloc[:, 2:4].to_numpy() for batch in (stored, samples.PANELS[kind]())
    )
    is_sampled = kind == "panel-nuts"
    assert np.all(np.abs(new[:, 0] - old[:, 0]) < (0.5 if is_sampled else 0.1) * old[:, 1])
    np.testing.assert_allclose(new[:, 1], old[:, 1], rtol=0.3 if is_sampled else 0.01)
