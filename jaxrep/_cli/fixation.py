"""`jaxrep fixation`."""

import hashlib
import json
from dataclasses import dataclass
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from typer import Option

import jaxrep

from .. import Fixation, Norm, Trajectory
from .._base.checks import as_size, check_range
from .._evolution.integration import MAX_STEPS, TimesRequest
from .._evolution.refine import as_share
from .._model.description import Json, describe
from . import flags, output

# Among more norms than each of these, only the most abundant are shown: in the table of pairs,
# and in the other tables.
_MOST_IN_PAIRS, _MOST_SHOWN = 8, 16
_LEADERS_IN_PAIRS = 4
# It is part of the name of every folder that users have stored.
_FIRST_STREAM = 2
# For more norms than this, a row for every pair makes a file of tens of megabytes.
_MOST_WRITTEN_IN_FULL = 300


@dataclass(frozen=True)
class GroupFlags(flags.FlagGroup):
    mutation: Annotated[
        float | None, Option(help="Also follow the evolution in groups, with this mutation.")
    ] = None
    group_selection: Annotated[float, Option(help="The selection between groups.")] = 1.0
    group_times: Annotated[str, Option(help=flags.TIMES_HELP)] = "0:2000:101"
    group_stderr: Annotated[bool, Option(help="Find the errors of the shares in groups.")] = True
    max_steps: flags.MaxSteps = MAX_STEPS

    @property
    def times(self) -> list[float]:
        return flags.time_list("--group-times", self.group_times)

    def check(self) -> None:
        """Called before the simulations, so that a bad flag wastes none."""
        if self.mutation is None:
            if self != GroupFlags():
                raise ValueError("the options for the evolution in groups need --mutation")
            return
        check_range("mutation", self.mutation, 0, 1)
        check_range("--group-selection", self.group_selection, 0, np.inf)
        TimesRequest.of(self.times, self.max_steps)

    def follow(self, result: Fixation) -> Trajectory | None:
        if self.mutation is None:
            return None
        return result.in_groups(
            self.times,
            mutation=self.mutation,
            selection=self.group_selection,
            stderr=self.group_stderr,
            max_steps=self.max_steps,
        )

    @property
    def settings(self) -> dict[str, Json]:
        return {"mutation": self.mutation, "group_selection": self.group_selection}


def fixation(
    *,
    typed: frozenset[str],
    norm: flags.Norms = None,
    all_norms: Annotated[
        int | None, Option(help="In place of --norm, all 36 norms of order 2 or 2,080 of order 3.")
    ] = None,
    n: flags.Size = 50,
    rules: flags.ModelFlags,
    game: flags.GameFlags,
    selection: flags.Selection = 1.0,
    length: flags.LengthFlags,
    groups: GroupFlags,
    refine: Annotated[
        int | None,
        Option(help="Play the pairs that matter most to the abundances again, for this long."),
    ] = None,
    refine_share: Annotated[float, Option(help="The share of the pairs to play again.")] = 0.03,
    full_tables: Annotated[
        bool, Option(help=f"Write every row, even for over {_MOST_WRITTEN_IN_FULL} norms.")
    ] = False,
    cluster: flags.ClusterFlags,
    out: flags.Out = flags.DEFAULT_OUT,
) -> output.Output | None:
    """Simulate the evolution of some norms: by default L1, ALLC and ALLD. It can be resumed."""
    cluster.join()
    names = _names(norm, all_norms)
    model, key = rules.model(names[0], n=n), length.key
    groups.check()
    if refine is not None:
        as_size("--refine", refine, length.time + 1)
        as_share("--refine-share", refine_share)
    elif "refine_share" in typed:
        raise ValueError("--refine-share needs --refine")
    # Each set of simulations has a store of its own, so other settings can use the same --out.
    identity = [describe(model), names, length.settings, str(jnp.result_type(float)), _FIRST_STREAM]
    store = out / f"fixation-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:12]}"
    with output.own_advice():
        result = jaxrep.fixation(
            model,
            names,
            key,
            **vars(game),
            selection=selection,
            time=length.time,
            burn_in=length.left_out,
            progress=True,
            out=store,
        )
        if refine is not None:
            longer = {"time": refine, "share": refine_share, "progress": True}
            result = jaxrep.refine(result, key, **longer, out=f"{store}-refined-{refine}")
    if jax.process_index() > 0:
        return None

    abundances = {"norm": names, "abundance": result.abundance, "stderr": result.abundance_stderr}
    alone = {"cooperation": result.cooperation, "cooperation stderr": result.cooperation_stderr}
    columns = {name: np.asarray(values) for name, values in (abundances | alone).items()}
    tables = {"fixation-abundance": output.new_table(columns)}
    print(f"n = {n}, benefit = {game.benefit}, cost = {game.cost}, selection = {selection}")
    _show(result, tables["fixation-abundance"], n)
    in_full = full_tables or len(names) <= _MOST_WRITTEN_IN_FULL
    if in_full:
        tables = {"fixation": _pairs(result, names, np.arange(len(names))), **tables}
    if (in_groups := groups.follow(result)) is not None:
        output.show_shares("Shares in a population of groups", in_groups)
        tables["fixation-groups"] = _groups_table(in_groups, in_full).assign(**groups.settings)

    settings = output.settings_of(model) | vars(game) | {"selection": selection} | length.settings
    last = ("log_probability", "settled", *alone)
    if refine is not None:
        settings |= {"refine": refine, "refine_share": refine_share}
        last += ("pair time", "refine", "refine_share")
    kept = f"{store}, which" if refine is None else f"{store} and {store}-refined-{refine}, which"
    notes = [f"The simulations are kept in {kept} can be deleted."]
    if not in_full:
        notes.append(
            "The table of all pairs is left out; the same command with --full-tables writes it."
        )
    return output.Output(_figure(result, names, in_groups), tables, settings, last, notes)


