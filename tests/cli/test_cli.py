import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from stored import make_release_4, make_version_2, make_version_3

import jaxrep
from jaxrep import mechanisms as M
from jaxrep._cli import flags, main
from jaxrep._evolution.fixation import FixationJob
from jaxrep._simulation.simulate import simulate_quietly

# The package has a function of the same name.
RUN = sys.modules["jaxrep._cli.run"]
pytestmark = pytest.mark.usefixtures("quick_compile")
SAMPLES = Path(__file__).parents[2] / "docs" / "samples"
COMMANDS = make_version_2.COMMANDS | make_version_3.COMMANDS | make_release_4.COMMANDS
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, *more, status=0):
        assert main([*line.split(), *map(str, more)]) == status
        return capsys.readouterr()

    return command


def table(name):
    assert Path(f"jaxrep-results/{name.split('-')[0]}.png").read_bytes().startswith(b"\x89PNG")
    return pd.read_csv(f"jaxrep-results/{name}.csv")


@pytest.mark.slow
def test_the_main_job(command):
    printed = command("run")
    assert "100%" in printed.err and "time 101 to 1100" in printed.out
    rows = table("run").set_index(["norm", "route"])
    assert len(rows) == 20 and (rows.format_version == 2).all()
    assert rows.loc[("SS", "exact"), "mean goodness"] == pytest.approx(0.765484, abs=2e-6)
    model = jaxrep.Model("SH", n=500, e1=0.1, e2=0.1)
    run = jaxrep.simulate(model, jax.random.key(0), time=1100, burn_in=100)
    assert rows.loc[("SH", "simulation"), "cooperation"] == pytest.approx(float(run.cooperation))
    assert rows.loc[("SH", "simulation"), "cooperation stderr"] == pytest.approx(
        float(run.stderr["cooperation"])
    )
    assert re.search(r"SH +simulation +0\.\d{4,6} \+/- 0\.0+\d\d ", printed.out)
    assert "settled" not in printed.err and "From theory: exact, grid, closed form." in printed.out
    assert (table("run-classes").eval("abs(weight_fit - weight_closed_form)").max()) < 0.01


@pytest.mark.slow
def test_a_mixed_network_says_which_routes_are_left_out(command):
    Path("ring.csv").write_text("a;b\n" + "".join(f"{i};{(i + 1) % 9}\n" for i in range(9)))
    printed = command("run --norm l1 ALLD --counts 6,3 --graph ring.csv --e1 0 --observation 0.5")
    assert "theory" not in printed.out.partition("L1+ALLD:")[0]
    assert "grid is left out, as Grid() does not describe a mixed population" in printed.out
    assert "mean field is left out, as mean_field does not describe a network" in printed.out
    assert table("run-groups").query("`from` == 'ALLD'").cooperation.tolist() == [0, 0]
    assert len(table("run-individuals")) == 9


@pytest.mark.slow
def test_the_mean_field_is_a_route_for_mechanisms_and_mixtures(command):
    line = "run --norm SJ --with institution --e1 0.02 --e2 0.02 --one-sided-error --time 110"
    # The published values of test_mean_field.py.
    assert re.search(r"SJ +mean field +0\.9615 +0\.9423 +-\n", command(line, "--n", 12).out)
    assert table("run").route.tolist() == ["simulation", "fit", "mean field"]

    command("run --norm SC ALLD --counts 9,3 --e1 0 --e2 0.1 --time 110")
    # Scorers see a defector as good by mistake alone, and a scorer as 0.1 + 0.8 * its cooperation.
    defector = 0.1
    scorer = (0.1 + 0.8 * 0.25 * defector) / (1 - 0.8 * 0.75)
    groups = table("run-groups")
    assert groups.columns[-2:].tolist() == ["cooperation mean field", "goodness mean field"]
    np.testing.assert_allclose(groups.iloc[:, -2], [scorer, defector, 0, 0], atol=1e-5)
    np.testing.assert_allclose(groups.iloc[:2, -1], [scorer, defector], atol=1e-5)
    row = table("run").set_index("route").loc["mean field"]
    assert row.cooperation == pytest.approx(0.75 * (0.75 * scorer + 0.25 * defector), abs=1e-5)


