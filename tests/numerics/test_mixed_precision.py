import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lawpal_jax.numerics.xla.scalar.emit import _in_registers

pytestmark = pytest.mark.optimised


@pytest.mark.newest
def test_a_block_may_hold_floats_of_two_precisions():
    def compute(values):
        single, double = values
        return [single * single, double + single]

    dtypes = [np.dtype("float32"), np.dtype("float64")]
    found = jax.jit(lambda *values: _in_registers(compute, list(values), dtypes))(
        jnp.float32(1.5), jnp.float64(1e-12)
    )
    assert [float(value) for value in found] == [2.25, 1.5 + 1e-12]
    assert [value.dtype for value in found] == dtypes
