"""Delimited text to rows of cells."""

import csv
import json
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from scorefilter.errors import InputError
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, listing, shorten
from scorefilter.io.tables.layout import Row, arrange
from scorefilter.io.tables.options import Options, setting
from scorefilter.io.tables.plain import read_body
from scorefilter.io.tables.vocabulary import is_datum, is_word
from scorefilter.times.dates import CLOCK, NUMERIC_DATE

Line = tuple[int, str]  # its number, and its text
Preview = Callable[[RawTable], Sequence[int]]

# At each end of a long text.
_SAMPLE_LINES = 200
_SAMPLE_LETTERS = 200_000
_WHITESPACE = " "
_ONE_COLUMN = "\0"  # a separator that no decoded text contains

_CONTROL = [chr(code) for code in (*range(0x09), *range(0x0E, 0x1A), *range(0x1C, 0x20))]
# Spreadsheet errors such as #N/A and #DIV/0! are cells, and so is the #### of a narrow column.
_COMMENT = re.compile(r"\s*(?:#(?!N/?A\b|[A-Z/0]+[!?]|##+[,;\t])#*|%+|//|```)")
_STARTS_WITH_DIGIT = re.compile(r"\W*\d")
_QUOTED = re.compile(r'"[^"]*"')
_COMMA_NUMBER = re.compile(r"[-+]?[\d.]+(?:,\d+)?(?:[eE][-+]?\d+)?")
# Between spaces, a date keeps its clock and a name keeps its bracketed unit.
_FIELD = re.compile(rf'"[^"]*"|{NUMERIC_DATE} +{CLOCK}\S*|[^\W\d]\S* [(\[][^)\]]{{0,40}}[)\]]|\S+')


def read_text(path: Path, source: str, options: Options, preview: Preview | None) -> RawTable:
    """Return the table in a text file, whatever its encoding and separator."""
    limits.check_size(source, path.stat().st_size, limits.TEXT_BYTES, "bytes")
    text, assumed = _decoded(path, source, options.encoding)
    limits.check_size(source, text.count("\n"), limits.TEXT_LINES, "lines")
    raw = preview and _from_sample(text, source, options, preview)
    raw = raw or _from_lines(enumerate(text.split("\n"), 1), source, options)
    if assumed and (foreign := [name for name in raw.names or () if not name.isascii()]):
        warnings.warn(
            f"{source} is not UTF-8, so its names were read as cp1252: {listing(foreign)}. "
            f"If they look wrong, name the encoding, as in {setting('encoding', 'cp1251')}.",
            stacklevel=2,
        )
    return raw


