"""How a figure becomes the bytes of a file."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from netquant.results.storage import FIGURE_CREATOR

_DPI = 105  # a figure of 9 inches then fills the page's width
_PRINT_DPI = 300  # for any part of a vector figure that is drawn in pixels, such as a colour bar
# Text stays text, in TrueType fonts as publishers ask. With a fixed salt and no date, a figure's bytes repeat.
_VECTOR_STYLE: Any = {"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "netquant"}
_DATE_KEYS = {"pdf": "CreationDate", "svg": "Date"}


def figure_bytes(figure: Figure, file_format: str) -> bytes:
    """Return the figure as a file in the format "png", "pdf" or "svg"."""
    file = io.BytesIO()
    if file_format == "png":
        figure.savefig(file, format="png", dpi=_DPI)
    else:
        metadata = {"Creator": FIGURE_CREATOR, _DATE_KEYS[file_format]: None}
        with matplotlib.rc_context(_VECTOR_STYLE):
            figure.savefig(file, format=file_format, dpi=_PRINT_DPI, metadata=metadata)
    return file.getvalue()
