"""Delimited text: from bytes to rows of cells."""

import codecs
import csv
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, BinaryIO, NamedTuple

from unrolled.core.errors import InputError, Message
from unrolled.io.formats import gct
from unrolled.io.formats.encodings import count_lines, decoding, lines_of, utf8_blocks
from unrolled.io.formats.large_text import compiled_parser
from unrolled.io.source import BYTES_A_CELL, Source
from unrolled.io.structure.body import Body
from unrolled.io.structure.draft import Draft
from unrolled.io.structure.kinds import are_numeric_labels
from unrolled.io.structure.numerals import any_number
from unrolled.io.structure.outline import Outline, find_outline
from unrolled.io.structure.rows import Places, Row, mostly_words
from unrolled.io.table import Layout, Table, labelled_rows, preview

_DELIMITERS = "\t;,| "  # in order of preference
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 25, 1000
_BYTES_A_LABEL = 128
_COMMENT = re.compile(r"\s*#(\s|#|$)")
# MATLAB's mark counts only at the top, and not before numbers as in "% fat,1.5": labels start with it too.
_TOP_COMMENT = re.compile(r"\s*%(\s|%|$)(?![^\W\d][^,;\t]*[,;\t][-+0-9.,;eE\s]+$)")
_ONLY_NUMBERS = re.compile(r"[-+0-9.,;|eE\s]+")
_DECIMAL_COMMA = re.compile(r"[+\u2212-]?[0-9]+(,[0-9]+)?([eE][+-]?[0-9]+)?")
_NOT_TWO_INTEGERS = re.compile(r",0[0-9]|^[\u2212-]0,")
# Text that announces a layout of its own, and whose numbers would pass for a table.
_OTHER_FORMATS = {
    "JCAMP-DX": r"(?i:## ?(JCAMP.?DX|XYDATA|XYPOINTS|(PEAK|DATA) ?TABLE) *=)",
    "EMSA with several points a line": r"#NCOLUMNS *: *[2-9]",
    "VCF": r"##fileformat=VCF",
    "sparse ARFF": r"(?i:@data)\s+\{",
    "MGF": r"BEGIN IONS",
    "an ESRI grid": r"(?i:ncols +[0-9]+\s+nrows)",
    "a Netpbm picture": r"\AP[123]\n+(#.*\n+)*[0-9]+ [0-9]+\n",
    "Octave's text": r"# type: (sparse|diagonal)|# ndims: [3-9]|# columns: [^#]*# name:",
    "netCDF's text (CDL)": r"netcdf .*\{",
    "NRRD, VTK or PLY": r"NRRD000|# vtk DataFile|ply\n+format ",
    "JSON, XML or HTML": r"\A\[?\s*\{\s*\"|<\?xml|(?i:<html)",
}


def read_text(file: BinaryIO, source: Source, layout: Layout) -> Draft:
    """Read a table whose encoding, delimiter and decimal mark are found from its content."""
    draft, notes = decoding(lambda name: _read(file, name, source, layout), file, source, layout.encoding)
    return draft.with_notes(*notes)


def _read(file: BinaryIO, encoding: str, source: Source, layout: Layout) -> Draft:
    """The first lines give the outline, by which the rest is read a block at a time."""
    comments: dict[int, str] = {}
    head: list[str] = []
    blocks, declared = utf8_blocks(file, encoding, source), gct.Declaration("", source)
    for block in blocks:
        head += _without_comments(_announcing_nothing(lines_of(block), source), len(head) + 1, comments)
        declared = gct.Declaration("".join(head[:_SAMPLE_LINES]), source)
        if sum(line[0] not in "\n!" for line in head) >= _SAMPLE_LINES + declared.annotation_rows:
            break
    notes: list[str] = []
    filled = [line.strip() for line in head if line.strip()]
    delimiter = _detect_delimiter(filled)
    if delimiter == "," and not declared.line and _is_one_column(filled, source, layout, notes):
        delimiter = ";"
    rows, places = [row for row in _split(head, 1, delimiter, source) if row.cells], Places(str(source))
    if declared.line:
        outline, layout = declared.outline(rows), replace(layout, header=True, index=False)
    else:
        outline = find_outline(rows, places, source, replace(layout, header=None) if comments else layout)
        header = None if layout.header is False else _commented_header(comments, outline, delimiter)
        if header:
            del comments[header.line]
            notes.append(f"{source}: took the comment on line {header.line} as the header.")
            outline = replace(outline, header=header, headings=header.cells)
        elif comments and layout.header is not None:
            outline = find_outline(rows, places, source, layout)
    body = Body(outline, places, source, layout, delimiter == ";")

    width = len(body.outline.numbers)
    row_bytes = width * BYTES_A_CELL + len(body.texts) * _BYTES_A_LABEL
    most_rows = count_lines(file, row_bytes, f"Reading {source}, with {width} numbers a line,")
    body.begin(most_rows)
    parse = compiled_parser(body, delimiter, (most_rows - len(head)) * width)
    line = len(head) + 1
    for block in blocks:
        if not (count := parse and parse(block, line)):
            lines = _without_comments(lines_of(block), line, comments)
            body.add(_split(lines, line, delimiter, source))
            count = len(lines)
        line += count
    declared.check(body.count == declared.rows, f"its number of rows, {body.count},")
    if comments:
        notes.append(f"{source}: skipped comments on line {preview(list(comments))}.")
    return body.draft().with_notes(*notes)


