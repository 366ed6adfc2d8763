"""`jaxrep invasion` and `jaxrep fixation`."""

from typing import Annotated

import numpy as np
from tqdm import tqdm
from typer import Option

from .._evolution.fixation import fixation as simulate_fixation
from .._evolution.invasion import default_mutants, invasion_fitness, stable_range
from .._model.model import Model
from .._model.norm import SECOND_ORDER_NORMS
from . import options as o
from .output import make_folder, new_figure, save, settings_of, show


def invasion(
    norm: o.Norms = None,
    mutant: Annotated[list[str] | None, Option(help="By default all that theory covers.")] = None,
    n: Annotated[int, Option(help="The population, for third-order residents.")] = 500,
    e1: o.ActionError = 0.0,
    e2: o.AssessmentError = 0.1,
    benefit: o.Benefit = 3.0,
    cost: o.Cost = 1.0,
    observation: o.Observation = None,
    perception_error: o.PerceptionError = None,
    one_sided_error: o.OneSidedError = False,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Test residents, by default the 16 second-order norms, against rare mutants."""
    import pandas as pd

    from .. import plot

    residents = o.norm_names(norm) or o.norm_names(SECOND_ORDER_NORMS)
    shared = Model(
        residents[0],
        n=n,
        e1=e1,
        e2=e2,
        observation=observation,
        perception_error=perception_error,
        one_sided_error=one_sided_error,
    )
    models = {name: shared.replace(norm=name) for name in residents}
    covered = min(map(default_mutants, models.values()), key=len)
    mutants = o.norm_names(mutant) or o.norm_names(covered)
    # Refuses a bad game or mutant before the bar appears.
    invasion_fitness(shared, mutants, benefit=benefit, cost=cost)
    make_folder(out)

    ranges, pairs = [], []
    for name, model in tqdm(models.items(), desc="invasion", unit="norm"):
        fitness = np.asarray(invasion_fitness(model, mutants, benefit=benefit, cost=cost))
        pairs.append(pd.DataFrame({"resident": name, "mutant": mutants, "advantage": fitness}))
        stable, others = stable_range(model, mutants), np.array(mutants) != name
        ranges.append(
            {
                "resident": name,
                "stable b/c": "none" if stable.empty else "some",
                "from": np.nan if stable.empty else float(stable.low),
                "to": np.nan if stable.empty else float(stable.high),
                "invaders": int((fitness > 0).sum()),
                "neutral": " ".join(np.array(mutants)[np.asarray(stable.neutral) & others]) or None,
            }
        )
    tables = {"invasion": pd.concat(pairs), "invasion-ranges": pd.DataFrame(ranges)}
    brief = tables["invasion-ranges"].replace({"neutral": {r"^(\S+ ){6}.*": "over 6"}}, regex=True)
    show(f"e1 = {e1}, e2 = {e2}; invaders are counted at b = {benefit}, c = {cost}", brief)

    figure = new_figure(12, 5.5)
    left, right = figure.subplots(1, 2, width_ratios=(6, 5))
    game = {"benefit": benefit, "cost": cost}
    plot.invasion_table(shared, residents=list(models), mutants=mutants, ax=left, **game)  # pyright: ignore[reportArgumentType]
    drawn = [row["resident"] for row in ranges if row["stable b/c"] == "some"] or residents[:1]
    for name in tqdm(drawn, desc="stable regions", unit="norm"):
        plot.stable_region(models[name], mutants, ax=right)
    save(out, "invasion", figure, tables, settings_of(shared) | game)


def fixation(
    norm: o.Norms = None,
    n: o.Size = 50,
    e1: o.ActionError = 0.02,
    e2: o.AssessmentError = 0.02,
    benefit: o.Benefit = 5.0,
    cost: o.Cost = 1.0,
    selection: Annotated[float, Option(help="The strength of selection.")] = 1.0,
    time: o.Time = 11000,
    burn_in: o.BurnIn = None,
    seed: o.Seed = 0,
    observation: o.Observation = None,
    perception_error: o.PerceptionError = None,
    self_pairing: o.SelfPairing = True,
    one_sided_error: o.OneSidedError = False,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Simulate the evolution of some norms: by default L1, ALLC and ALLD."""
    import pandas as pd

    from .. import plot

    names = o.norm_names(norm) or ["L1", "ALLC", "ALLD"]
    model = Model(
        names[0],
        n=n,
        e1=e1,
        e2=e2,
        observation=observation,
        perception_error=perception_error,
        self_pairing=self_pairing,
        one_sided_error=one_sided_error,
    )
    settings = {"benefit": benefit, "cost": cost, "selection": selection, "time": time}
    settings["burn_in"] = o.burn_in_for(time, burn_in)
    key = o.key_for(seed)
    make_folder(out)
    result = simulate_fixation(model, names, key, progress=True, **settings)

    resident, mutant = np.nonzero(~np.eye(len(names), dtype=bool))
    pairs = {
        "resident": np.array(names)[resident],
        "mutant": np.array(names)[mutant],
        "probability": result.probability[resident, mutant],
        "stderr": result.probability_stderr[resident, mutant],
    }
    shares = {"norm": names, "abundance": result.abundance, "stderr": result.abundance_stderr}
    tables = {"fixation": pd.DataFrame(pairs), "fixation-abundance": pd.DataFrame(shares)}
    show(f"Fixation of one mutant; drift gives {1 / n:.4f}", tables["fixation"])
    show("Abundance under rare mutation", tables["fixation-abundance"])
    figure = new_figure(max(4.5, 0.6 * len(names)), 3.5)
    plot.abundances(result, ax=figure.subplots())
    save(out, "fixation", figure, tables, settings_of(model) | settings | {"seed": seed})
