import jax
import numpy as np

from gekf_jax.simulation.normals import normals


def test_the_draws_are_jaxs_own_bit_for_bit():
    keys = jax.random.split(jax.random.key(7), 50)
    ours = jax.jit(jax.vmap(lambda key: normals(key, 1237)))(keys)
    theirs = jax.vmap(lambda key: jax.random.normal(key, (1237,), np.float32))(keys)
    np.testing.assert_array_equal(ours, theirs, strict=True)
