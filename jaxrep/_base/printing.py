"""Short descriptions of models and results, with their values where they are concrete."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np

from .._device.programs import is_traced

_MOST_ENTRIES = 12


def has_values(tree: object) -> bool:
    """Whether all leaves can be read. Transformations also put tracers, shapes and axes there."""

    def readable(leaf: object) -> bool:
        if isinstance(leaf, jax.Array):
            return not is_traced(leaf) and (leaf.is_fully_addressable or leaf.is_fully_replicated)
        return isinstance(leaf, np.ndarray | np.generic)

    leaves = jax.tree.leaves(tree)
    return bool(leaves) and all(map(readable, leaves))


def brief(value: object) -> str:
    """A small concrete array by its values; a large or traced one by its type and shape."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    if not has_values(value) or value.size > _MOST_ENTRIES:
        return eqx.tree_pformat(value)

    def text(entry: object) -> str:
        if isinstance(entry, list):
            return f"[{', '.join(map(text, entry))}]"
        return f"{entry:.6g}" if isinstance(entry, float) else repr(entry)

    return text(np.asarray(value).tolist())


def as_call(name: str, fields: Mapping[str, object]) -> str:
    """`name(field=value, ...)`, without fields that are None. One called "" shows no name."""
    shown = (f"{k}={brief(x)}".removeprefix("=") for k, x in fields.items() if x is not None)
    return f"{name}({', '.join(shown)})"


class Verbatim(str):
    """Text that `brief` shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def with_error(value: float, error: float) -> str:
    """`value +/- error`, with two digits of the error, and the value to the same place."""
    if not (np.isfinite(value) and np.isfinite(error) and error > 0):
        # An exact value is shown in full, so that 0.99999 does not pass for exactly 1.
        return f"{value:.{7 if error == 0 else 4}g} +/- {error:.2g}"
    last_place = int(np.floor(np.log10(float(f"{error:.1e}")))) - 1
    if last_place >= -7:
        places = max(-last_place, 0)
        return f"{round(value, -last_place):.{places}f} +/- {round(error, -last_place):.{places}f}"
    power = int(np.floor(np.log10(max(abs(round(value, -last_place)), round(error, -last_place)))))
    places = max(power - last_place, 0)
    text = f"{value / 10.0**power:.{places}f} +/- {error / 10.0**power:.{places}f}"
    return f"({text})e{power}" if power else text


class Printable(eqx.Module):
    """A result. It prints by its summary, or by its fields where their values cannot be read."""

    def _shown(self) -> Mapping[str, object]:
        """The summary for `repr`."""
        return self._public_fields()

    def _lines(self) -> list[str]:
        """A table for `str`, if there is one."""
        return []

    def _public_fields(self) -> dict[str, object]:
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self) if x.name[0] != "_"}

    def _is_readable(self) -> bool:
        # Filtering a pytree puts None even in fields that are not optional.
        required = (x.name for x in dataclasses.fields(self) if isinstance(x.type, type))
        return has_values(self) and all(getattr(self, name) is not None for name in required)

    def __repr__(self) -> str:
        fields = self._shown() if self._is_readable() else self._public_fields()
        return as_call(type(self).__name__, fields)

    def __str__(self) -> str:
        return "\n".join(self._lines() if self._is_readable() else []) or repr(self)
