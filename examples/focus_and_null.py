"""The README's picture: one focus, and a null behind it. Writes beam.png."""

import numpy as np
from matplotlib.figure import Figure

import nfhil

beam = nfhil.design("lab256", cover=[(10, 2)], avoid=[(10, 2.6)])
plain = nfhil.design("lab256", cover=[(10, 2)])

figure = Figure(figsize=(10, 4.4), layout="constrained")
room, line = figure.subplots(1, 2)
beam.plot(room).set_title("256 elements at 28 GHz, from above")

range_m = np.linspace(1, 4, 1201)
for shown, label, look in ((plain, "a plain focus", "--"), (beam, "with the null", "-")):
    line.plot(range_m, nfhil.pattern("lab256", shown, angle_deg=10, range_m=range_m), look, label=label)
line.set(title="Along the line through both", xlabel="Range (m)", ylabel="Gain over one element (dB)")
line.set_ylim(-20, 26)
line.grid(alpha=0.25)
line.legend(loc="lower left")
figure.savefig("beam.png", dpi=110)
