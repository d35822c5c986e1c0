"""A law of frequency of your own, recovered from the simulated echoes of point scatterers."""

from mbpolinsar.models import Exponential, parameter
from mbpolinsar.sweep import fit_sweep, simulate_sweep


class Leaves(Exponential):
    """The extinction is that at 4.5 GHz, and rises in a straight line with frequency."""

    rise: float = parameter(0.0, -2.0, 2.0, "dB/m/GHz", "rise of the extinction with frequency")

    def at_frequency(self, frequency):
        return self.replace(extinction=self.extinction + self.rise * (frequency / 1e9 - 4.5))


def extinction(frequency):
    return 2.0 + 0.8 * (frequency / 1e9 - 4.5)


mast = {"antenna_height": (2.05, 2.12, 2.25), "azimuth_deg": range(0, 360, 4)}
plant = simulate_sweep(height=0.8, extinction_h=extinction, extinction_v=extinction, **mast)
result = fit_sweep(plant, model=Leaves(), spreading=True)
for name, truth in {"height": 0.8, "extinction": 2.0, "rise": 0.8}.items():
    value, total = float(result[name]), float(result[f"{name}_uncertainty"])
    print(f"{name}: {value:.2f} +/- {total:.2f} {result[name].units}; simulated {truth}")
