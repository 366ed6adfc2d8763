import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from jaxrep import Distribution, Model, imitate, read_histogram, read_image, reciprocity, simulate

# It is not symmetric, and its mean is 11 / 16.
IMAGE = np.array([[1, 1, 0, 1], [1, 1, 0, 1], [1, 0, 0, 1], [1, 1, 0, 1]], bool)
DOTS = "..x.\n..x.\n.xx.\n..x.\n"


def written(image, good, bad, delimiter=""):
    return "".join(delimiter.join(row) + "\n" for row in np.where(image, good, bad))


@pytest.mark.parametrize(
    "content",
    [
        DOTS,
        DOTS.upper().replace("\n", " \r\n").encode("utf-16"),
        "# t = 100\nThe image at the end of run 3\n\n" + DOTS,
        DOTS.replace("\n", " # seen\n", 2),
        pd.DataFrame(IMAGE, *[["#1", "#2", "#3", "#4"]] * 2).to_csv(),
        "goodness\n" + written(IMAGE, "1", "0"),
        written(IMAGE, '"G"', '"B"', ","),
        pd.DataFrame(IMAGE, list("abcd"), list("abcd"))[list("cadb")].to_csv(),
        np.array(written(IMAGE, "G", "B").split()),
        np.where(IMAGE, 1.0, -1.0),
    ],
    ids=lambda content: repr(content)[:20],
)
def test_both_readers_see_one_image(write, content):
    image = read_image(write(content))
    assert image.dtype == bool
    np.testing.assert_array_equal(image, IMAGE)
    assert float(read_histogram(write(content)).mean) == 0.6875


@given(
    st.integers(2, 9),
    st.sampled_from(["10", ".x", "GB", "gb"]),
    st.sampled_from(["", "", " ", ",", ";", "\t"]),
    st.integers(0, 999),
)
def test_any_image_in_any_code(write, n, code, delimiter, seed):
    image = np.random.default_rng(seed).random((n, n)) < 0.6
    np.testing.assert_array_equal(read_image(write(written(image, *code, delimiter))), image)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DOTS[5:], "square"),
        (DOTS + "\n" + DOTS, "square"),
        (DOTS.replace(".xx.", ".x."), "row 3 has 3 opinions"),
        (DOTS.replace(".xx.", ".x?."), "row 3"),
        (DOTS.replace(".xx.", "1001"), "row 3: opinions must be ./x"),
    ],
)
def test_refusal(write, content, message):
    for reader in (read_image, read_histogram):
        with pytest.raises(ValueError, match=message):
            reader(write(content))


def test_numbers_of_admirers_are_no_image(write):
    assert float(read_histogram(write("k\n10\n11\n"), n=21).mean) == pytest.approx(0.5)


CODES = [np.where(IMAGE, 1, -1), np.where(IMAGE, "G", "b"), pd.DataFrame(np.where(IMAGE, "G", "B"))]


@pytest.mark.usefixtures("quick_compile")
def test_signs_and_letters_are_a_start():
    model = Model("SJ", n=4, e1=0.1, e2=0.1)
    expected = simulate(model, jax.random.key(0), time=1, start=IMAGE).image
    for start in CODES:
        found = simulate(model, jax.random.key(0), time=1, start=start).image
        np.testing.assert_array_equal(found, expected)
        assert float(Distribution.from_image(start).mean) == 0.6875


def test_codes_are_never_mixed():
    mixed = np.where(IMAGE, 1, -1)
    mixed[0, 0] = 0
    for matrix in (mixed, np.where(IMAGE, "G", "0"), np.where(IMAGE, 1, 2**32)):
        with pytest.raises(ValueError, match="only 0"):
            Distribution.from_image(matrix)
    mean = jax.jit(lambda matrix: Distribution.from_image(matrix).mean)
    np.testing.assert_array_equal(mean(jnp.stack([CODES[0], mixed])), [0.6875, np.nan])
    assert np.isnan(mean(CODES[0].astype(np.uint8)))


