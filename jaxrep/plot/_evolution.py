"""Who invades whom, who prevails, and how the shares of norms move."""

import itertools
from collections.abc import Collection, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, LinearSegmentedColormap, Normalize
from matplotlib.tri import LinearTriInterpolator, Triangulation

import jaxrep

from .. import SECOND_ORDER_NORMS, Fixation, Model, Norm, PhasePortrait, Trajectory
from .._base.checks import as_size
from .._base.types import ArrayLike, IntLike, RealLike
from .._norms import NormLike, NormsLike, as_norms, told_apart
from ._axes import labels_for, literal, or_new, share_bars

# Who invades whom, and who prevails.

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
            jaxrep.invasion_fitness(model.replace(norm=norm), mutants, benefit=benefit, cost=cost)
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
    ranges = [jaxrep.stable_range(model.replace(e2=rate), mutants) for rate in e2]
    low, high = np.clip([*map(tuple, ranges)], 1, 2 * _HIGHEST_RATIO).T
    stable = low < high
    is_in_doubt = any(np.isnan(each.low) and not each.empty for each in ranges)
    remark = " (partly unknown)" if is_in_doubt else "" if stable.any() else " (nowhere)"
    label = literal(model.norm.name) + remark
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


# The shares of norms through time.

# Matplotlib's own colours, without the grey that stands for the rest.
_COLOURS = [f"C{number}" for number in range(10) if number != 7]
_DASHES = ("-", "-.", ":")


@runtime_checkable
class SharesInTime(Protocol):
    """A `Trajectory`, or the series of `imitate`."""

    @property
    def times(self) -> Array | np.ndarray: ...
    @property
    def shares(self) -> Array | np.ndarray: ...
    @property
    def cooperation(self) -> Array | np.ndarray: ...
    @property
    def names(self) -> list[str]: ...


