"""Read a network from a file: GML, GraphML or Pajek here, and a table through `graph_table`."""

import html
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias
from xml.etree import ElementTree

import numpy as np

from .._base.checks import as_size
from .._base.types import BoolLike, IntLike, PathLike
from .._model.graph import Graph, from_edges, from_nodes
from .cells import is_missing
from .graph_table import (
    GraphOptions,
    by_key,
    check_gaps,
    edges_in,
    from_matrix,
    is_matrix,
    labels_of,
    matrix_in,
    table_of,
    weight_of,
    weights_in,
    whole,
)
from .refusals import MAX_NODES, about, check_bytes, check_count, damaged, graph_flag, shown
from .source import Content, Text, as_matrix, as_text, load


def read_graph(
    path: PathLike,
    *,
    n: IntLike | None = None,
    layout: str | None = None,
    directed: BoolLike | None = None,
    header: BoolLike | None = None,
    columns: str | None = None,
    text_labels: BoolLike = False,
    encoding: str | None = None,
    skip: IntLike | None = None,
    select: str | None = None,
) -> Graph:
    """Read a network, for `Model(graph=graph, n=len(graph))`.

    The file may be GML, GraphML, Pajek or MatrixMarket, or hold an edge list or an adjacency
    matrix `[donor, recipient]` as text, `.xlsx`, `.npy`, `.npz` or `.mat`. A weight of 0 or
    less is no edge, and unequal weights are ignored with a warning. An option is needed only where
    the file leaves a doubt, and the error then names it.

    Args:
        path: The file.
        n: The number of nodes. An edge list of numbers needs it if some nodes have no edge.
        layout: `"edges"` or `"matrix"`.
        directed: If true, the rows of an edge list go from donor to recipient only. If false,
            every edge of any file goes both ways. By default an edge list is undirected, and
            other files speak for themselves.
        header: Whether the first row names the columns.
        columns: The two columns that hold the ends of an edge, with a comma between them. Each is
            a name, or a number from 1. A third is the column of weights.
        text_labels: Take every label as text, exactly as written: even `NA`, a number, or `bob`
            beside `Bob`.
        encoding: The code page of a text file that is not Unicode, such as `"cp1252"`.
        skip: How many lines to leave out at the top of a text file or sheet.
        select: The name of the array or sheet, in a file that has several. Two names with a comma
            between them make two vectors into an edge list.

    Returns:
        A network whose `len` is its number of nodes. `labels[i]` is the file's name for individual
        `i`; `labels` is None if the nodes are just `0` to `n - 1`.

    Raises:
        ValueError: The data is bad, ambiguous or too large. The message is one line.
        OSError: The file cannot be opened.
    """
    if layout not in (None, "edges", "matrix"):
        raise ValueError(f"layout must be 'edges' or 'matrix', got {layout!r}")
    if layout == "matrix" and columns is not None:
        raise ValueError("columns does not apply to a matrix")
    for name, value in {"directed": directed, "header": header, "text_labels": text_labels}.items():
        if not isinstance(value, bool | np.bool_ | None):
            raise ValueError(f"{name} must be True or False, got {value!r}")
    options = GraphOptions(
        n=None if n is None else as_size("n", n, 2, MAX_NODES),
        layout=layout if columns is None else "edges",
        directed=None if directed is None else bool(directed),
        header=None if header is None else bool(header),
        columns=columns,
        text_labels=bool(text_labels),
        skip=0 if skip is None else as_size("skip", skip, 0),
    )
    with about(path):
        content = load(path, select, options.skip, "graph", encoding)
        graph = _read(content, options)
        guessed = graph.labels if isinstance(content, Text) and content.guessed_code_page else None
        if unsure := [label for label in map(str, guessed or ()) if not label.isascii()]:
            raise ValueError(
                f"the file is not Unicode, so the label {shown(unsure[0])} may be garbled; "
                f"{graph_flag('encoding')} with its code page, such as cp1252"
            )
        check_count(len(graph), MAX_NODES, "nodes")
        if options.n not in (None, len(graph)):
            raise ValueError(f"graph has {len(graph)} nodes, but n is {options.n}")
    return graph