FRAME = pd.DataFrame(IMAGE.astype(int), list("abcd"), list("abcd"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.astype("Int64"),
        lambda frame: frame.astype("boolean"),
        lambda frame: frame.map("BG".__getitem__),
        lambda frame: frame.rename(index="abcd".index, columns="abcd".index),
        lambda frame: [frame, frame],
        xr.DataArray,
    ],
)
def test_a_frame_is_read_by_its_labels(convert):
    # Of the six pairs, only a and b, and those two with d, and b and c, feel alike.
    np.testing.assert_allclose(reciprocity(convert(FRAME[list("cabd")])), 2 / 6, 1e-6)
    np.testing.assert_allclose(reciprocity(convert(FRAME[list("dcab")])), 2 / 6, 1e-6)


@pytest.mark.parametrize("columns", ["bace", "baac"])
def test_rows_and_columns_that_name_others_are_refused(write, columns):
    frame = FRAME.set_axis(list(columns), axis=1)
    with pytest.raises(ValueError, match="same individuals"):
        reciprocity(frame)
    with pytest.raises(ValueError, match="same individuals"):
        read_image(write(frame.to_csv()))


def test_a_missing_opinion_in_a_frame_is_refused():
    frame = FRAME.astype("Int64")
    frame.iloc[0, 1] = pd.NA
    with pytest.raises(ValueError, match="only 0"):
        reciprocity(frame)


@given(
    st.integers(3, 7),
    st.sampled_from([("1", "-1", "0"), ("1", "-1", ""), ("1", "0", ""), ("G", "B", "NA")]),
    st.booleans(),
    st.sampled_from(",;\t"),
    st.integers(0, 999),
)
def test_with_no_diagonal_all_think_well_of_themselves(write, n, code, labelled, mark, seed):
    image = (np.random.default_rng(seed).random((n, n)) < 0.6) | np.eye(n, dtype=bool)
    image[1, 0], image[0, 1] = False, True
    cells = np.where(np.eye(n), code[2], np.where(image, *code[:2]))
    path = write(pd.DataFrame(cells).to_csv(sep=mark, header=labelled, index=labelled))
    np.testing.assert_array_equal(read_image(path), image)
    assert float(read_histogram(path).mean) == pytest.approx(image.mean())


@pytest.mark.parametrize("own", [0, np.nan])
def test_arrays_with_no_diagonal(write, own):
    signs, image = np.where(np.eye(4), own, CODES[0]), IMAGE | np.eye(4, dtype=bool)
    np.testing.assert_array_equal(read_image(write(signs)), image)
    assert Distribution.from_image(signs).mean == 0.75
    assert jax.jit(lambda matrix: Distribution.from_image(matrix).mean)(signs) == 0.75


@pytest.mark.parametrize(
    "content", ["1,1,-1\n1,,1\n-1,1,\n", "0,1,-1\n1,1,1\n-1,1,0\n", ",1,0\n1,,-1\n1,1,\n"]
)
def test_only_the_whole_diagonal_may_be_left_out(write, content):
    with pytest.raises(ValueError, match="row"):
        read_image(write(content))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
def test_a_start_is_matched_to_the_nodes_by_its_labels():
    def end(start, **graph):
        model = Model("SJ", n=4, e1=0.1, e2=0.1, observation=0.0, **graph)
        return simulate(model, jax.random.key(0), time=1, start=start).image

    path, shuffled = [("a", "b"), ("b", "c"), ("c", "d")], FRAME.loc[list("cdab"), list("bdca")]
    np.testing.assert_array_equal(end(shuffled, graph=path), end(IMAGE, graph=path))
    numbered = shuffled.rename(index="abcd".index, columns="abcd".index)
    np.testing.assert_array_equal(end(numbered), end(IMAGE))
    with pytest.raises(ValueError, match="graph's nodes"):
        end(FRAME.rename(index=str.upper, columns=str.upper), graph=path)


def test_a_start_has_no_slope():
    model, key = Model(["SJ", "SS"], counts=[2, 2], e1=0.1, e2=0.1), jax.random.key(0)
    for run in (
        lambda start: simulate(model, key, time=1, start=start),
        lambda start: imitate(model, key, benefit=3, mutation=0.1, time=1, start=start),
    ):
        with pytest.raises(TypeError, match="start holds opinions"):
            jax.grad(lambda start, run=run: run(start).cooperation)(IMAGE.astype(float))
