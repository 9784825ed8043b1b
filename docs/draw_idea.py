"""Draws idea.png from a real design for a double integrator: python docs/draw_idea.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm, sqrtm
from scipy.optimize import brentq

import netquant

BLUE, ORANGE, GREY, BITS = "#0072B2", "#D55E00", "#999999", 4

plant = {"A": [[0, 1], [0, 0]], "B": [0, 1], "x0": [1, 0]}
design = netquant.design({"plant": plant, "quantizer": {"bits": BITS}})
G, root = design.generator, sqrtm(design.P).real


def on_sphere(angles):
    return np.linalg.solve(root, np.array([np.cos(angles), np.sin(angles)]))


def path(point, low, high):
    return np.array([expm(s * G) @ point for s in np.linspace(low, high, 80)]).T


borders = 2 * np.pi * np.arange(15) / 14  # 14 cells; one of the other indices is for the origin
sphere, seeds = on_sphere(np.linspace(0, 2 * np.pi, 300)), on_sphere((borders[1:] + borders[:-1]) / 2)
x = expm(0.42 * G) @ on_sphere(0.72 * borders[1] + borders[1])
back = brentq(lambda s: np.linalg.norm(root @ expm(-s * G) @ x) - 1, -5, 5)
landing, reach = expm(-back * G) @ x, 1.9 * np.abs(sphere).max(axis=1)

figure = Figure(figsize=(10, 3.5), layout="constrained")
dilation, projection, index = figure.subplots(1, 3, sharex=True, sharey=True)
for border in on_sphere(borders).T:
    dilation.plot(*path(border, -4, 2), color=GREY, lw=0.8)
for s in (-0.8, -0.4, 0.3):
    dilation.plot(*expm(s * G) @ sphere, color=BLUE, lw=0.7, ls=":")
projection.plot(*path(landing, -4, 2), color=GREY, lw=0.8)
projection.plot(*path(landing, 0, back), color=ORANGE, lw=2)
projection.plot(*landing, "o", color=ORANGE)
index.fill(
    *np.hstack([path(on_sphere(borders[1]), -4, 2), path(on_sphere(borders[2]), 2, -4)]), color=ORANGE, alpha=0.15
)
index.plot(*seeds, "o", color=BLUE, ms=4)
index.plot(*seeds[:, 1], "o", color=ORANGE, ms=8)
for number, seed in enumerate(seeds.T):
    outwards = design.P @ seed * reach
    offset = 10 * outwards / np.linalg.norm(outwards)
    index.annotate(number, seed, offset, textcoords="offset points", ha="center", va="center", fontsize=8)
titles = (
    "1. The dilation: paths to the origin",
    "2. The sphere: follow x's path to it",
    "3. The seed: send its cell's number",
)
for axes, title in zip((dilation, projection, index), titles, strict=True):
    axes.plot(*sphere, color=BLUE, lw=1.5)
    axes.set(
        title=title, xlabel="position", xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]), xticks=[0], yticks=[0]
    )
for axes in (projection, index):
    axes.plot(*x, "ko")
    axes.annotate("x", x, (7, 0), textcoords="offset points", fontsize=12)
dilation.set_ylabel("speed")
figure.savefig(Path(__file__).with_name("idea.png"), dpi=100)
