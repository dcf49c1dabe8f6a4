import jax
import numpy as np
import pytest

from dsps_bc.numerics.arrays import matvec_in_blocks


@pytest.mark.parametrize("length", [5, 4096, 4099])
def test_a_long_product_keeps_its_precision_alone_and_in_a_batch(length):
    matrix = np.cos(np.arange(81)[:, None] * np.linspace(0, np.pi, length)[None]).astype(np.float32)
    vectors = np.random.default_rng(0).uniform(0.8, 1.2, (32, length)).astype(np.float32)
    expected = vectors.astype(float) @ matrix.T.astype(float)
    alone = [jax.jit(matvec_in_blocks)(matrix, vector) for vector in vectors]
    for found in (alone, jax.jit(jax.vmap(matvec_in_blocks, (None, 0)))(matrix, vectors)):
        np.testing.assert_allclose(found, expected, rtol=0, atol=5e-7 * length)
