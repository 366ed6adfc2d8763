"""Logs of decisions, from columns, tables and files as users save them."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrep import Decisions, read_decisions

CLEAN = """session,round,donor,recipient,helped,note
a,1,10,2,1,0.5
a,1,2,10,0,1.5
a,2,2,2,1,
b,1,10,3,0,2
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return read_decisions(tmp_path / "log.csv", **options)

    return read


def test_a_clean_log(read):
    log = read(CLEAN)
    assert log.individuals == [("a", 2), ("a", 10), ("b", 3), ("b", 10)] and len(log) == 4
    assert log.helped.tolist() == [True, False, True, False] and log.treatments == []
    np.testing.assert_array_equal(log.to_pandas()["note"], [0.5, 1.5, np.nan, 2])
    assert repr(log) == "Decisions(decisions=4, individuals=4, sessions=2)"


@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.replace(",", mark) for mark in (";", "\t", " ", " | ", ", ")),
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        "sep=,\nWho helped: donor and recipient by round\n\n" + CLEAN + ",,,\n# The end\n",
        "# " + CLEAN.replace(",10,", ",1.000000e+01,").replace("3,0", "3,0.000000e+00"),
        CLEAN.replace("donor", '"Donor "').replace(",10,2,1,", ",10,2.0,1.0,"),
        CLEAN.replace("2,1,", "2,Yes,").replace("10,0", "10,D").replace("3,0", "3,FALSE"),
        CLEAN.replace(",2,1,", ",2,1.000,"),
        CLEAN.replace("b,", CLEAN.splitlines()[0] + "\nb,"),
        CLEAN.replace("a,1", "a,round 1").replace("a,2", "a,round 2").replace("b,", "b,round "),
        "\n".join(f"{k},{x}" if k else x for k, x in enumerate(CLEAN.splitlines())),
    ],
)
def test_other_ways_to_save_it(read, text):
    expected = read(CLEAN).to_pandas().iloc[:, :5]
    pd.testing.assert_frame_equal(read(text).to_pandas().iloc[:, :5], expected)