@pytest.mark.slow
def test_fit_warns_of_classes_that_overlap(command):
    assert "do not trust" in command("fit", SAMPLES / "histogram.csv", "--norm", "SS").out


@pytest.mark.slow
def test_the_figure_of_a_fit_spends_no_panel_on_the_loss(command, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    command("fit", SAMPLES / "histogram.csv", "--norm", "SS")
    assert {ax.get_xlabel() for ax in figures[0].axes} == {"goodness"}


@pytest.mark.slow
def test_fit_recovers_the_sample(command):
    hostile = Path(r"$\nonsense$.csv")
    hostile.write_bytes((SAMPLES / "histogram.csv").read_bytes())
    assert "Error rates under SS" in command("fit", hostile).out
    np.testing.assert_allclose(table("fit").estimate, [0.1, 0.05], rtol=0.05)
    assert len(table("fit-norms")) == 16
    assert not table("fit-classes").resolved[0]
    values, image = (
        jaxrep.read_histogram(SAMPLES / x, n=60) for x in ("goodness.txt", "image.csv")
    )
    np.testing.assert_array_equal(values.mass, image.mass)


@pytest.mark.slow
def test_invasion(command):
    command("invasion --norm SS,SJ")
    ranges = table("invasion-ranges")
    np.testing.assert_allclose(ranges[["from", "to"]], [[1.91975, 4.37559], [np.nan] * 2], 1e-5)
    assert len(table("invasion")) == 32


@pytest.mark.slow
@pytest.mark.release
def test_residents_of_different_orders_all_face_their_action_rules(command):
    said = command("invasion --norm SS L1 --n 100 --e1 0.05 --e2 0.05")
    assert "its own action rules" in said.out and said.err.count("warning") == 1
    # The ranges of the census of stable norms, which passes the 16 rules itself.
    found = table("invasion-ranges")[["from", "to"]]
    np.testing.assert_allclose(found, [[1.32, 2.89], [1.81, 2.76]], atol=0.02)


def test_a_range_that_is_lost_in_rounding_is_called_unknown(command):
    command("invasion --norm SH --e1 0.01 --e2 0.000001")
    assert table("invasion-ranges")["stable b/c"].tolist() == ["unknown"]


def test_invasion_without_a_neutral_mutant(command):
    """This leaves a column with no text, which pandas 2.2 cannot search."""
    command("invasion --norm SS --mutant ALLD")
    assert table("invasion-ranges").neutral.isna().all()


def test_names_stay_with_their_option_and_in_order():
    line = "fit --norm=SS, SH --mutant ALLC allD --norm SJ data.csv --out SC"
    expected = "fit --norm=SS, --norm SH --mutant ALLC --mutant allD --norm SJ data.csv --out SC"
    assert flags.repeat_list_options(line.split()) == expected.split()


def test_n_is_read_from_a_graph(tmp_path):
    for text in ("0 1\n1 2\n2 3\n", "0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0\n"):
        (tmp_path / "graph").write_text(text)
        model = jaxrep.Model(
            "SS", e1=0, e2=0, **flags.PopulationFlags(graph=tmp_path / "graph").arguments()
        )
        assert model.n == 4 and len(model.graph.pairs) == 6


@pytest.mark.slow
def test_fixation(command):
    command("fixation --norm ALLC ALLD --n 6 --e1 0 --no-self-pairing --time 20000")
    # A defector earns c + b / (n - 1) = 2 more than a cooperator, in any mix.
    expected = 1 / np.exp(-2 * np.arange(6)).sum()
    row = table("fixation").iloc[0]
    assert row.mutant == "ALLD" and abs(row.probability - expected) < 6 * row.stderr


@pytest.mark.slow
def test_fixation_shows_tiny_probabilities_and_resumes(command, monkeypatch):
    line = "fixation --norm ALLC ALLD --n 6 --e1 0 --no-self-pairing --time 2000 --selection"
    assert re.search(r"ALLD +ALLC +\(\d\.\d+ \+/- \d\.\d+\)e-1\d", command(line, 3).out)
    first = table("fixation")
    monkeypatch.setattr(FixationJob, "compute", None)
    command(line, 1)
    assert not table("fixation").equals(first)
    command(line, 3)
    assert table("fixation").equals(first)


@pytest.mark.slow
def test_fixation_refines_some_pairs_and_resumes_that_too(command, monkeypatch):
    line = "fixation --norm SS ALLC ALLD --n 6 --time 440"
    command(line)
    first = table("fixation")
    assert "-refined-4400" in command(line, "--refine", 4400).out
    second = table("fixation")
    is_longer = second["pair time"] == 4400
    assert is_longer.sum() == 2 and (second.refine == 4400).all() and "refine" not in first
    assert ((first.log_probability != second.log_probability) == is_longer).all()
    monkeypatch.setattr(FixationJob, "compute", None)
    command(line, "--refine", 4400)
    assert table("fixation").equals(second)
    assert "--refine must be" in command(line, "--refine", 440, status=2).err
    assert "needs --refine" in command(line, "--refine-share", 0.5, status=2).err


def test_mechanisms_are_read_from_their_declarations():
    line = "run --with Rounds gossip=1.5 --with=scores=-5,3 empathy=0.1+0.9 institution.quorum=0.25"
    texts = [x.removeprefix("--with=") for x in flags.repeat_list_options(line.split())[1:]]
    found = flags.named_mechanisms([text for text in texts if text != "--with"])
    expected = [
        M.Rounds(),
        M.Gossip(1.5),
        M.Scores(-5, 3),
        M.Empathy([0.1, 0.9]),
        M.Institution(1, 0.25),
    ]
    assert texts.count("--with") == 4 and repr(found) == repr(expected)


@pytest.mark.slow
def test_tables_norms_and_tags_are_read_from_flags():
    texts = ["parochial=sh+L1", "punishment=1/1/0/0+0/0/0/1,0.5/1/0/0,0.3,0.7"]
    parochial, punishment = flags.named_mechanisms(texts)
    assert parochial.outsiders.names == ["SH", "L1"] and punishment.when.dtype == bool
    assert punishment.when.tolist() == [[[1, 1], [0, 0]], [[0, 0], [0, 1]]]
    assert punishment.verdicts.tolist() == [[0.5, 1], [0, 0]]
    assert flags.PopulationFlags(tags="4,2").arguments()["tags"].tolist() == [0, 1, 0, 0, 1, 0]
    with pytest.raises(ValueError, match="4 numbers joined by '/'"):
        flags.named_mechanisms(["punishment=1/1,1/1/0/0,1,1"])
    with pytest.raises(ValueError, match="--tags must sum to n = 5"):
        flags.PopulationFlags(n=5, tags="4,2").arguments()


@pytest.mark.slow
def test_tags_and_counts_have_tables_of_their_own(command):
    command("run --norm SJ --tags 4,2 --with stereotypes=0.25 --judge-recipient-by old --time 440")
    options = {"tags": [0, 1, 0, 0, 1, 0], "mechanisms": M.Stereotypes(0.25)}
    model = jaxrep.Model("SJ", n=6, e1=0.1, e2=0.1, **options)
    run = simulate_quietly(model, jax.random.key(0), 440, 40)
    expected = np.ravel([run.tag_cooperation, run.tag_goodness])
    np.testing.assert_allclose(table("run-tags")["value"], expected, 1e-6)
    assert table("run-counts")["value"][0] == pytest.approx(run.counted["stereotypes.lookups"])
    assert table("run")["judge_recipient_by"][0] == "old"


@pytest.mark.slow
def test_sensitivity(command):
    assert (
        "empathy.chance"
        in command("sensitivity --n 20 --with empathy=0.5 --parameter e2,empathy.chance").out
    )
    row = table("sensitivity").query("parameter == 'e2' and average == 'mean_goodness'").iloc[0]
    model = jaxrep.Model("SS", n=20, e1=0.1, e2=0.1, mechanisms=M.Empathy(0.5))
    truth = jax.grad(lambda x: jaxrep.equilibrium(model.replace(e2=x), jaxrep.Exact()).mean)(0.1)
    assert abs(row.slope - truth) < 4 * row.stderr < 0.2 and row.resolved and row.settled


@pytest.mark.slow
@pytest.mark.release
def test_a_simulated_fit_agrees_with_theory(command):
    found = []
    for solver in ("theory", "simulated --time 22000"):
        command(f"fit --norm SS --solver {solver}", SAMPLES / "histogram.csv")
        found.append(table("fit"))
    assert (abs(found[0].estimate - found[1].estimate) < 2 * found[1].stderr).all()
    assert found[1].settled.all() and (found[1].solver == "simulated").all()
    refused = command("fit --with scores=-2,2", SAMPLES / "histogram.csv", status=2)
    assert "--solver simulated" in refused.err


@pytest.mark.slow
def test_a_network_keeps_its_labels_as_text_and_a_short_run_says_so(command):
    Path("ring.txt").write_text("ann =bob\n=bob cy\ncy di\ndi ann\n")
    printed = command("run --norm SJ --graph ring.txt --graph-header false --time 20 --e2 0")
    assert table("run-individuals").individual.tolist() == ["ann", "'=bob", "cy", "di"]
    assert "SJ: the simulation has NOT settled" in printed.out
    assert "raise --time and --burn-in, or pass --stderr" in printed.err


@pytest.mark.slow
def test_an_edge_list_from_1_has_no_fifth_individual(command):
    Path("ring.txt").write_text("1 2\n2 3\n3 4\n4 1\n")
    command("run --norm SJ --graph ring.txt --stderr 0.001")
    row = table("run").iloc[0]
    assert table("run-individuals").individual.tolist() == [1, 2, 3, 4] and row.settled
    model = jaxrep.Model("SJ", n=4, e1=0.1, e2=0.1, graph=[(0, 1), (1, 2), (2, 3), (3, 0)])
    run = jaxrep.simulate(model, jax.random.key(0), time=int(row.time), burn_in=int(row.burn_in))
    assert row["mean goodness"] == pytest.approx(float(run.mean_goodness))
    assert row["mean goodness stderr"] <= 0.001


@pytest.mark.slow
@pytest.mark.parametrize("text", ["1 2\n2 3\n3 4\n4 1\n", "10 20\n20 30\n30 40\n40 10\n"])
def test_a_ring_of_four_has_four_individuals_however_they_are_numbered(command, text):
    Path("ring.txt").write_text(text)
    command("run --norm SJ --graph ring.txt --time 20 --e2 0")
    assert set(table("run").n) == {4}


@pytest.mark.slow
def test_a_bug_in_a_route_is_not_taken_for_a_refusal(command, monkeypatch):
    def broken(model):
        raise ValueError("a bug")

    monkeypatch.setitem(RUN.THEORY, "exact", broken)
    assert "error: a bug" in command("run --norm SS --n 12 --time 20", status=2).err


@pytest.mark.slow
def test_a_sweep_over_a_mechanism_grows(command):
    line = "sweep --norm SS SJ --n 12 --time 550 --replicates 2 --over gossip="
    assert "+/-" in command(line + "0,2").out
    first = pd.read_csv("jaxrep-sweep/sweep.csv")
    assert "8/12" in command(line + "0:2:3").err
    rows = pd.read_csv("jaxrep-sweep/sweep.csv")
    assert rows["gossip.rate"].unique().tolist() == [0, 1, 2] and len(rows) == 12
    assert rows[rows["gossip.rate"] != 1].reset_index(drop=True).equals(first)


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_the_columns_of_stored_tables_keep_their_places(command, name):
    for source in ("ring.txt", "histogram.csv", "log.csv"):
        shutil.copy(STORED / "csv-v2" / source, ".")
    command(COMMANDS[name], "--out", "now")
    stored = list(STORED.glob(f"csv-v*/{name}/*.csv"))
    assert {path.name for path in stored} == {path.name for path in Path("now").glob("*.csv")}
    for path in stored:
        old, new = pd.read_csv(path), pd.read_csv(Path("now", path.name))
        assert new.columns.tolist()[: old.shape[1]] == old.columns.tolist()
        assert (old.format_version == int(path.parts[-3].removeprefix("csv-v"))).all()


@pytest.mark.slow
@pytest.mark.release
def test_compiled_code_is_kept_unless_that_is_declined_or_impossible(tmp_path):
    def entries(cache, *flags, warns=False):
        line = "-m jaxrep invasion --norm SJ --mutant ALLD"
        environment = {k: v for k, v in os.environ.items() if "_CACHE_" not in k}
        environment |= {"XDG_CACHE_HOME": str(cache), "HOME": str(cache)}
        arguments = [sys.executable, *line.split(), *flags]
        done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True)
        warned = b"cache" in done.stderr.replace(bytes(cache), b"")
        assert done.returncode == 0 and warned == warns, done.stderr
        return list(cache.glob("**/jaxrep/*/*"))

    assert not entries(tmp_path / "declined", "--no-cache")
    cut = entries(tmp_path / "kept")[0]
    cut.write_bytes(cut.read_bytes()[:100])
    assert entries(tmp_path / "kept", warns=True) and cut.stat().st_size > 100


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("run --norm XX", 2, "unknown norm 'XX'"),
        ("run --n many", 2, "--n"),
        ("run --e2 0.7", 2, "e2 must be in [0, 0.5]"),
        ("run --time 0", 2, "time must be"),
        ("run --seed 4294967296", 2, "seed must be"),
        ("run --n 9999999", 2, "would need"),
        ("run --norm SS SJ --counts 3,x", 2, "--counts takes numbers"),
        ("run --frobnicate", 2, "--frobnicate"),
        ("fit missing.csv", 1, "missing.csv: No such file"),
        ("invasion --norm L1 --mutant SS", 2, "use fixation"),
        ("fixation --benefit -1", 2, "benefit must be"),
        ("fixation --all-norms 4", 2, "--all-norms must be an integer from 2 to 3"),
        ("fixation --all-norms 2 --norm SS", 2, "either --norm or --all-norms"),
        ("fixation --mutation 2", 2, "mutation must be in [0, 1]"),
        ("fixation --mutation 0.1 --group-times 5,-1", 2, "times must be in"),
        ("fixation --group-times 5", 2, "need --mutation"),
        ("replicator --shares 0.5,0.5", 2, "one entry for each norm"),
        ("replicator --times soon", 2, "--times takes numbers"),
        ("replicator --norm SS SJ", 2, "use imitate"),
        ("sweep --over e9=1", 2, "NAME=VALUES"),
        ("sweep", 2, "--over"),
        ("run --with rumour", 2, "--with takes empathy, generations"),
        ("run --with gossip", 2, "needs its rate: write gossip=RATE"),
        ("run --with gossip=1,2", 2, "takes gossip=RATE"),
        ("run --with gossip=-1", 2, "gossip.rate must be in"),
        ("run --with institution solitary", 2, "Institution and Solitary cannot"),
        ("run --n 6 --with institution=7", 2, "institution.size must be at most n = 6"),
        ("invasion --with scores=-1,1", 2, "Scores"),
        ("run --graph-directed true", 2, "--graph-directed needs --graph"),
        ("run --stderr 0.1 --burn-in 5", 2, "chooses the burn-in"),
    ],
)
def test_a_bad_argument_gets_one_line(command, line, status, message):
    printed = command(line, status=status)
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out


