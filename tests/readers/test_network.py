import csv
import io
import itertools
import re
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

from jaxrep import AccuracyWarning, Model, read_graph

pytestmark = pytest.mark.filterwarnings("error::jaxrep.AccuracyWarning")
RING = [[0, 1], [0, 3], [1, 0], [1, 2], [2, 1], [2, 3], [3, 0], [3, 2]]
FROM_0 = "0 1\n1 2\n2 3\n3 0\n"
FROM_1 = "1 2\n2 3\n3 4\n4 1\n"
TEXT = "Ann,Bob\nBob,Cy\nCy,Di\nDi,Ann\n"
ONE_TO_FOUR, NAMES = (1, 2, 3, 4), ("Ann", "Bob", "Cy", "Di")
MATRIX = nx.to_numpy_array(nx.cycle_graph(4), dtype=int)
BARE = "0 1 0 1\n1 0 1 0\n0 1 0 1\n1 0 1 0\n"
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)
MARKET = "%%MatrixMarket matrix coordinate pattern symmetric\n4 4 4\n2 1\n3 2\n4 3\n4 1\n"
GML = "\n".join(nx.generate_gml(nx.cycle_graph(NAMES)))
GRAPHML = "\n".join(nx.generate_graphml(nx.cycle_graph(NAMES)))
PAJEK = '*Vertices 4\n1 "Ann"\n2 "Bob"\n3 "Cy"\n4 "Di"\n'


def market(matrix, **options):
    mmwrite(buffer := io.BytesIO(), matrix, **options)
    return buffer.getvalue()


def lines(generated):
    return "\n".join(generated) + "\n"


def weighted(text, weights, delimiter=" "):
    return lines(f"{row}{delimiter}{x}" for row, x in zip(text.splitlines(), weights, strict=True))