def _read(content: Content, options: GraphOptions) -> Graph:
    if isinstance(content, Text):
        if parser := parser_for(content.content):
            return parser(content.content, options)
    elif not isinstance(content, np.ndarray):
        return from_matrix(content, None, options)
    elif content.dtype.kind != "U" and not options.header:
        # Plain arrays of numbers go straight through, since they may be too large to be text.
        array = as_matrix(content)
        if len(array) == array.shape[1]:
            blank = np.isnan(array.diagonal()).all()
            square = np.where(np.eye(len(array), dtype=bool), 0, array) if blank else array
            if is_matrix(square, options):
                return from_matrix(square, None, options)
        plain = options.layout != "matrix" and options.columns is None and not options.text_labels
        if plain and array.shape[1] == 2 and (np.isfinite(array) & (array >= 0)).all():
            check_gaps(np.unique(array).tolist(), options)
            return from_edges(array, options.n, bool(options.directed))
    table = table_of(as_text(content), options.skip)
    if (graph := matrix_in(table, options)) is not None:
        return graph
    if isinstance(content, np.ndarray) and content.dtype.kind != "U":
        options = replace(options, header=bool(options.header))  # no program heads an array
    return edges_in(table, options)


# GML, GraphML and Pajek: the formats that declare their nodes and directions.
#
# networkx's parsers refuse many sound files, and misread some, such as GML with the weight 1e-3.

# Parsing takes many times a file's size in memory.
MAX_BYTES = 32 * 2**20
_GML_WORD = re.compile(r'"[^"]*"|#.*|[-+.\d]+(?=#)|[^\s\[\]"]+|\S')
_PAJEK_WORD = re.compile(r'"((?:""|[^"]|"(?=[^\s"]))*)"(?!\S)|(\S+)')
_LEADING_COMMENTS = re.compile(r"(?:\s+|(?:#|%|//).*|/\*(?s:.*?)\*/)*+")
# How the formats that are not read begin. Some would pass for edge lists under a title.
_NOT_READ = {
    "Graphviz's DOT": r'(strict\s+)?(di)?graph\b\s*("[^"]*"|[\w.]+)?\s*\{(?![}\'])',
    "UCINET's DL": r"dl\b(?=[\s,]+n[rcm]?[\s=,]+\d|(?s:.*)\bdata\s*:)",
    "NetDraw's VNA": r"\*(node|tie) (data|properties)",
    "GUESS's GDF": r"(node|edge)def>",
    "LEDA": r"leda\.graph",
    "DIMACS": r"(c\b.*\n\s*)*+p [a-z]+ +\d+ +\d",
    "XML, but not GraphML": r"<[?!]|<gexf",
    "JSON": r'\{\s*"|\[\s*[\[{]',
}
_Attributes: TypeAlias = dict[str, str]


def parser_for(text: str) -> Callable[[str, GraphOptions], Graph] | None:
    start = text[:100_000]
    if re.match(r"\s*<", start) and re.search(r"<(\w+:)?graphml", start):
        parser = _graphml
    elif foreign := _foreign_format(start):
        raise ValueError(
            f"this file's format is {foreign}, which is not read; save the network as GML, "
            "GraphML or Pajek"
        )
    elif re.search(r"^[ \t]*\* *vertices[ \t:]+\d", start, re.I | re.M):
        parser = _pajek
    elif all(re.search(rf"\b{key}\s*(#.*\s*)?\[", start, re.I) for key in ("graph", "(node|edge)")):
        parser = _gml
    else:
        return None
    check_bytes(len(text.encode()), MAX_BYTES, "GML, GraphML and Pajek")
    return parser


def _foreign_format(start: str) -> str | None:
    start = _LEADING_COMMENTS.sub("", start, count=1)
    return next((name for name, sign in _NOT_READ.items() if re.match(sign, start, re.I)), None)


