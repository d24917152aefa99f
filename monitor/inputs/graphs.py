"""Graph files: edge lists as SNAP and KONECT publish them, CSV with a header, and Pajek."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from detectors.graphs import Arcs, NamedGraph, from_pairs
from monitor.errors import UsageError, quote
from monitor.inputs.delimited import find_layout, read_cells
from monitor.inputs.mapping import Reading, resolve
from monitor.inputs.normalise import as_names
from monitor.inputs.text import numbered_lines, read_bytes, to_utf8

_ENDS = ("source", "target")
_PAIR_HEADERS = {("u", "v"), ("tail", "head"), ("node1", "node2"), ("id1", "id2"), ("start", "end")}


def number_vertices(tails: Any, heads: Any) -> NamedGraph:
    """A graph from two Arrow columns of names."""
    encoded = pa.chunked_array(tails.chunks + heads.chunks, tails.type).combine_chunks().dictionary_encode()
    ends = encoded.indices.to_numpy().astype(np.int64)
    return NamedGraph(
        encoded.dictionary.to_pylist(), Arcs(len(encoded.dictionary), ends[: len(tails)], ends[len(tails) :])
    )


def _pajek_arcs(data: bytes) -> Iterator[tuple[str, str]]:
    section, order, row = "", 0, 0
    for number, _, text in numbered_lines(data):
        words = text.split()
        if not words or words[0].startswith(("%", "#")):
            continue
        if words[0].startswith("*"):
            section, row = words[0].lower(), 0
            if section == "*vertices" and len(words) > 1 and words[1].isdecimal():
                order = int(words[1])
            elif section not in ("*network", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix"):
                raise UsageError(f"line {number}: {quote(text)} is not a Pajek section that can be read")
            continue
        if section in ("*vertices", "*network"):
            continue
        if section == "*matrix":
            row += 1
            if len(words) != order or not all(re.fullmatch(r"-?[\d.]+", word) for word in words):
                raise UsageError(f"line {number}: a row of the matrix needs {order} numbers")
            words = [str(row), *(str(column) for column, word in enumerate(words, 1) if word.strip("-0."))]
        elif not section.endswith("list"):
            words = [*words, ""][:2]
        if not all(word.isdecimal() and 1 <= int(word) <= order for word in words):
            raise UsageError(f"line {number}: {quote(text)} does not name vertices from 1 to {order}")
        tail, *heads = (str(int(word)) for word in words)
        for head in heads:
            yield tail, head
            if section.startswith("*edges") and head != tail:
                yield head, tail


def _without_stray_comments(data: bytes, notes: list[str]) -> bytes:
    """Blank each indented line between two comment lines: the rest of a comment that has lost its sign."""
    stray = re.compile(rb"^[#%].*\n([ \t]+[^#%\s].*)\n(?=[#%])", re.MULTILINE)
    for match in reversed(list(stray.finditer(data, 0, 1 << 16))):
        if len(match[1].split()) > 4:
            line = data.count(b"\n", 0, match.start(1)) + 1
            notes.append(f"line {line} was taken as part of the comment around it")
            data = data[: match.start(1)] + data[match.end(1) :]
    return data


def _edge_list(data: bytes, reading: Reading, notes: list[str]) -> NamedGraph:
    def is_header(names: list[str]) -> bool:
        try:
            named = {field: column for field, column in reading.columns.items() if not column.isdigit()}
            return bool(resolve(names, Reading(columns=named), _ENDS))
        except UsageError:
            return tuple(name.lower().replace("_", "") for name in names[:2]) in _PAIR_HEADERS

    layout = find_layout(data, 2, is_header, names_only=True, notes=notes)
    try:
        fields = resolve(layout.names, reading, _ENDS)
    except UsageError:
        if reading.columns:
            raise
        fields = {"source": [0], "target": [1]}
    cells = read_cells(data, layout, sorted({*fields["source"], *fields["target"]}))
    problems, ends = cells.problems, []
    for end in _ENDS:
        parts = [as_names(cells.columns[index]) for index in fields[end]]
        ends.append(pc.binary_join_element_wise(*parts, ":"))
        if (row := pc.index(pc.match_substring_regex(parts[-1], "^$|\ufffd"), True).as_py()) >= 0:
            problems.append((int(cells.lines[row]), f"the arc has no readable {end}"))
    if problems:
        raise UsageError("line {}: {}".format(*min(problems)))
    return number_vertices(*ends)


def read_graph(path: str, reading: Reading, notes: list[str]) -> NamedGraph:
    """Any malformed line is an error: a graph with an arc missing would give wrong answers."""
    data = to_utf8(read_bytes(path), reading.encoding, notes)
    if re.search(rb"^\s*\*vertices\b", data[: 1 << 16], re.IGNORECASE | re.MULTILINE):
        return from_pairs(_pajek_arcs(data))
    graph = _edge_list(_without_stray_comments(data, notes), reading, notes)
    order, tails, heads = graph.arcs
    if not len(tails):
        raise UsageError("there are no arcs in it")
    if re.match(rb"%\s*bip\b", data):
        raise UsageError("line 1: a bipartite KONECT file numbers its two sides apart, which this reader does not")
    if re.match(rb"%\s*sym\b|#\s*Undirected graph", data):
        notes.append("line 1 says that the graph is undirected, so each edge is an arc both ways")
        back = (tails != heads) & ~np.isin(heads << 32 | tails, tails << 32 | heads)
        return NamedGraph(graph.names, Arcs(order, np.append(tails, heads[back]), np.append(heads, tails[back])))
    return graph
