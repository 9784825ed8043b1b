"""Read a scenario's TOML file, and explain the mistakes that people commonly make in one."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_SCENARIO_BYTES
from netquant.readers.files import read_text

# Text pasted from a document may hold typographic spaces and minus signs.
_PLAIN_CHARACTERS = {0xA0: " ", 0x202F: " ", 0x200B: None, 0x2212: "-"}
# The first pattern that is found in the faulty line gives the fix.
_FIXES = {
    "[“”‘’]": 'use straight quotes (")',
    r"\\": "write paths with / or in single quotes",
    r"=\s*-?\d+,\d": "write decimals with a point",
    r"=\s*(-?[\d.]+\s*[a-zA-Zμµ%]|\[[^,]*\d[\s;]+-?\d)": (
        'put units and MATLAB matrices in quotes, as in "5 ms" and "[0 1; 0 0]"'
    ),
    "": "each line is key = value, once in its table, with text in quotes and true or false in lower case",
}


def read_toml(path: Path, warnings: list[str]) -> dict[str, Any]:
    """Return the file's tables. A guess at its encoding is added to `warnings`."""
    text = read_text(path, MAX_SCENARIO_BYTES, warnings)
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(text.translate(_PLAIN_CHARACTERS))
    except (ValueError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else text.strip().rpartition("\n")[2]
        if warnings and not line.isascii():
            fix = "save it as UTF-8"
        else:
            fix = next(fix for pattern, fix in _FIXES.items() if re.search(pattern, line))
        raise InputError(f"{path}: it is not valid TOML: {error}: {line:.80}; {fix}") from None