def test_a_workbook_and_a_code_page(read, tmp_path):
    table = read(CLEAN).to_pandas()
    table.to_excel(tmp_path / "log.xlsx", index=False)
    pd.testing.assert_frame_equal(read_decisions(tmp_path / "log.xlsx").to_pandas(), table)
    assert read(CLEAN.replace("b,", "Köln,"), "cp1252").session[-1] == "Köln"
    similar = CLEAN.replace("a,", "Александр,").replace("b,", "Александра,")
    with pytest.raises(ValueError, match="code page"):
        read(similar, "cp866")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN.replace("3,0", "3,5"), {}, "row 5: helped is '5'.*amounts"),
        (CLEAN.replace("3,0", "3,5"), {"means_help": 1}, "row 5: helped has a third value, '5'"),
        (CLEAN, {"means_help": "give"}, "means_help is 'give', but helped holds only '1', '0'"),
        (CLEAN + "a,1,10,2,0\n", {}, "row 6: this decision also stands in row 2"),
        (CLEAN + "a,1,10,3,0\n", {}, "row 6: its donor also decides in row 2"),
        (CLEAN + "a,3,10\n", {}, "row 6: recipient is missing"),
        (CLEAN + "a,3,10,2,NA\n", {}, "row 6: helped is missing"),
        (CLEAN + "a,3,10,2,1,0,5\n", {}, "row 6 has 7 cells, but the header has 6"),
        (CLEAN + "a,last,10,2,1\n", {}, "row 6: it is unclear when round 'last' comes"),
        (CLEAN + "a,2.10,10,2,1\n", {}, "row 6: round '2.10' may be a decimal, or a block"),
        (CLEAN + "a,3,10,None,1\n", {}, "row 6: recipient is missing"),
        (CLEAN + "a,3,010,2,1\n", {}, "row 6: donor '010' may be the same as the earlier '10'"),
        (CLEAN + "a,1,7,2,1\n", {"round": "each"}, "row 6: it follows a later round"),
        (CLEAN.replace("round", "t"), {}, "no column is called round.*'each'"),
        (
            CLEAN.replace("donor", "from"),
            {},
            "no column 'donor' is among 'session', 'round', 'from'",
        ),
        (CLEAN.replace("note", "Donor"), {}, "2 columns are called 'donor'"),
        (CLEAN, {"columns": {"treatment": "arm"}}, "no column 'arm'"),
        (
            CLEAN,
            {"columns": {"treatment": "recipient"}},
            "no column 'recipient'|which is recipient",
        ),
        (CLEAN, {"columns": {"giver": "donor"}}, "columns must map some of"),
        (
            CLEAN.replace(",\n", ",1\n"),
            {"columns": {"treatment": "note"}},
            "row 3: its session has",
        ),
        (CLEAN + "a,3,2.000,10,1\n", {}, "row 6: donor '2.000' may hold a decimal mark"),
        (CLEAN + "# a,3,10,2,1\n", {}, "row 6 may be data or a comment"),
        ("round,donor,recipient,helped\n1,7,8,1\n" + CLEAN, {}, "rows 1 and 3 are different"),
        (CLEAN + 'a,"1,000",10,2,1\n', {}, "row 6: it is unclear when round '1,000' comes"),
        (
            "id,donor,recipient,helped,note\n1,11,1,1,\n2,12,1,1,0, asked\n",
            {"round": "each"},
            "row 3 has 6 cells",
        ),
        (
            "donor,recipient,helped\n" + "".join(f"{x},9,1\n" * 4 for x in range(4)),
            {"round": "each"},
            "sorted by donor",
        ),
        (
            "session,donor,recipient,helped\n"
            + "".join(f"a,{x},9,1\nb,{x},9,1\n" * 4 for x in range(4)),
            {"round": "each"},
            "sorted by donor",
        ),
        (CLEAN.splitlines()[0], {}, "the log holds no decision"),
        ("", {}, "there is no data"),
        ("participant.code,player.sent,session.code\nx,1,s\n", {}, "raw export of oTree"),
        ("270101_0900\t1\tglobals\tPeriod\n270101_0900\t1\tglobals\t1\n", {}, "export of z-Tree"),
    ],
)
def test_a_wrong_log_is_refused_with_its_row(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_columns_may_swap_names_and_a_tidy_log_may_keep_those_of_otree(read):
    swapped = read(CLEAN, columns={"donor": "recipient", "recipient": "donor"}, round="each")
    assert swapped.donor.tolist() == [2, 10, 2, 3] and swapped.round.tolist() == [0, 1, 2, 0]
    assert swapped.to_pandas()["round (original)"].tolist() == ["1", "1", "2", "1"]
    tidy = read(CLEAN.replace("donor", "participant.code"), columns={"donor": "participant.code"})
    assert tidy.individuals == read(CLEAN).individuals


def test_labels_beside_text_and_times_in_other_zones():
    times = ["2027-01-01 10:00+02:00", "2027-01-01T09:00:00Z"]
    log = Decisions([1, "bot"], ["bot", "1.0"], [1, 0], round=times)
    assert log.individuals == [(None, "1"), (None, "bot")] and log.round[0] < log.round[1]


@pytest.mark.parametrize("rounds", [["day -2", "day -1"], ["round-1", "round-2"]])
def test_a_minus_is_a_sign_unless_it_joins_words(rounds):
    first, second = Decisions([1, 2], [2, 1], [1, 0], round=rounds).round
    assert first < second


def test_sessions_in_the_index_of_a_frame_stay_apart():
    one = pd.DataFrame({"donor": [1, 2], "recipient": [2, 1], "helped": [1, 0]})
    both = pd.concat({"a": one, "b": one}, names=["Session"])
    log = Decisions.from_pandas(both, round="each")
    assert log.individuals == [("a", 1), ("a", 2), ("b", 1), ("b", 2)]


def test_columns_that_do_not_match_are_refused():
    donor, backward = pd.Series([0, 1]), pd.Series([0, 1], index=[1, 0])
    with pytest.raises(ValueError, match="different indexes"):
        Decisions(donor, donor, [1, 0], round="each", further={"age": backward})
    with pytest.raises(ValueError, match="different indexes"):
        Decisions(donor, backward, [1, 0], round="each")
    with pytest.raises(ValueError, match=r"one length.*'helped': \(3,\)"):
        Decisions(donor, donor, [1, 0, 1], round="each")
    with pytest.raises(ValueError, match="row 1: donor is missing"):
        Decisions(["a", None], donor, [1, 0], round="each")
    with pytest.raises(ValueError, match="must be concrete"):
        jax.jit(lambda x: Decisions(x, [0], [1], round="each"))(np.array([0]))


LABELS = st.one_of(st.integers(-3, 3), st.sampled_from(["x", "é", "a,b", 'say "no"', "#1"]))


@given(st.lists(st.tuples(LABELS, LABELS, st.booleans(), st.integers(0, 2)), min_size=1))
def test_a_log_comes_back_from_its_table_and_its_file(tmp_path_factory, rows):
    *columns, session = map(list, zip(*rows, strict=True))
    log, path = (
        Decisions(*columns, round="each", session=session),
        tmp_path_factory.mktemp("x") / "x",
    )
    log.to_pandas().to_csv(path, index=False)
    for again in (Decisions.from_pandas(log.to_pandas()), read_decisions(path)):
        pd.testing.assert_frame_equal(again.to_pandas(), log.to_pandas())
        assert again.individuals == log.individuals