def _names(listed: list[str] | None, order: int | None) -> list[str]:
    if order is None:
        return flags.norm_names(listed) or ["L1", "ALLC", "ALLD"]
    if listed:
        raise ValueError("give either --norm or --all-norms")
    return Norm.all(as_size("--all-norms", order, 2, 3)).names


def _pairs(result: Fixation, names: list[str], among: np.ndarray) -> output.DataFrame:
    resident, mutant = (among[x] for x in np.nonzero(~np.eye(len(among), dtype=bool)))
    columns = {
        "probability": result.probability,
        "stderr": result.probability_stderr,
        "log_probability": result.log_probability,
        "settled": result.settled,
    }
    if np.ptp(result.time):
        columns["pair time"] = result.time
    parties = {"resident": np.array(names)[resident], "mutant": np.array(names)[mutant]}
    numbers = {name: np.asarray(table)[resident, mutant] for name, table in columns.items()}
    return output.new_table(parties | numbers)


def _groups_table(in_groups: Trajectory, in_full: bool) -> output.DataFrame:
    """Unless `in_full`, all the norms at the last time, but only the leading ones before that."""
    from ..plot._evolution import leading

    wanted = np.full(in_groups.shares.shape, in_full)
    wanted[-1] = wanted[:, leading(np.asarray(in_groups.shares), _MOST_SHOWN)] = True
    # In the other tables, and so here too, `time` is the length of the simulations.
    return output.shares_table(in_groups).loc[wanted.ravel()].rename(columns={"time": "group_time"})


def _show(result: Fixation, abundances: output.DataFrame, n: int) -> None:
    names, ranked = abundances["norm"].tolist(), np.argsort(-np.asarray(result.abundance))
    few = len(names) <= _MOST_IN_PAIRS
    pairs = _pairs(result, names, np.arange(len(names)) if few else ranked[:_LEADERS_IN_PAIRS])
    printed = pairs[["resident", "mutant"]].assign(
        probability=output.with_errors(pairs["probability"], pairs["stderr"]),
        settled=output.yes_or_no(pairs["settled"]),
    )
    among = "" if few else f" among the {_LEADERS_IN_PAIRS} most abundant norms"
    output.show(f"Fixation of one mutant{among}; drift gives {1 / n:.4f}", printed)

    rows = abundances if len(names) <= _MOST_SHOWN else abundances.iloc[ranked]
    printed = rows[["norm"]].assign(
        abundance=output.with_errors(rows["abundance"], rows["stderr"]),
        cooperation=output.with_errors(rows["cooperation"], rows["cooperation stderr"]),
    )
    output.show(
        "Abundance under rare mutation, and each norm's cooperation", printed, most=_MOST_SHOWN
    )
    settled = np.asarray(result.settled)[np.triu_indices(len(names))]
    if not settled.all():
        output.advise(
            f"the runs of {(~settled).sum():,} of {len(settled):,} pairs have",
            " (chance alone marks a few pairs in a hundred)",
        )


def _figure(result: Fixation, names: list[str], in_groups: Trajectory | None) -> output.Figure:
    few = len(names) <= _MOST_SHOWN
    widths = [max(4.5, 0.6 * len(names)) if few else 6.5, *([] if in_groups is None else [7.5])]
    figure = output.new_figure(sum(widths), 3.5 if few else 4.5)
    axes = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    jaxrep.plot.abundances(result, names=names, most=_MOST_SHOWN, ax=axes[0])
    if in_groups is not None:
        jaxrep.plot.shares(in_groups, names=names, ax=axes[1])
    return figure
