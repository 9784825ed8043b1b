"""Runs the manual. A block whose first line is "# name.ext" is saved; other sh and python blocks are run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, free_address

from netquant.parts.media import MEDIA
from netquant.parts.media.base import TrafficTable
from netquant.parts.stages import STAGES
from netquant.scenario import schema

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ONE_SCHEME = (
    "--set controller.kind=linear --set controller.estimator=true --keep controller.kind,controller.estimator,encoder"
)


def blocks(page):
    return re.findall(r"^```(sh|toml|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.skipif(os.name != "posix", reason="the examples are for a POSIX shell")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in blocks(page):
        if name := re.match(r"# (\w+\.\w+)\n", code):
            Path(name[1]).write_text(code, encoding="utf-8")
            continue
        code = re.sub("5555|8786", free_address().rpartition(":")[2], code)
        code = code.replace("netquant tune ", f"netquant tune {ONE_SCHEME} ").replace(
            "netquant limit ", "netquant limit --seeds 5 "
        )
        command = {"sh": ["bash", "-ec", f"trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{code}"]}
        command["python"] = [sys.executable, "-c", code]
        finished = subprocess.run(command[language], env=environment, capture_output=True, text=True, timeout=300)
        assert finished.returncode == 0, f"{code}\n{finished.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_key_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    tables = [table for name, table in vars(schema).items() if name.endswith("Table")] + [
        *STAGES.values(),
        *MEDIA.values(),
        TrafficTable,
    ]
    assert [key for table in tables for key in table.key_names() if not re.search(f"[`.]{key}`", text)] == []
