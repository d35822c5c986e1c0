"""The priors, status thresholds and error budget of the fits to stacks, each with its reason.

They are empirical, and the same for all data; docs/validation.md names the scenes on which they
were chosen. Numerical settings, such as tolerances and grids, stand beside the code that uses them.
"""

# --- What `auto` expects of a scene before it has seen it: (centre, scale) of the scene's mean. ---

EXPECTED = {
    # Few baselines cannot tell extinction from height, and crowns that thin out towards their tops
    # act as weakly attenuating. dB/m.
    "extinction": (0.15, 0.2),
    # Live crowns and the understorey fill most of a stand.
    "crown_fraction": (0.8, 0.2),
    # Most campaigns are flown within hours; decorrelation has to show itself.
    "temporal_coherence": (1.0, 0.1),
    # Forest is usually 10 to 25 dB above the noise.
    "noise": (0.01, 0.05),
}
# Height and terrain (m) until the scene has shown its own: most forest is 5 to 35 m tall, and a
# flattening surface lies between the ground and the crowns. They decide between aliases.
FIRST_LEVELS = {"height": (17.0, 10.0), "ground_height": (0.0, 12.0)}
# One baseline learns only the extinction from the scene, where it also stands in for a gap under
# the crowns. The others stay each cell's priors.
EXPECTED_OF_PAIR = {
    "extinction": (0.2, 0.3),
    "temporal_coherence": (1.0, 0.04),
    "noise": (0.0, 0.01),
}
# Its volume's coherence when hours or more lie between the passes.
REVISIT_COHERENCE = 0.9, 0.15
# The highest share of volume in any channel. The ground returns little HV, but shows in HH and VV.
PURITY_WITH_HV, PURITY_CO_POLAR = (1.0, 0.07), (0.85, 0.12)
# That of a single channel on many tracks, whose likelihood cannot place a faint layer.
PURITY_OF_ONE_CHANNEL = 0.65, 0.2
# Log odds for the volume channel lying at the volume's end of the line of coherences.
LEANING = 6.0
# The dispersion beyond 1 that is assumed of data with no number to spare for measuring it:
# of one baseline, whose wide priors hold most of the doubt already, and of several.
UNSEEN_DISPERSION = 2.0, 7.0
# Cross-polar noise is that of the other channels if HV and VH were averaged, else twice it in the
# Pauli basis: (centre, scale) of the ratio's logarithm.
CROSS_NOISE = 0.3, 0.5
# Scale (m2) of the ground's height variance in a window: a metre or so of relief and undergrowth.
ROUGHNESS = 2.0
# Scale (m) of a slant resolution that neither the attributes nor the spectra give.
UNKNOWN_RESOLUTION = 3.0
# A temporal term's losses, L nepers in all, cost a log(1 + L / b): most terms are absent, but one
# that is present may have any size.
TEMPORAL_PENALTY = 1.5, 0.02
# A profile's error is common to all cells and does not average out, so a scene counts for no more
# than this many independent cells, and for fewer where the model misses by more than speckle.
MOST_INDEPENDENT_CELLS = 50.0

# --- Priors on a cell, from the scene and the neighbours. ---

# Student's t with 4 degrees of freedom: clear data overrule a prior, as at a step in the terrain.
FREEDOM = 4.0
# No scene is more uniform than this, in each parameter's units; a calibration sees only part of it.
# A length's grows with the root of the dispersion, so that a wrong fit does not hold the next.
LEAST_SPREAD = {
    "height": 3.0,
    "ground_height": 1.5,
    "extinction": 0.1,
    "crown_fraction": 0.1,
    "temporal_coherence": 0.02,
    "noise": 0.002,
}
# The neighbours' profiles were drawn together by that prior, and keep this spread at least.
LOCAL_SPREAD = {"extinction": 0.06, "crown_fraction": 0.06}
# For any other parameter, that share of its range.
LEAST_OTHER_SPREAD = 0.05
# The neighbours' height is trusted to this share at best: enough to rule out a false solution, too
# little to blur a stand's edge.
LEAST_HEIGHT_VARIATION = 0.25

# Crowns that thin out go on above the highest echo that a fit can place: by this share of their
# height. Densities that fall to zero read 3 to 21% low without it, but an open, uneven stand
# tapers too, and needs none. A taper of much less than these nepers is speckle on a uniform layer.
TIP, TIP_TAPER = 0.07, 0.3

# --- Starting from the neighbours. ---

# A node is one solution if its canopy is this probable, and its rivals widen it by less than this.
CLEAR_CANOPY, CLEAR_WIDTH = 0.99, 1.2

# Nodes whose terrain and height differ by less than this phase (rad) on the longest baseline lie in
# one valley of the cost: the global search steps by 1.5 and 4.5 rad.
SAME_SOLUTION = {"ground_height": 1.0, "height": 2.0}

# --- Phase screens. ---

# The correlation lengths that are tried, in windows along azimuth and range, and the strengths
# (rad). Residual motion varies faster along the flight.
SCREEN_LENGTHS = ((2.0, 2.0), (2.0, 8.0), (4.0, 4.0), (4.0, 16.0), (8.0, 8.0), (20.0, 20.0))
SCREEN_STRENGTHS = (0.03, 0.1, 0.3)
# They are applied if their log evidence per independent cell and observation exceeds this, and
# their RMS this many radians. Scenes without any stay under 0.01; 5 degrees give more than 1.
SCREEN_EVIDENCE, LEAST_SCREEN = 0.1, 0.015
# Above this dispersion the errors may be too large to descend to, and phases alone give a start.
LOST_DISPERSION = 2.5

