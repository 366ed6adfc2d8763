"""Who invades whom, and who prevails."""

from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize

from .._base.checks import as_size
from .._base.types import ArrayLike, IntLike, RealLike
from .._evolution.fixation.result import Fixation
from .._evolution.invasion.invasion import invasion_fitness
from .._evolution.invasion.stable_range import stable_range
from .._model.model import Model
from .._norms.names import told_apart
from .._norms.norm import SECOND_ORDER_NORMS, Norm, NormLike, NormsLike, as_norms
from ._axes import labels_for, literal, or_new, share_bars

_HIGHEST_RATIO = 100.0


def invasion_table(
    model: Model,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    residents: NormsLike = SECOND_ORDER_NORMS,
    mutants: NormsLike = SECOND_ORDER_NORMS,
    ax: Axes | None = None,
) -> Axes:
    """Each mutant's advantage among each resident, marked + if it invades and = if neutral.

    `model` gives the noise. Its own norm is not used.
    """
    residents, mutants = as_norms(residents), as_norms(mutants)
    fitness = np.array(
        [
            invasion_fitness(model.replace(norm=norm), mutants, benefit=benefit, cost=cost)
            for norm in residents
        ]
    )
    ax = or_new(ax)
    picture = ax.imshow(fitness, cmap="coolwarm", norm=CenteredNorm())
    for (row, column), value in np.ndenumerate(fitness):
        mark = "+" if value > 0 else "=" if value == 0 else "" if value < 0 else "?"
        ax.text(column, row, mark, ha="center", va="center", fontsize="small")
    ax.set_xticks(range(len(mutants)), _labels(mutants), rotation=90)
    ax.set_yticks(range(len(residents)), _labels(residents))
    ax.set(xlabel="mutant (+ invades, = neutral)", ylabel="resident")
    ax.figure.colorbar(picture, ax=ax, label="mutant's payoff - resident's", shrink=0.8)
    return ax


def _labels(norms: list[Norm]) -> list[str]:
    return [literal(name) for name in told_apart([norm.name for norm in norms])]


def stable_region(
    model: Model,
    mutants: NormLike | NormsLike | None = None,
    *,
    e2: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The region of `e2` and b/c, up to 100, in which the model's norm resists `mutants`."""
    e2 = np.geomspace(0.005, 0.3, 30) if e2 is None else np.sort(np.asarray(e2))
    ranges = [tuple(stable_range(model.replace(e2=rate), mutants)) for rate in e2]
    low, high = np.clip(ranges, 1, 2 * _HIGHEST_RATIO).T
    stable = low < high
    label = literal(model.norm.name) + ("" if stable.any() else " (nowhere)")
    ax = or_new(ax)
    band = ax.fill_between(e2, low, high, where=stable, interpolate=True, label=label)
    # Where several regions share the axes, a wide one lies behind and is paler.
    share = np.log(np.maximum(high / low, 1)).mean() / np.log(2 * _HIGHEST_RATIO)
    band.set(zorder=1 - share, alpha=1 - 0.85 * np.nan_to_num(share))
    ax.set(xscale="log", yscale="log", xlim=(e2[0], e2[-1]), ylim=(1, _HIGHEST_RATIO))
    ax.set(xlabel="assessment error e2", ylabel="b/c")
    ax.legend(title="stable", frameon=False)
    return ax


def abundances(
    result: Fixation,
    *,
    names: Collection[str] | None = None,
    ax: Axes | None = None,
    most: IntLike = 16,
) -> Axes:
    """The abundances from `fixation`, with bars of two standard errors and a line for drift.

    Of more than `most` norms, that many of the most abundant are drawn, coloured by how much each
    cooperates with itself. The axis says how much the others hold.
    """
    if not isinstance(result, Fixation) or result.abundance.ndim > 1:
        raise ValueError("result must be one result of fixation")
    labels, most = labels_for(names, result.names), as_size("most", most, 1)
    ax = or_new(ax)
    if len(labels) > most:
        return _most_abundant(result, labels, most, ax)
    errors = share_bars(result.abundance_stderr)
    ax.bar(range(len(labels)), result.abundance, yerr=errors, tick_label=labels, capsize=4)
    ax.axhline(1 / len(labels), color="0.4", linestyle=":")
    ax.set(ylabel="abundance", ylim=(0, 1))
    return ax


def _most_abundant(result: Fixation, labels: list[str], most: int, ax: Axes) -> Axes:
    values, errors = np.asarray(result.abundance), share_bars(result.abundance_stderr)
    shown, others = np.split(np.argsort(-values, kind="stable"), [most])
    scale = ScalarMappable(Normalize(0, 1), "viridis")
    colours = scale.to_rgba(np.asarray(result.cooperation)[shown])
    ax.barh(range(most), values[shown], xerr=errors[shown], color=colours, ecolor="0.55", capsize=2)
    ax.set_yticks(range(most), [labels[norm] for norm in shown], fontsize="small")
    ax.axvline(1 / len(labels), color="0.55", linestyle=":")
    rest = f"the other {len(others):,} hold {values[others].sum():.3g} in all"
    ax.set(xlabel=f"abundance ({rest})", xlim=(0, None), ylim=(most - 0.5, -0.5))
    # Small abundances have long labels, which would run into each other.
    ax.locator_params(axis="x", nbins=4)
    ax.figure.colorbar(scale, ax=ax, label="cooperation with itself")
    return ax