@pytest.mark.slow
def test_replicator(command):
    line = "replicator --with independent empathy=0 --one-sided-error --benefit 1 --cost 0.2"
    printed = command(line, "--shares", "0.7,0.2,0.1", "--times", "1e4,0,1,10").out
    assert re.search(r"0\.2248 +0\.7752 +0\.0000 +0\.9695 +stable", printed)
    rows, points = table("replicator"), table("replicator-rest-points")
    assert rows.norm.tolist() == ["SS", "ALLC", "ALLD"] * 4 and (rows.format_version == 2).all()
    np.testing.assert_allclose(rows.query("time == 1e4").share, [0.2248, 0.7752, 0], atol=5e-5)
    stable = points["eigenvalue 2 real"] < 0
    assert len(points) == 5 and stable.equals(points.stability == "stable")


@pytest.mark.slow
def test_all_norms_in_groups_and_what_is_written_for_many(command, monkeypatch):
    monkeypatch.setattr(sys.modules["jaxrep._cli.fixation"], "_MOST_WRITTEN_IN_FULL", 20)
    line = "fixation --all-norms 2 --n 4 --time 220 --mutation 0.05 --group-times 0:90:4"
    printed = command(line, "--no-group-stderr").out
    assert "--full-tables" in printed and len(printed.splitlines()) < 55
    assert not Path("jaxrep-results/fixation.csv").exists()
    norms, brief = table("fixation-abundance"), table("fixation-groups")
    assert norms.norm.tolist() == jaxrep.Norm.all(2).names
    assert brief.groupby("group_time").size().tolist() == [16, 16, 16, 36]

    monkeypatch.setattr(FixationJob, "compute", None)
    command(line, "--no-group-stderr", "--full-tables")
    matrix = table("fixation").pivot(index="resident", columns="mutant", values="probability")
    matrix, times = matrix.loc[norms.norm, norms.norm], [0, 30, 60, 90]
    again = jaxrep.in_groups(matrix, norms.cooperation, times, benefit=5, mutation=0.05)
    np.testing.assert_allclose(table("fixation-groups").share, again.shares.ravel(), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("burn_in", [0, 7, 10, 25, 34])
def test_a_run_in_stretches_is_the_one_run(burn_in, monkeypatch):
    model, key, ticks = jaxrep.Model("SS", n=12, e1=0.1, e2=0.1), jax.random.key(0), []
    monkeypatch.setattr(RUN, "_UPDATES_PER_TICK", 10 * 12**2)
    pieced = RUN.in_segments(model, key, 35, burn_in, ticks.append)
    whole = simulate_quietly(model, key, 35, burn_in)
    assert ticks == [10, 10, 10, 5] and jax.tree.all(jax.tree.map(np.array_equal, pieced, whole))


RING = "1 2\n2 3\n3 4\n4 1\n"


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("run --time 20 --norm SJ --graph", "run.csv"),
        ("run --time 20 --norm SJ --graph", "run-individuals.csv"),
        ("sweep --time 20 --over e2=0.1 --graph", "sweep.csv"),
        ("imitate --time 20 --graph", "imitate-replicates.csv"),
        ("sensitivity --time 20 --graph", "sensitivity.png"),
        ("fit goodness.txt --graph", "fit-norms.csv"),
    ],
)
def test_no_command_overwrites_its_input(command, line, name):
    Path(name).write_text(RING)
    assert f"would overwrite {name}" in command(line, name, "--out", Path.cwd(), status=2).err
    assert Path(name).read_text() == RING


