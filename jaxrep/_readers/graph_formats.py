"""GML, GraphML and Pajek: the formats that declare their nodes and directions.

networkx's parsers refuse many sound files, and misread some, such as GML with the weight 1e-3.
"""

import html
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias
from xml.etree import ElementTree

import numpy as np

from .._model.graph import Graph, from_nodes
from .cells import is_missing
from .graph_table import GraphOptions, by_key, labels_of, weight_of, weights_in, whole
from .refusals import MAX_NODES, check_bytes, check_count, damaged, shown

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
