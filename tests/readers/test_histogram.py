import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from jaxrep import AccuracyWarning, read_histogram
from jaxrep._readers import source

COUNTS = [3, 0, 1200, 7, 5]
TABLE = "goodness,count\n0,3\n0.25,0\n0.5,1200\n0.75,7\n1,5\n"
BODY = TABLE.partition("\n")[2]
GERMAN = TABLE.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame({"goodness": np.arange(5) / 4, "count": COUNTS})
# Its rows and its columns give different histograms.
IMAGE = np.array([[1, 1, 0, 0], [1, 1, 0, 0], [1, 0, 0, 1], [1, 1, 0, 0]])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("histogram") / "data"

    def read(content, **options):
        if isinstance(content, np.ndarray):
            content = npy(content)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_histogram(path, **options)

    return read


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def text(matrix, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in matrix)


def assert_counts(histogram, counts):
    assert float(histogram.samples) == sum(counts)
    np.testing.assert_allclose(histogram.mass, np.divide(counts, sum(counts)), rtol=1e-6)


TABLES = {
    "clean": TABLE,
    "no header": BODY,
    "bom": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TABLE.encode("utf-16-be"),
    "utf-32": TABLE.encode("utf-32"),
    "code page": ("Güte;Häufigkeit\n" + GERMAN.partition("\n")[2]).encode("cp1252"),
    "other code page": ("評判、値,人数\n" + BODY).encode("shift_jis"),
    "carriage returns": TABLE.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + GERMAN,
    "grouped by point": GERMAN.replace("1200", "1.200"),
    "grouped by space": GERMAN.replace("1200", "1\u202f200"),
    "grouped by comma": TABLE.replace("1200", '"1,200"'),
    "spaces and commas": GERMAN.replace(";", " "),
    "titles": "Goodness,\nobservers,4\n,\n" + TABLE.upper(),
    "title and no header": "Histogram for n = 4\n" + BODY.replace(",", "  "),
    "margins": "".join(f",{line},,\n,,,,\n" for line in TABLE.splitlines()),
    "comments": "# a run\n" + TABLE.replace(",", " ").replace("1200", "1200 # the peak"),
    "commented header": "# count goodness\n" + text(zip(COUNTS, FRAME.goodness, strict=True), " "),
    "swapped and shuffled": FRAME.iloc[[3, 0, 4, 2, 1], ::-1].to_csv(),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "two-line header": TABLE.replace("count", '"Number of\nindividuals"'),
    "aligned": FRAME.to_string(),
    "unnamed frame": pd.DataFrame(FRAME.to_numpy()).to_csv(),
    "other columns": FRAME.assign(norm="SJ", density=0.5).to_csv(index=False),
    "percent": "p,count\n0%,3\n25%,0\n50 %,1200\n75%,7\n100%,5\n",
    "percent in header": "Goodness (%),Count\n0,3\n25,0\n50,1200\n75,7\n100,5\n",
    "fractions": "0/4,3\n1/4,0\n2/4,1.2e3\n3/4,7\n4/4,5\n",
    "noisy counts": TABLE.replace("1200", "1199.9999999999998"),
    "total": TABLE + "Total,1215\n",
    "array": FRAME.to_numpy(),
}


@pytest.mark.parametrize("name", TABLES)
def test_table(read, name):
    assert_counts(read(TABLES[name]), COUNTS)


VALUES = {
    "clean": "0.25\n0.5\n1\n0.5\n",
    "decimal commas": "0,25\n0,50\n1,00\n0,50\n",
    "title": "Run of 2024-01-02\n\nGoodness\n0,25\n0,5\n1\n0,5\n",
    "one row": "0.25,0.5,1,0.5",
    "series": pd.Series([0.25, 0.5, 1, 0.5]).to_csv(),
    "labels": "id,name,goodness\n7,a,0.25\n9,b,0.5\n3,c,1\n4,d,0.5\n",
    "marks in labels": "name,goodness\n#1,0.25\nTeam 1#2,0.5\nP #3,1\nP # 4,0.5 # a note\n",
    "marks in the header": "#,name # short,goodness\n0,a,0.25\n1,b,0.5\n2,c,1\n3,d,0.5\n",
    "noisy admirers": "k\n1\n2.0000000000000004\n4\n2\n",
    "admirers": "k\n1\n2\n4\n2\n",
    "array": np.array([0.25, 0.5, 1, 0.5], np.float32),
}