@pytest.mark.parametrize("name", ["invasion.csv", "invasion.png", "invasion-ranges.csv"])
def test_no_command_overwrites_a_file_that_it_did_not_write(command, name):
    Path(name).write_text(RING)
    assert "did not write" in command("invasion --norm SS --mutant ALLD --out .", status=2).err
    assert os.listdir() == [name] and Path(name).read_text() == RING


@pytest.mark.slow
def test_a_run_removes_the_tables_of_an_earlier_one_and_nothing_else(command):
    shutil.copytree(STORED / "csv-v1" / "run-counts-graph", out := Path("jaxrep-results"))
    shutil.copy(out / "run-groups.csv", out / "run-groups-copy.csv")
    (out / "run-tags.csv").write_text(RING)
    command("run --norm SS --n 12 --time 20")
    kept = {"run.csv", "run.png", "run-classes.csv", "run-groups-copy.csv", "run-tags.csv"}
    assert set(os.listdir(out)) == kept and (out / "run-tags.csv").read_text() == RING
    for name in ("run.csv", "run-classes.csv"):
        (out / name).unlink()
    command("run --norm SS --n 12 --time 20")  # the figure alone is known as ours


@pytest.mark.slow
def test_a_swept_parameter_is_right_under_both_its_names(command):
    command("sweep --n 12 --time 20 --replicates 1 --over observation.chance=0.2,0.9")
    rows = pd.read_csv("jaxrep-sweep/sweep.csv")
    assert rows["observation"].tolist() == rows["observation.chance"].tolist() == [0.2, 0.9]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run --norm SS", "sweep --over e2=0.1", "imitate"])
