"""The layers, and the public interface that releases must keep."""

import ast
import dataclasses
import inspect
import re
from importlib.metadata import version
from pathlib import Path

import typer.main

import jaxrep
from jaxrep._cli import _app
from jaxrep._step.mechanism import Need

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"_device"},
    {"_base"},
    {"_random", "_norms"},
    {"_step"},
    {"mechanisms"},
    {"_model"},
    {"_engine", "_theory"},
    {"_errors"},
    {"_simulation"},
    {"_slopes", "_readers", "_storage"},
    {"_fitting", "_runner"},
    {"_evolution", "_sweep"},
    {"plot"},
    {"_cli"},
]


def imports(path):
    """Each imported name, as the parts of its absolute path."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_imports_point_down():
    height = {folder: place for place, layer in enumerate(LAYERS) for folder in layer}
    for path in [*ROOT.glob("jaxrep/*/*.py"), ROOT / "jaxrep" / "_norms.py"]:
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for parts in imports(path):
            if parts[0] != "jaxrep" or parts[1:2] == [own] or parts[1:] == ["__version__"]:
                continue
            # The public names come from every layer but the top two.
            folder = parts[1] if parts[1:] and parts[1] in height else "_evolution"
            assert height[folder] < height[own], f"{path} imports {parts}"


def test_simulation_imports_no_theory():
    for folder in ("_errors", "_simulation", "_slopes"):
        for path in ROOT.glob(f"jaxrep/{folder}/*.py"):
            assert not any("_theory" in parts for parts in imports(path)), path


def test_only_one_room_leans_on_internals():
    internals = r"equinox\.internal|jax\.(_src|core|extend|interpreters|experimental)|\bxla_"
    for path in ROOT.glob("jaxrep/**/*.py"):
        assert path.parent.name == "_device" or not re.search(internals, path.read_text("utf-8"))


def test_the_tests_mirror_the_rooms():
    rooms = {room.removeprefix("_") for layer in LAYERS for room in layer}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} <= rooms


def test_experiments_use_public_names_only():
    for path in ROOT.glob("experiments/**/*.py"):
        assert "jaxrep._" not in path.read_text(encoding="utf-8")
        ours = (parts for parts in imports(path) if parts[0] == "jaxrep")
        assert not any(part.startswith("_") for parts in ours for part in parts)


def test_nothing_is_public_by_accident():
    for module, extra in ((jaxrep.plot, set()), (jaxrep, {"plot"})):
        # The run-time type checker adds its own import to each module.
        names = {name for name in vars(module) if name[0] != "_"} - {"jaxtyping"}
        assert names == {*module.__all__} | extra
    assert jaxrep.__version__ == version("jaxrep")


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def public_names():
    for module in (jaxrep, jaxrep.plot, jaxrep.mechanisms):
        exported = sorted(name for name in vars(module) if name[0] != "_" and name != "jaxtyping")
        for name in getattr(module, "__all__", exported):
            yield f"{module.__name__}.{name}", getattr(module, name)


def members_of(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    shared = ("Averages", "WithErrors")
    own = [parent for parent in kind.__mro__ if parent is kind or parent.__name__ in shared]
    names = {field.name for field in fields}.union(*map(vars, own))
    return {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}


def is_built_by_users(kind):
    own = (
        jaxrep.Norm,
        jaxrep.Model,
        jaxrep.Distribution,
        jaxrep.Mixture,
        jaxrep.Grid,
        jaxrep.Exact,
        jaxrep.Simulated,
    )
    return issubclass(kind, (*own, jaxrep.Mechanism)) or issubclass(kind, Need)


def public_interface():
    lines = []
    for label, thing in public_names():
        if not inspect.isclass(thing) or issubclass(thing, Exception):
            lines.append(label + (signature(thing) if inspect.isfunction(thing) else ""))
            continue
        lines.append(label + (signature(thing.__init__) if is_built_by_users(thing) else ""))
        for member, value in members_of(thing).items():
            lines.append(f"{label}.{member}" + (signature(value) if callable(value) else ""))
    for name, command in typer.main.get_command(_app).commands.items():
        for option in command.params:
            flags = " ".join(option.opts + option.secondary_opts)
            lines.append(f"$ jaxrep {name} {flags} = {option.default}")
    return lines


def test_the_public_interface_is_the_pinned_one():
    """Add a line for a new name. Changing or removing one breaks users' programs."""
    pinned = Path(__file__).with_name("public_interface.txt").read_text().splitlines()
    assert public_interface() == pinned


def test_every_line_of_the_last_release_still_holds():
    """A signature may have gained keywords with defaults at its end. The changelog has the rest."""
    now = [line.replace("burn_in=None", "burn_in=0") for line in public_interface()]
    released = (ROOT / "tests" / "stored" / "interface-0.3.txt").read_text().splitlines()
    released.remove("jaxrep.mechanisms.Row.unpack(self)")
    released.remove("jaxrep.Fixation.with_game(self, *, benefit, cost=1.0, selection=1.0)")
    for line in released:
        grown = re.escape(line[:-1]) + r"(, \*)?(, \w+=([^,()]+|\w*\([^()]*\)))+\)"
        assert line in now or any(re.fullmatch(grown, each) for each in now), line


def test_nothing_in_the_source_is_typed_any():
    for path in ROOT.glob("jaxrep/**/*.py"):
        assert ["typing", "Any"] not in imports(path), path


def test_built_in_mechanisms_use_the_public_interface_alone():
    public = {name for name in vars(jaxrep.mechanisms) if name[0] != "_"}
    for path in ROOT.glob("jaxrep/mechanisms/_[a-z]*.py"):
        for parts in imports(path):
            assert parts[0] != "jaxrep" or (parts[1] == "mechanisms" and parts[2] in public), path
