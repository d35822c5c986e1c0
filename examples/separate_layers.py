"""Separate ground from volume in a simulated forest, and compare their polarimetry."""

import numpy as np

import mbpolinsar
from mbpolinsar.signal import entropy_alpha
from mbpolinsar.simulate import demo_scene

result = mbpolinsar.fit(demo_scene(), method="two-layer", window="11x11", stride="4x4")
forest = ((result.status == 0) & (result.height > 5)).values
error = (result.height - result.true_height).values[forest]
print(f"Median height error in the forest: {np.median(np.abs(error)):.2f} m")

for layer in ("t_ground", "t_volume"):
    entropy, _, alpha = entropy_alpha(result[layer].values[forest])
    print(
        f"{layer}: entropy {np.median(entropy):.2f}, alpha {np.degrees(np.median(alpha)):.0f} deg"
    )
