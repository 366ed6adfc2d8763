"""`jaxrep invasion`."""

import warnings
from typing import Annotated

import numpy as np
from tqdm import tqdm
from typer import Option

import jaxrep

from .. import SECOND_ORDER_NORMS, invasion_fitness, stable_range
from .._base.checks import warn
from .._evolution.stable_range import default_mutants, faces_action_rules
from .flags import PAPERS_N, GameFlags, ModelFlags, Norms, norm_names
from .output import Output, new_figure, new_table, settings_of, show

_MOST_NEUTRAL_SHOWN = 6


def invasion(
    *,
    norm: Norms = None,
    mutant: Annotated[list[str] | None, Option(help="By default as for stable_range.")] = None,
    action_rules: Annotated[
        bool, Option(help="Try the 16 mutants that judge as each resident does.")
    ] = False,
    n: Annotated[int, Option(help="The population, for third-order residents.")] = PAPERS_N,
    rules: ModelFlags,
    game: GameFlags,
) -> Output:
    """Test residents, by default the 16 second-order norms, against rare mutants."""
    residents, payoffs = norm_names(norm or SECOND_ORDER_NORMS), vars(game)
    shared = rules.model(residents[0], n=n)
    models = {name: shared.replace(norm=name) for name in residents}
    # If one resident faces action rules, all do, so that their ranges can be compared.
    mutants_of, by_rule = {}, any(map(faces_action_rules, models.values()))
    for name, model in models.items():
        rules_too = model.norm.action_rules().names if action_rules else []
        chosen = list(dict.fromkeys([*norm_names(mutant), *rules_too]))
        mutants_of[name] = chosen or [each.name for each in default_mutants(model, by_rule)]
    differ = len(set(map(tuple, mutants_of.values()))) > 1
    # Refuses a bad game or mutant before the bar appears.
    invasion_fitness(shared, mutants_of[residents[0]], **payoffs)

    ranges, pairs = [], []
    for name, model in tqdm(models.items(), desc="invasion", unit="norm"):
        mutants = mutants_of[name]
        fitness = np.asarray(invasion_fitness(model, mutants, **payoffs))
        for other, advantage in zip(mutants, fitness, strict=True):
            pairs.append({"resident": name, "mutant": other, "advantage": advantage})
        stable, others = stable_range(model, mutants), np.array(mutants) != name
        verdict = "none" if stable.empty else "unknown" if np.isnan(stable.low) else "some"
        ranges.append(
            {
                "resident": name,
                "stable b/c": verdict,
                "from": np.nan if stable.empty else float(stable.low),
                "to": np.nan if stable.empty else float(stable.high),
                "invaders": int((fitness > 0).sum()),
                "neutral": " ".join(np.array(mutants)[np.asarray(stable.neutral) & others]) or None,
            }
        )
    tables = {"invasion": new_table(pairs), "invasion-ranges": new_table(ranges)}
    brief = tables["invasion-ranges"].assign(neutral=[_shortened(x["neutral"]) for x in ranges])
    errors = f"e1 = {rules.parameters['e1']}, e2 = {rules.parameters['e2']}"
    show(f"{errors}; invaders are counted at b = {game.benefit}, c = {game.cost}", brief)
    if differ:
        print("Each resident faced its own action rules. The left panel shows the first one's.")

    figure = new_figure(12, 5.5)
    left, right = figure.subplots(1, 2, width_ratios=(6, 5))
    tabled = residents[:1] if differ else list(models)
    jaxrep.plot.invasion_table(
        shared, residents=tabled, mutants=mutants_of[tabled[0]], ax=left, **payoffs
    )
    drawn = [row["resident"] for row in ranges if row["stable b/c"] == "some"] or residents[:1]
    with warnings.catch_warnings(record=True) as doubts:
        for name in tqdm(drawn, desc="stable regions", unit="norm"):
            jaxrep.plot.stable_region(models[name], mutants_of[name], ax=right)
    if doubts:
        warn(f"the right panel is less accurate at some of its own rates: {doubts[0].message}")
    return Output(figure, tables, settings_of(shared) | payoffs)


def _shortened(names: str | None) -> str:
    too_many = len((names or "").split()) > _MOST_NEUTRAL_SHOWN
    return f"over {_MOST_NEUTRAL_SHOWN}" if too_many else names or "-"
