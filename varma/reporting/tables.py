"""Render a summary as text, HTML and LaTeX."""

import html
import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

_LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bare bracket would open an optional argument
    "]": "{]}",
    "*": "{*}",
}

# A tabular cannot break across pages, so a table is split after about a page of rows.
_PAGE_ROWS = 40


class Table(NamedTuple):
    """A table of strings. `align` has an l or r for each column; `header` may be empty."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str


class Summary(str):
    """The text of a summary, which can also render as HTML (as it does in a notebook) and LaTeX."""

    __slots__ = ("_blocks", "_title")
    _title: str
    _blocks: Sequence[Table | str]

    def __new__(cls, title: str, blocks: Sequence[Table | str]) -> Self:
        """Lay out a title and blocks, each a table or a paragraph, as plain text."""
        tables = {i: _aligned(block) for i, block in enumerate(blocks) if isinstance(block, Table)}
        width = max(78, *(len(line) for lines in tables.values() for line in lines))
        lines = [title, "=" * width]
        for i, block in enumerate(blocks):
            if i and (i in tables or i - 1 in tables):
                lines.append("-" * width)
            if isinstance(block, Table):
                lines += tables[i]
            else:
                lines += textwrap.wrap(block, width, subsequent_indent="  ")
        summary = super().__new__(cls, "\n".join([*lines, "=" * width]))
        summary._title, summary._blocks = title, blocks
        return summary

    def __reduce__(self) -> tuple[Any, ...]:
        return Summary, (self._title, self._blocks)

    def __repr__(self) -> str:
        return str(self)

    def as_html(self) -> str:
        """Render the summary as HTML.

        Returns
        -------
        str
            Tables and paragraphs, without a page around them.
        """
        parts = [f"<h4>{html.escape(self._title)}</h4>"]
        for block in self._blocks:
            if isinstance(block, Table):
                rows = [_html_row("th", block.header, block.align)] if block.header else []
                rows += [_html_row("td", row, block.align) for row in block.rows]
                parts.append("<table>\n" + "\n".join(rows) + "\n</table>")
            else:
                parts.append(f"<p>{html.escape(block)}</p>")
        return without_maths("\n".join(parts))

    def as_latex(self) -> str:
        """Render the summary as LaTeX, with special characters escaped.

        The rules are those of ``booktabs`` if the document loads it, and plain lines otherwise.

        Returns
        -------
        str
            Tabulars and paragraphs, to ``input`` into a document.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> "toprule" in fit.summary().as_latex()
        True
        """
        names = "toprule", "midrule", "bottomrule"
        rules = "".join(rf"\providecommand{{\{name}}}{{\hline}}" for name in names)
        parts = [rules + "\n" + rf"\noindent\textbf{{{_escape_latex(self._title)}}}"]
        for block in self._blocks:
            if isinstance(block, Table):
                for first in range(0, len(block.rows), _PAGE_ROWS):
                    page = block._replace(rows=block.rows[first : first + _PAGE_ROWS])
                    parts.append(_latex_tabular(page))
            else:
                parts.append(r"\noindent " + _escape_latex(block))
        return "\n\n\\medskip\n".join(parts) + "\n"

    _repr_html_ = as_html


def _aligned(table: Table) -> list[str]:
    """Return a table's lines of plain text, with the columns aligned."""
    rows = [table.header, *table.rows] if table.header else table.rows
    widths = [max(len(row[i]) for row in rows) for i in range(len(table.align))]
    pads = [str.ljust if side == "l" else str.rjust for side in table.align]
    cells = (zip(pads, row, widths, strict=True) for row in rows)
    return ["  ".join(pad(text, width) for pad, text, width in row).rstrip() for row in cells]


def without_maths(markup: str) -> str:
    """Keep a notebook from reading the dollar signs in a user's names as mathematics."""
    markup = markup.replace("$", "<span>&#36;</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'


def _html_row(tag: str, cells: Sequence[str], align: str) -> str:
    sides = {"l": "left", "r": "right"}
    row = "".join(
        f'<{tag} style="text-align:{sides[side]}">{html.escape(text)}</{tag}>'
        for text, side in zip(cells, align, strict=True)
    )
    return f"<tr>{row}</tr>"


def _latex_tabular(table: Table) -> str:
    lines = (" & ".join(map(_escape_latex, row)) for row in (table.header, *table.rows))
    header, *rows = (line + r" \\" for line in lines)
    top = [r"\toprule", header, r"\midrule"] if table.header else [r"\toprule"]
    opening = rf"\noindent\begin{{tabular}}{{{table.align}}}"
    return "\n".join([opening, *top, *rows, r"\bottomrule", r"\end{tabular}"])


def _escape_latex(text: str) -> str:
    """Escape special characters, and set a leading minus and "+/-" as mathematics."""
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in text)
    return re.sub(r"^-(?=\d)", "$-$", escaped).replace(" +/- ", r" $\pm$ ")
