"""Pictures of a feeder's topology. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from gridtopo.arrays import BoolArray, FloatArray
from gridtopo.errors import InputError
from gridtopo.grids.feeder import Feeder
from gridtopo.grids.layout import bus_positions, has_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

# Accents from the Okabe-Ito palette. Dashes and marker shapes repeat what the colours say.
_INK = "#3b4148"
_OPEN = "#d55e00"
_CHANGED = "#f0e442"
_PV = "#56b4e9"
_DASHES = (0, (3.0, 2.0))

_BENDS = (0.16, -0.16, 0.1, -0.1, 0.24, -0.24, 0.36, -0.36)  # arc height over chord; best first
_ALONG_ARC = np.linspace(0, 1, 25)[:, None]
_LABEL_SPOTS = np.array([0.5, 0.42, 0.58, 0.33, 0.67, 0.25, 0.75, 0.17, 0.83])[:, None]
_MOST_BUS_LABELS = 200
_MOST_BRANCH_LABELS = 70
_IMAGE_INCHES = (9.6, 6.4)
_DPI = 100

# Ids and titles are the user's: "$" and "_" in them are not markup.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


@dataclass(frozen=True, eq=False)
class Panel:
    """One state of a feeder."""

    title: str
    closed: BoolArray  # (branches,)
    voltage: FloatArray | None = None  # (buses,) p.u.; nan where unsupplied


def draw_feeder(
    axes: Axes,
    feeder: Feeder,
    closed: BoolArray,
    *,
    voltage: FloatArray | None = None,
    changed: BoolArray | None = None,
    title: str = "",
) -> None:
    """Draw closed branches solid and open ones dashed, with symbols sized to fit the axes.

    `changed`, (branches,), marks branches to highlight. `voltage`, (buses,) in p.u., colours the
    buses; nan means unsupplied.
    """
    panel = _checked(feeder, Panel(title, closed, voltage))
    if changed is not None:
        changed = _one_each(changed, bool, "changed", feeder.branches.ids, "branches")
    sheet = _fit(axes, feeder, bus_positions(feeder))
    _draw(axes, feeder, sheet, panel, changed, _voltage_colours([panel]))


def feeder_figure(feeder: Feeder, panels: Sequence[Panel]) -> Figure:
    """The panels on the same positions, with one legend and one voltage scale.

    Later panels highlight the branches whose state differs from the first panel's.
    """
    if not panels:
        raise InputError("There is nothing to draw; give at least one panel.")
    panels = [_checked(feeder, panel) for panel in panels]
    xy, colours = bus_positions(feeder), _voltage_colours(panels)

    # Laid out in inches up front, because symbols and arcs are sized to the finished axes.
    wide, high = _panel_inches(feeder, xy)
    columns = min(len(panels), 2 if wide < high else 1)
    rows = -(-len(panels) // columns)
    margin, heading, footer = 0.15, 0.4, 0.5
    width = margin + columns * (wide + margin) + (0 if colours is None else 0.95)
    height = footer + rows * (high + heading)
    figure = _blank_figure(width, height)

    def add_axes(left: float, bottom: float, across: float, up: float) -> Axes:
        return figure.add_axes((left / width, bottom / height, across / width, up / height))

    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        left, bottom = margin + column * (wide + margin), height - (row + 1) * (high + heading)
        axes = add_axes(left, bottom, wide, high)
        changed = panel.closed != panels[0].closed
        _draw(axes, feeder, _fit(axes, feeder, xy), panel, changed, colours)
    if colours is not None:
        length = min(3.5, height - footer - heading)
        bar = add_axes(width - 0.92, (height + footer - heading - length) / 2, 0.14, length)
        figure.colorbar(colours, cax=bar, format="%.3f").set_label("Voltage (p.u.)", fontsize=9)
        bar.tick_params(labelsize=8)
    _add_legend(figure, feeder, panels)
    return figure


def feeder_image(feeder: Feeder, closed: BoolArray) -> NDArray[np.uint8]:
    """An RGB picture, (640, 960, 3), of any topology, radial or not."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure = _blank_figure(*_IMAGE_INCHES)
    draw_feeder(figure.add_axes((0.01, 0.01, 0.98, 0.98)), feeder, closed)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _one_each(values: Any, kind: type, name: str, ids: Sequence[str], rows: str) -> NDArray[Any]:
    array: NDArray[Any] = np.asarray(values, dtype=kind)
    if array.shape != (len(ids),):
        raise InputError(
            f"{name} has shape {array.shape}; give one value for each of the {len(ids)} {rows}."
        )
    return array


def _checked(feeder: Feeder, panel: Panel) -> Panel:
    closed = _one_each(panel.closed, bool, "closed", feeder.branches.ids, "branches")
    if panel.voltage is None:
        return Panel(panel.title, closed)
    voltage = _one_each(panel.voltage, float, "voltage", feeder.buses.ids, "buses")
    return Panel(panel.title, closed, voltage)