# --- Bare ground. ---

# Of the best channel; below it a phase says little about the ground.
BARE_COHERENCE = 0.75
# Drop in chi-square that a canopy must bring to be accepted.
CANOPY_SIGNIFICANCE = 10.0
# a (m) and b (m2) of a surface's loss exp(-a |kz|) or exp(-b kz^2): an unfiltered 3 m resolution at
# 45 degrees, or 0.8 m RMS of relief.
MOST_BLUR = 0.35, 0.8**2 / 2
# Crowns are deeper (m) than this. A lower layer teaches nothing of the scene's forest.
CANOPY_DEPTH = 5.0
# A layer with less than this share of the power is no canopy. Forest holds over 10% even at P band.
EMPTY_LAYER = 0.08
# The odds of a canopy are even where its weakest polarisations lie this many dB under the usual
# power, and change by this much per dB. Forest reaches -1 to -3 dB, and soil or water under -7.
FAINTEST_CANOPY = -4.0, 2.0
# The scale of a Cauchy prior on what a surface's best channel loses of its coherence.
SURFACE_CHANGE = 0.05
# The prior on a clearing's terrain spans at least this share of the range that is searched: the
# forest's terrain says little of it, if the stack is flattened to the crowns.
CLEARING_TERRAIN = 1 / 8

# --- Status. ---

# Local incidence (rad) below which a canopy is stretched fourfold or more, and counts as layover.
LEAST_LOCAL_INCIDENCE = 0.15
# A height is unconstrained if the cell's data leave more than this share of it, and these metres.
UNCONSTRAINED = 0.5, 8.0
# RMS error of the coherences, beyond speckle, that a wrong profile alone does not explain.
TOLERATED_MISFIT = 0.22
# In `auto` a cell also fits poorly if its dispersion is this many times the scene's, or speckle's.
POOR_DISPERSION = 10.0
# Terrain that rises by more than this (m per look, RMS) has slopes that matter at any usual
# spacing: about 5% of height at 3 m.
NOTABLE_RISE = 0.15

# --- Total uncertainty: standard deviations that add in quadrature to a fit's own. ---

# The profile's shape, as a share of height; and further where the crowns taper or may, since tips
# differ. That fades with the extinction, by this many dB/m; half holds if none is known.
SHAPE_ERROR, TIP_ERROR, TIP_FADING = 0.07, 0.12, 0.05
# Share of the height's change from one window to the next: layover mixes that much of them.
UNEVEN_ERROR = 0.25
# Error (rad) of an estimated slope, and of an unknown one.
SLOPE_ERROR, UNKNOWN_SLOPE = 0.02, 0.05
# Further slope (rad) per metre of terrain that phase errors mimic; they vary over some 100 m.
SCREEN_TILT = 0.01
# The uncertainty is at least this share of the RMS distance from the estimate, so that a far rival
# counts although it lies outside the central 68%.
RIVAL_SHARE = 0.7
# Vegetation (m) that passes for bare ground.
BARE_ERROR = 1.0
# The ground's phase centre lies off the terrain by this share of the height, and these metres.
GROUND_ERROR = 0.012, 0.15

# --- The classic estimators of one baseline. ---

# A line of coherences must be this many times as long as speckle makes it, in variance, to point
# at the ground; pure speckle stays under it in most cells.
SHORTEST_LINE = 1.8
# A ground that may lie this much phase (rad) deeper than it seems is ambiguous.
UNSEEN_PHASE = 0.3
# Distance between coherences, beyond three standard deviations, that no profile should leave.
PAIR_MISFIT = 0.05

# --- Lidar calibration, which docs/lidar.md describes. ---

# The centres of the scene's priors that shots may move: how far they may be off, and their bounds.
LIDAR_CENTRES = {"temporal_coherence": (0.1, 0.3, 1.0), "extinction": (0.1, -0.6, 1.0)}
# The share by which heights may be off for other reasons than those.
SCALE_ERROR = 0.07
# The prior of log(true height / radar height) that then remains, as (weight, centre, scale) of
# normal parts: many fits are about right, and the others are off either way.
FACTOR_PRIOR = (0.4, 0.0, 0.03), (0.6, 0.0, 0.2)
# Slopes, incidence and stands give whole regions their own error: its share of height, and its
# correlation length as a share of the image's sides.
REGIONAL_ERROR, REGION = 0.075, 0.25
# Shots within a square of this many windows share the radar's local error.
SHARING_WINDOWS = 2.0
# Share of height by which the profile's error still varies about the factor that was learned.
CALIBRATED_SHAPE_ERROR = 0.04
# A radar height (m) below this is open ground, which says nothing of a factor.
LOWEST_CALIBRATED_HEIGHT = 3.0
# No shot agrees with a radar window better than this (m), however well a few happen to.
LEAST_SHOT_SCATTER = 1.0
# Below the first number of shots nothing is learned, and below the second that draws a warning.
FEWEST_SHOTS, FEW_SHOTS = 5, 30
# Shots whose middle 90% span less than this share of their height, or these metres, test no more
# than one height.
NARROW_SPAN = 0.15, 3.0
# A wrong profile explains neither a factor beyond this or its inverse, nor a scatter or outliers
# beyond this share of the height or of the shots.
LARGEST_FACTOR, MOST_DISAGREEMENT = 1.6, 0.3
