"""Deciding which stored results the user's present code would give, by digest or by replay."""

import collections
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import pickle
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace

import jax
import jaxlib.version
import numpy as np

from .._engine.hooks import digest_of
from .._model.description import is_built_in
from .._step.mechanism import Mechanism, parameters_of
from .._storage.store import Digests, Store
from .work import Code, StoredRows, Work
from .workers import in_parallel, worker_count

# Digests of users' code, by which stored results are known beyond their settings.

# What Python adds to a class as it is used, or that says only where it was written.
_INCIDENTAL = ("__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl")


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


# Another processor or release may round otherwise. After an edit alone, results must agree closely.
_TOLERANCE, _TOLERANCE_AFTER_EDIT = 1e-4, 1e-6


@dataclasses.dataclass(eq=False)
class _Candidate:
    """Stored results that came from one program, and may be those of one group's items."""

    group: int
    # Whether they came from code with today's digests, or have passed a check against it.
    is_known: bool
    parts: list[StoredRows]

    @functools.cached_property
    def places(self) -> dict[int, list[tuple[StoredRows, int]]]:
        """Where each item's results are."""
        places = collections.defaultdict(list)
        for part in self.parts:
            for place, item in enumerate(part.items.tolist()):
                places[item].append((part, place))
        return dict(places)

    @functools.cached_property
    def rows(self) -> set[tuple[str, int]]:
        return {(part.piece, row) for part in self.parts for row in part.rows.tolist()}


class StoreValidation:
    """Only one process does this. `sizes` are those of each group's batches."""

    def __init__(
        self, work: Work, store: Store, sizes: Sequence[int], memory: float, hidden: bool
    ) -> None:
        self.work, self.store, self.sizes = work, store, sizes
        self.groups, self.memory, self.hidden = work.groups(), memory, hidden

    def accepted(self) -> Iterator[StoredRows]:
        """The stored results that hold, the surest first. Nothing is written before a refusal."""
        # A function may change its globals as it runs, so all digests are taken before any does.
        self.codes = [self.work.code(int(x.items[0])) if len(x.items) else [] for x in self.groups]
        self.digests_by_group = list(map(digests_of, self.codes))
        group_of = np.zeros(len(self.work.ids), int)
        for number, group in enumerate(self.groups):
            group_of[group.items] = number
        checks, candidates = self.store.checks(), dict[Hashable, _Candidate]()
        for found in self.work.stored(self.store):
            for group in np.unique(group_of[found.items]).tolist():
                own = found.only(group_of[found.items] == group)
                if not self.codes[group]:
                    yield own
                    continue
                known = self._known_rows(own, group, checks.get(own.piece, []))
                for is_known in np.unique(known).tolist():
                    candidate = _Candidate(group, is_known, [])
                    candidate = candidates.setdefault(
                        (group, is_known, own.digests, own.twin), candidate
                    )
                    candidate.parts.append(own.only(known == is_known))

        held = self._confirmed(list(candidates.values()))
        self.store.set_aside_damaged()
        for candidate in held:
            if not candidate.is_known and all(code.digest for code in self.codes[candidate.group]):
                rows = collections.defaultdict(list)
                for piece, row in sorted(candidate.rows):
                    rows[piece].append(row)
                self.store.note_check(self.digests_by_group[candidate.group], rows)
        for candidate in held:
            # Each part is let go as the work takes it, because they may fill half the memory.
            vars(candidate).pop("places", None)
            while candidate.parts:
                yield candidate.parts.pop()

    def _known_rows(
        self, found: StoredRows, group: int, checks: list[tuple[Digests, list[int]]]
    ) -> np.ndarray:
        """A row has the digests of its piece, and those of each check which it has passed."""
        present = [code.digest for code in self.codes[group]]
        known = np.zeros(len(found.rows), bool)
        for digests, rows in [(found.digests, found.rows), *checks]:
            if all(present) and [digest for _, digest in digests] == present:
                known |= np.isin(found.rows, rows)
        return known

    def _has_rival(self, candidate: _Candidate, others: Sequence[_Candidate]) -> bool:
        """Whether a look-alike has the same stored rows, or has results for the same items."""
        return self.work.has_look_alikes and any(
            not (
                candidate.rows.isdisjoint(x.rows)
                and candidate.places.keys().isdisjoint(x.places.keys())
            )
            for x in others
            if x is not candidate
        )

    def _confirmed(self, candidates: list[_Candidate]) -> list[_Candidate]:
        """Replay all that is not known. Refuse a difference that no look-alike explains."""
        held, failed = [x for x in candidates if x.is_known], []
        known = {item for x in held for item in x.places} if self.work.has_look_alikes else set()
        held += [x for x in candidates if not x.is_known and x.places.keys() - known]
        for candidate in list(held):
            # At random, because an axis often begins or ends with a value that hides a mechanism.
            items = np.random.default_rng(0).permutation(sorted(candidate.places)).tolist()
            if not self._replay(
                candidate, self.work.spot_checks(items) if candidate.is_known else items
            ):
                held.remove(candidate)
                failed.append(candidate)
                for each in failed:
                    if not self._has_rival(each, held):
                        self._refuse(each)
        return held

    def _replay(self, candidate: _Candidate, items: list[int]) -> bool:
        from tqdm.auto import tqdm

        if not items:
            return True
        work, size = self.work, self.sizes[candidate.group]
        stored, present = (
            dict(candidate.parts[0].digests),
            dict(self.digests_by_group[candidate.group]),
        )
        is_edit = not candidate.is_known and stored.keys() == present.keys()
        tolerance = _TOLERANCE_AFTER_EDIT if is_edit else _TOLERANCE
        batches = work.batches(np.array(items), size if self.groups[candidate.group].is_wide else 1)
        workers = worker_count(self.groups[candidate.group].bytes, self.memory)
        look = {"unit": work.unit, "disable": self.hidden, "leave": False}
        with (
            in_parallel(lambda x: work.compute(x, size), batches, workers) as results,
            tqdm(desc="checking the store", total=len(items), **look) as bar,
        ):
            for batch, values in zip(batches, results, strict=True):
                for row, item in enumerate(batch.tolist()):
                    new = {name: array[[row]] for name, array in values.items()}
                    kept = (part.only(np.array([place])) for part, place in candidate.places[item])
                    if not all(work.agrees(new, each.values, tolerance) for each in kept):
                        return False
                bar.update(len(batch))
        return True

    def _refuse(self, candidate: _Candidate) -> None:
        codes, first = self.codes[candidate.group], candidate.parts[0]
        stored = {digest for _, digest in first.digests if digest}
        suspects = [code for code in codes if code.digest not in stored] or codes
        names = " or ".join(code.name for code in suspects)
        self.store.refuse(
            f"a mechanism or function of yours now gives other results: {names}{first.other_cause}"
        )
