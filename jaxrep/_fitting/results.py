"""What every fit of a model's parameters reports, prints and warns of."""

import abc
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._base.batches import Index, member_of
from .._base.checks import UnsettledWarning, warn
from .._base.printing import Printable
from .._device.backend import standard_promotion
from .._device.programs import is_traced
from .._model.model import Model
from .._model.tunable import keyword, tunable
from .likelihood import MAX_BLOCKS

_Fit = TypeVar("_Fit", bound="Fit")
ANY_MODEL = "To fit any model, pass solver=jaxrep.Simulated(...)"
UNSETTLED = "the simulations at the estimate have not settled, so its errors cannot be trusted"


class Fit(Printable):
    """The fields are described by the result of each kind of fit."""

    estimates: dict[str, Array]
    stderr: dict[str, Array]
    identified: dict[str, Array]
    converged: Bool[Array, "*batch"]
    settled: Bool[Array, "*batch"]

    def __getitem__(self: _Fit, index: Index) -> _Fit:
        """Some members of a batch of fits."""
        return member_of(self, self.converged.shape, index)

    @abc.abstractmethod
    def _quality(self) -> list[str]:
        """Lines that say how well one concrete fit describes its data."""

    def _label(self, name: str, index: tuple[int, ...]) -> str:
        return name + (str(list(index)) if index else "")

    def _uncertainty(self, name: str, index: tuple[int, ...]) -> str:
        error = float(np.asarray(self.stderr[name])[index])
        return "(sample size unknown)" if np.isnan(error) else f"+/- {error:.2g}"

    def _check_interval(self, name: str, level: float) -> None:
        if name not in self.stderr:
            raise ValueError(f"{name!r} was not fitted; the fit has {', '.join(self.stderr)}")
        if not 0 < level < 1:
            raise ValueError(f"level must be in (0, 1), got {level}")

    @standard_promotion
    def _interval(
        self, name: str, level: float, models: list[Model], freedom: Array | int
    ) -> tuple[Array, Array]:
        """From Student's t with so many degrees of freedom, or normal if 0."""
        from scipy.special import stdtrit

        self._check_interval(name, level)
        stderr = self.stderr[name]
        quantiles = stdtrit([1e9, *range(1, MAX_BLOCKS)], (1 + level) / 2).astype(stderr.dtype)
        # JAX refuses to index by an array that is split between explicit axes of a mesh.
        is_own = jnp.clip(freedom, 0, MAX_BLOCKS - 1)[..., None] == np.arange(MAX_BLOCKS)
        reach = (jnp.where(is_own, quantiles, 0).sum(axis=-1).T * stderr.T).T
        limits = {k: x.declaration for model in models for k, x in tunable(model).items()}
        low, high = limits[keyword(name)].low, limits[keyword(name)].high
        ends = jnp.clip(self.estimates[name] + jnp.stack([-reach, reach]), low, high)
        return ends[0], ends[1]

    def _with_errors(self, **quality: Array | np.ndarray) -> dict[str, object]:
        errors = {f"{name}_stderr": error for name, error in self.stderr.items()}
        return {**self.estimates, **errors, **quality, "converged": self.converged}

    def _lines(self) -> list[str]:
        if self.converged.ndim:
            return []
        rows = []
        for name, values in self.estimates.items():
            for index in np.ndindex(values.shape):
                verdict = self._uncertainty(name, index)
                if not np.asarray(self.identified[name])[index]:
                    verdict = "not identified"
                rows.append((self._label(name, index), np.asarray(values)[index], verdict))
        width = max([17, *(len(label) for label, *_ in rows)])
        lines = [f"{label:<{width}} {value:.5f}  {verdict}" for label, value, verdict in rows]
        lines += self._quality()
        if not self.converged:
            lines.append("The fit did not converge.")
        if not self.settled:
            lines.append(f"Note: {UNSETTLED}.")
        return lines


def warn_of_fit(route: str, fit: Fit, is_simulated: bool) -> None:
    if is_traced((fit.converged, fit.settled, fit.identified)):
        return
    if not fit.converged:
        warn(f"{route} did not converge; try another start, or fewer free parameters")
    warn_unless_settled(fit)
    # By simulation, a faint slope cannot be told from none.
    if is_simulated and (names := [k for k, flags in fit.identified.items() if not np.all(flags)]):
        warn(
            f"not identified: {', '.join(names)}. Either the data leave that open, or the slopes "
            "are lost in the simulation's noise; ten times the replicates or time may tell which"
        )


def warn_unless_settled(fit: Fit) -> None:
    if not fit.settled:
        warn(f"{UNSETTLED}; give Simulated more time and burn_in, or replicates", UnsettledWarning)