@pytest.mark.parametrize("name", VALUES)
def test_values(read, name):
    assert_counts(read(VALUES[name], n=4), [0, 1, 2, 0, 1])


IMAGES = {
    "clean": text(IMAGE),
    "signs": text(np.where(IMAGE, "+1", "-1"), " "),
    "letters": "An image\n" + text(np.where(IMAGE, "G", "b"), ";"),
    "floats": text(IMAGE.astype(float), "\t"),
    "pandas": pd.DataFrame(IMAGE).to_csv(),
    "pandas header": pd.DataFrame(IMAGE).to_csv(index=False),
    "pandas index": pd.DataFrame(IMAGE).to_csv(header=False),
    "pandas truth": pd.DataFrame(IMAGE == 1).to_string(),
    "labels": pd.DataFrame(np.where(IMAGE, "G", "B"), list("ABCG"), list("ABCG")).to_csv(),
    "array": IMAGE == 1,
    "array of signs": np.asfortranarray(2 * IMAGE - 1),
    "array of letters": np.where(IMAGE, "G", "B"),
}


@pytest.mark.parametrize("name", IMAGES)
def test_image(read, name):
    assert_counts(read(IMAGES[name]), [1, 1, 0, 1, 1])


@pytest.mark.parametrize("body", ["count\n0,0.5\n1,1.5", "count\n0,25%\n1,75%", "%\n0,25\n1,75"])
def test_weights_have_no_sample_size(read, body):
    histogram = read("goodness," + body, n=1)
    np.testing.assert_allclose(histogram.mass, [0.25, 0.75])
    assert np.isnan(histogram.samples)