def test_only_a_burn_in_of_0_that_was_typed_need_not_settle(command, name):
    assert "not settled" in command(name, "--n", 12, "--time", 10).err
    assert "not settled" not in command(name, "--n", 12, "--time", 10, "--burn-in", 0).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "path", "column"),
    [
        ("run --norm SH", "jaxrep-results/run.csv", "cooperation stderr"),
        ("sweep --norm SH --over e2=1e-4", "jaxrep-sweep/sweep.csv", "cooperation_stderr"),
        ("imitate", "jaxrep-results/imitate.csv", "stderr"),
        ("sensitivity --norm SH", "jaxrep-results/sensitivity.csv", "stderr"),
    ],
)
def test_the_default_burn_in_vouches_for_no_unsettled_run(command, line, path, column):
    """Cooperation under SH is still near 1 at this time, and is 0 in the long run."""
    line += " --n 12 --e1 0 --e2 1e-4 --time 110"
    command(line)
    by_default = pd.read_csv(path)
    command(line, "--burn-in", 10)
    typed = pd.read_csv(path)
    assert np.isinf(by_default[column][0]) and np.isfinite(typed[column][0])
    assert not typed.settled[0]


@pytest.mark.parametrize(("flags", "most"), [("--time 1100", "1100"), ("", "1000000")])
def test_a_time_that_was_typed_limits_stderr(command, monkeypatch, flags, most):
    def until(*_, max_time, **__):
        raise ValueError(f"up to {max_time}.")

    monkeypatch.setattr(jaxrep, "simulate_until", until)
    monkeypatch.setattr(RUN, "start_theory", lambda *_: {})
    assert f"up to {most}." in command(f"run --n 12 --stderr 0.01 {flags}", status=2).err


def test_check_runs_from_a_checkout_that_is_not_installed(command, monkeypatch):
    module = sys.modules["jaxrep._cli.check"]
    monkeypatch.setattr(
        module, "version", dict.fromkeys(["jax", "jaxlib", "numpy"], "1").__getitem__
    )
    monkeypatch.setattr(module, "_passes", lambda *_: True)
    assert command("check").out.startswith(f"jaxrep {jaxrep.__version__}, jax 1,")
