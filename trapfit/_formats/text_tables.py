"""Tables in text files, however they were saved."""

import codecs
import csv
import os
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from .._base.errors import InputError, TrapfitWarning
from .size_limits import MAX_TEXT_BYTES
from .spelling import is_number, unit_named
from .streams import open_stream, reading

SPACE = " "
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DECIMAL_COMMA = re.compile(r"[^,\d]?\d*,\d+([eEdD][^,\d]?\d+)?[^,\d.]*")
RULE = re.compile(r"[-=+|:_*\s]*[-=_*]{3}[-=+|:_*\s]*")
INVISIBLE = re.compile(r"[\ufeff\u200b]|\x1b\[[\d;]*m")  # with a terminal's colour codes
SUMMARIES = ("total", "sum", "mean", "average", "median")
SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
QUOTED = re.compile(r'"[^"]*"')
SAMPLE_LINES = 200


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def read_text(path: str | os.PathLike[str], *, warn: bool = True) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or, with a warning, Windows-1252. Lines end in LF."""
    path = Path(path)
    with reading(path), open_stream(path) as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TEXT_BYTES // 10**6} MB for text. Is it a table?")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = re.sub("[\udc80-\udcff]", _windows_character, data.decode("utf-8", "surrogateescape"))
        if warn and "\0" not in text:
            message = (
                f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8."
            )
            warnings.warn(message, TrapfitWarning, stacklevel=2)
    text = INVISIBLE.sub("", text.rstrip("\0\x1a")).replace("\xa0", " ")
    if re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise InputError(
            f"{path} is not text, nor FITS, NumPy or HDF5. Save it as one of these, such as CSV."
        )
    return re.sub(r"\r*\n|\r", "\n", text)


def _windows_character(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _encoding(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8"


def read_rows(path: str | os.PathLike[str]) -> list[list[str]]:
    """The trimmed cells of a table, header first if it has one. Short rows are filled with empty cells.

    Comments, blank rows, empty columns, titles, a row of units and totals are left out. Cells may be
    quoted, and separated by commas, semicolons, tabs, bars or spaces.
    """
    lines = read_text(path).split("\n")
    separator = find_separator(lines, Path(path))
    rows = [row.cells for row in split_rows(lines, separator, Path(path))]
    while len(rows) > 1 and _is_title(rows[0], rows[1:SAMPLE_LINES], separator):
        del rows[0]
    if len(rows) > 1 and is_unit_row(rows[1]):
        del rows[1]
    width = max(map(len, rows), default=0)
    filled = sorted({k for cells in rows for k, cell in enumerate(cells) if cell})
    return [[padded[k] for k in filled] for padded in (cells + [""] * (width - len(cells)) for cells in rows)]


def _is_title(cells: list[str], below: list[list[str]], separator: str) -> bool:
    filled = [cell for cell in cells if cell]
    if all(is_number(cell) for cell in filled):
        return False
    if separator == SPACE:
        return len(cells) != commonest([len(row) for row in below])
    return len(filled) <= commonest([sum(map(bool, row)) for row in below]) / 2


def is_unit_row(cells: list[str]) -> bool:
    return all(unit_named(cell) or cell.strip("[]()") in ("", "-") for cell in cells)


def commonest(widths: list[int]) -> int:
    """The commonest width; of equally common ones, that of the last row."""
    return Counter(reversed(widths)).most_common(1)[0][0] if widths else 0


def is_content(line: str) -> bool:
    line = line.strip()
    comment = line.lstrip('"').startswith("#") and not SHEET_ERROR.match(line)
    return not (not line or comment or re.match(r'```|(//|%|!)\s|"?sep=."?$', line) or RULE.fullmatch(line))


def split_line(line: str, separator: str) -> list[str]:
    if separator == SPACE:
        found = re.findall(r'"((?:[^"]|"")*)"(?!\S)|(\S+)', line)
        return [quoted.replace('""', '"').strip() or bare for quoted, bare in found]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell too long for the csv module
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def split_rows(lines: list[str], separator: str, path: Path) -> list[Row]:
    """The rows that hold something. A quoted cell may run over several lines."""
    rows, numbered = [], enumerate(lines, 1)
    opened = re.compile(rf'(?:^|{re.escape(separator)})\s*"(?:[^"]|"")*$')
    for number, line in numbered:
        if not is_content(line):
            continue
        while line.count('"') % 2 and opened.search(line):
            following = next(numbered, None)
            if following is None or following[0] > number + 100:
                raise InputError(f'Line {number} of {path} opens a quote (") that never closes. Close it.')
            line += " " + following[1]
        cells = split_line(line, separator)
        if any(cells):
            rows.append(Row(number, cells))
    while len(rows) > 2 and _is_summary(rows[-1].cells):
        del rows[-1]
    return rows


def _is_summary(cells: list[str]) -> bool:
    only_numbers = all(not cell or is_number(cell) for cell in cells[1:])
    return only_numbers and cells[0].lower().rstrip(":") in SUMMARIES


def find_separator(lines: list[str], path: Path, least_columns: int = 1) -> str:
    """The separator that a file declares, or else the one that its rows agree on."""
    if declared := _declared_separator(lines):
        return declared
    sample = [line for line in lines if is_content(line)][:SAMPLE_LINES]
    support = {mark: _support(sample, mark) for mark in "\t;|,"}
    rival = max("\t;|", key=lambda mark: support[mark])
    if support[rival]:
        text_commas = any(re.search(r"(?<!\d),|,(?!\d)", line) for line in sample if rival in line)
        if support[rival] >= support[","] or not text_commas:
            return SPACE if rival == "\t" and _only_aligned(sample) else rival
    return "," if support[","] and _commas_separate(sample, path, least_columns) else SPACE


def _declared_separator(lines: list[str]) -> str | None:
    if lines[0].startswith("# %ECSV"):
        return "," if any(re.match(r"""# delimiter: ['"]?,""", line) for line in lines) else SPACE
    match = re.fullmatch(r'"?sep=([,;|\t ])"?', lines[0])
    return match[1] if match else None


