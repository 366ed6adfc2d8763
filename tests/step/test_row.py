"""Packed rows against NumPy's Boolean arrays."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrep._base.bits import pack
from jaxrep.mechanisms import Population, Row, where

OPERATORS = [operator.and_, operator.or_, operator.xor, operator.eq, operator.ne]
seeds = st.integers(0, 2**32 - 1)


def expressions(a, b, c, truth, choose):
    """The same code for rows and for arrays."""
    found = [f(*pair) for f in OPERATORS for pair in ((a, b), (a, truth), (truth, ~a))]
    found += [~a, a | True, False ^ a, np.True_ & a, a == np.False_]
    mixes = [(a, b, c), (truth, b, c), (a, truth, c), (a, False, True)]
    return found + [choose(*mix) for mix in mixes]


@jax.jit
def on_rows(arrays, truth, index):
    rows = expressions(*map(Row.of, arrays), truth, where)
    return [(row.to_array(), row.count(), row[index]) for row in rows]


@pytest.mark.parametrize("shape", [(32,), (33,)])
@given(seed=seeds, truth=st.booleans(), index=st.integers(0, 31))
def test_rows_combine_as_arrays_do(shape, seed, truth, index):
    random, index = np.random.default_rng(seed), shape[0] - 1 - index
    arrays = random.random((3, *shape)) < random.random()
    wanted = expressions(*arrays, np.bool_(truth), np.where)
    for (flags, count, one), array in zip(on_rows(arrays, truth, index), wanted, strict=True):
        np.testing.assert_array_equal(flags, array)
        np.testing.assert_array_equal(count, array.sum(axis=0))
        np.testing.assert_array_equal(one, array[index])


def test_the_plain_view_has_one_axis():
    flags = np.random.default_rng(0).random(33) < 0.5
    np.testing.assert_array_equal(
        jax.jit(lambda x: (~Row.of(x)).to_array())(flags), ~flags, strict=True
    )


# The count takes another path from 32 words, and another from 33 times as many.
@pytest.mark.parametrize("n", [2, 992, 1024, 5000, 33 * 1024 + 7])
def test_long_rows_are_counted(n):
    counts = jax.jit(lambda flags: (Row.of(flags).count(), (~Row.of(flags)).count()))
    for chance in (0, 0.3, 1):
        flags = np.random.default_rng(n).random(n) < chance
        np.testing.assert_array_equal(counts(flags), [[flags.sum()], [(~flags).sum()]])


def population(groups):
    judges, rate = pack(groups == jnp.arange(3)[:, None]), jnp.asarray(0.1)
    return Population(len(groups), groups, 0 * groups, rate, rate, judges, None)


@jax.jit
def selections(groups, individuals, count, flags):
    those = population(groups)
    rows = those.only(*individuals), those.only(), those.first(count), those.in_groups(flags)
    return [(row.to_array(), row.count()[0]) for row in rows]


@pytest.mark.parametrize("n", [31, 65])
def test_selections(n):
    random, everybody = np.random.default_rng(n), np.arange(n)
    for count in range(-1, n + 34):
        groups, chosen = random.integers(3, size=n, dtype=np.int32), random.integers(n, size=3)
        flags = random.random(3) < 0.5
        wanted = np.isin(everybody, chosen), everybody < 0, everybody < count, flags[groups]
        for found, array in zip(selections(groups, chosen, count, flags), wanted, strict=True):
            np.testing.assert_array_equal(found[0], array)
            assert found[1] == array.sum()


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda row: row and row, TypeError, "no single truth value"),
        (lambda row: row & 1, TypeError, "rows and with truth values, got int"),
        (lambda row: row & np.ones(5, bool), TypeError, "packed by Row.of"),
        (lambda row: row & Row.of(np.ones(6, bool)), TypeError, "6 observers"),
        (lambda row: Row.of(np.ones(5)), TypeError, "Boolean array"),
        (lambda row: where(True, False, True), TypeError, "at least one Row"),
        (lambda row: np.mean(row), TypeError, r"row.count\(\)"),
        (lambda row: row[5], IndexError, "from 0 to 4"),
        (lambda row: row[-1], IndexError, "from 0 to 4"),
        (lambda row: row[1:3], TypeError, "one integer"),
        (lambda row: row[0.5], TypeError, "one integer"),
    ],
)
def test_mistakes_are_explained(mistake, error, message, ill_typed):
    with pytest.raises(error, match=message):
        mistake(Row(jnp.zeros((1, 1), jnp.uint32), 5))
