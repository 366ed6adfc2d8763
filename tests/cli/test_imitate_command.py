import jax
import numpy as np
import pandas as pd
import pytest

import jaxrep
from jaxrep._cli import main


@pytest.mark.slow
def test_the_tables_hold_the_library_s_numbers_and_the_spread_of_replicates(tmp_path, capsys):
    line = "imitate --norm L1 SJ ALLD --counts 1,1,1 --e1 0.05 --e2 0.1 --time 550 --burn-in 50"
    arguments = [*line.split(), "--no-cache", "--out", str(tmp_path)]
    arguments += ["--mutation", "0,0.01,0/0,0,0.02/0.01,0,0"]
    model = jaxrep.Model(["L1", "SJ", "ALLD"], counts=[1, 1, 1], n=3, e1=0.05, e2=0.1)
    mutation = [[0, 0.01, 0], [0, 0, 0.02], [0.01, 0, 0]]
    with pytest.warns(jaxrep.AccuracyWarning):
        result = jaxrep.imitate(
            model, jax.random.key(0), benefit=5, mutation=mutation, time=550, burn_in=50
        )

    assert main(arguments) == 0
    assert capsys.readouterr().err.count("not settled") == 1
    alone = pd.read_csv(tmp_path / "imitate.csv")
    np.testing.assert_allclose(alone.value, [*result.abundance, result.cooperation], 1e-6)
    np.testing.assert_allclose(alone.stderr[:3], result.abundance_stderr, 1e-6)
    assert (alone.format_version == 2).all() and not alone.settled.any()

    assert main([*arguments, "--replicates", "6"]) == 0
    assert "6 of 6 runs have not settled" in capsys.readouterr().err
    summary, each = (pd.read_csv(tmp_path / f"{x}.csv") for x in ("imitate", "imitate-replicates"))
    values = each.value.to_numpy().reshape(6, 4)
    assert (values[0] == alone.value).all() and len(np.unique(values, axis=0)) == 6
    np.testing.assert_allclose(summary.value, values.mean(axis=0))
    # Student's factor for six runs, from a table: 2.649 errors cover as much as two known ones.
    spread = pd.DataFrame(values).sem() * 2.649 / 2
    own = np.linalg.norm(each.stderr.to_numpy().reshape(6, 4), axis=0) / 6
    np.testing.assert_allclose(summary.stderr, np.fmax(spread, own), 2e-4)
    assert (tmp_path / "imitate.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mutation often", "--mutation takes numbers"),
        ("--mutation 0,0.1/0.1,0", "shape (3, 3)"),
        ("--mutation 0,0.1/0.1", "rectangular"),
        ("--norm SS", "at least two norms"),
        ("--counts 25,25", "one entry for each norm"),
        ("--replicates 0", "replicates must be"),
        ("--start nice", "start"),
    ],
)
def test_bad_flags_are_refused_before_any_work(flags, message, tmp_path, capsys):
    assert main(["imitate", *flags.split(), "--no-cache", "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
