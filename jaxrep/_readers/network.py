"""Read a network from a file."""

from dataclasses import replace

import numpy as np

from .._base.checks import as_size
from .._base.types import BoolLike, IntLike, PathLike
from .._model.graph import Graph, from_edges
from .adjacency import from_matrix, is_matrix, matrix_in
from .edge_list import check_gaps, edges_in
from .graph_formats import parser_for
from .graph_table import GraphOptions, table_of
from .refusals import MAX_NODES, about, check_count, graph_flag, shown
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
