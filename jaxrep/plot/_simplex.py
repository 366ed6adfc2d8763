"""The flow of three norms on their simplex."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.tri import LinearTriInterpolator, Triangulation

from .._evolution.dynamics.phase_portrait import PhasePortrait
from .._evolution.dynamics.trajectory import Trajectory
from ._axes import labels_for, or_new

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
# A stretch of an edge that is shorter than this has no room for an arrow.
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
