"""A few seeds of each random study. The scripts in scripts/studies run hundreds."""

import pytest
import random_edits
import random_models
import random_rates
from hypothesis import given, settings
from hypothesis import strategies as st

from lawpal_jax.data.alignment import as_counts
from lawpal_jax.fitting.target.identity import fitted_identity


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 14, 2, 3])
@pytest.mark.exhaustive_after(1)
def test_a_random_model_keeps_every_property(seed, tmp_path):
    random_models.check_case(seed, tmp_path)


@settings(max_examples=20)
@given(st.integers(0, 10_000))
def test_any_edit_changes_the_identity_and_building_again_does_not(seed):
    def identity(fields):
        model = random_edits.build(fields)["model"]
        data = as_counts(model, random_edits.COUNTS)
        return fitted_identity(model, {"beta": 1.0, "size": 1.0}, [data])

    case = random_edits.draw_case(seed)
    before = identity(case.before)
    assert before.is_certain
    assert identity(case.before) == before != identity(case.after)


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.near_extinction
@pytest.mark.checks_widths
@pytest.mark.parametrize("seed", [0, 4, 15])
@pytest.mark.exhaustive_after(1)
def test_an_edited_model_gets_its_own_fit_or_a_refusal(seed, tmp_path):
    random_edits.check_case(seed, tmp_path)


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("seed", [1, 5])
@pytest.mark.optimised
@pytest.mark.exhaustive_after(1)
def test_a_random_rate_is_the_same_on_the_fast_path(seed):
    random_rates.check_case(seed)
