"""The HTML templates, page.html and parts.html. They escape all the text that they are given."""

from pathlib import Path
from typing import Any

import jinja2

from netquant.reports.answers import Answer
from netquant.reports.formatting import Table

_TEMPLATES = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)


def page(**content: Any) -> str:
    """Return a whole report. `content` holds the variables of page.html."""
    return _TEMPLATES.get_template("page.html").render(content)


def card(name: str, answer: Answer, *tables: Table) -> str:
    """Return a result as a notebook shows it."""
    parts: Any = _TEMPLATES.get_template("parts.html").module
    return str(parts.card(name, answer, tables))
