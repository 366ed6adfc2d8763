"""Write the sample logs of decisions: a made-up export of oTree, and a small tidy log.

The export has a demo, and six sessions of twelve for each of two treatments.
Both error rates are 0.05.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxrep

NORMS = ["SC", "SS", "SJ", "ALLD"]
SESSIONS = {"demo": [3, 3, 3, 3]}
SESSIONS |= {f"a{number}": [6, 3, 1, 2] for number in range(1, 7)}
SESSIONS |= {f"b{number}": [2, 3, 5, 2] for number in range(1, 7)}

rows = []
for seed, (session, counts) in enumerate(SESSIONS.items()):
    model = jaxrep.Model(NORMS, counts=counts, e1=0.05, e2=0.05)
    game, luck = jaxrep.init(model, jax.random.key(seed)), np.random.default_rng(seed)
    for period in range(1, 3 if session == "demo" else 31):
        before = game
        for group, (donor, recipient) in enumerate(luck.permutation(12).reshape(6, 2), 1):
            game, act = jaxrep.step(model, game, donor=donor, recipient=recipient, as_of=before)
            # The recipient's row holds the field's initial value, which is no decision.
            for place, player, gave in ((1, donor, int(act.helped)), (2, recipient, 0)):
                rows.append([f"{session}p{player}", place, gave, group, period, session])

header = ["participant.code", "player.id_in_group", "player.gave", "group.id_in_subsession"]
table = pd.DataFrame(rows, columns=[*header, "subsession.round_number", "session.code"])
folder = Path(__file__).parents[1] / "docs" / "samples"
table.to_csv(folder / "otree.csv", index=False)

model = jaxrep.Model(["SS", "SJ", "ALLD"], counts=[5, 3, 2], e1=0.05, e2=0.05)
log = jaxrep.play(model, jax.random.split(jax.random.key(0), 4), time=15)
log.to_pandas().to_csv(folder / "log.csv", index=False)