def leading(shares: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` norms of `shares[time, norm]`: half by their last share, half by their peak."""
    if shares.shape[1] <= most:
        return np.arange(shares.shape[1])
    known = shares[np.isfinite(shares).all(axis=1)]
    if not len(known):
        return np.arange(most)
    by_end, by_peak = (np.argsort(-x, kind="stable") for x in (known[-1], known.max(axis=0)))
    winners = by_end[: (most + 1) // 2]
    return np.concatenate([winners, by_peak[~np.isin(by_peak, winners)]])[:most]


def shares(
    result: SharesInTime,
    *,
    names: Collection[str] | None = None,
    most: IntLike = 8,
    ax: Axes | None = None,
) -> Axes:
    """Each norm's share and the cooperation against time, with bands of two standard errors if any.

    Time is logarithmic if the times are spaced that way. Times that did not converge are left out,
    and the legend says so.

    Args:
        result: One result of `replicator` or `in_groups`, or the series of `imitate`.
        names: Labels for the norms, in place of their names.
        most: The most norms to draw singly. Half are those that lead at the end, and half the
            others that rise highest. The rest are drawn together.
        ax: Where to draw.
    """
    if not hasattr(result, "shares") or np.ndim(getattr(result, "times", 0)) != 1:
        raise ValueError(
            "result must be one result of replicator or in_groups for a list of times, or the "
            "series of imitate"
        )
    labels, order = labels_for(names, result.names), np.argsort(np.asarray(result.times))
    times, values = np.asarray(result.times)[order], np.asarray(result.shares)[order]
    chosen = leading(values, as_size("most", most, 1, len(_COLOURS) * len(_DASHES)))
    ax = or_new(ax)

    def draw(field: str, column: int, label: str, colour: str, dashes: str) -> None:
        def series(name: str) -> np.ndarray:
            return np.asarray(getattr(result, name)).reshape(len(times), -1)[order, column]

        line, layer = series(field), 3 if field == "cooperation" else 2
        ax.plot(times, line, dashes, color=colour, linewidth=1.3, label=label, zorder=layer)
        if getattr(result, f"{field}_stderr", None) is not None:
            reach = share_bars(series(f"{field}_stderr"))
            ax.fill_between(times, line - reach, line + reach, color=colour, alpha=0.2, linewidth=0)

    draw("cooperation", 0, "cooperation", "black", "--")
    for place, norm in enumerate(chosen.tolist()):
        turn, colour = divmod(place, len(_COLOURS))
        draw("shares", norm, labels[norm], _COLOURS[colour], _DASHES[turn])
    if others := len(labels) - len(chosen):
        rest = np.delete(values, chosen, axis=1).sum(axis=1)
        ax.plot(times, rest, color="0.65", linewidth=2, zorder=1, label=f"the other {others:,}")

    if times[0] > 0 and np.median(times) < times[-1] / 8:
        ax.set_xscale("log")
    ax.margins(x=0)
    ax.set(xlabel="time", ylabel="share", ylim=(-0.02, 1.02))
    failed = np.isnan(values).any(axis=1).sum()
    title = f"{failed:,} times did not converge" if failed else None
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", title=title)
    return ax


# The flow of three norms on their simplex.

# The first norm is at the top, the second at the left and the third at the right.
_CORNERS = np.array([[0.5, 0.75**0.5], [0.0, 0.0], [1.0, 0.0]])
_PALE_BLUES = LinearSegmentedColormap.from_list("pale blues", ["#fdf6ec", "#79b4dc"])
_ISOLATED = {"markersize": 9, "markeredgecolor": "black", "zorder": 6}
_ON_LINE = {"markersize": 4.5, "markeredgewidth": 0, "zorder": 5}
_MARKS = {
    "stable": _ISOLATED | {"color": "black"},
    "saddle": _ISOLATED | {"color": "black", "fillstyle": "left", "markerfacecoloralt": "white"},
    "unstable": _ISOLATED | {"color": "white"},
    "marginal": _ISOLATED | {"color": "0.65"},
    "attracting line": _ON_LINE | {"color": "black"},
    "repelling line": _ON_LINE | {"color": "C3"},
    "neutral line": _ON_LINE | {"color": "0.55"},
}
# Streamlines are traced through this many points in each direction.
_PIXELS = 200
# A piece of an edge that is shorter than this has no room for an arrow.
_SHORTEST_PIECE = 0.08


def simplex(
    portrait: PhasePortrait,
    paths: Trajectory | Sequence[Trajectory] = (),
    *,
    names: Collection[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The replicator flow of three norms, with its rest points, over the share of cooperation.

    The streamlines are interpolated from the portrait's grid. For an accurate path, pass one.

    Args:
        portrait: The result of `phase_portrait`.
        paths: Results of `replicator` for the same norms, to be drawn on top.
        names: Labels for the corners, in place of the norms' names.
        ax: Where to draw.
    """
    if not isinstance(portrait, PhasePortrait):
        raise ValueError("portrait must be the result of jaxrep.phase_portrait")
    paths = [paths] if isinstance(paths, Trajectory) else paths
    for path in paths:
        if not isinstance(path, Trajectory) or path.times.ndim != 1 or path.names != portrait.names:
            raise ValueError(f"each path must follow {portrait.names} through a list of times")
    labels, survey = labels_for(names, portrait.names), portrait._survey
    unknown = np.isnan(survey.cooperation)[survey.triangles].any(axis=1)
    x, y = (survey.shares @ _CORNERS).T
    mesh = Triangulation(x, y, survey.triangles, unknown)

    ax = or_new(ax)
    shade = ax.tripcolor(
        mesh, survey.cooperation, shading="gouraud", cmap=_PALE_BLUES, vmin=0, vmax=1
    )
    ax.figure.colorbar(shade, ax=ax, label="cooperation", shrink=0.6)
    ax.fill(*_CORNERS.T, fill=False, linewidth=1, zorder=3)
    _streamlines(ax, mesh, survey.payoffs)
    _edge_arrows(ax, portrait)
    for path in paths:
        line = np.asarray(path.shares)[np.argsort(np.asarray(path.times))] @ _CORNERS
        ax.plot(*line.T, color="C1", linewidth=2, marker="s", markevery=[0], markersize=5, zorder=4)
    for kind, style in _MARKS.items():
        if len(places := portrait.rest_points[portrait.stability == kind] @ _CORNERS):
            ax.plot(*places.T, "o", label=kind, clip_on=False)[0].set(**style)
    for label, corner, lift in zip(labels, _CORNERS, (15, -17, -17), strict=True):
        ax.annotate(label, corner, (0, lift), textcoords="offset points", ha="center", va="center")
    ax.set(xlim=(-0.06, 1.06), ylim=(-0.08, 0.95), aspect="equal")
    ax.set_axis_off()
    ax.legend(loc="upper left", frameon=False, fontsize="small", borderaxespad=0, handletextpad=0.2)
    return ax


def _streamlines(ax: Axes, mesh: Triangulation, payoffs: np.ndarray) -> None:
    """Payoffs are interpolated, and not the flow, which so keeps exactly to the edges."""
    x, y = np.meshgrid(np.linspace(0, 1, _PIXELS), np.linspace(0, _CORNERS[0, 1], _PIXELS))
    top = y / _CORNERS[0, 1]
    shares = np.stack([top, 1 - x - top / 2, x - top / 2], axis=-1)
    earned = np.stack(
        [LinearTriInterpolator(mesh, each)(x, y).filled(np.nan) for each in payoffs.T], -1
    )
    flow = (shares * (earned - (shares * earned).sum(axis=-1, keepdims=True))) @ _CORNERS
    # What is left where all payoffs are equal is rounding, which has no direction to show.
    flow[np.abs(flow).max(axis=-1) < 1e-13] = np.nan
    ax.streamplot(x, y, flow[..., 0], flow[..., 1], color="0.35", linewidth=0.6, arrowsize=0.8)


def _edge_arrows(ax: Axes, portrait: PhasePortrait) -> None:
    survey, points = portrait._survey, portrait.rest_points
    for first, second in itertools.combinations(range(3), 2):
        absent, along = 3 - first - second, _CORNERS[first] - _CORNERS[second]
        nodes = np.flatnonzero(survey.shares[:, absent] == 0)
        stops = np.sort(points[points[:, absent] == 0, first])
        for low, high in itertools.pairwise(stops):
            node = nodes[np.abs(survey.shares[nodes, first] - (low + high) / 2).argmin()]
            gap = survey.payoffs[node, first] - survey.payoffs[node, second]
            if high - low > _SHORTEST_PIECE and abs(gap) > 1e-11:
                middle, reach = survey.shares[node] @ _CORNERS, 0.02 * np.sign(gap) * along
                style = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0, "shrinkB": 0}
                ax.annotate("", middle + reach, middle - reach, arrowprops=style, zorder=4.5)
