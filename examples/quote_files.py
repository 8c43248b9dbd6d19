"""Reading a table of quotes from a CSV file, as spreadsheets really save it."""

import codecs
import csv
import io
import re
import unicodedata
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

DELIMITERS = ",;\t|"
SPREADSHEET_EPOCH, SERIAL_DAYS = date(1899, 12, 30), range(20_000, 80_000)
MOST_VOLATILITY = 3.0  # a column whose median is above it is in percent


class QuoteFileError(ValueError):
    """The message names the line, the value and the cure."""


def read_quotes(path, kinds):
    """A DataFrame of the named columns. `kinds` gives each name one of the readers below."""
    try:
        text = _decoded(Path(path).read_bytes())
    except OSError as error:
        raise QuoteFileError(f"Cannot read {path}: {error.strerror}.") from None
    for delimiter in DELIMITERS:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise QuoteFileError(f"{path} is not a CSV file: {error}.") from None
        for k, (_, cells) in enumerate(rows):
            if set(kinds) <= set(header := [_name(cell) for cell in cells]):
                return _table(header, rows[k + 1 :], kinds, delimiter)
    raise QuoteFileError(f"{path} has no header row with the columns {', '.join(kinds)}.")


def _decoded(data):
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise QuoteFileError("This is a workbook. Save its sheet as CSV.")
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # what is read is ASCII, whatever the code page of the rest
        text = data.decode("cp1252", "replace")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def _name(cell):
    return re.sub(r"[^a-z0-9]+", "_", cell.lower()).strip("_")


def _table(header, rows, kinds, delimiter):
    rows = [
        (line, cells) for line, cells in rows if any(cells) and list(map(_name, cells)) != header
    ]
    width = max(k for k, name in enumerate(header) if name) + 1
    if not rows:
        raise QuoteFileError("The file has no quotes under its header.")
    for line, cells in rows:
        if any(cells[max(width, len(header)) :]):
            raise QuoteFileError(
                f"Line {line} has more cells than the header. Put quotes around any number that "
                f"holds {delimiter!r}."
            )
    columns = {}
    for name in kinds:
        if header.count(name) > 1:
            raise QuoteFileError(f"Two columns are called {name}. Drop or rename one.")
        k = header.index(name)
        columns[name] = [(f"Line {line}, {name}", (cells[k:] or [""])[0]) for line, cells in rows]
    mark = _decimal_mark(
        [cell for name in kinds if kinds[name] in NUMERIC for cell in columns[name]]
    )
    return pd.DataFrame({name: kind(columns[name], mark) for name, kind in kinds.items()})


def _decimal_mark(cells):
    """One for the whole file. 1,234 and 1.234 could have either."""
    marks, doubtful = {}, None
    for place, text in cells:
        digits = re.sub(r"[^\d.,]", "", text)
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
            doubtful = (place, text) if "," in digits else doubtful
        elif (found := re.findall("[.,]", digits)) and found.count(found[-1]) == 1:
            marks.setdefault(found[-1], f"{place} ({text})")
    if len(marks) > 1:
        raise QuoteFileError(
            f"{marks[',']} has a decimal comma, but {marks['.']} a point. Use one."
        )
    if doubtful and not marks:
        raise QuoteFileError(
            "{}: {} may be in thousands or not. Drop the separator.".format(*doubtful)
        )
    return next(iter(marks), ".")


def _number(place, text, mark):
    """It may have a currency sign, and separators between its thousands."""
    bare = re.sub(r"[$€£¥%]", "", text).strip().lstrip("'")
    separator = "[ '’,]" if mark == "." else "[ '’.]"  # noqa: RUF001
    bare = re.sub(rf"(?<=\d){separator}(?=\d{{3}}(?!\d))", "", bare).replace(mark, ".")
    if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", bare):
        raise QuoteFileError(
            f"{place}: {text!r} is not a number of 0 or more. Mend it or drop the row."
        )
    return float(bare) / (100 if "%" in text else 1)


def numbers(cells, mark):
    return [_number(place, text, mark) for place, text in cells]


def positive_numbers(cells, mark):
    values = numbers(cells, mark)
    if 0 in values:
        raise QuoteFileError(
            f"{cells[values.index(0)][0]}: it must be above 0. Mend it or drop the row."
        )
    return values


def volatilities(cells, mark):
    """As decimals, or in percent with or without the sign."""
    values = pd.Series(positive_numbers(cells, mark))
    values /= 100 if values.median() > MOST_VOLATILITY else 1
    for k in values.index[~values.between(values.median() / 20, values.median() * 20)][:1]:
        raise QuoteFileError(
            "{}: {} is not in the others' unit. Use percent for all or none.".format(*cells[k])
        )
    return values


def dates(cells, mark):
    """Numeric dates must have one order of day and month that fits them all."""
    try:
        day_first = [_date(text, True) for _, text in cells]
    except ValueError:
        day_first = None
    found = []
    for place, text in cells:
        try:
            found.append(_date(text, False))
        except ValueError:
            if day_first:
                return day_first
            raise QuoteFileError(f"{place}: {text!r} is no date. Write it as 2031-01-17.") from None
        if day_first and found[-1] != day_first[len(found) - 1]:
            doubtful = place, text
    if day_first and found != day_first:
        raise QuoteFileError(
            "{}: {} may have its day or its month first. Write it as 2031-01-17.".format(*doubtful)
        )
    return found


def _date(text, is_day_first):
    if text.isdigit() and int(text) in SERIAL_DAYS:
        return SPREADSHEET_EPOCH + timedelta(int(text))
    if parts := re.fullmatch(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)([ T].*)?", text):
        month, day = (
            (parts[3], parts[1]) if is_day_first or parts[2] == "." else (parts[1], parts[3])
        )
        return date(int(parts[4]) % 2000 + 2000, int(month), int(day))
    words = re.findall(r"\d+|[A-Za-z]+", text)
    if not re.match(r"\d{4}[./-]?\d\d?[./-]?\d", text) and not (
        len(words) > 2 and re.search("[A-Za-z]{3}", text)
    ):
        raise ValueError(text)
    return pd.Timestamp(text).date()


def sides(cells, mark):
    """Each is "call" or "put"."""
    names = {"c": "call", "call": "call", "p": "put", "put": "put"}
    for place, text in cells:
        if text.lower() not in names:
            raise QuoteFileError(f"{place}: {text!r} is neither call nor put.")
    return [names[text.lower()] for _, text in cells]


NUMERIC = numbers, positive_numbers, volatilities
