"""What counts as a number, and which line a warning names."""

import inspect
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrep
from jaxrep import Model, Norm
from jaxrep._base.checks import warn


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float8_e4m3fn])
def test_a_narrow_float_is_a_number(dtype):
    table = np.array([[0.25, 0.5], [0.75, 1]])

    def built(convert):
        groups = {"counts": convert([4, 6]), "observation": convert([0.5, 1])}
        norm = Norm(convert(table), convert([0, 1]))
        return Model([norm, norm], n=convert(10), e1=convert(0.125), e2=convert(0.25), **groups)

    narrow, wide = built(lambda x: np.asarray(x, dtype)), built(np.float32)
    for found, expected in zip(jax.tree.leaves(narrow), jax.tree.leaves(wide), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    assert Model("SS", n=10, e1=jnp.asarray(0.125, dtype), e2=0).e1 == 0.125
    with pytest.raises(ValueError, match=r"e1 must be in \[0, 0.5\], got 0.75"):
        Model("SS", n=10, e1=np.asarray(0.75, dtype), e2=0)


def test_a_share_that_would_round_to_zero_is_refused():
    with pytest.raises(ValueError, match="would count as 0"):
        Model(["SS", "SJ"], shares=[1, 1e-50], e1=0, e2=0)
    with jax.enable_x64(True):
        assert float(Model(["SS", "SJ"], shares=[1, 1e-50], e1=0, e2=0).shares[1]) == 1e-50


def test_a_warning_names_a_script_in_a_folder_whose_name_begins_like_ours():
    script = f"{Path(jaxrep.__file__).parent}_study/run.py"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # The tests' type checker would stand between the script and the package.
        exec(compile("warn('doubt')", script, "exec"), {"warn": inspect.unwrap(warn)})
    assert [each.filename for each in caught] == [script]
