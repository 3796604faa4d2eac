import pytest
from random_models import check_case


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 14])
def test_a_random_model_keeps_every_property(seed, tmp_path):
    check_case(seed, tmp_path)