@pytest.mark.parametrize(
    ("content", "options", "settling", "counts"),
    [
        ("0.5,2\n1,3\n", {}, {"n": 4}, [0, 0, 2, 0, 3]),
        ("0\n1\n1\n", {}, {"n": 2}, [1, 0, 2]),
        ("0 1\n1 1\n", {"n": 2}, {"layout": "image"}, [0, 1, 1]),
        ("0,1\n1,1\n", {"n": 2}, {"layout": "table"}, [1, 0, 1]),
        ("goodness,age\n0.5,30\n1,40\n", {"n": 2}, {"layout": "values"}, [0, 1, 1]),
        ("n,goodness\n2,0.5\n2,1\n", {"n": 2}, {"layout": "values"}, [0, 1, 1]),
        ("50%;1,234\n100%;2\n", {"n": 2}, {"decimal": "."}, [0, 1234, 2]),
        ("a,b,c\n9,0.5,2\n8,1,3\n", {"n": 2}, {"columns": "B,3"}, [0, 2, 3]),
        ("7,0.5\n3,1\n", {"n": 2}, {"columns": "2,1"}, [0, 7, 3]),
        ("0\n0.5\n1.0\n", {"n": 2}, {"skip": 1}, [0, 1, 1]),
        ("0\n0.5\n1.0\n", {"n": 2}, {"skip": 0}, [1, 1, 1]),
        ("0\n0,5\n1,0\n0,5\n", {"n": 2, "layout": "values"}, {"skip": 1}, [0, 2, 1]),
        ("0\n0.5\n1\n", {"n": 2}, {"skip": 1}, [0, 1, 1]),
        ("helped\n1\n0\n1\n", {"n": 4}, {"layout": "values"}, [1, 0, 0, 0, 2]),
        ("Run 3\n0.5 2\n1 3\n", {"n": 2}, {"skip": 1}, [0, 2, 3]),
    ],
)
def test_doubt_names_the_option_that_settles_it(read, content, options, settling, counts):
    (name,) = settling
    with pytest.raises(ValueError, match=rf"^.*pass --{name} \({name}= in Python\).*\Z"):
        read(content, **options)
    assert_counts(read(content, **options, **settling), counts)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("# nothing\n\n", {}, "no data"),
        ("goodness,count\n", {}, "no data"),
        ("0.5,0\n1,0\n", {}, "all zero"),
        ("# c\n\n" + TABLE.replace(",7", ",-7"), {}, "row 7: a count must be in"),
        (TABLE.replace(",7", ","), {}, "row 5: .*empty cell"),
        (TABLE.replace("0.75", "1.75"), {}, "row 5: goodness must be in"),
        (TABLE.replace("0.75", "#N/A"), {}, "row 5: .*#N/A"),
        (TABLE.replace("0.75", "0,75"), {}, "row 5 has 3 cells"),
        (TABLE.replace("0.75", "0.50"), {}, "row 5: .*repeats row 4"),
        (TABLE.replace("0.75", '"0.75'), {}, "row 5: a quote"),
        (TABLE.replace("0,3", "zero,three"), {}, "row 2"),
        (TABLE + "Total,1216\n", {}, "row 7: .*1215"),
        (BODY + TABLE, {}, "row 6"),
        (GERMAN.replace("0,75", "0.75"), {}, "row 5: .*decimal mark"),
        (TABLE, {"n": 6}, "row 3: .*not a multiple of 1/6"),
        ("abc,3\n" + BODY, {}, "row 1"),
        ("NaN\n0.5\n1\n", {"n": 2}, "row 1"),
        ("0.5x\n0.5\n1\n", {"n": 2}, "row 1"),
        ("goodness\nabc\n0.5\n", {"n": 2}, "row 2"),
        ('goodness\n0.5\n""\n1\n', {"n": 2}, "row 3"),
        ('goodness\n""\n0.5\n1\n', {"n": 2}, "row 2"),
        ("0.33\n0.41\n", {"n": 250}, "row 1: .*too few digits"),
        (text(np.arange(0.05, 1, 0.1).round(2)[:, None]), {}, "centres of bins"),
        (text(np.arange(30, 60)[:, None] / 100), {}, "pass --n"),
        (text(np.arange(101)[:, None] / 100), {}, "n = 100 .*pass --n"),
        (np.sqrt(np.linspace(0.1, 0.9, 30)), {}, "not multiples of 1/n"),
        ("1\n0\n0\n1\n1\n", {"n": 20}, "looks like decisions"),
        ("round,helped\n1,1\n2,0\n3,1\n", {"n": 20, "columns": "helped"}, "looks like decisions"),
        ("helped,count\n0,12\n1,30\n", {"n": 20}, "looks like decisions"),
        ("Goodness (%)\n0.5\n1\n", {"n": 200}, "none is over 1%"),
        (text(np.arange(30, 60)[:, None] / 100), {"n": 1000}, "multiple of 1/100.*with 100"),
        (TABLE.replace("0.75", "0.7\0"), {}, "row 5 has a stray"),
        (TABLE.replace("0.75", "0.75\0"), {}, "row 5 has a stray"),
        (text(IMAGE), {"n": 5}, "4 observers"),
        (text(IMAGE[:3]), {}, "square"),
        (pd.DataFrame(IMAGE[:3]).to_csv(), {}, "square"),
        (text(IMAGE).replace("1,0,0,1", "1,0,0"), {}, "row 3 has 3 opinions"),
        (text(IMAGE).replace("1,0,0,1", "1,0,-1,1"), {}, "row 3: opinions"),
        ("1,x,x,x\n" + text(IMAGE[1:]), {}, "row 1"),
        ("nan,nan,nan,nan\n" + text(IMAGE[1:]), {}, "row 1"),
        (np.where(IMAGE, 1, np.nan), {}, "row 1: .*nan"),
        (np.array([0.5, np.nan]), {}, "row 2"),
        (np.array([{}]), {}, "dtype object"),
        (np.zeros((2, 2, 2)), {}, "1 or 2 axes"),
        (npy(IMAGE)[:-1], {}, "cut short"),
        (npy(IMAGE)[:20], {}, "damaged"),
        (b"PK\x03\x04\x14\x00", {}, "xlsx.*CSV"),
        (bytes(range(256)), {}, "binary"),
        (TABLE, {"layout": "rows"}, "layout must be"),
        (TABLE, {"columns": "age"}, "must name one column"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_refusal(read, content, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)


def test_paths_and_limits(read, tmp_path):
    path = tmp_path / "large"
    with pytest.raises(FileNotFoundError):
        read_histogram(path)
    with pytest.raises(ValueError, match="folder"):
        read_histogram(tmp_path)
    with path.open("wb") as file:
        file.truncate(source.MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="64 MiB"):
        read_histogram(path)
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="256 MiB"):
        read_histogram(path)
    with pytest.raises(ValueError, match="2,000,000"):
        read("1\n" * (source.MAX_ROWS + 1))