RINGS = {
    "from 0": (FROM_0, None),
    "from 1": (FROM_1, ONE_TO_FOUR),
    "sparse": ("10 20\n20 30\n30 4000\n4000 10\n", (10, 20, 30, 4000)),
    "sparse from 1": ("1 10\n10 100\n100 1000\n1000 1\n", (1, 10, 100, 1000)),
    "both ways": (lines(f"{a}\t{b}" for a, b in RING), None),
    "floats": (lines(f"{a:.18e} {b:.18e}" for a, b in RING), None),
    "mixed blanks": ("0\t1\n1 2\n 2   3\n3 \t0", None),
    "percent comments": ("% sym unweighted\n% 4 4 4\n" + FROM_0, None),
    "hash comments": ("# FromNodeId\tToNodeId\n" + FROM_1.replace("3\n", "3 # x\n"), ONE_TO_FOUR),
    "titles": ("My ring\n\nA ring of 4 nodes\na b\n" + FROM_0, None),
    "weight 1": (weighted(FROM_0, "1111"), None),
    "weight 4": (weighted(FROM_0, "4444"), None),
    "decimal commas": (weighted(FROM_1, ["0,5"] * 4), ONE_TO_FOUR),
    "networkx": (weighted(FROM_0, ["{}", "{'weight': 1.0}", "{'a': 'b c'}", "{}"]), None),
    "write.csv": ('"","V1","V2"\n"1",1,2\n"2",2,3\n"3",3,4\n"4",4,1\n', ONE_TO_FOUR),
    "write.table": ('"V1" "V2"\n"1" 1 2\n"2" 2 3\n"3" 3 4\n"4" 4 1\n', ONE_TO_FOUR),
    "index and no header": (lines(f"{k} {x}" for k, x in enumerate(FROM_0.splitlines())), None),
    "series of names": (
        "node0,node1,node2,node3\n" + BARE.replace(" ", ","),
        ("node0", "node1", "node2", "node3"),
    ),
    "unnamed frame": (pd.DataFrame(RING).to_csv(), None),
    "swapped columns": ("weight,to,from\n" + lines(f"2,{a},{b}" for a, b in RING), None),
    "text": (TEXT, NAMES),
    "text and header": ("A ring\nSource;Target\n" + TEXT.replace(",", ";"), NAMES),
    "text and index": (lines(f"{k},{row}" for k, row in enumerate(TEXT.split())), NAMES),
    "utf-16": (TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), NAMES),
    "bom": (FROM_1.encode("utf-8-sig"), ONE_TO_FOUR),
    "quoted": ('"A, a" "B #2"\n"B #2" C#\nC# é\né "A, a"\n', ("A, a", "B #2", "C#", "é")),
    "spaces in labels": (
        re.sub(r"(\d)", r"P #\1", FROM_1.replace(" ", ",")),
        ("P #1", "P #2", "P #3", "P #4"),
    ),
    "matrix": (BARE, None),
    "matrix of equal weights": (BARE.replace("1", "0,5").replace(" ", ";"), None),
    "pandas matrix": (pd.DataFrame(MATRIX).to_csv(), None),
    "matrix with a header": (pd.DataFrame(MATRIX).to_csv(index=False), None),
    "matrix with an index": (FRAME.to_csv(header=False), NAMES),
    "shuffled matrix": ("A ring\n" + FRAME.iloc[:, [2, 0, 1, 3]].to_csv(index_label="id"), NAMES),
    "matrix of truth": ((FRAME == 1).to_string(), NAMES),
    "R matrix": (pd.DataFrame(MATRIX, ONE_TO_FOUR, ["V1", "V2", "V3", "V4"]).to_csv(), ONE_TO_FOUR),
    "array": (MATRIX == 1, None),
    "array of edges": (np.array(RING) + 1.0, ONE_TO_FOUR),
    "array of text": (np.array([row.split(",") for row in TEXT.split()]), NAMES),
    "market": (MARKET, None),
    "market, loosely": (MARKET[1:].replace("\n4 4", "\n% c\n\n4 4").strip().encode("utf-16"), None),
    "market general": (market(sparse.coo_array(MATRIX * 0.5), symmetry="general"), None),
    "market array": (market(MATRIX, symmetry="general"), None),
    "market symmetric array": (market(MATRIX, symmetry="symmetric"), None),
    "gml": ('Creator "x"\n' + GML.replace("graph [", "graph\n["), NAMES),
    "gml without labels": (re.sub("label.*", "", GML), None),
    "graphml": (GRAPHML.encode("utf-16"), NAMES),
    "graphml in a code page": (
        ('<?xml version="1.0" encoding="koi8-r"?>' + GRAPHML.replace("Di", "Я")).encode("koi8-r"),
        (*NAMES[:3], "Я"),
    ),
    "pajek": ("% c\n" + PAJEK + "*Arcs\n*Edges\n" + FROM_1, NAMES),
    "pajek without labels": ("*vertices 4\n*edges\n" + FROM_1 + "*arcs\n", ONE_TO_FOUR),
    "pajek mixed": (PAJEK + "*Arcs\n1 2\n2 1\n*Edges\n" + FROM_1[4:], NAMES),
    "pajek lists": (PAJEK + "*Edgeslist\n1 2 4\n3 2 4\n", NAMES),
    "pajek matrix": (PAJEK + "*Matrix\n" + BARE, NAMES),
    "pajek with a hash": ("# by a program\n" + PAJEK + "*Edges # 4\n" + FROM_1, NAMES),
    "pajek described": ('*Network "a"\n*Description "b"\nc\n' + PAJEK + "*Edges\n" + FROM_1, NAMES),
    "pajek project": (
        "*Vector v\n*Vertices 4\n1\n1\n2\n2\n*Network a\n"
        + PAJEK
        + "*Edges\n"
        + FROM_1
        + "*Partition p\n*Vertices 4\n1\n1\n2\n2\n*Cluster c\n1\n",
        NAMES,
    ),
    "pajek relations": (
        PAJEK + '*Edges :1 "a"\n1 2 [1-5]\n2 3 % c\n*Edges\n2: 3 4 1 l "#1"\n2: 4 1\n',
        NAMES,
    ),
    "pajek wrapped matrix": (PAJEK + "*Matrix\n" + BARE.replace("1 0 1 0", "1 0\n1 0"), NAMES),
    "pajek odd labels": (
        '*Vertices 4\n1 #1\n2 "5% a"\n3 "a ""b"" c" 0.1 0.2\n4 ""\n*Edges\n' + FROM_1,
        ("#1", "5% a", 'a "b" c', "4"),
    ),
    "gml on one line": ('Creator "x" ' + " ".join(GML.split()), NAMES),
    "gml, loosely": (
        '# 5" graph\n' + GML.replace('"Ann"', '"#1 [&amp;]" note "a\nb" kind box # c'),
        ("#1 [&]", *NAMES[1:]),
    ),
    "gml with exponents": (re.sub(r"(target \d)", r"\1 weight 1E+3", GML), NAMES),
    "graphml without a namespace": (re.sub("<graphml[^>]*>", "<graphml>", GRAPHML), NAMES),
    "market unsigned": (market(sparse.coo_array(MATRIX.astype(np.uint32))), None),
    "market unsigned array": (market(MATRIX.astype(np.uint64)), None),
    "market complex": (market(sparse.coo_array(MATRIX + 0j), symmetry="hermitian"), None),
    "market complex array": (market(MATRIX + 0j), None),
    "market from Fortran": (
        weighted(MARKET, ["", "", *["1.0D+00"] * 4]).replace("pattern", "double"),
        None,
    ),
    "fenced": (f"```csv\n{TEXT}```\n", NAMES),
    "comments of all kinds": ("#a ring\n// b\n0 1 #x\n1 2#y, z\n#more of it\n2 3 % 4\n3 0", None),
    "comments after text": ("#my ring\n" + weighted(TEXT.replace(",", " "), ["# a, b"] * 4), NAMES),
    "pajek namesakes": (PAJEK.replace("Bob", "Ann") + "*Edges\n" + FROM_1, ONE_TO_FOUR),
}


