import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrep._device.lanes import decided_by, vmap_last_axis

MEMBERS = np.arange(1, 6, dtype=np.int32)


def upper_half(own, cause):
    return decided_by((cause * 2**16 + own) // 2**16, cause) * 3


@pytest.mark.parametrize("cause", [np.int32(7), 10 * MEMBERS], ids=["shared", "own"])
def test_a_value_follows_its_causes(cause):
    found = vmap_last_axis(upper_half, (True, bool(cause.ndim)), MEMBERS, cause)
    np.testing.assert_array_equal(found, np.broadcast_to(3 * cause, MEMBERS.shape))


def test_what_follows_from_shared_causes_is_computed_once():
    program = jax.make_jaxpr(lambda *x: vmap_last_axis(upper_half, (True, False), *x))
    products = [x for x in program(MEMBERS, jnp.int32(7)).eqns if x.primitive.name == "mul"]
    assert products[-1].outvars[0].aval.shape == ()
