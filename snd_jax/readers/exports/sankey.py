"""The text from which SankeyMATIC draws a diagram: a line "Source [amount] Target" for each flow."""

import re

from snd_jax.readers.files.cells import Cell, Grid, Row, tidy

_FLOW = re.compile(r"([^\[\]]+?) *\[([^\[\]]*)\] *([^\[\]]+?)(?: +#[0-9A-Fa-f]{0,6}(?:\.[0-9]+)?)?")
_COMMENT_OR_NODE = ("//", "'", ":")


def sankey_grid(text: str) -> Grid | None:
    """The flows as an edge list, or None if the text is something else.

    Comments, the colours of nodes and the diagram's settings, which follow the flows, are passed over.
    """
    rows = [Row(0, [Cell("source"), Cell("target"), Cell("flow")])]
    for number, line in enumerate(map(tidy, text.split("\n")), 1):
        if not line or line.startswith(_COMMENT_OR_NODE):
            continue
        found = _FLOW.fullmatch(line[:1000])
        if found and re.fullmatch(r"[-+0-9., ]+|[*?]", found[2]):
            rows.append(Row(number, [Cell(found[1]), Cell(found[3]), Cell(found[2].strip())]))
        elif len(rows) == 1 or "[" in line:
            return None
    return Grid(rows, ",") if len(rows) > 2 else None
