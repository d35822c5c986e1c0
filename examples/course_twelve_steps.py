"""The twelve processing steps of Cloude's Pol-InSAR training course (2005, section 9).

    python course_twelve_steps.py               a simulated hedge, 10 m tall
    python course_twelve_steps.py MASTER SLAVE  PolSARpro S2 folders, with kz.bin and a
                                                flat_earth.bin in radians beside the slave

Figures are printed for the middle of the scene, and plots are written to the current folder.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter

from mbpolinsar import plot, signal
from mbpolinsar.invert import pair
from mbpolinsar.io import read_polsarpro
from mbpolinsar.models import TwoLayer
from mbpolinsar.simulate import T_GROUND, simulate
from mbpolinsar.stack import stack_from_arrays

WAVELENGTH, ALTITUDE, BASELINE, INCIDENCE = 0.23061, 3000.0, 10.0, np.radians(45)

print("1. Read the images")
if len(sys.argv) == 3:
    stack = read_polsarpro(*sys.argv[1:], flat_earth="none", incidence_deg=45)
    slc, kz = stack.slc.values, float((stack.kz[1] - stack.kz[0]).mean())
    # PolSARpro stores the phase with the opposite sign to the course's eq. 38.
    flat_earth = -np.fromfile(Path(sys.argv[2]) / "flat_earth.bin", "<f4").reshape(slc.shape[2:])
elif len(sys.argv) == 1:
    kz = float(signal.kz_from_baseline(BASELINE, 0.0, ALTITUDE, INCIDENCE, WAVELENGTH))
    hedge = TwoLayer().replace(height=np.pad(np.full((80, 80), 10.0), 20), extinction=0.2)
    slc = simulate(hedge, [0, kz], INCIDENCE, (120, 120), T_GROUND / 4, oversampling=2).slc.values
    ground_range = ALTITUDE * np.tan(INCIDENCE) + 0.5 * np.arange(-60, 60)
    flat_earth = np.asarray(
        signal.flat_earth_phase(BASELINE, 0.0, ALTITUDE, ground_range, WAVELENGTH)
    )
    slc[1] *= np.exp(-1j * flat_earth)
else:
    sys.exit(__doc__)
rows, columns = slc.shape[2:]
middle = np.s_[3 * rows // 10 : 7 * rows // 10, 3 * columns // 10 : 13 * columns // 20]
print(f"   two tracks of HH, HV and VV, {rows} x {columns} samples")

print("2. Form an interferogram")
raw = (slc[0, 1] * slc[1, 1].conj())[:5].sum(0)
print(f"   HV turns by {np.ptp(np.unwrap(np.angle(raw))):.1f} rad across the bare ground")

print("3. Remove the flat earth")
slc = np.stack([slc[0], signal.remove_flat_earth(slc[1], flat_earth)])
bias = np.angle((slc[0, 1] * slc[1, 1].conj())[middle].sum())
print(f"   the canopy lifts the HV phase by {bias:.2f} rad")

print("4. Scale phase to height")
print(f"   kz {kz:.4f} rad/m, ambiguity height {signal.ambiguity_height(kz):.1f} m")
print(f"   the HV phase centre is at {bias / kz:.1f} m")

print("5. Estimate coherences")
hh, hv, vv = slc.swapaxes(0, 1)
pauli = np.stack([hh + vv, hh - vv, 2 * hv], -1) / np.sqrt(2)
k = np.concatenate(pauli, -1)
outer = k[..., :, None] * k[..., None, :].conj()


def coherence(channel: str, window: int = 11) -> np.ndarray:
    covariance = uniform_filter(outer, window, axes=(0, 1))
    return np.asarray(signal.channel_coherence(covariance, signal.channel_vector(channel)))


volume, surface = coherence("HV"), coherence("HH-VV")
print(f"   HV {volume[middle].mean():.2f}, HH-VV {surface[middle].mean():.2f}")
flattened = stack_from_arrays(slc, [0, kz], INCIDENCE)
plot.plot_coherence_maps(flattened, ["HH", "HV", "HH-VV"], window=11).savefig("coherence.png")

print("6. Choose the window")
for window in (3, 7, 11, 15):
    magnitude = np.abs(coherence("HV", window)[middle])
    print(f"   {window:2} x {window:2}: |HV| {magnitude.mean():.3f} +/- {magnitude.std():.3f}")

results = {}


def report(name: str, height: np.ndarray) -> None:
    height = np.asarray(height)
    results[name] = xr.Dataset({"height": (("azimuth", "range"), height, {"units": "m"})})
    print(f"   {name}: {height[middle].mean():.2f} +/- {height[middle].std():.2f} m")


print("7. Height from two phase centres")
report("DEM difference", pair.dem_difference_height(volume, surface, kz))

print("8. Height from the coherence magnitude")
report("sinc", pair.sinc_height(volume, kz))

print("9. Find the ground")
noisy = signal.ground_phase(volume, surface)
ground = signal.median_phase(noisy, 21)
print(f"   it scatters by {noisy[middle].std():.2f} rad, and {ground[middle].std():.2f} filtered")

print("10. Height from phase and magnitude")
report("phase and amplitude", pair.phase_amplitude_height(volume, ground, kz, epsilon=0.4))

print("11. With HH and HV alone")
dual_ground = signal.median_phase(signal.ground_phase(volume, coherence("HH")), 21)
report("the same, dual-pol", pair.phase_amplitude_height(volume, dual_ground, kz))
inside = {name: r.isel(azimuth=middle[0], range=middle[1]) for name, r in results.items()}
plot.plot_height_histograms(inside).savefig("histograms.png")
plot.plot_transects(results).savefig("transects.png")

print("12. Look at every polarisation")
centre = rows // 2, columns // 2
low, high = signal.phase_diversity(uniform_filter(outer, 11, axes=(0, 1))[centre]).coherence
named = abs(volume[centre] - surface[centre])
print(f"   the region is {abs(high - low):.2f} long, where HV and HH-VV are {named:.2f} apart")
plot.plot_coherence_region(flattened, *centre, window=11).savefig("region.png")