def _decoded(path: Path, source: str, named: str | None) -> tuple[str, bool]:
    """Return the text, and whether its code page had to be assumed.

    Code pages agree on digits and separators, so a wrong one can only garble names.
    """
    with path.open("rb") as file:
        start = file.read(4096)
    # Unicode's forms show in a byte-order mark, or in the zero bytes round a character of ASCII.
    plain = re.search(rb"(?<=\0)[\t-~]\0", start)
    places = (0, plain.start() // 2 * 2 if plain else 0)
    forms = (json.detect_encoding(start[at:]) for at in places)
    known = next((form for form in forms if form != "utf-8"), named)
    assumed = False
    try:
        text = path.read_text(known or "utf-8")
    except (UnicodeError, LookupError) as error:
        if known:
            raise InputError(
                f"{source} is binary, or is not {known} text ({shorten(error, 80)}). "
                f"Save it as UTF-8, or name the encoding, as in {setting('encoding', 'cp1252')}."
            ) from None
        text = path.read_text("cp1252", errors="replace")
        assumed = True
    if controls := [at for at in map(text.find, _CONTROL) if at >= 0]:
        line = text.count("\n", 0, min(controls)) + 1
        raise InputError(
            f"{source}, line {line}: this is binary data, not text. "
            "Give a CSV, TSV, xlsx, .npy or netCDF file."
        )
    # Joined files have marks inside them, and DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), assumed


def _from_sample(text: str, source: str, options: Options, preview: Preview) -> RawTable | None:
    """Return the table of a long text whose ends show its layout, and whose body is plain."""
    count = text.count("\n") + 1
    size = min(_SAMPLE_LINES, max(_SAMPLE_LETTERS * count // (len(text) + 1), 5))
    if count <= 2 * size:
        return None
    head = enumerate(text.split("\n", size)[:-1], 1)
    tail = enumerate(text.rsplit("\n", size)[1:], count - size + 1)
    try:
        sample = _from_lines([*head, *tail], source, options)
    except InputError:
        return None
    # A header may stand below a preamble that is longer than the sample.
    if sample.lines is None or not sample.lines[0] <= size < sample.lines[-1]:
        return None
    return read_body(text, sample, preview(sample), options)


def _from_lines(numbered: Iterable[Line], source: str, options: Options) -> RawTable:
    lines, comments = _set_comments_aside(numbered)
    # The header of a table without rows may be a comment.
    written = [line for _, line in lines if line.strip()] or [line for _, line in comments[-1:]]
    separator = _separator(written, options)
    count = sum(len(line.split(separator.strip(" ") or None)) for _, line in lines)
    limits.check_size(source, count, limits.TEXT_CELLS, "cells")

    rows = _split(lines, separator, source)
    notes = [(number, _split_comment(line, separator)) for number, line in comments[:1000]]
    raw = replace(arrange(rows, notes, source, "line", options), separator=separator)
    if separator == "," and raw.names is None and options.decimal is None:
        _refuse_split_decimals(raw, lines)
    return raw


def _set_comments_aside(numbered: Iterable[Line]) -> tuple[list[Line], list[Line]]:
    lines, comments = [], []
    for number, line in numbered:
        if mark := _COMMENT.match(line):
            comments.append((number, line[mark.end() :].lstrip(" ")))
        elif number > 1 or not re.match(r'"?sep=', line, re.IGNORECASE):
            lines.append((number, line if '"' in line else line.partition(" # ")[0]))
    return lines, comments


def _separator(lines: list[str], options: Options) -> str:
    """Choose by the last lines, which titles cannot mislead."""
    last = islice((line for line in reversed(lines) if re.search(r"\d", line)), 50)
    sample = [_QUOTED.sub("0", line)[:10_000] for line in last]
    wordy = not any(map(_STARTS_WITH_DIGIT.match, sample)) and not re.search(
        r"\d", "".join(lines[-1:])
    )
    if wordy:  # A header alone, or rows in which all is missing.
        sample = [line[:10_000] for line in lines[-1:]]
    # Of a short file the sample takes in the titles too, but they seldom start with a digit.
    if sample and _STARTS_WITH_DIGIT.match(sample[0]):
        sample = list(filter(_STARTS_WITH_DIGIT.match, sample))

    def usual(mark: str) -> bool:
        return 2 * sum(mark in line for line in sample) >= max(len(sample), 1)

    for mark in ";|":
        if usual(mark):
            return mark
    if usual("\t") and not any(",\t" in line for line in sample):
        # Tabs that only line columns up come in runs, and leave rows of unequal length.
        padded = len({line.rstrip().count("\t") for line in sample if "\t\t" in line}) > 1
        even = len({line.count("\t") for line in sample}) == 1
        aligned = len({len(line.split()) for line in sample}) == 1
        return _WHITESPACE if padded and aligned and not even else "\t"
    fields = [_FIELD.findall(line)[:100] for line in sample]
    if usual(","):
        if options.decimal == "comma" and all(map(_COMMA_NUMBER.fullmatch, map(str.strip, sample))):
            return _ONE_COLUMN
        spaced = all(len(row) > 1 and not any(map(is_word, row)) for row in fields)
        with_commas = (field for row in fields for field in row if "," in field)
        return _WHITESPACE if spaced and all(map(_COMMA_NUMBER.fullmatch, with_commas)) else ","
    several = sum(len(row) > 1 and (wordy or any(map(is_datum, row))) for row in fields)
    return _WHITESPACE if 2 * several >= max(len(fields), 1) else _ONE_COLUMN


def _split(lines: list[Line], separator: str, source: str) -> list[Row]:
    """Return the cells of each line. A blank line has none, unlike a row of empty cells."""
    if separator == _WHITESPACE:
        return [(number, _split_at_spaces(line)) for number, line in lines]
    reader = csv.reader(
        (line + "\n" if line.strip(" ") else "" for _, line in lines),
        delimiter="\x01" if separator == _ONE_COLUMN else separator,
        skipinitialspace=True,
        strict=True,  # or else a stray quote swallows the rows below it
    )
    rows: list[Row] = []
    start = 0
    try:
        for cells in reader:
            rows.append((lines[start][0], cells))
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, line {lines[start][0]}: the line cannot be split into cells "
            f"({shorten(error, 60)}). Check its quotation marks and separators."
        ) from None
    return rows


def _split_at_spaces(line: str) -> list[str]:
    if re.search(r'["(\[:]', line):
        return [field.strip('"') for field in _FIELD.findall(line)]
    return line.split()


def _split_comment(line: str, separator: str) -> list[str]:
    if separator == _WHITESPACE:
        return _split_at_spaces(line)
    return [cell.strip(' "') for cell in line.split(separator)]


def _refuse_split_decimals(raw: RawTable, lines: list[Line]) -> None:
    """One name above rows such as 1,5 may be a title over two columns, or a header over one."""
    if raw.width != 2 or not raw.lines:
        return
    above = next((line for number, line in lines if number == raw.lines[0] - 1), "")
    if above.strip() and all(re.fullmatch(r"[-+]?\d+", cell) for cell in raw.cells.values.flat):
        raise InputError(
            f"{raw.source}, {raw.place(0)}: '{shorten(','.join(raw.cells.iloc[0]))}' may be one "
            f"number or two. Set {setting('decimal')}."
        )
