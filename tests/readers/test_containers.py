"""Files of arrays and workbooks, in each of the three readers."""

import io
import re
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from openpyxl.chart import BarChart, Reference
from scipy import sparse

from jaxrep import read_graph, read_histogram, read_image
from jaxrep._readers import source

# It is not symmetric, so a transpose would show.
MATRIX = np.array([[0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0]], float)
PAIRS = np.argwhere(MATRIX).tolist()
VALUES = np.array([0.25, 0.5, 1, 0.5])
MASS = [0, 0.25, 0.5, 0, 0.25]


def test_a_matrix_keeps_its_orientation(save, container):
    path = save(container, A=MATRIX, n=4)
    np.testing.assert_array_equal(read_histogram(path).mass, [0, 0.75, 0.25, 0, 0])
    np.testing.assert_array_equal(read_image(path), MATRIX)
    assert read_graph(path).pairs.tolist() == PAIRS


def test_values_tables_and_edges(save, container):
    np.testing.assert_array_equal(read_histogram(save(container, p=VALUES), n=4).mass, MASS)
    table = np.column_stack([np.arange(5) / 4, [0, 1, 2, 0, 1]])
    np.testing.assert_array_equal(read_histogram(save(container, table=table)).mass, MASS)
    graph = read_graph(save(container, edges=np.array(PAIRS) + 1.0), directed=True)
    assert (graph.pairs.tolist(), graph.labels) == (PAIRS, (1, 2, 3, 4))


def test_several_are_named_with_the_option(save, container):
    path = save(container, first=MATRIX.T, last=MATRIX)
    for reader, flag in ((read_image, ""), (read_histogram, ""), (read_graph, "graph-")):
        for select in (None, "other"):
            with pytest.raises(ValueError, match=rf"'first', 'last'.* --{flag}select \(select="):
                reader(path, select=select)
    np.testing.assert_array_equal(read_image(path, select="last"), MATRIX)


@pytest.mark.parametrize("kind", ["npz", "mat 7", "mat 7.3"])
def test_vectors_and_letters(save, kind):
    path = save(kind, a=np.array([3, 2, 1]), b=np.array([0.5, 0.25, 1]), A=MATRIX)
    mass = read_histogram(path, select="b,a", n=4).mass
    np.testing.assert_allclose(mass, np.array([0, 2, 3, 0, 1]) / 6)
    assert read_graph(path).pairs.tolist() == PAIRS
    path = save(kind, a=np.array([0, 1, 2]), b=np.array([1, 2, 3]))
    assert read_graph(path, select="a,b", directed=True).pairs.tolist() == [[0, 1], [1, 2], [2, 3]]
    letters = np.array(["".join(row) for row in np.where(MATRIX, "G", "B")])
    np.testing.assert_array_equal(read_image(save(kind, image=letters)), MATRIX)


@pytest.mark.parametrize("kind", ["mat 4", "mat 7", "mat 7.3", "csr", "csc", "coo", "dia"])
def test_sparse(save, tmp_path, kind):
    if kind.startswith("mat"):
        path = save(kind, A=sparse.csc_array(MATRIX))
    else:
        sparse.save_npz(path := tmp_path / "data.npz", sparse.coo_array(MATRIX).asformat(kind))
    assert read_graph(path).pairs.tolist() == PAIRS
    np.testing.assert_array_equal(read_image(path), MATRIX)


def test_the_fields_of_a_struct(save):
    path = save("mat 7", Problem={"A": sparse.csc_array(MATRIX), "name": "ring", "B": MATRIX.T})
    assert read_graph(path, select="Problem.A").pairs.tolist() == PAIRS


def test_a_file_that_matlab_wrote_as_hdf5():
    """SciPy ships one: the row vector 0:pi/4:2*pi, which HDF5 sees as a column."""
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("SciPy was installed without its test data")
    (found,) = source.open_arrays(path, path.read_bytes()[:128]).values()
    np.testing.assert_allclose(found, np.arange(9) * np.pi / 4)
    assert found.shape == (9,)


def test_a_sheet_is_read_as_its_text_would_be(save):
    rows = [["Run 3, n = 4"], [], [None, "goodness", "count"]]
    rows += [[None, k / 4, count] for k, count in enumerate([0, 1, 2, 0, 1])]
    np.testing.assert_array_equal(read_histogram(save("xlsx", run=rows)).mass, MASS)
    rows = [["from", "to"], ["Lee; Ann", "Bob Ray"], ["Bob Ray", 'Cy "C"']]
    assert read_graph(save("xlsx", ties=rows)).labels == ("Lee; Ann", "Bob Ray", 'Cy "C"')
    with pytest.raises(ValueError, match=r"row 2 .* no value"):
        read_histogram(save("xlsx", run=["goodness", None, 0.5, 1]), n=4)
    for cell, message in (("=1/4", "formula in A2"), ("#N/A", "row 2")):
        with pytest.raises(ValueError, match=message):
            read_histogram(save("xlsx", run=[0.5, cell, 1]), n=4)


@pytest.mark.parametrize("heading", ["Goodness (%)", "Goodness"])
@pytest.mark.parametrize(("form", "scale"), [("0%", 1), ("0.00%", 1), ('0"%"', 100), ("0\\%", 100)])
def test_cells_that_show_a_percentage(save, heading, form, scale):
    book = openpyxl.load_workbook(path := save("xlsx", run=[heading, *VALUES * scale]))
    for cell in book["run"]["A"]:
        cell.number_format = form
    book.save(path)
    np.testing.assert_array_equal(read_histogram(path, n=4).mass, MASS)


