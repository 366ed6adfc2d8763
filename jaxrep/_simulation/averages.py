"""The averages that the results of `simulate` and of `expect` both have."""

import abc

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._errors.settled import Errors, described
from .._model.distribution import Distribution


class Averages(eqx.Module):
    @abc.abstractmethod
    def _average(self, name: str) -> Array:
        """One of the `averages` or `roles` of a `Frame`."""

    @property
    @abc.abstractmethod
    def _errors(self) -> Errors: ...

    @property
    @abc.abstractmethod
    def _counted(self) -> list[str]: ...

    @property
    @abc.abstractmethod
    def histogram(self) -> Distribution:
        """The mean distribution of goodness."""

    @property
    def mean_goodness(self) -> Float[Array, "*batch"]:
        """The share of good opinions: the mean of `histogram`."""
        return self.histogram.mean

    @property
    def cooperation(self) -> Float[Array, "*batch"]:
        """The share of steps in which the donor cooperated."""
        return self._average("cooperation")

    @property
    def group_cooperation(self) -> Float[Array, "*batch groups groups"]:
        """The share of cooperation, as `[donor's group, recipient's group]`."""
        return self._average("group_cooperation")

    @property
    def group_goodness(self) -> Float[Array, "*batch groups groups"]:
        """The share of good opinions, as `[observer's group, target's group]`."""
        return self._average("group_goodness")

    @property
    def tag_cooperation(self) -> Float[Array, "*batch tags tags"]:
        """The share of cooperation, as `[donor's tag, recipient's tag]`."""
        return self._by_tag("tag_cooperation")

    @property
    def tag_goodness(self) -> Float[Array, "*batch tags tags"]:
        """The share of good opinions, as `[observer's tag, target's tag]`."""
        return self._by_tag("tag_goodness")

    def _by_tag(self, name: str) -> Array:
        try:
            return self._average(name)
        except KeyError:
            raise ValueError(f"{name} needs a model with tags") from None

    @property
    def counted(self) -> dict[str, Array]:
        """The mean over the steps of all that mechanisms count, by `"mechanism.name"`."""
        return {name: self._average(name) for name in self._counted}

    @property
    def group_counted(self) -> dict[str, Array]:
        """The same, each as `[donor's group, recipient's group]`."""
        return {name: self._average(f"group_{name}") for name in self._counted}

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of `cooperation`, `mean_goodness` and their other forms, by name.

        Those of a count are under `"mechanism.name"` and `"group_mechanism.name"`. They allow for
        correlation in time. Trust them only where the result is `settled`. With no `burn_in` given,
        they are infinite unless the run settles within its first quarter. They are NaN for a single
        snapshot, and if any part of a run comes from a file of format version 1.
        """
        return self._errors.stderr

    @property
    def settled(self) -> Bool[Array, "*batch"]:
        """False if a run drifts, or is too short for its correlation time or its rare events.

        True is no proof: one run cannot see that it is stuck. `simulate_until` also looks for that.
        A mean over short experiments needs only enough repeats.
        """
        return self._errors.settled

    def _described(self) -> dict[str, object]:
        averages = {"cooperation": self.cooperation, "mean_goodness": self.mean_goodness}
        return described(averages | self.counted, self._errors)