def _blank_figure(width: float, height: float) -> Figure:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), dpi=_DPI, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    return figure


def _panel_inches(feeder: Feeder, xy: FloatArray) -> tuple[float, float]:
    across, up = np.ptp(xy, axis=0)
    if has_map(feeder):
        wide, high = 9 * np.array([across, up]) / max(across, up)
    else:
        wide, high = 0.55 * across + 0.8, 0.36 * up + 1.6
    return float(np.clip(wide, 7, 12)), float(np.clip(high, 2.4, 11))


def _voltage_colours(panels: Sequence[Panel]) -> ScalarMappable | None:
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    known = [p.voltage[np.isfinite(p.voltage)] for p in panels if p.voltage is not None]
    if not sum(map(len, known)):
        return None
    values = np.concatenate(known)
    # A floor on the range keeps a flat profile from looking like a deep sag.
    high = values.max()
    limits = Normalize(min(values.min(), high - 0.01), high)
    # Without the yellow end, which is faint on white and is the colour of the highlight.
    return ScalarMappable(limits, ListedColormap(colormaps["viridis"](np.linspace(0, 0.87, 256))))


def _unsupplied(feeder: Feeder, panel: Panel) -> BoolArray:
    if panel.voltage is None:
        return ~feeder.graph.supplied(panel.closed)
    return ~np.isfinite(panel.voltage)


@dataclass(frozen=True, eq=False)
class _Sheet:
    """A feeder fitted to one axes. What depends on legibility is worked out in points."""

    xy: FloatArray  # (buses, 2)
    scale: FloatArray  # (2,) points per unit of xy
    spacing: float  # typical points from a bus to the next
    controls: FloatArray  # (branches, 2) Bezier control points

    @property
    def dot(self) -> float:
        """Diameter of a bus in points."""
        return float(np.clip(1.4 * np.sqrt(self.spacing), 1.5, 8))

    @property
    def font(self) -> float:
        return float(np.clip(0.35 * self.spacing, 6.5, 8.5))

    @property
    def stroke(self) -> float:
        return float(np.clip(self.dot / 5, 0.35, 1.5))


def _fit(axes: Axes, feeder: Feeder, xy: FloatArray) -> _Sheet:
    """Set the limits of the axes and route the branches within them."""
    room = np.array(axes.get_position(original=True).size) * axes.figure.bbox.size
    room *= 72 / axes.figure.dpi
    inner = np.maximum(room - 2 * 24, room / 2)
    span = np.ptp(xy, axis=0)
    if has_map(feeder):
        scale = np.full(2, 1 / (span / inner).max())
        axes.set_aspect("equal")
    else:
        scale = np.minimum(inner / np.maximum(span, 1), 110)
    centre = xy.min(axis=0) + span / 2
    low, high = centre - room / scale / 2, centre + room / scale / 2
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()

    buses = KDTree(np.unique(xy, axis=0) * scale)
    spacing = min(float(np.median(buses.query(buses.data, k=2)[0][:, 1])), 70)
    controls = _route(feeder, xy * scale, buses, low * scale, high * scale)
    return _Sheet(xy, scale, spacing, controls / scale)


def _bezier(start: FloatArray, control: FloatArray, end: FloatArray, at: FloatArray) -> FloatArray:
    """Points of quadratic curves, (..., samples, 2), for `at` of shape (samples, 1)."""
    start, control, end = (point[..., None, :] for point in (start, control, end))
    return (1 - at) ** 2 * start + 2 * at * (1 - at) * control + at**2 * end