@pytest.mark.parametrize("name", RINGS)
def test_ring(write, name):
    content, labels = RINGS[name]
    graph = read_graph(write(content))
    graph = Model("SJ", n=len(graph), e1=0.1, e2=0.1, graph=graph).graph
    assert (len(graph), graph.pairs.tolist(), graph.labels) == (4, RING, labels)


@pytest.mark.parametrize(
    "content",
    [
        weighted(FROM_0, [{"weight": x} for x in (4, 5, 3, 3)]),
        weighted(FROM_0, "4533"),
        weighted(TEXT, [1, 0.5, 1, 1], ","),
        "source,target,strength\n" + weighted(TEXT, [2, 1, 2, 2], ","),
        BARE.replace("0 1 0 1", "0 2 0 1"),
        market(sparse.coo_array(MATRIX * np.arange(1, 5))),
        weighted(MARKET, ["", "", 1, 0.5, 1, 1]).replace("pattern", "integer"),
        GML.replace("target 1", "target 1 value 3"),
        PAJEK + "*Edges\n" + weighted(FROM_1, [1, 2, "", "c Blue"]),
    ],
    ids=lambda content: repr(content)[:30],
)
def test_weights_get_the_warning_that_networkx_gets(write, content):
    ring = nx.cycle_graph(4)
    ring.edges[0, 1]["weight"] = 2
    with pytest.warns(AccuracyWarning) as expected:
        Model("SJ", n=4, e1=0, e2=0, graph=ring)
    with pytest.warns(AccuracyWarning, match=str(expected[0].message)):
        assert read_graph(write(content)).pairs.tolist() == RING


