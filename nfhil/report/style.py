"""What all plots share: colours that survive colour blindness, and saving."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nfhil.files.atomic import replacing
from nfhil.model.grid import Region

# Okabe and Ito's palette. Series also differ in marker, so that grey-scale print keeps them apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
    "#888888",
)
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY)
MARKERS = "os^Dv<>PX"
POWER_MAP = "viridis"
ROOM_LABELS = ("Along the array, x (m)", "In front of it (m)")
AXIS_LABELS = {
    "angle_deg": "Azimuth (degrees)",
    "elevation_deg": "Elevation (degrees)",
    "range_m": "Range (m)",
    "measurements": "Measurements",
}


def panels(
    rows: int = 1, columns: int = 1, width: float = 9.0, height: float = 3.4
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height * rows))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axis in axes:
        axis.grid(alpha=0.25)
        axis.set_axisbelow(True)
    return figure, axes


def series_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def draw_region(axis: Axes, region: Region) -> None:
    """The room from above, with the array and the region."""
    arc = np.exp(1j * np.radians(np.linspace(*region.angle_deg, 60)))
    outline = np.concatenate([region.range_m[0] * arc, region.range_m[1] * arc[::-1]])
    axis.fill(outline.imag, outline.real, fill=False, edgecolor=ORANGE, linestyle="--", label="region")
    axis.plot(0, 0, "s", color=BLACK, label="array")
    axis.set(xlabel=ROOM_LABELS[0], ylabel=ROOM_LABELS[1], aspect="equal")


def literal(text: str) -> str:
    """A user's text, safe from Matplotlib's maths mode, and from its hiding of labels that start with _."""
    return text.replace("$", r"\$").lstrip("_")


def image_bytes(figure: Figure, kind: str, dpi: int = 120) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as file:
        file.write(image_bytes(figure, path.suffix[1:], dpi=200))
    return path


@dataclass(frozen=True)
class Plot:
    name: str
    title: str
    caption: str
    figure: Figure

    @property
    def base64(self) -> str:
        return base64.b64encode(image_bytes(self.figure, "png")).decode()
