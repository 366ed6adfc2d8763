"""Digests of users' code, by which stored results are known beyond their settings."""

import dataclasses
import dis
import functools
import hashlib
import importlib.util
import pickle
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import NamedTuple

import jax
import jaxlib.version

from .._engine.hook_digests import digest_of
from .._model.description import is_built_in
from .._step.mechanism import Mechanism, parameters_of
from .._storage.store import Digests

# What Python adds to a class as it is used, or that says only where it was written.
_INCIDENTAL = ("__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl")


class Code(NamedTuple):
    """Code of the user's that results depend on."""

    name: str
    # Empty if it could not be hashed. Stored results must then be played again at every call.
    digest: str


def releases() -> dict[str, str]:
    from .. import __version__

    return {"jaxrep": __version__, "jax": jax.__version__, "jaxlib": jaxlib.version.__version__}


def digests_of(codes: Iterable[Code]) -> Digests:
    basis = ", ".join([*map(" ".join, releases().items()), jax.default_backend()])
    return tuple((basis, code.digest) for code in codes)


def hooks_code(mechanisms: Iterable[Mechanism]) -> list[Code]:
    """The user's mechanisms, from a model that `compilable` has prepared."""
    return [Code(type(x).__name__, digest_of(x) or "") for x in mechanisms if not is_built_in(x)]


def record_code(record: Callable[..., object], mechanisms: Sequence[Mechanism]) -> Code:
    """A function of a run, which may also use any method or static field of its mechanisms."""
    own = [(type(x), _static_fields(x)) for x in mechanisms if not is_built_in(x)]
    try:
        return Code("record", _by_value((sys.implementation.cache_tag, releases(), record, own)))
    except Exception:  # pickling runs any object's own code, so it can fail in any way
        return Code("record", "")


def _static_fields(mechanism: Mechanism) -> list[object]:
    names = {field.name for field in dataclasses.fields(mechanism)}
    return [getattr(mechanism, x) for x in sorted(names - parameters_of(type(mechanism)).keys())]


def _by_value(value: object) -> str:
    """A digest of a value and of all that it refers to, but for the insides of libraries."""
    import cloudpickle

    digest, registered = hashlib.sha256(), []
    # A pickle would give the first by its name alone, and the second with its line number.
    wrappers = (type(functools.cache(len)), type(jax.jit(len)))

    class Hasher(cloudpickle.Pickler):
        """Its bytes are never loaded. They are alike in all processes, as a pickle's are not."""

        def persistent_id(self, obj: object) -> object:
            # Processes differ in which equal strings are one object, and in the order of sets.
            if type(obj) is str:
                return obj.encode(errors="surrogatepass")
            if type(obj) is set or type(obj) is frozenset:
                return sorted(map(_by_value, obj))
            return None

        def reducer_override(self, obj: object) -> object:  # pyright: ignore[reportIncompatibleMethodOverride]
            if isinstance(obj, CodeType):
                return tuple, (), _without_lines(obj)
            if type(obj) in wrappers:
                return tuple, (), vars(obj)["__wrapped__"]
            if not isinstance(obj, FunctionType | type | ModuleType):
                return NotImplemented
            name = obj.__name__ if isinstance(obj, ModuleType) else str(obj.__module__)
            if _is_installed(name):
                package = sys.modules.get(name.partition(".")[0])
                digest.update(str(getattr(package, "__version__", "")).encode())
            elif not isinstance(obj, FunctionType):
                members = {k: x for k, x in vars(obj).items() if k not in _INCIDENTAL}
                if isinstance(obj, ModuleType):
                    members = {k: x for k, x in members.items() if not k.startswith("__")}
                return tuple, (), (obj.__name__, getattr(obj, "__bases__", ()), members)
            elif name in sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
                # A function that can be imported would otherwise be known by its name alone.
                cloudpickle.register_pickle_by_value(sys.modules[name])
                registered.append(sys.modules[name])
            return super().reducer_override(obj)

    try:
        Hasher(SimpleNamespace(write=digest.update)).dump(value)
    finally:
        for module in registered:
            cloudpickle.unregister_pickle_by_value(module)
    return digest.hexdigest()[:32]


def _without_lines(code: CodeType) -> tuple[object, ...]:
    """What a function does, so that comments and lines added above it change nothing."""
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME" and not _is_installed(step.argval):
            raise pickle.PicklingError("what it imports as it runs is out of a pickle's sight")
    counts = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags)
    names = (code.co_names, code.co_varnames, code.co_freevars)
    return code.co_code, code.co_consts, code.co_exceptiontable, counts, names


def _is_installed(module: str) -> bool:
    """Whether it belongs to Python, to jaxrep or to an installed library, and not to the user."""
    package = module.partition(".")[0]
    if package in sys.modules:
        spec = getattr(sys.modules[package], "__spec__", None)
    else:
        spec = importlib.util.find_spec(package)
    if spec is None or package == "__main__":
        return False
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    if package in sys.stdlib_module_names:
        return not spec.has_location or place.is_relative_to(sys.base_prefix)
    return package == "jaxrep" or not {"site-packages", "dist-packages"}.isdisjoint(place.parts)