@pytest.mark.parametrize(
    ("content", "option", "value", "size", "pairs"),
    [
        ("0 1\n1 3\n", "n", 4, 4, 4),
        ("0 1\n1 3\n", "n", 3, 3, 4),
        ("1 2\n2 4\n", "n", 4, 4, 4),
        ("0 1 1\n1 2 1\n2 0 1\n", "layout", "edges", 3, 6),
        ("0 1 1\n1 2 1\n2 0 1\n", "layout", "matrix", 3, 7),
        ("0 0 1\n1 0 2\n2 1 0\n", "layout", "matrix", 3, 5),
        ("0 1\n0 0\n", "layout", "matrix", 2, 1),
        ("5 6 7\n6 7 8\n", "layout", "edges", 3, 4),
        ("Eve,Fay\n" + TEXT, "header", True, 4, 8),
        ("Eve,Fay\n" + TEXT, "header", False, 6, 10),
        (TEXT.replace("Di", "Я").encode("cp1251"), "encoding", "cp1251", 4, 8),
        (TEXT.replace("Bob", "BOB", 1), "text_labels", True, 5, 8),
        ("0,1\n" + TEXT, "header", True, 4, 8),
        ("0,1\n10,20\n20,30\n", "header", True, 3, 4),
        ("a b\nc d\ni j\nk l\n", "header", False, 8, 8),
        ("v1 v2\nv3 v4\n", "header", False, 4, 4),
        ("4 4\n" + FROM_0, "header", True, 4, 8),
        (
            "0 1 2 3 4\n" + lines(f"{k} {x}" for k, x in enumerate(BARE.splitlines(), 1)),
            "header",
            True,
            4,
            8,
        ),
        ("0 1 2\n1 2 3\n2 3 4\n3 4 1\n", "columns", "2,3", 4, 8),
        ("0 1 2\n1 2 3\n2 3 4\n3 4 1\n", "columns", "1,2", 5, 8),
        *((("0 1\n" + FROM_1).replace(" ", mark), "header", True, 4, 8) for mark in ",;\t"),
        (FROM_0.replace(" ", ","), "header", False, 4, 8),
        ("0,1,2\n" + weighted(FROM_1.replace(" ", ","), [0.5] * 4, ","), "header", True, 4, 8),
        ("007 1\n1 7\n7 2\n", "text_labels", True, 4, 6),
        ("1e3 5\n5 1000\n1000 6\n", "text_labels", True, 4, 6),
        ("0 10\n10 20\n20 30\n30 0\n", "n", 4, 4, 8),
        (FROM_0 + "1 0\n", "directed", True, 4, 5),
        ("from,to,weight\na,b,1\nb,a,0\nb,c,1\n", "directed", False, 3, 4),
        ("a b 1\nb c 1\na c 0\n", "columns", "1,2,3", 3, 4),
        ("from,to,friend\na,b,1\nb,c,1\na,c,0\n", "columns", "1,2,3", 3, 4),
        ("from,to,rating\na,b,5\nb,c,5\na,c,-3\n", "columns", "from,to", 3, 6),
        ("year,one,other\n2001,1,2\n2001,2,3\n", "columns", "one,other", 3, 4),
        ("# Directed graph\n" + FROM_0, "directed", True, 4, 4),
        ("% asym unweighted\n" + FROM_0, "directed", False, 4, 8),
        ("Source,Target,Type\n" + weighted(TEXT, ["Directed"] * 4, ","), "directed", True, 4, 4),
        (TEXT.replace("Cy", "NA"), "text_labels", True, 4, 8),
        (FROM_0 + "hub 1\n", "text_labels", True, 5, 10),
        ("2024 5 17\n" + FROM_1, "skip", 1, 4, 8),
    ],
)
def test_doubt_names_the_option_that_settles_it(write, content, option, value, size, pairs):
    flag = "n" if option == "n" else "graph-" + option.replace("_", "-")
    with pytest.raises(ValueError, match=rf"^.*pass --{flag} \({option}= in Python\).*\Z"):
        read_graph(write(content))
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        graph = read_graph(write(content), **{option: value})
    assert (len(graph), len(graph.pairs)) == (size, pairs)


