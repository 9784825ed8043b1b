"""The paper's first figure: seeds and cells on the weighted sphere x'Px = 1."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from scipy.spatial import ConvexHull

from netquant.core.types import Array
from netquant.parts.quantizers import saved_quantizer
from netquant.reports.drawing import Picture, colour, panels

_MOST_BITS = 12
_VIEW = {"elev": 22, "azim": -55}


def _arcs(starts: Array, ends: Array) -> Array:
    points = starts[:, None] + np.linspace(0, 1, 5)[:, None] * (ends - starts)[:, None]
    return np.asarray(points / np.linalg.norm(points, axis=2, keepdims=True))


def _grid_edges(cells: int) -> Array:
    def point(polar: Array, turn: Array) -> Array:
        polar, turn = np.broadcast_arrays(polar * np.pi / cells, turn * np.pi / cells)
        return np.stack([np.cos(polar), np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn)], -1).reshape(
            -1, 5, 3
        )

    polar, turn, along = np.arange(cells)[:, None, None], np.arange(2 * cells)[:, None], np.linspace(0, 1, 5)
    return np.concatenate([point(polar + along, turn), point(polar, turn + along)])


def _nearest_seed_edges(seeds: Array) -> Array:
    """The cells' corners are the normals of the facets of the seeds' hull."""
    hull = ConvexHull(seeds)
    corners = hull.equations[:, :3]
    pairs = np.array([(i, j) for i, others in enumerate(hull.neighbors) for j in others if i < j])
    return _arcs(corners[pairs[:, 0]], corners[pairs[:, 1]])


def _draw_ellipsoid(root: Array, seeds: Array, edges: Array, used: Array, names: list[str]) -> Figure:
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    elevation, azimuth = np.radians([_VIEW["elev"], _VIEW["azim"]])
    eye = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    views = (
        (np.linalg.inv(root), names, "In the plant's coordinates"),
        (np.eye(3), ["$y_1$", "$y_2$", "$y_3$"], "As $y = P^{1/2}x$"),
    )
    for place, (matrix, labels, title) in enumerate(views, 1):
        axes: Any = figure.add_subplot(1, 2, place, projection="3d", proj_type="ortho", computed_zorder=False, **_VIEW)
        reach = np.linalg.norm(matrix, axis=1)
        front = np.linalg.solve(matrix, reach * eye)  # only the side that faces the eye is drawn
        axes.add_collection3d(Line3DCollection(edges[edges[:, 2] @ front > 0] @ matrix.T, colors="#888888", lw=0.5))
        for points, size, number, label in ((seeds, 7, 1, "seed"), (used @ root, 20, 0, "sent in this run")):
            shown = points[points @ front > 0] @ matrix.T
            axes.scatter(*shown.T, s=size, color=colour(number), depthshade=False, label=label if place == 1 else None)
        for i, name in enumerate("xyz"):
            axes.set(**{f"{name}lim": (-reach[i], reach[i]), f"{name}label": labels[i]})
        axes.set_box_aspect((1, 1, 1), zoom=0.92)
        axes.locator_params(nbins=4, prune="both")
        axes.set_title(title)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _draw_plane(root: Array, seeds: Array, used: Array, names: list[str]) -> Figure:
    figure, (axes,) = panels(height=4.2)
    angles, inverse = np.linspace(0, 2 * np.pi, 361), np.linalg.inv(root)
    outline = np.linalg.qr(inverse[:2].T)[1].T @ np.array([np.cos(angles), np.sin(angles)])
    axes.plot(*outline, color="#888888", lw=1, label="$x^TPx = 1$")
    borders = 2 * np.pi * np.arange(len(seeds)) / len(seeds)
    axes.plot(*inverse @ [np.cos(borders), np.sin(borders)], "+", color="#555555", label="cell border")
    axes.plot(*inverse @ seeds.T, ".", color=colour(1), label="seed")
    axes.plot(*used[:, :2].T, "o", ms=3.5, color=colour(0), label="sent in this run")
    axes.set(xlabel=names[0], ylabel=names[1])
    figure.legend(loc="outside right upper")
    return figure


def leading_states(design: dict[str, Any]) -> list[int]:
    """For each mode that the design acts on, the state whose slow part it is."""
    if design.get("modes") is None:
        return list(range(len(design["P"])))
    return [int(row.argmax()) for row in np.abs(np.linalg.pinv(design["modes"]).T * design["modes"])]


def sphere_picture(design: dict[str, Any], quantized: Array, state_names: list[str]) -> Picture | None:
    quantizer, bits = saved_quantizer(design), design["bits"]
    if not quantizer.sends_direction or (n := quantized.shape[1]) not in (2, 3):
        return None
    back = np.eye(n) if design.get("modes") is None else np.linalg.pinv(design["modes"])
    strengths, turn = np.linalg.eigh(back.T @ design["P"] @ back)
    names = [state_names[i] for i in leading_states(design)]
    if strengths[0] <= 0:
        return None
    root = turn * np.sqrt(strengths) @ turn.T
    sizes = np.linalg.norm(quantized @ root, axis=1, keepdims=True)
    used = np.unique(np.divide(quantized, sizes, out=np.zeros_like(quantized), where=sizes > 0), axis=0)
    book = quantizer.codebook(n, bits)
    assert book is not None
    if bits > _MOST_BITS or (seeds := book.seeds_in_order(n, bits)) is None:
        return None
    caption = f"{len(seeds)} seeds. The encoder sends the index of the cell into which the state projects."
    if quantizer.has_boundary_layer:
        caption += " Further bits tell the state's size."
    if n == 3:
        edges = _grid_edges(book.angle_cells) if book.angle_cells else _nearest_seed_edges(seeds)
        figure = _draw_ellipsoid(root, seeds, edges, used, names)
    else:
        figure = _draw_plane(root, seeds, used, names)
    return Picture("sphere", "Seeds and cells on the weighted sphere", caption, figure)
