"""The radio's spectrum at set-up, and the part of it that was read."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nfhil.report import style


def spectrum_figure(signal: dict[str, Any]) -> Figure:
    """For a journal's `signal` event."""
    figure, (axis,) = style.panels(height=3.2)
    spectrum = signal["spectrum"]
    kilohertz = np.array(spectrum["frequency_hz"]) / 1000
    axis.plot(kilohertz, spectrum["strong_db"], color=style.BLUE, label="strong beam")
    axis.plot(kilohertz, spectrum["weak_db"], color=style.BLACK, lw=1, ls="--", label="weak beam")
    for key, colour, name in (
        ("read_hz", style.GREEN, "read"),
        ("left_out_hz", style.ORANGE, "interference"),
    ):
        for number, (low_hz, high_hz) in enumerate(signal[key]):
            axis.axvspan(
                low_hz / 1000, high_hz / 1000, color=colour, alpha=0.25, lw=0, label=None if number else name
            )
    axis.set(xlabel="Offset from the radio's centre (kHz)", ylabel="Power in each bin (dB)")
    axis.margins(x=0)
    figure.legend(loc="outside right upper", frameon=False)
    return figure