def _gml(text: str, options: GraphOptions) -> Graph:
    lists: dict[str, list[_Attributes]] = {"graph": [], "graph node": [], "graph edge": []}
    inside: list[tuple[str, _Attributes]] = [("", {})]
    words = (word for word in _GML_WORD.findall(text) if word[0] != "#")
    with damaged("GML file"):
        for key in words:
            if key == "]" and len(inside) > 1:
                inside.pop()
            elif (value := next(words, "]")) in ("]", '"') or not re.match(r"[^\W\d]", key):
                raise ValueError(f"{shown(key)} is no key with a value")
            elif value == "[":
                inside.append((f"{inside[-1][0][:20]} {key.lower()}".strip(), {}))
                lists.get(inside[-1][0], []).append(inside[-1][1])
            else:
                value = re.sub(r"&#?\w+;", lambda code: html.unescape(code[0]), value.strip('"'))
                inside[-1][1][key.lower()] = value
        if len(inside) > 1:
            raise ValueError("a bracket is not closed")
    return _declared(lists["graph"], lists["graph node"], lists["graph edge"], options)


def _graphml(text: str, options: GraphOptions) -> Graph:
    if "<!ENTITY" in text:
        raise ValueError("GraphML that defines entities is not read, as they hide its size")
    with damaged("GraphML file"):
        root = ElementTree.fromstring(text.strip())
    if root.find("{*}graph/{*}hyperedge") is not None:
        raise ValueError("this GraphML file has hyperedges, but an edge must join two nodes")
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name", key.get("id", "")).lower() for key in keys}

    def read(item: ElementTree.Element, kind: str) -> _Attributes:
        given = [
            (x.get("id"), x.findtext("{*}default"))
            for x in keys
            if x.get("for", "all") in (kind, "all")
        ]
        given += [("label", item.findtext("{*}data/*/{*}NodeLabel"))]  # yEd's
        given += [(x.get("key"), x.text or "") for x in item.iterfind("{*}data")]
        data = {names.get(key, key or ""): value for key, value in given if value is not None}
        return data | {"directed": ""} | item.attrib

    nodes, edges = (
        [read(x, kind) for x in root.iterfind("{*}graph/{*}" + kind)] for kind in ("node", "edge")
    )
    graphs = [{"directed": graph.get("edgedefault", "")} for graph in root.iterfind(".//{*}graph")]
    return _declared(graphs, nodes, edges, options)


def _declared(
    graphs: list[_Attributes],
    nodes: list[_Attributes],
    edges: list[_Attributes],
    options: GraphOptions,
) -> Graph:
    if len(graphs) > 1:
        raise ValueError("this file holds several graphs, in a row or nested; save the one meant")
    names = [node.get("id", "") for node in nodes]
    place = {name: place for place, name in enumerate(names)}
    ends = [edge.get(end, "") for edge in edges for end in ("source", "target")]
    odd = [x for at, x in enumerate(names) if place[x] != at] + [x for x in ends if x not in place]
    if odd:
        raise ValueError(f"this file does not declare the node {odd[0]!r} exactly once")
    if all(re.fullmatch(r"n?-?\d+", name) for name in names):
        # Most programs number the nodes themselves, and keep the user's names in an attribute.
        for key in ("name", "label"):
            found = [node.get(key, "") for node in nodes]
            names = found if all(found) and len(set(found)) == len(found) else names
    kinds = [(edge.get("directed") or graphs[0].get("directed", "")).lower() for edge in edges]
    arcs = np.isin(kinds, ("1", "true", "directed"))
    pairs, weights = np.array([place[x] for x in ends], int), weights_in(by_key(edges), len(edges))
    return _network(_labels(names, options), pairs, arcs, weights, options)


def _labels(names: list[str], options: GraphOptions) -> Sequence[Hashable]:
    """Declared nodes cannot be missing or mistyped, so any that are not integers are text."""
    numbered = all(re.fullmatch(r"0|[1-9]\d*", name) for name in names)
    return list(labels_of(names, False).values()) if numbered and not options.text_labels else names


