"""The one reader of tables in text files. Start at `read_table`."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import mode

from .._base import InputError
from .columns import Column
from .entries import reading
from .size_limits import MAX_TEXT_BYTES, require_at_most
from .spelling import is_missing, is_number, split_unit, unit_in, unit_named

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
# A spreadsheet's #N/A or #DIV/0! is a cell, and no comment.
COMMENT = re.compile(r'\s*"?(#+(?!N/A|[A-Z/0]+[!?])|(//|%|!)(?!\w))')
# Ruled lines, rows of dashes where there is no unit, and the line by which Excel is told the separator.
DECORATION = re.compile(r'[-=+|:_*,;!#`\s]*|"?sep=."?')
REMARK_AFTER_NUMBERS = re.compile(r"^([-+\d\s.,;|eEdD]*[\d.°]) *(#(?!N/A)| //| !).*")
# A whole cell such as -12,5 or 1,024.5.
COMMA_IN_NUMBER = re.compile(
    r"(?<![^\s;|])([^\w\s;|,.]?\d*,\d+([eEdD]\W?\d+)?|[1-9],\d{3}\.\d+)[°%]?(?![^\s;|])"
)
# Layouts that declare their columns' types, by how they open. astropy reads them.
DECLARED = {
    "ECSV": re.compile(r"# %ECSV"),
    "IPAC": re.compile(r"(\\.*\n)*\|.*\n\| *(char|int|long|double|float|real) *\|"),
    "RDB": re.compile(r"(#.*\n)*.*\n\d*[NS](\t\d*[NS])+\n"),
}
TOTALS = ("total", "sum", "mean", "average", "median")

Rows = dict[int, list[str]]  # the cells of each line, by its number


def read_text(path: Path, errors: str = "strict") -> str:
    """The text of a UTF-8 file, whose lines then end in LF."""
    refusal = InputError(f"{path} is not UTF-8 text. Save it as UTF-8: in a spreadsheet, as 'CSV UTF-8'.")
    with reading(path):
        require_at_most(path.stat().st_size, MAX_TEXT_BYTES, str(path), "bytes", "Is it the right file?")
        try:
            text = path.read_text(encoding="utf-8-sig", errors=errors)
        except UnicodeDecodeError as error:
            raise refusal from error
    if "\0" in text:  # as in UTF-16, and in binary files
        raise refusal
    return text


def read_table(path: Path, is_heading: Callable[[str], object], least_columns: int = 1) -> list[Column]:
    """The columns of a text table, without its titles, comments, blank rows and totals.

    Parameters
    ----------
    path : Path
        ECSV, IPAC, RDB, a printed list, or cells parted by commas, semicolons, tabs, bars or spaces.
    is_heading : function of a cell
        True for the headings that the caller knows. They tell the header, which may be a comment or
        absent, from titles and other comments.
    least_columns : int
        With 2 or more, a line such as ``51,50`` is two cells and not one number.

    Returns
    -------
    list of Column
        All of one length. A short row is filled with empty cells.
    """
    # A byte of another encoding is harmless in a title. In a cell that is used, `Column` refuses it.
    text = read_text(path, errors="replace")
    for layout, opening in DECLARED.items():
        if opening.match(text.lstrip()):
            return _read_declared(text.lstrip(), layout, path)
    if not text.strip():
        raise InputError(f"{path} is empty. Copy or write it again.")
    lines = _without_brackets(text).split("\n")
    content = [_without_comment(line) for line in lines]
    separator = _find_separator(content, path, least_columns)
    rows = _split(content, separator, path)

    # The lower half of the rows shows what the data look like, and so where they start.
    lower = dict(list(rows.items())[len(rows) // 2 :])
    numeric = [column.position for column in _columns(lower, [], path) if column.is_numeric]
    last = rows[max(rows)] if rows else []
    data = [line for line in rows if _is_data(rows[line], numeric, last)]
    start = min(data, default=len(lines) + 1)
    width = mode([len(rows[line]) for line in data] or [0])

    # Each line above them could be the header, and the last a row of units.
    above = lines[: start - 1]
    headers: Rows = {}
    for line, title in enumerate(above, start=1):
        if cells := _headings(title, separator, width, is_heading, path):
            headers[line] = cells
    units = headers[max(headers)] if headers else []
    if any(map(unit_named, units)) and not any(map(is_heading, units)):
        headers.popitem()
    else:
        units = []

    # Of equally good headers, the one nearest to the numbers is taken. Without numbers it is the first.
    n_known = {line: len(list(filter(is_heading, headers[line]))) for line in headers}
    header = max(sorted(headers, reverse=bool(data)), key=n_known.__getitem__, default=0)
    names = headers.get(header, [])
    if n_known.get(header) or not data:
        start = header + 1
    rows = {line: cells for line, cells in rows.items() if line >= start and cells not in (names, units)}
    while len(rows) > 1 and _is_total(rows[max(rows)]):
        rows.popitem()
    if names:
        n_needed = 0
        if numeric and separator == " ":  # an empty cell leaves no trace, and a heading may be two words
            n_needed = len(names) if len(names) > width else numeric[-1] + 1
        _require_alignment(rows, len(names), n_needed, path)
    stated = _stated_unit(" ".join(above)) if len(numeric) == 1 or not names else None
    return _columns(rows, names, path, units, stated)


def _read_declared(text: str, layout: str, path: Path) -> list[Column]:
    from astropy.table import Table

    try:
        table = Table.read(text.split("\n"), format=f"ascii.{layout.lower()}", guess=False)
    except Exception as error:  # astropy and PyYAML raise many kinds
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path} is not valid {layout} ({cause}). Mend it, or save it as CSV.") from error
    columns = []
    for position, (name, column) in enumerate(table.columns.items()):
        declared = str(column.unit or "")
        unit = unit_named(declared) or declared or unit_in(name)
        cells = ["" if cell is None else cell for cell in column.tolist()]
        columns.append(Column(path, position, name, cells, unit))
    return columns


def _without_brackets(text: str) -> str:
    """Make rows of a printed list or array, such as `[[1, 2], [3, 4]]`."""
    start = re.search(r"^ *(array\()?\[[\[(\s]*([-+.\d]|np\.)", text, re.MULTILINE)
    if start is None or not text.rstrip().endswith(("]", ")")):
        return text
    rows = re.sub(r"[\])][\s,]*[\[(]", "\n", " ".join(text[start.start() :].split()))
    return text[: start.start()] + re.sub(r"array|np\.\w+|dtype=\w+|[\[\](),]", " ", rows)


def _without_comment(line: str) -> str:
    if COMMENT.match(line) or DECORATION.fullmatch(line):
        return ""
    return REMARK_AFTER_NUMBERS.sub(r"\1", line)


def _find_separator(lines: list[str], path: Path, least_columns: int) -> str:
    """The one separator that parts most of the lines, or else spaces."""
    lines = [line for line in lines if line.strip()][:200]
    # Text in quotes, decimal commas, and tabs that follow a separator part nothing.
    bare = [COMMA_IN_NUMBER.sub("0", re.sub(r'"[^"]*"|(?<=[,;|])\t', "", line)) for line in lines]
    parted = {mark: sum(mark in line for line in bare) for mark in SEPARATORS}
    best = [mark for mark in SEPARATORS if parted[mark] == max(parted.values())]
    if parted[best[0]] > len(lines) / 2 or sum(best[0] in line for line in bare[-2:]) == 2:
        if len(best) > 1:
            marks = " or by ".join(SEPARATORS[mark] for mark in best)
            raise InputError(f"The cells of {path} could be parted by {marks}. Add a header line.")
        # Tabs that only line up the columns come in runs, or mixed with spaces.
        is_aligned = best == ["\t"] and len({len(line.split()) for line in lines}) == 1
        return " " if is_aligned else best[0]

    # What is left to decide is whether `51,50` is one number or two.
    pairs = [line.strip() for line in lines if COMMA_IN_NUMBER.fullmatch(line.strip())]
    if not pairs or least_columns > 1:
        return "," if pairs else " "
    above = lines[: [line.strip() for line in lines].index(pairs[0])]
    heading = above[-1] if above else ""
    if re.fullmatch(r"[^,]*,[^,\s][^,]*", heading):
        return ","
    firsts = [pair.split(",")[0] for pair in pairs]
    counters = [[str(first + k) for k in range(len(pairs))] for first in (0, 1)]
    if heading.count(",") == 1 or (len(pairs) > 2 and firsts in counters):
        raise InputError(
            f"In {path}, {pairs[-1]!r} could be one number with a decimal comma, or two numbers. "
            "Write decimal points, or a header such as 'angle' or 'frame,angle'."
        )
    return " "


def _split(lines: list[str], separator: str, path: Path) -> Rows:
    """The lines that hold something, without the empty cells at their ends."""
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader([f"{line}\n" for line in [*lines, ""]], delimiter=separator, skipinitialspace=True)
    rows: Rows = {}
    try:
        for raw in reader:
            cells: list[str] = []
            for cell in (" ".join(cell.splitlines()).strip() for cell in raw):
                if separator == " " and cells and _is_unit_of(cells[-1], cell):
                    cells[-1] += f" {cell}"
                else:
                    cells.append(cell)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows[reader.line_num] = cells
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} of {path} is no row of a table ({error}).") from error
    if len(lines) + 1 in rows:
        raise InputError(f'{path} has a quote (") that never closes. Close it.')
    return rows


def _is_unit_of(before: str, cell: str) -> bool:
    """Whether a space is within a cell, as in `angle [rad]` and `0.1 rad`."""
    if cell.startswith(("[", "(")):
        return before[:1].isalpha()
    return not cell[-1:].isdigit() and unit_named(cell) is not None and is_number(before)


def _is_data(cells: list[str], numeric: list[int], last: list[str]) -> bool:
    """A title or a header has a word in the first column of numbers. A mistyped number is no word."""
    own = [cell for position, cell in enumerate(cells) if cell and position in numeric]
    if not own or (len(cells) > len(last) + 1 and not any(map(is_number, cells[len(last) :]))):
        return False
    if is_number(own[0]) or is_missing(own[0]) or sum(map(is_number, own)) > 1:
        return True
    return own[0].startswith("#") or not re.match(r"\W?[^\W\d]|.*[^\W\d]{2}", own[0])


def _is_total(cells: list[str]) -> bool:
    return cells[0].lower().rstrip(":") in TOTALS and all(is_number(cell) for cell in cells[1:] if cell)


def _headings(
    line: str, separator: str, width: int, is_heading: Callable[[str], object], path: Path
) -> list[str]:
    """The cells of a line above the data, if they fit its `width` in columns. 0 is any width."""
    is_comment = COMMENT.match(line)
    line = re.sub(r"^\s*(#+|%|//|!)( *\w+: )?", "", line)
    if line.count('"') % 2 or DECORATION.fullmatch(line):
        return []
    if width == 1 and separator == " ":
        return [line.strip(' \t"')]
    cells = [cell.rstrip(",") for cell in _split([line], separator, path).get(1, [])]
    if not is_comment and len(cells) == width - 1 and line.startswith((" ", '"')):
        return ["", *cells]  # R and pandas give the index no heading
    # Headings with spaces in them may be parted otherwise than the numbers are.
    for found in (cells, re.split(r"\s*[,;\t]\s*|\s{2,}", line.strip()), line.split()):
        if len(found) == width and not any(map(is_number, found)):
            return found
    # The last columns may be empty in most rows.
    n_known = len(list(filter(is_heading, cells)))
    if is_comment:
        return cells if n_known > 1 and (separator != " " or not width) else []
    return cells if n_known > 1 or not width or (separator != " " and len(cells) > width) else []


def _stated_unit(titles: str) -> str | None:
    """A unit that is given as such: in brackets, or after `in` or `unit`."""
    stated = re.findall(r"(?:[\[(]|\bin |\bunits?\W+)([^\s\])(,.;]+)", titles, re.IGNORECASE)
    return unit_in(" ".join(stated))


def _require_alignment(rows: Rows, n_headings: int, n_needed: int, path: Path) -> None:
    """A cell too many or, between spaces, too few would put numbers under the wrong headings."""
    for line, cells in rows.items():
        if any(map(is_number, cells[n_headings:])):
            raise InputError(
                f"Line {line} of {path} has cells under no heading. "
                "Name their column, or quote cells that hold a separator."
            )
        if len(cells) < n_needed:
            raise InputError(
                f"Line {line} of {path} lacks a cell. Write nan for one that is missing, "
                "and put quotes around a heading of several words."
            )


def _columns(
    rows: Rows, names: list[str], path: Path, units: Sequence[str] = (), stated: str | None = None
) -> list[Column]:
    columns = []
    lines = list(rows)
    for position in range(max(map(len, [names, *rows.values()]))):
        name, *cells = (row[position] if position < len(row) else "" for row in [names, *rows.values()])
        first = next(filter(None, cells), "")
        in_row = unit_named(units[position]) if position < len(units) else None
        if name or first:
            unit = in_row or unit_in(name) or split_unit(first)[1] or stated
            columns.append(Column(path, position, name, cells, unit, lines))
    return columns
