"""The HTML templates, which escape all that they are given. Imports no plotter."""

import functools
from pathlib import Path
from typing import Any

import jinja2

from netquant.reports.answers import Answer
from netquant.reports.tables import Table


@functools.cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)


def page(**content: Any) -> str:
    return _templates().get_template("page.html").render(**content)


def card(name: str, answer: Answer, *tables: Table) -> str:
    """A result as a notebook shows it."""
    parts: Any = _templates().get_template("parts.html").module
    return str(parts.card(name, answer, tables))
