"""A rate in all its forms."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.models.expression import parse
from ctebd.models.rates import Rate, Table
from ctebd.study.reading.rate_file import parse_rates
from ctebd.study.reading.text import read_text
from ctebd.study.reading.values import about, check_keys, listed, literal, number


def read_rate(value: Any, folder: Path) -> Rate:
    """A number may be negative here: it may be an energy or a phase inside another rate."""
    if isinstance(value, dict):
        check_keys(value, ("sites", "file"))
        if len(value) != 1:
            raise StudyError("give either sites or file")
        return _read_sites(value["sites"]) if "sites" in value else _read_file(value["file"], folder)
    if isinstance(value, str) and literal(value) is None and re.search(r"[^\W\d]", value):
        expression = parse(value)
        if expression.names:
            return expression
    return number(value)


def _read_sites(given: Any) -> Table:
    with about("sites"):
        values = [number(value) for value in listed(given)]
    return Table(np.array(values), f"[{', '.join(f'{value:g}' for value in values[:6])}{', ...' * (len(values) > 6)}]")


def _read_file(name: Any, folder: Path) -> Table:
    if not isinstance(name, str):
        raise StudyError(f"file: {show(name)} is not the name of a file")
    path = folder / name
    if "\\" in name and not path.exists():  # written on Windows
        path = folder / name.replace("\\", "/")
    with about(f"file {name[-200:]!r}"):
        return Table(parse_rates(read_text(path)), name)
