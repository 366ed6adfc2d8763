"""The program that a GPU or TPU would get. It is exported, and run only on a CPU."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrep import Model, Norm, bytes_needed, simulate
from jaxrep import mechanisms as M
from jaxrep._engine.layout import Execution
from jaxrep._simulation.arguments import RunSpec
from jaxrep._simulation.simulate import play_run

BASE = Model("L1", n=3000, e1=0.1, e2=0.1)
RICH = {
    "norm": ["L1-IS", Norm(np.full((2, 2), 0.3))],
    "observation": [0.5, 0.9],
    "mechanisms": [M.Rounds(), M.Gossip(0.5)],
}
SCORED = {"mechanisms": [M.Scores(-3, 3), M.Independent(2)]}


def batch_of_runs(model, keys, times):
    def play(key, time):
        spec = RunSpec(key, time, jnp.int32(1), jnp.float32(1))
        return play_run(model, spec, how=Execution("gpu"))

    return jax.vmap(play)(keys, times)


def inside_loops(module):
    """The lines of a StableHLO module that a loop runs, in its own regions or through calls."""
    functions = dict(re.findall(r"func\.func \w+ @([\w.\"<>]+)\((.*?)\n  }", module, re.S))
    lines, called = [], set()
    for body in functions.values():
        for _, loop in re.findall(
            r"\n( +)[^\n]* = stablehlo\.while(.*?\n\1} do .*?)\n\1}", body, re.S
        ):
            lines += loop.splitlines()
    for line in lines:
        for name in set(re.findall(r"call @([\w.\"<>]+)\(", line)) - called:
            called.add(name)
            lines += functions[name].splitlines()
    return lines


def loops_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    return inside_loops(jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module())


def makers_of_whole_images(lines):
    """The operations whose result is the packed images of both runs."""
    # The result's type comes last, but for the place in the source.
    made = r"= \"?stablehlo\.(\w+).*tensor<2x(\d+x)*3000x94(x\d+)*xui32>( loc\(.*\))?$"
    return {found[1] for line in lines if (found := re.search(made, line))}


@pytest.mark.parametrize("changes", [{}, SCORED, RICH | {"counts": [1000, 2000]}], ids=str)
@pytest.mark.slow
def test_no_loop_selects_or_copies_a_whole_image_when_lengths_differ(changes):
    def batch(model, keys, times):
        return jax.vmap(lambda key, time: simulate(model, key, time=time))(keys, times)

    arguments = (BASE.replace(**changes), np.zeros((2, 2), np.uint32), np.array([3, 9], np.int32))
    lines = loops_for_cuda(batch, *arguments)
    makers = makers_of_whole_images(lines)
    assert not makers & {"select", "copy", "transpose", "concatenate", "pad"}, makers
    assert any("tensor<2x3000x94xui32>" in line for line in lines)


def test_the_select_of_a_batched_loop_is_found():
    def count_up(image, time):
        return jax.lax.fori_loop(0, time, lambda _, image: image + 1, image)

    arguments = np.zeros((2, 3000, 94), np.uint32), np.array([3, 9], np.int32)
    assert "select" in makers_of_whole_images(loops_for_cuda(jax.vmap(count_up), *arguments))


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(
    "model",
    [
        BASE.replace(n=12),
        BASE.replace(n=20_000),
        BASE.replace(n=600, counts=[200, 400], **RICH),
        BASE.replace(**SCORED),
    ],
    ids=repr,
)
def test_bytes_needed_bounds_the_compilers_estimate(model):
    keys, times = np.zeros((2, 2), np.uint32), np.array([3, 9], np.int32)
    alone = jax.jit(lambda model, key, time: simulate(model, key, time=time))
    for function, arguments, runs in (
        (jax.jit(batch_of_runs), (model, keys, times), 2),
        (alone, (model, keys[0], times[0]), 1),
    ):
        found = function.lower(*arguments).compile().memory_analysis()
        used = found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes
        assert used <= runs * bytes_needed(model)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(("groups", "n"), [(200, 20_000), (10, 40_000)])
def test_bytes_needed_is_a_near_bound_for_many_groups(groups, n):
    def with_errors(model, key):
        run = simulate(model, key, time=9)
        return run, run.stderr

    model = BASE.replace(norm=["SS"] * groups, n=n, counts=[n // groups] * groups)
    found = jax.jit(with_errors).lower(model, np.zeros(2, np.uint32)).compile().memory_analysis()
    used = found.temp_size_in_bytes + found.output_size_in_bytes
    assert used <= bytes_needed(model) <= 2.5 * used


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, SCORED, RICH | {"counts": [13, 20]}], ids=str)
def test_a_batch_of_unequal_lengths_gives_each_run_its_own_bits(changes):
    model = BASE.replace(n=33, **changes)
    keys, times = np.arange(6, dtype=np.uint32).reshape(3, 2), np.array([2, 300, 7], np.int32)
    batch = jax.jit(batch_of_runs)(model, keys, times)
    for place, (key, time) in enumerate(zip(keys, times, strict=True)):
        run = simulate(model, key, time=time, burn_in=1)
        member = jax.tree.map(lambda leaf, place=place: leaf[place], batch)
        found = (member.state, member.blocks, *member.tally[:-1])
        assert eqx.tree_equal(found, (run.state, run._blocks, *run._tally[:-1]))
