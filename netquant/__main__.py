"""Lets `python -m netquant` stand for the `netquant` command."""

from netquant.cli import main

main()