def test_only_a_sheet_that_could_be_the_data_counts(save):
    notes = [["Read me"], ["Year", None, "The survey was made in the spring"], [2024]]
    book = openpyxl.load_workbook(path := save("xlsx", notes=notes, A=MATRIX))
    (chart := BarChart()).add_data(Reference(book["A"], 1, 1, 1, 4))
    book.create_chartsheet("chart").add_chart(chart)
    book.create_chartsheet("no chart")
    book.save(path)
    np.testing.assert_array_equal(read_image(path), MATRIX)
    np.testing.assert_array_equal(read_histogram(path).mass, [0, 0.75, 0.25, 0, 0])
    assert read_graph(path).pairs.tolist() == PAIRS
    with pytest.raises(ValueError, match="no row holds"):
        read_image(path, select="notes")
    with pytest.raises(ValueError, match="--select"):
        read_histogram(save("xlsx", faulty=[0.5, "NaN", 7], sound=VALUES), n=4)


def test_what_cannot_be_read_still_counts_as_a_rival(save):
    for other in (np.zeros((2, 4, 4)), np.array([MATRIX, None], object)):
        with pytest.raises(ValueError, match="--select"):
            read_histogram(save("npz", images=other, time=VALUES), n=4)


def test_a_file_that_is_cut_short(save, container):
    path = save(container, A=MATRIX)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"damaged|no sound"):
        read_image(path)


def test_sizes_are_checked_before_anything_is_unpacked(save, write, tmp_path, monkeypatch):
    header = io.BytesIO()
    huge = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, huge)
    with zipfile.ZipFile(path := tmp_path / "declared.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    with pytest.raises(ValueError, match="256 MiB"):
        read_graph(path)

    with h5py.File(path := save("mat 7.3"), "a") as file:
        file.create_dataset("A", (10**6, 10**6), float, chunks=(100, 100))
    with pytest.raises(ValueError, match="256 MiB"):
        read_graph(path)

    with zipfile.ZipFile(
        path := save("xlsx", A=MATRIX), "a", zipfile.ZIP_DEFLATED, True, 1
    ) as book:
        book.writestr("padding", bytes(65 * 2**20))
    with pytest.raises(ValueError, match="64 MiB"):
        read_graph(path)

    wide = sparse.coo_array(([1], ([0], [1])), (10**9, 10**9))
    sparse.save_npz(path := tmp_path / "wide.npz", wide)
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        read_graph(path)
    with pytest.raises(ValueError, match="256 MiB"):
        read_image(save("mat 7", A=sparse.eye(10**5)))

    monkeypatch.setattr(source, "MAX_ARRAY_BYTES", 2**20)
    packed = zlib.compress(bytes(2**21))
    start = save("mat 7").read_bytes()
    with pytest.raises(ValueError, match="1 MiB for unpacked"):
        read_graph(write(start + struct.pack("=II", 15, len(packed)) + packed))
    with pytest.raises(ValueError, match="1 MiB for unpacked"):
        read_graph(save("npz", A=np.zeros((500, 500))))


def rewritten(path, *changes):
    """The workbook with some of its XML replaced."""
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            for old, new in changes:
                content = re.sub(old, new, content)
            book.writestr(name, content)
    return path


def test_a_formula_counts_only_if_it_was_calculated(save):
    """XlsxWriter, and so pandas, saves a 0 for each result and asks for a calculation."""
    counts = [["k", "count"], [0, 1], [1, "=1+2"]]
    ties = [["from", "to", "weight"], ["a", "b", 3], ["b", "c", "=1+2"]]
    path = save("xlsx", counts=counts, ties=ties)
    rewritten(path, (rb"</f><v\s*(/>|></v>)", b"</f><v>0</v>"))
    with pytest.raises(ValueError, match=r"formula in B3.*recalculate"):
        read_histogram(path, n=1, select="counts")
    with pytest.raises(ValueError, match="formula in C3"):
        read_graph(path, select="ties")
    rewritten(path, (b"</f><v>0", b"</f><v>3"), (b'fullCalcOnLoad="1"', b""))
    assert read_histogram(path, n=1, select="counts").mass.tolist() == [0.25, 0.75]
    assert len(read_graph(path, select="ties").pairs) == 4


def test_a_strict_workbook_is_refused_as_that(save):
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006"
    path = rewritten(save("xlsx", A=MATRIX), (usual, b"purl.oclc.org/ooxml/spreadsheetml"))
    with pytest.raises(ValueError, match="Strict Open XML"):
        read_image(path)


def test_a_matlab_file_that_cannot_be_locked(save):
    fcntl = pytest.importorskip("fcntl")
    with (path := save("mat 7.3", A=MATRIX)).open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        np.testing.assert_array_equal(read_image(path), MATRIX)


@pytest.mark.parametrize("values", [VALUES, [1.0, 0.0, 1.0, 1.0]])
def test_the_header_that_pandas_writes_is_no_sample(tmp_path, values):
    pd.Series(values).to_excel(path := tmp_path / "data.xlsx", index=False)
    with pytest.raises(ValueError, match=r"heading or data.*skip="):
        read_histogram(path, n=4, layout="values")
    assert read_histogram(path, n=4, layout="values", skip=1).samples == 4


def test_the_header_that_pandas_writes_is_no_edge(tmp_path, write):
    edges = pd.DataFrame([[1, 2, 1], [2, 3, 1], [3, 4, 1], [4, 1, 1], [1, 3, 1]])
    edges[[0, 1]].to_excel(path := tmp_path / "data.xlsx", index=False)
    with pytest.raises(ValueError, match="header="):
        read_graph(path)
    assert read_graph(path, header=True).labels == (1, 2, 3, 4)
    # An array has no header.
    assert len(read_graph(write(np.array([[0, 1, 2], [2, 1, 2], [3, 1, 2], [3, 2, 2]])))) == 4