def _network(
    labels: Sequence[Hashable],
    ends: np.ndarray,
    arcs: np.ndarray,
    weights: np.ndarray,
    options: GraphOptions,
) -> Graph:
    """`ends` holds places in `labels`. Any edge that is not among the `arcs` goes both ways."""
    pairs = ends.reshape(-1, 2)
    back = ~arcs & (pairs[:, 0] != pairs[:, 1])
    edges = [(labels[a], labels[b]) for a, b in np.vstack([pairs, pairs[back, ::-1]]).tolist()]
    return from_nodes(labels, edges, options.directed is not False, np.r_[weights, weights[back]])


def _pajek_rows(text: str) -> Iterator[tuple[int, str, list[str]]]:
    """The number, section and cells of each of the network's lines. A heading starts with "*"."""
    section, in_network = "network", True
    for row, line in enumerate(text.split("\n"), 1):
        if heading := re.match(r"\s*\* *([a-z]+)", line, re.I):
            section = heading[1].lower()
            # A project file also has data about the nodes, each under its own *Vertices.
            if re.fullmatch("network|partition|vector|permutation|cluster|hierarchy", section):
                in_network = section == "network"
        if not in_network or section in ("network", "description") or re.match(r"\s*[%#/]", line):
            continue
        if heading:
            yield row, f"*{section}", re.findall(r"\d+", re.split("[%#]", line)[0])
            continue
        if section != "vertices":
            line = re.sub(r"^\s*\d+\s*:|\s%.*|#.*", "", line)  # a relation's number, or a comment
        if words := _PAJEK_WORD.findall(line):
            yield row, section, [quoted.replace('""', '"') or bare for quoted, bare in words]


def _pajek(text: str, options: GraphOptions) -> Graph:
    size, first_mode = 0, 0
    names: dict[int, str] = {}
    links: list[tuple[int, int, bool, float]] = []  # two ends, whether it is an arc, and a weight
    matrices: list[list[float]] = []
    for row, section, cells in _pajek_rows(text):
        if section == "*vertices":
            if size:
                raise ValueError(f"row {row} starts a second network, but only one network is read")
            size, first_mode = map(int, [*cells, 0, 0][:2])
            check_count(size, MAX_NODES, "nodes")
        elif not re.fullmatch(r"\*?(vertices|matrix|(arcs|edges)(list)?)", section):
            raise ValueError(f"row {row}: Pajek's section {section} is not read")
        elif section == "*matrix":
            matrices.append([])
        elif section == "matrix":
            matrices[-1] += map(weight_of, cells)
        elif section[0] != "*":
            # In a list of neighbours, a minus sign marks a negative weight.
            sign = "-" * section.endswith("list")
            count = 1 if section == "vertices" else len(cells) if sign else 2
            nodes = [whole(cell.removeprefix(sign)) or 0 for cell in [*cells, ""][:count]]
            if not all(1 <= node <= size for node in nodes):
                raise ValueError(
                    f"row {row}: {shown(' '.join(cells))} needs nodes from 1 to {size}"
                )
            after = "".join(cells[count : count + 1])
            if section == "vertices":
                names[nodes[0]] = after
            # In place of a weight there may be a time in brackets, or an option such as "c Blue".
            weight = (
                1 if re.match(r"$|[a-zA-Z[]", after) and not is_missing(after) else weight_of(after)
            )
            for end, cell in zip(nodes[1:], cells[1:], strict=False):
                links.append((nodes[0], end, section[0] == "a", -1 if cell[0] == "-" else weight))
    # With two modes, the rows are the nodes of the first and the columns those of the second.
    shape = first_mode or size, size - first_mode
    for values in matrices:
        if len(values) != shape[0] * shape[1] or not np.isfinite(values).all():
            raise ValueError(f"this Pajek file's matrix is not {shape[0]} by {shape[1]} numbers")
        for at in np.flatnonzero(values).tolist():
            start, end = divmod(at, shape[1])
            links.append((start + 1, first_mode + end + 1, not first_mode, values[at]))
    found = [names.get(node) or str(node) for node in range(1, size + 1)]
    labels = _labels(found, options) if len(set(found)) == size else range(1, size + 1)
    table = np.reshape(links, (-1, 4))
    return _network(labels, table[:, :2].astype(int) - 1, table[:, 2] > 0, table[:, 3], options)