def _support(sample: list[str], separator: str) -> int:
    """How many rows `separator` splits, or 0 if it only turns up in titles or in the odd cell."""
    split = [separator in QUOTED.sub("", line) for line in sample]
    body = split[len(split) // 2 :]
    return sum(split) if sum(body) > len(body) / 2 or sum(split) > len(split) / 2 else 0


def _only_aligned(sample: list[str]) -> bool:
    """Whether tabs line up the columns, mixed with spaces or in runs, rather than count them."""
    rows = [line for line in sample if any(map(is_number, line.split()))]
    if len({len(line.split()) for line in rows}) != 1:
        return False
    by_tab = [split_line(line.rstrip(), "\t") for line in rows]
    parts = [cell.split() for cells in by_tab for cell in cells]
    shapes = {tuple(map(bool, cells)) for cells in by_tab}
    return len(shapes) > 1 or any(len(words) > 1 and all(map(is_number, words)) for words in parts)


def _commas_separate(sample: list[str], path: Path, least_columns: int) -> bool:
    """Tell `0,15` as two cells from `0,15` as one number."""
    rows = [line.split() for line in sample if re.search(r"\d,\d", line) or is_number(line)]
    words = [word for row in rows for word in row if "," in word]
    if len(rows) < len(sample) / 3 or not words or not all(map(DECIMAL_COMMA.fullmatch, words)):
        return True
    if any(sum(map(is_number, row)) > 1 for row in rows) or any("," not in "".join(row) for row in rows):
        return False
    above = sample[: next(k for k, line in enumerate(sample) if line.split() == rows[0])]
    if least_columns > 1 or (above and len(split_line(above[-1], ",")) == 2 and ", " not in above[-1]):
        return True
    counter = [word.split(",")[0] for word in words]
    if len(counter) > 2 and counter in ([str(k + first) for k in range(len(counter))] for first in (0, 1)):
        raise InputError(
            f"In {path}, {words[1]!r} could be one number with a decimal comma, or an index and a value. "
            "Write decimal points, or add a header line that names both columns."
        )
    return False