def _route(
    feeder: Feeder, points: FloatArray, buses: KDTree, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Control points: tree branches run straight, the rest take the arc that best avoids buses."""
    lines, ties = feeder.branches, np.flatnonzero(~feeder.nearest_tree)
    controls = (points[lines.from_bus] + points[lines.to_bus]) / 2
    # One direction per pair of buses, so that a bend means the same side for parallel branches.
    pairs = np.sort(np.stack([lines.from_bus[ties], lines.to_bus[ties]], axis=1), axis=1)
    start, end = points[pairs[:, 0]], points[pairs[:, 1]]
    angle = np.arctan2(*(end - start).T[::-1])
    normal = np.stack([-np.sin(angle), np.cos(angle)], axis=1)
    # Short arcs bend more, to clear a parallel branch; long ones less, to stay on the sheet.
    length = np.clip(np.hypot(*(end - start).T), 40, 170)
    offsets = 2 * np.array(_BENDS)[:, None, None] * length[:, None] * normal
    options = controls[ties] + offsets  # (bends, ties, 2)
    curves = _bezier(start, options, end, _ALONG_ARC[2:-2])
    crowding = np.maximum(10 - buses.query(curves)[0], 0) ** 2
    outside = ((curves < low + 6) | (curves > high - 6)).any(axis=-1)
    cost = (crowding + 1e3 * outside).sum(axis=-1) + 5 * np.arange(len(_BENDS))[:, None]

    earlier: dict[tuple[int, int], int] = {}
    for tie, (first, second) in enumerate(pairs.tolist()):
        place = earlier[first, second] = earlier.get((first, second), -1) + 1
        controls[ties[tie]] = options[np.argsort(cost[:, tie])[place % len(_BENDS)], tie]
    return controls


def _draw(
    axes: Axes,
    feeder: Feeder,
    sheet: _Sheet,
    panel: Panel,
    changed: BoolArray | None,
    colours: ScalarMappable | None,
) -> None:
    changed = np.zeros_like(panel.closed) if changed is None else changed
    _draw_branches(axes, feeder, sheet, panel.closed, changed)
    _draw_buses(axes, feeder, sheet, panel, colours)
    taken = _label_buses(axes, feeder, sheet)
    _label_branches(axes, feeder, sheet, panel.closed, changed, taken)
    axes.set_title(panel.title, fontsize=11, **_PLAIN)


def _along_branches(feeder: Feeder, sheet: _Sheet, at: FloatArray) -> FloatArray:
    lines = feeder.branches
    return _bezier(sheet.xy[lines.from_bus], sheet.controls, sheet.xy[lines.to_bus], at)


def _draw_branches(
    axes: Axes, feeder: Feeder, sheet: _Sheet, closed: BoolArray, changed: BoolArray
) -> None:
    from matplotlib.collections import LineCollection

    curves, straight = _along_branches(feeder, sheet, _ALONG_ARC), feeder.nearest_tree

    def add(name: str, which: BoolArray, **style: Any) -> None:
        paths = [curves[b, [0, -1]] if straight[b] else curves[b] for b in np.flatnonzero(which)]
        axes.add_collection(LineCollection(paths, label=f"_{name}", **style), autolim=False)

    stroke = sheet.stroke
    # The highlight of a very short branch widens to a spot, or its buses would cover it.
    length = np.linalg.norm(np.ptp(curves[changed], axis=1) * sheet.scale, axis=1)
    halo = np.where(length < 12, 14, 3.5 + 2.5 * stroke)
    add("changed", changed, color=_CHANGED, linewidth=halo, capstyle="round", zorder=1)
    # Changes stay readable where a large feeder's other branches thin to hairlines.
    widths = np.where(changed, max(stroke, 1.0), stroke)
    add("closed", closed, color=_INK, linewidth=widths[closed], zorder=2)
    add("open", ~closed, color=_OPEN, linewidth=1.1 * widths[~closed], linestyle=_DASHES, zorder=3)


def _draw_buses(
    axes: Axes, feeder: Feeder, sheet: _Sheet, panel: Panel, colours: ScalarMappable | None
) -> None:
    dot, dark, substation = sheet.dot, _unsupplied(feeder, panel), feeder.buses.substation

    def add(name: str, which: BoolArray, size: float, **style: Any) -> None:
        x, y = sheet.xy[which].T
        axes.scatter(x, y, s=size**2, label=f"_{name}", **style)

    fill: Any = _INK
    if colours is not None and panel.voltage is not None:
        fill = colours.to_rgba(panel.voltage[~dark])
    rim = 0.5 if dot > 4 else 0
    add(
        "pv",
        feeder.buses.pv_kw > 0,
        1.4 * dot + 1,
        marker="D",
        facecolors="none",
        edgecolors=_PV,
        linewidths=max(sheet.stroke, 0.7),
        zorder=4,
    )
    add(
        "substations",
        substation,
        max(1.8 * dot, 6),
        marker="s",
        facecolors="white",
        edgecolors="black",
        linewidths=1.3,
        zorder=4,
    )
    add("buses", ~dark, dot, facecolors=fill, edgecolors=_INK, linewidths=rim, zorder=5)
    add("unsupplied", dark, 1.3 * dot, marker="X", facecolors=_OPEN, linewidths=0, zorder=5)


def _text_size(text: str, font: float) -> FloatArray:
    """Roughly, in points: measuring it would need a renderer."""
    return np.array([0.64 * font * len(text), font])


def _label_buses(axes: Axes, feeder: Feeder, sheet: _Sheet) -> FloatArray:
    """Label every bus if all fit, else the substations; the boxes taken, (boxes, 4).

    A box is its centre and its size, in points.
    """
    buses, points = feeder.buses, sheet.xy * sheet.scale
    font = sheet.font
    ringed = buses.substation | (buses.pv_kw > 0)
    lift = np.where(ringed, 1.1 * sheet.dot + 3, sheet.dot / 2 + 1) + font / 2
    centres = points + lift[:, None] * [0, 1]
    taken = np.hstack([points, np.full_like(points, sheet.dot)])
    for chosen in (np.arange(len(points)), np.flatnonzero(buses.substation)):
        if len(chosen) > _MOST_BUS_LABELS:
            continue
        boxes = np.hstack([centres[chosen], [_text_size(buses.ids[bus], font) for bus in chosen]])
        if sum(_overlap(box, boxes) for box in boxes) > 1.01 * boxes[:, 2:].prod(axis=1).sum():
            continue
        for bus in chosen:
            x, y = centres[bus] / sheet.scale
            backing = {"boxstyle": "square,pad=0", "fc": "white", "ec": "none", "alpha": 0.75}
            axes.text(
                x,
                y,
                buses.ids[bus],
                fontsize=font,
                color=_INK,
                ha="center",
                va="center",
                bbox=backing,
                zorder=2.5,
                **_PLAIN,
            )
        return np.vstack([taken, boxes])
    return taken


def _overlap(box: FloatArray, others: FloatArray) -> float:
    """The area that a box shares with the others."""
    low = np.maximum(box[:2] - box[2:] / 2, others[:, :2] - others[:, 2:] / 2)
    high = np.minimum(box[:2] + box[2:] / 2, others[:, :2] + others[:, 2:] / 2)
    return float(np.maximum(high - low, 0).prod(axis=1).sum())


def _label_branches(
    axes: Axes,
    feeder: Feeder,
    sheet: _Sheet,
    closed: BoolArray,
    changed: BoolArray,
    taken: FloatArray,
) -> None:
    """Name the open and the changed branches; if those are too many, only the changed ones."""
    named = ~closed | changed
    if named.sum() > _MOST_BRANCH_LABELS or sheet.spacing < 3:
        named = changed if changed.sum() <= _MOST_BRANCH_LABELS else np.zeros_like(changed)
    if not named.any():
        return
    font = sheet.font
    spots = _along_branches(feeder, sheet, _LABEL_SPOTS) * sheet.scale
    curves = _along_branches(feeder, sheet, _ALONG_ARC) * sheet.scale
    wires = KDTree(curves.reshape(-1, 2)) if sheet.spacing >= 3 else None
    for branch in np.flatnonzero(named):
        name, along = feeder.branches.ids[branch], spots[branch]
        size = _text_size(name, font) + 0.4 * font
        run = np.abs(curves[branch, -1] - curves[branch, 0])
        if (run > 3.2 * size).any():
            options = along
        else:
            # On a short branch the label would hide the dashes, so it goes beside them.
            aside = (size + sheet.dot) / 2 * ([0, 1] if run[0] >= run[1] else [1, 0])
            options = np.vstack([along[:3] - aside, along[:3] + aside])
        boxes = np.hstack([options, np.broadcast_to(size, options.shape)])
        cost = np.array([_overlap(box, taken) for box in boxes]).round()
        if wires is not None:
            # A label that lies on another branch could be read as naming that one.
            for option, near in enumerate(wires.query_ball_point(options, size.max() / 2 + 1)):
                cost[option] += 30 * len({point // len(_ALONG_ARC) for point in near} - {branch})
        box = boxes[cost.argmin()]
        taken = np.vstack([taken, box])
        colour = _INK if closed[branch] else _OPEN
        frame = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": colour, "lw": 0.6}
        x, y = box[:2] / sheet.scale
        axes.text(
            x,
            y,
            name,
            fontsize=font,
            color=colour,
            ha="center",
            va="center",
            bbox=frame,
            zorder=6,
            **_PLAIN,
        )


def _add_legend(figure: Figure, feeder: Feeder, panels: Sequence[Panel]) -> None:
    from matplotlib.lines import Line2D

    def symbol(marker: str, edge: str, face: str) -> Line2D:
        return Line2D([], [], linestyle="", marker=marker, markersize=8, mec=edge, mfc=face)

    entries = {
        "Closed": Line2D([], [], color=_INK),
        "Open": Line2D([], [], color=_OPEN, linestyle=_DASHES),
    }
    if any((panel.closed != panels[0].closed).any() for panel in panels):
        entries["Switched"] = Line2D([], [], color=_CHANGED, linewidth=6)
    entries["Substation"] = symbol("s", "black", "white")
    if feeder.buses.pv_kw.any():
        entries["PV"] = symbol("D", _PV, "none")
    if any(_unsupplied(feeder, panel).any() for panel in panels):
        entries["Unsupplied"] = symbol("X", "none", _OPEN)
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="lower center",
        ncols=len(entries),
        frameon=False,
        fontsize=9,
    )