@pytest.mark.parametrize(
    ("content", "options", "message", "size"),
    [
        (FROM_0, {"n": 6}, "2 of the graph's 6 nodes never donate", 6),
        (FROM_0 + "0 1\n", {}, "repeated edges", 4),
        (MARKET.replace("4 4 4", "5 5 4"), {}, "1 of the graph's 5 nodes", 5),
    ],
)
def test_warning(write, content, options, message, size):
    with pytest.warns(AccuracyWarning, match=message):
        graph = read_graph(write(content), **options)
    assert (len(graph), graph.pairs.tolist()) == (size, RING)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("# nothing\n", {}, "no data"),
        ("source,target\n", {}, "no edges"),
        ("source,target\n" + TEXT.replace("Cy,Di", "Cy,"), {}, "row 4: an edge needs two"),
        (2 * ("source,target\n" + TEXT), {"header": True}, "row 6 repeats the header"),
        ("source,target,weight\n,a,1\n,b,1\n", {}, "row 2: an edge needs two"),
        (",V1\n1,1\n2,2\n3,3\n", {"header": True}, "name only one"),
        ("(0, 1)\n(1, 2)\n(2, 0)\n", {"header": False}, "one node or two"),
        (FROM_0.replace("2 3", "2 3.5"), {}, "'3.5'"),
        (lines(nx.generate_adjlist(nx.cycle_graph(4))), {}, "row 1 has 3 cells"),
        ("% bip unweighted\n" + FROM_1, {}, "bipartite"),
        (BARE[8:], {}, "no square matrix"),
        (FRAME[:3].to_csv(), {}, "no square matrix"),
        (BARE.replace("1 0 1 0", "1 0 NA 0", 1), {}, "'NA', are no square matrix"),
        (np.where(MATRIX, np.nan, 0), {}, "row 1, column 2"),
        (FRAME.rename(columns={"Di": "Eve"}).to_csv(), {}, "same nodes"),
        (BARE, {"n": 5}, "4 nodes, but n is 5"),
        (FROM_0, {"n": 3}, "but n is 3"),
        (FROM_0, {"layout": "matrix"}, "square"),
        (FROM_0, {"layout": "list"}, "layout must be"),
        (FROM_0, {"select": "A"}, "select does not apply"),
        (MARKET[:-4], {}, "declares 4 rows"),
        (weighted(MARKET, ["", "", 1, 2, 3, 4]), {}, "declares 4 rows of 2"),
        (MARKET.replace("4 1", "5 1"), {}, "damaged"),
        (MARKET.replace("4 4 4", "2000000 2000000 4"), {}, "limit of 1,000,000"),
        ("%%MatrixMarket matrix array real general\n99999 99999\n1\n", {}, "256 MiB"),
        (GML[:-5], {}, "damaged"),
        (GRAPHML[:-5], {}, "damaged"),
        (GRAPHML.replace('target="Bob"', 'target="Rob"'), {}, "declare"),
        (GRAPHML.replace("</graph>", "</graph><graph></graph>"), {}, "several graphs"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + GRAPHML, {}, "entities"),
        (GRAPHML.replace("</graph>", "<hyperedge/></graph>"), {}, r"^(?!.*damaged).*hyperedges"),
        ("%%MatrixMarket vector array real general\n2\n1\n1\n", {}, "vectors are not read"),
        (market(MATRIX * 1j), {}, "real numbers"),
        (GML.replace("target 1", "target 9"), {}, "declare the node '9'"),
        (PAJEK + "*Events\nTI 1\n", {}, r"section \*events"),
        (PAJEK + "*Matrix\n" + BARE[8:], {}, "not 4 by 4"),
        (BARE.replace("0 1 0 1", "NA 1 0 1", 1), {}, "'NA'"),
        ("*Vertices 2000000\n", {}, "limit of 1,000,000"),
        (PAJEK + "*Edges\n" + FROM_0, {}, "row 7.*from 1 to 4"),
        (2 * (PAJEK + "*Edges\n" + FROM_1), {}, "one network"),
        ('{"nodes": [1, 2],\n"links": [[1, 2]]}', {}, "JSON"),
        ("DL\nN=5\nformat=edgelist1\ndata:\n" + FROM_1, {}, "UCINET's DL"),
        ("dl n=4, nm=2\ndata:\n" + 2 * BARE, {}, "UCINET's DL"),
        ("# by hand\ndigraph helps {\n1 -> 2;\n2 -> 3;\n}\n", {}, "DOT"),
        ("/* a\nring */\nGraph\n{\ngraph [a=b]; node [c=d];\n1 -- 2\n}\n", {}, "DOT"),
        ("c a ring\np edge 5 2\ne 1 2\ne 2 3\n", {}, "DIMACS"),
        ("*Tie data\nfrom to\n" + FROM_1, {}, "VNA"),
        ("1 2 3 4\n2 1 5\n3 1\n4 1 5\n5 2 4\n", {}, "^(?!.*columns=).*adjacency list"),
        ("1 2 5\n2 1 3\n3 2 4\n4 3 5\n5 1 4\n", {}, "adjacency list"),
        ("1 -> 2\n2 -> 3\n", {"columns": "1,3"}, "directed="),
        ("from,to,sign\na,b,+\nb,c,-\n", {}, "a to b is missing or is no finite number"),
        (TEXT + "#ai,Ann\n", {}, "row 5.*data or a comment"),
        (TEXT + "#Ann,Cy\n", {}, "row 5.*data or a comment"),
        ("from,to\n#a,Ann\n#b,Ann\n#b,Bob\n", {}, "row 2.*data or a comment"),
        (TEXT.replace("Di,Ann", "Di,Ann # old friends"), {}, "row 4.*data or a comment"),
        (FROM_1 + "#1 5\n", {}, "row 5.*data or a comment"),
        ("# name: A\n# type: sparse matrix\n" + weighted(FROM_1, "1111"), {}, "Octave"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_refusal(write, content, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_graph(write(content), **options)
    assert "\n" not in str(caught.value)


def named_pairs(graph):
    labels = graph.labels or range(len(graph))
    return {(labels[a], labels[b]) for a, b in graph.pairs.tolist()}


@pytest.mark.parametrize("form", [",", ";", "\t", " ", "xlsx", "matrix"])
@pytest.mark.parametrize(
    "label", ["Team 1#{}", "#{}", "#tag{}", "Team # {}", "# {}", "%{}", "5 % {}", "//{}", "7#{}"]
)
def test_a_mark_in_a_label_is_no_comment(write, save, form, label):
    a, b, c = (label.format(k) for k in (1, 2, 3))
    network = nx.Graph([("ann", "bob"), ("bob", a), (a, b), (c, b), ("cy", c)])
    rows = [["source", "target"], *map(list, network.edges)]
    if form == "xlsx":
        path = save("xlsx", ties=rows)
    elif form == "matrix":
        path = write(nx.to_pandas_adjacency(network).to_csv())
    else:
        path = write(pd.DataFrame(rows).to_csv(sep=form, header=False, index=False))
    assert named_pairs(read_graph(path)) == set(network.to_directed().edges)


@pytest.mark.parametrize(
    ("row", "label"), [("#1,Ann", "#1"), ('Ann,"E\n#x"', "E\n#x"), ('"#ai",Ann', "#ai")]
)
def test_a_mark_that_leaves_no_doubt(write, row, label):
    assert read_graph(write(f"{TEXT}{row}\n")).labels == (*NAMES, label)


def written(network, form):
    if form == "list":
        return nx.to_pandas_edgelist(network).to_csv(index=False)
    if form == "matrix":
        return nx.to_pandas_adjacency(network).to_csv()
    if form == "market":
        return market(nx.to_scipy_sparse_array(network))
    return lines(getattr(nx, f"generate_{form}")(network))


LISTS = ["list", "edgelist", "gml", "graphml", "pajek"]


@pytest.mark.parametrize(
    ("form", "weight", "warning"),
    [
        *((form, 0.0, None) for form in [*LISTS, "matrix", "market"]),
        *((form, -1.0, "negative weight, such as . to .") for form in [*LISTS, "matrix", "market"]),
    ],
)
def test_one_rule_for_weights(write, form, weight, warning):
    network = nx.cycle_graph(4)
    nx.set_edge_attributes(network, 1.0, "weight")
    network.add_edge(0, 2, weight=weight)
    with warnings.catch_warnings(record=True, action="always") as caught:
        pairs = read_graph(write(written(network, form))).pairs.tolist()
    assert pairs == RING
    assert [bool(re.search(warning, str(x.message))) for x in caught] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("content", "warning", "pairs"),
    [
        ("from,to,weight\na,b,1\nb,c,1\nc,d,0\n", "1 of the graph's 4 nodes never", 4),
        ("from,to,time\na,b,0\nb,c,1\na,c,2\n", "even if its 'time' is 0", 6),
        ("from,to,weight,sign\na,b,2,1\nb,c,2,1\na,c,2,-1\n", "negative", 4),
        ("from,to,log_weight\na,b,0\nb,c,1\na,c,2\n", "even if its 'log_weight' is 0", 6),
        (PAJEK + "*Edgeslist\n1 2 -3 4\n3 2 4\n", "negative", 8),
    ],
)
def test_which_numbers_remove_an_edge(write, content, warning, pairs):
    with pytest.warns(AccuracyWarning, match=warning):
        assert len(read_graph(write(content)).pairs) == pairs


@pytest.mark.parametrize("form", LISTS)
@pytest.mark.parametrize("weight", [np.nan, "?"])
def test_a_weight_that_is_no_number_is_refused(write, form, weight):
    network = nx.cycle_graph(4)
    nx.set_edge_attributes(network, 1.0, "weight")
    network.add_edge(0, 2, weight=weight)
    with pytest.raises(ValueError, match="no finite number"):
        read_graph(write(written(network, form)))


@pytest.mark.parametrize("own", ["0", "", "NA", np.nan])
def test_signs_with_no_diagonal(write, own):
    signs = [[own, 1, -1, 1], [1, own, -1, 1], [-1, -1, own, -1], [1, 1, -1, own]]
    content = np.array(signs) if own is np.nan else lines(",".join(map(str, x)) for x in signs)
    with pytest.warns(AccuracyWarning):  # of the enemies, and of the one who has no friend
        graph = read_graph(write(content), layout="matrix" if own is np.nan else None)
    assert named_pairs(graph) == set(itertools.permutations([0, 1, 3], 2))


@given(
    st.text("äöüßéñçłЖя人数\u2212", min_size=1, max_size=4),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_labels_in_unicode_are_never_garbled(write, label, encoding):
    content = ("from,to\n" + TEXT.replace("Di", f"D{label}")).encode(encoding)
    assert read_graph(write(content)).labels == (*NAMES[:3], f"D{label}")


def test_a_pajek_matrix_of_two_modes(write):
    graph = read_graph(write("*Vertices 5 2\n*Matrix\n1 1 0\n0 1 1\n"))
    assert named_pairs(graph) == set(nx.path_graph([3, 1, 4, 2, 5]).to_directed().edges)


@pytest.mark.parametrize(
    "content",
    [
        GRAPHML.replace('source="Ann" target="Bob"', 'source="Ann" target="Bob" directed="true"'),
        GML.replace("target 1", "target 1 directed 1"),
    ],
    ids=["graphml", "gml"],
)
def test_edges_of_both_kinds(write, content):
    assert read_graph(write(content)).pairs.tolist() == [x for x in RING if x != [1, 0]]


def test_the_limit_for_gml(write):
    with pytest.raises(ValueError, match="32 MiB"):
        read_graph(write(GML + " " * 2**25))


LABELLINGS = [
    lambda k: k,
    lambda k: k + 1,
    lambda k: 7 + 13 * k,
    lambda k: f"node{k}",
    lambda k: "abcdefghijkl"[k],
    lambda k: f"Dr. {'ABCDEFGHIJKL'[k]} Lé",
]
STYLES = [
    {"sep": sep, "index": index, "header": header, "quoting": quoting}
    for sep, index, header, quoting in itertools.product(
        ",; \t", (False, True), (False, True), (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC)
    )
]


@st.composite
def networks(draw):
    """Connected, so that an edge list names every node."""
    n, random = draw(st.integers(3, 8)), np.random.default_rng(draw(st.integers(0, 10**6)))
    label, order = draw(st.sampled_from(LABELLINGS)), random.permutation(n).tolist()
    edges = [(order[random.integers(k)], order[k]) for k in range(1, n)]
    edges += [random.choice(n, 2, replace=False).tolist() for _ in range(random.integers(n))]
    graph = draw(st.sampled_from([nx.Graph, nx.DiGraph]))()
    weights = draw(st.sampled_from([[1], [1], [2.5], [1, 2, 3], [0.5, 7]]))
    graph.add_nodes_from(label(k) for k in (order if draw(st.booleans()) else range(n)))
    for a, b in edges:
        graph.add_edge(label(a), label(b), weight=weights[random.integers(len(weights))])
    return graph


def assert_reads_as(path, network, has_labels=True, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graph = read_graph(path, **options)
    labels = (graph.labels or range(len(graph))) if has_labels else list(network)
    found = {(labels[a], labels[b]) for a, b in graph.pairs.tolist()}
    assert (len(graph), found) == (len(network), set(network.to_directed().edges))
    unequal = len({weight for *_, weight in network.edges(data="weight")}) > 1
    assert any("weights are ignored" in str(x.message) for x in caught) == unequal


@given(networks(), st.sampled_from(["gml", "graphml", "pajek"]))
def test_what_networkx_writes(write, network, form):
    assert_reads_as(write(lines(getattr(nx, f"generate_{form}")(network))), network)


@settings(max_examples=150)
@given(networks(), st.sampled_from(STYLES), st.sampled_from(["matrix", "named", "other"]))
def test_what_pandas_writes_is_read_rightly_or_asked_about(write, network, style, form):
    if form == "matrix":
        frame, options = nx.to_pandas_adjacency(network).convert_dtypes(), {}
    else:
        frame, options = nx.to_pandas_edgelist(network), {"directed": network.is_directed()}
        frame = frame.drop(columns="weight") if (frame.weight == 1).all() else frame
        frame.columns = frame.columns if form == "named" else ["V1", "V2", "V3"][: frame.shape[1]]
    has_labels = form != "matrix" or style["index"] or style["header"]
    try:
        assert_reads_as(write(frame.to_csv(**style)), network, has_labels, **options)
    except ValueError as error:
        assert "pass --graph-" in str(error) and not (form == "named" and style["header"])
