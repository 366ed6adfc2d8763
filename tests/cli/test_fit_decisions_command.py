import numpy as np
import pandas as pd
import pytest
from plain_decisions import played

import jaxrep
from jaxrep._cli import main


@pytest.mark.slow
def test_the_tables_and_the_figure_hold_the_fit_and_labels_stay_text(tmp_path, capsys):
    table = played(0, {"SC": 0.7, "ALLD": 0.3}, [10] * 6, 15).rename(columns={"helped": "Gave"})
    table["treatment"] = np.where(table.session % 2, "=A1", "$low$")
    table.to_csv(tmp_path / "log.csv", index=False)
    flags = "--norm SC ALLD --free e1,shares --by-treatment shares --depth 1 --no-cache"
    arguments = ["fit-decisions", str(tmp_path / "log.csv"), *flags.split(), "--out", str(tmp_path)]
    assert main(arguments) == 2 and "no column 'helped'" in capsys.readouterr().err
    assert main([*arguments, "--columns", "helped=Gave"]) == 0

    log = jaxrep.Decisions.from_pandas(table, columns={"helped": "Gave"})
    model = jaxrep.Model(["SC", "ALLD"], shares=[0.5, 0.5], e1=0.1, e2=0.1)
    fit = jaxrep.fit_decisions(log, model, free=["e1", "shares"], by_treatment="shares", depth=1)
    found, each = (pd.read_csv(tmp_path / f"fit-decisions{x}.csv") for x in ("", "-individuals"))
    np.testing.assert_allclose(found.high, fit.to_pandas().high, rtol=1e-5)
    np.testing.assert_allclose(each["p(SC)"], fit.posterior[:, 0], rtol=1e-5)
    assert set(each.treatment) == {"'=A1", "$low$"} and (found.e2 == 0.1).all()

    left, right = jaxrep.plot.decisions(fit)
    np.testing.assert_allclose(left.collections[1].get_offsets()[:, 0], fit.estimates["shares"][0])
    assert [x.get_text() for x in left.get_legend().get_texts()] == [r"\$low\$", "=A1"]
    assert right.get_xlim() == (0, 60)