NOISES = {
    "one step": lambda x: np.where(np.arange(len(x)) % 9, x, np.nextafter(x, 0)).tolist(),
    "complement": lambda x: (1 - (1 - x)).tolist(),
    "single precision": lambda x: x.astype(np.float32).tolist(),
    "savetxt": lambda x: [f"{value:.18e}" for value in x],
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("n", "form"), [(7, ".3f"), (60, ".4f"), (60, ".6f"), (2999, ".6g")])
def test_float_noise_on_rounded_values(read, noise, n, form):
    k = np.random.default_rng(0).integers(0, n + 1, 100)
    rounded = np.array([float(format(value, form)) for value in k / n])
    for options in ({}, {"n": n}):
        histogram = read("goodness\n" + text(zip(NOISES[noise](rounded))), **options)
        assert_counts(histogram, np.bincount(k, minlength=n + 1))


def test_long_hundredths_are_exact(read):
    with pytest.warns(AccuracyWarning, match="exact multiples of 1/100"):
        histogram = read("".join(f"{k / 100:.18e}\n" for k in range(101)))
    assert_counts(histogram, [1] * 101)


@pytest.mark.parametrize(
    "spread", [lambda r, size: r.integers(0, 101, size), lambda r, size: r.binomial(100, 0.7, size)]
)
def test_very_many_hundredths_are_exact(read, spread):
    k = spread(np.random.default_rng(0), 20_000)
    with pytest.warns(AccuracyWarning, match="exact multiples of 1/100"):
        assert_counts(read("goodness\n" + text(zip(k / 100))), np.bincount(k, minlength=101))


@pytest.mark.parametrize("n", [90, 120, 150, 250])
def test_hundredths_that_show_their_rounding_are_not_exact(read, n):
    k = np.random.default_rng(0).binomial(n, 0.7, 20_000)
    with pytest.raises(ValueError, match="pass --n"):
        read("goodness\n" + text(zip((k / n).round(2))))


def test_zeros_and_ones_are_goodness_under_that_name(read):
    assert_counts(read("goodness\n1\n0\n1\n", n=4), [1, 0, 0, 0, 2])


@given(st.integers(30, 900), st.sampled_from([".4f", ".6g", ".18e", ".2%"]), st.integers(0, 999))
@pytest.mark.slow
def test_n_is_found_from_rounded_values(read, n, form, seed):
    assume((n, form) != (100, ".6g"))  # two decimals, which any larger n fits too
    k = np.random.default_rng(seed).integers(0, n + 1, 200)
    # The first value may be 0, which is also the header that pandas writes.
    histogram = read("\n".join(format(value, form) for value in k / n), skip=0)
    assert_counts(histogram, np.bincount(k, minlength=n + 1))


@given(st.integers(2, 600), st.integers(2, 5), st.integers(1, 60), st.integers(0, 999))
def test_n_is_right_or_asked_for(read, n, decimals, size, seed):
    random = np.random.default_rng(seed)
    k = random.binomial(n, random.uniform(), size)
    try:
        histogram = read("goodness\n" + text((k / n).round(decimals)[:, None]))
    except ValueError as error:
        assert "pass --n" in str(error)
    else:
        assert_counts(histogram, np.bincount(k, minlength=n + 1))


@given(
    st.integers(3, 7), st.booleans(), st.booleans(), st.sampled_from(",;\t"), st.integers(0, 999)
)
def test_any_image_with_any_labels(read, n, header, index, delimiter, seed):
    image = np.random.default_rng(seed).integers(0, 2, (n, n))
    content = pd.DataFrame(image).to_csv(header=header, index=index, sep=delimiter)
    assert_counts(read(content), np.bincount(image.sum(axis=0), minlength=n + 1))


@pytest.mark.parametrize("header", ["p,cumulative", "cooperation,stderr", "x,SD", "p,log_count"])
def test_a_column_of_errors_or_running_totals_is_not_taken_for_counts(read, header):
    with pytest.raises(ValueError, match="does not seem to hold counts"):
        read(f"{header}\n{BODY}")
    np.testing.assert_array_equal(read(f"{header}\n{BODY}", columns="1,2").mass, read(TABLE).mass)