def _announcing_nothing(lines: list[str], source: Source) -> list[str]:
    """The first lines, unless they are those of another format."""
    for name, mark in _OTHER_FORMATS.items():
        if re.search(f"^ *({mark})", "".join(lines), re.MULTILINE):
            raise InputError(f"{source} is {name}, which is not read. Export it as CSV.")
    return lines


def _commented_header(comments: dict[int, str], outline: Outline, delimiter: str) -> Row | None:
    """The header as NumPy writes it: a comment above the numbers, with a name for each column."""
    above = [] if outline.header else [line for line in comments if line < outline.body[0].line]
    for line, mark in product(reversed(above), " " if outline.width == 1 else f"{delimiter},\t"):
        cells = next(csv.reader([comments[line].lstrip("#% ")], delimiter=mark, skipinitialspace=True), [])
        row = Row.of(line, list(map(str.strip, cells)))
        is_names = mostly_words(row.cells) or (len(cells) > 2 and are_numeric_labels(row.cells[1:]))
        if is_names and len(row.cells) == outline.width < 2 * len(set(row.cells)) and not row.is_setting:
            return row
    return None


def _without_comments(lines: list[str], first: int, comments: dict[int, str]) -> list[str]:
    """The lines with comments left empty. They are added to `comments`, by their numbers."""
    is_top = first == 1
    for position, line in enumerate(lines):
        if _COMMENT.match(line) or (is_top and _TOP_COMMENT.match(line)):
            lines[position], comments[first + position] = "\n", line.strip()
        is_top = is_top and not lines[position].strip()
    return lines


def _split(lines: Sequence[str], first: int, delimiter: str, source: Source) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            is_several_lines = first + reader.line_num > line + 1
            if is_several_lines and any(delimiter in cell and "\n" in cell for cell in cells):
                raise csv.Error("a quote is not closed")  # it would swallow the rows below
            yield Row.of(line, list(map(str.strip, cells)))
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Correct the line.") from None


def _detect_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that turns the typical line into numbers. The last lines are the least likely titles."""
    bare = list(filter(_ONLY_NUMBERS.fullmatch, lines))  # which no long footer outvotes
    lines = bare if len(bare) >= _SAMPLE_LINES / 5 else lines
    fits = [{mark: _fit(line, mark) for mark in _DELIMITERS} for line in lines[-_SAMPLE_LINES:]]
    fits = [fit for fit in fits if any(each.share for each in fit.values())]
    if not fits:
        return ","
    typical = {mark: statistics.median_high(fit[mark] for fit in fits) for mark in _DELIMITERS}  # type: ignore[type-var]
    best = max(_DELIMITERS, key=lambda mark: typical[mark][:3])
    # Columns of text lower the share of the true delimiter, and may hold commas and spaces of their own.
    fewest = max(typical[best].numbers, 1)
    return next((mark for mark in "\t;" if typical[mark].splits and typical[mark].numbers >= fewest), best)


class _Fit(NamedTuple):
    """What a delimiter makes of a line."""

    share: float  # of numbers, after a possible label
    splits: bool
    has_no_label: bool
    numbers: int


def _fit(line: str, delimiter: str) -> _Fit:
    cells = next(csv.reader([line[:_SAMPLE_CHARACTERS]], delimiter=delimiter, skipinitialspace=True))
    if len(line) > _SAMPLE_CHARACTERS:
        cells = cells[:-1]
    numbers = [any_number(cell.strip()) is not None for cell in cells if cell.strip()] or [False]
    return _Fit(statistics.fmean(numbers[1:] or numbers), len(cells) > 1, numbers[0], sum(numbers))


def _is_one_column(lines: Sequence[str], source: Source, layout: Layout, notes: list[str]) -> bool:
    """Whether lines such as ``12,5`` are one number each, rather than two integers."""
    numbers = [line for line in lines if _DECIMAL_COMMA.fullmatch(line)]
    above = lines[: lines.index(numbers[0])] if numbers else []
    if layout.decimal == "." or 2 * len(numbers) <= len(lines) - len(above) or (above and "," in above[-1]):
        return False
    if layout.decimal == "," or any(map(_NOT_TWO_INTEGERS.search, numbers)):
        return True
    comma, point = source.option("decimal", ","), source.option("decimal", ".")
    if above:
        raise InputError(
            f"{source}: {numbers[0]!r} could be one number or two. Pass {comma} for one or {point} for two, "
            "or save the file with decimal points and a name for each column."
        )
    notes.append(Message(f"{source}: read {numbers[0]!r} as two numbers. If it is one, pass {comma}"))
    return False


def write_text(file: BinaryIO, table: Table, delimiter: str = ",") -> None:
    def defuse(label: str) -> str:
        is_formula = label.lstrip().startswith(("=", "+", "-", "@")) and any_number(label) is None
        return f"'{label}" if is_formula else label

    labels = (table.corner, *(table.row_labels or ()), *(table.column_labels or ()))
    # Excel takes a file without a byte-order mark for the local code page.
    encoding = "utf-8" if all(label.isascii() for label in labels) else "utf-8-sig"
    # Quotes keep a label from passing for a comment, or from being split by another delimiter.
    needs_quotes = any(re.search(r"^\s*[#%]|[;\t\r]", label) for label in labels)
    quoting: Any = csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL
    stream = codecs.getwriter(encoding)(file)
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerows(labelled_rows(table, defuse))
