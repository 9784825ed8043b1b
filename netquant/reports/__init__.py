"""Sentences, tables, figures and self-contained HTML pages, made from saved results alone.

Everything here reads the JSON of format 1. Older releases wrote fewer keys, so the later keys are read with `get`.
Only `figures/` and `pages.py` import Matplotlib, which takes a second to load.
"""
