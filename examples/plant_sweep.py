"""Height, soil level and extinction of a simulated plant, from network-analyser files."""

from mbpolinsar.plot.sweep import plot_sweep
from mbpolinsar.sweep import fit_sweep, simulate_sweep, write_sweep

# With your own measurement, start from its manifest instead.
plant = simulate_sweep(height=0.6, ground_height=0.03, antenna_height=(2.05, 2.15))
manifest = write_sweep(plant, "plant_sweep")

result = fit_sweep(manifest, ground_range=4.7, reference_height=0.38)
for name in ("height", "ground_height", "extinction_h", "extinction_v"):
    value, std = float(result[name]), float(result[f"{name}_std"])
    note = " (not determined)" if name in result.attrs["undetermined"].split() else ""
    truth = plant.attrs[f"true_{name}"]
    print(f"{name}: {value:.3f} +/- {std:.3f} {result[name].units}{note}; simulated {truth}")

plot_sweep(result, "coherence").savefig("plant_coherence.png")
plot_sweep(result, "height").savefig("plant_height.png")
