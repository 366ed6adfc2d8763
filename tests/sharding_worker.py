"""Runs the named checks of `test_sharding.py` on four CPU devices, and prints how each ended."""

import contextlib
import functools
import json
import re
import sys
import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numerical import FUNCTIONS, assert_same

import jaxrep
from jaxrep._device.backend import in_turn_on_cpu, portable_jit

E2, E1 = np.linspace(0.1, 0.24, 8, dtype=np.float32), np.float32(0.1)
SPLIT, WHOLE = PartitionSpec("x"), PartitionSpec()
MOVES_DATA = re.compile("all-gather|all-to-all|collective-permute")


def mesh_of(axis_type, shape=(4,)):
    return jax.make_mesh(shape, ("x", "y")[: len(shape)], axis_types=(axis_type,) * len(shape))


def put(array, mesh, spec=SPLIT):
    return jax.device_put(array, NamedSharding(mesh, spec))


def batched(function):
    return jax.vmap(function, (0, None))


def mapped(function, mesh, **options):
    return jax.shard_map(function, mesh=mesh, in_specs=(SPLIT, WHOLE), out_specs=SPLIT, **options)


@functools.cache
def unsharded(name):
    return jax.device_get(jax.jit(batched(FUNCTIONS[name]))(E2, E1))


def check_function(name, way):
    mesh = mesh_of(AxisType.Auto if "automatic" in way else AxisType.Explicit)
    function, expected = batched(FUNCTIONS[name]), unsharded(name)
    function = mapped(function, mesh) if "shard_map" in way else function
    with jax.set_mesh(mesh) if "set_mesh" in way else contextlib.nullcontext():
        lowered = jax.jit(function).lower(put(E2, mesh), E1)
        if "lowered" in way:
            assert jax.tree.map(np.shape, expected) == jax.tree.map(np.shape, lowered.out_info)
            return
        program = lowered.compile()
        assert_same(program(put(E2, mesh), E1), expected)
    assert not MOVES_DATA.search(program.as_text()), "the batch was gathered"


@portable_jit
def looped(rate, shared):
    """A loop that starts from a constant, which JAX refuses under `shard_map`."""
    return lax.fori_loop(0, 3, lambda _, total: jnp.sin(total * shared + rate), jnp.ones(()))


def derivatives_outside():
    def derivatives(function, rates):
        def total(*arguments):
            return (function(*arguments) ** 2).sum()

        first, second = jax.grad(total, (0, 1)), jax.hessian(total, 1)
        twice_reversed = jax.grad(jax.grad(total, 1), 1)
        return jax.jit(lambda *x: (first(*x), second(*x), twice_reversed(*x)))(rates, E1)

    expected = derivatives(batched(looped), E2)
    for mesh in (mesh_of(AxisType.Explicit), mesh_of(AxisType.Auto)):
        with jax.set_mesh(mesh):
            for function in (batched(looped), mapped(batched(looped), mesh)):
                assert_same(derivatives(function, put(E2, mesh)), expected)


def two_axes():
    shared = np.linspace(0.5, 1, 6, dtype=np.float32)
    table = jax.vmap(batched(looped), (None, 0))
    for mesh in (mesh_of(AxisType.Explicit, (2, 2)), mesh_of(AxisType.Auto, (2, 2))):
        arguments = put(E2, mesh), put(shared, mesh, PartitionSpec("y"))
        assert_same(jax.jit(table)(*arguments), table(E2, shared))
        partly = mapped(table, mesh, axis_names={"x"})
        expected = jnp.concatenate([table(half, shared) for half in np.split(E2, 2)])
        with jax.set_mesh(mesh):
            assert_same(jax.jit(partly)(put(E2, mesh), shared), np.asarray(expected))


def without_jit():
    mesh, expected = mesh_of(AxisType.Explicit), batched(looped)(E2, E1)
    assert_same(batched(looped)(put(E2, mesh), E1), expected)
    assert_same(mapped(batched(looped), mesh)(put(E2, mesh), E1), expected)


def a_shared_result_stays_shared():
    mesh = mesh_of(AxisType.Explicit)
    function = jax.shard_map(looped, mesh=mesh, in_specs=WHOLE, out_specs=WHOLE)
    assert_same(jax.jit(function)(E1, E1), looped(E1, E1))


def each_device_loops_over_its_own_part():
    function = jax.jit(jax.vmap(in_turn_on_cpu(jnp.sin)))
    for mesh in (mesh_of(AxisType.Explicit), mesh_of(AxisType.Auto)):
        text = function.lower(put(E2, mesh)).compile().as_text()
        assert re.findall(r'"known_trip_count":{"n":"(\d+)"', text) == ["2"]
        assert_same(function(put(E2, mesh)), np.sin(E2))


def sharded_by_jit_alone():
    mesh = mesh_of(AxisType.Auto)
    with jax.set_mesh(mesh):
        function = jax.jit(jax.vmap(in_turn_on_cpu(jnp.sin)), in_shardings=SPLIT)
        assert not MOVES_DATA.search(function.lower(E2).compile().as_text())
        assert_same(function(E2), np.sin(E2))


def a_simulation_sharded_by_jit_with_no_mesh_in_sight():
    def cooperation(e2):
        model = jaxrep.Model("SS", n=12, e1=0.1, e2=e2)
        return jaxrep.simulate(model, jax.random.key(0), time=30, burn_in=2).cooperation

    rates, split = np.tile(E2, 2), NamedSharding(mesh_of(AxisType.Auto), SPLIT)
    found = jax.jit(jax.vmap(cooperation), in_shardings=split)(rates)
    assert_same(found, np.array([cooperation(rate) for rate in rates]))


def direct_calls_inside_set_mesh():
    def results():
        model = jaxrep.Model("SS", n=12, e1=0.1, e2=0.1)
        return jaxrep.closed_form(model), jaxrep.stable_range(model, ["SC", "ALLG"])

    expected = jax.device_get(results())
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        assert_same(results(), expected)


def a_sharded_argument_that_is_not_a_batch():
    def final(times):
        return jaxrep.evolve(jaxrep.Model("SS", n=12, e1=0.1, e2=0.1), "good", times).mean

    assert_same(jax.jit(final)(put(E2, mesh_of(AxisType.Explicit))), final(E2))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_disable_most_optimizations", True)
    warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
    for check in json.loads(sys.argv[1]):
        try:
            check_function(*check) if len(check) == 2 else globals()[check[0]]()
            failure = None
        except Exception:
            failure = traceback.format_exc()
        print(json.dumps([check, failure]), flush=True)
