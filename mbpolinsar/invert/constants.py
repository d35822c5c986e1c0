"""The empirical constants of `auto`, the pair fit and the bare-ground test, each with its reason.

They are the same for all data. docs/figures.md names the scenes on which they were chosen.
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
# Height (m) for the first round alone, so that a tall, empty layer does not win at the outset.
FIRST_HEIGHT = 15.0, 10.0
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
# Noise varies over a swath by about this share.
NOISE_SPREAD = 0.3
# The estimates of height and terrain were themselves shrunk by their prior, and scatter too little.
SPREAD_WIDENING = 1.5
# The neighbours' height is trusted to this share at best: enough to rule out a false solution, too
# little to blur a stand's edge.
LEAST_HEIGHT_VARIATION = 0.25
# With one channel, a ground share g costs -a log(g + b). The likelihood is indifferent to a faint
# layer wherever it lies, so the lowest strong return should be taken for the ground.
VISIBLE_GROUND = 2.0, 0.02

# --- Starting from the neighbours. ---

# Nodes whose terrain and height differ by less than this phase (rad) on the longest baseline lie in
# one valley of the cost: the global search steps by 1.5 and 4.5 rad.
SAME_SOLUTION = {"ground_height": 1.0, "height": 2.0}

# --- Phase screens. ---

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
# Crowns over hidden ground can pass that test. So `auto` still accepts a significant canopy if it
# is this deep (m) and has this share of the power: fields lose less coherence than that.
CANOPY_DEPTH, CANOPY_POWER = 5.0, 0.25
# A layer with less than this share of the power is empty, and its height means nothing. Forest
# holds over 10% even at P band.
EMPTY_LAYER = 0.03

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

# The profile's shape, as a share of height; and further where the apparent extinction is zero, the
# sign of crowns that taper to a top which the radar hardly sees. That fades by this many dB/m.
SHAPE_ERROR, TAPER_ERROR, TAPER_FADING = 0.045, 0.2, 0.02
# Share of the height's change from one window to the next: layover mixes that much of them.
UNEVEN_ERROR = 0.4
# Error of an estimated slope: radians, and a share of the slope. An unknown one has this error.
SLOPE_ERROR, SLOPE_SHARE, UNKNOWN_SLOPE = 0.02, 0.15, 0.05
# Further slope (rad) per metre of terrain that phase errors mimic; they vary over some 100 m.
SCREEN_TILT = 0.01
# Vegetation (m) that passes for bare ground.
BARE_ERROR = 1.0
# The ground's phase centre lies off the terrain by this share of the height, and these metres.
GROUND_ERROR = 0.012, 0.15
# One baseline says nothing of the profile, nor of decorrelation within minutes, or over hours or
# more: shares of height.
PAIR_SHAPE_ERROR, PAIR_REVISIT_ERROR = 0.08, 0.2

# --- One baseline. ---

# How far the highest channel's share of ground is expected to stray from zero, as a precision:
# little where the fit rests on that assumption, and freely where it has too few parameters to.
ASSUMED_PURITY, LOOSE_PURITY = 0.1**-2, 1.0
# Log odds against bare ground, times 1 - |gamma|^2 of the best channel: fields are coherent.
BARE_HANDICAP = 10.0
# Expected excess (dB/m) of extinction over its usual range, where it stands in for a high crown.
EXCESS_EXTINCTION = 0.15
# Standard deviation (rad) of the ground phase above which the line of coherences says little.
CROWDED = 0.15
# Ground phases (rad) closer than this are one solution.
DISTINCT = 0.3
# A line of coherences must be this many times as long as speckle makes it, in variance, to point
# at the ground; pure speckle stays under it in most cells.
SHORTEST_LINE = 1.8
# A ground that may lie this much phase (rad) deeper than it seems is ambiguous.
UNSEEN_PHASE = 0.3
# Distance between coherences, beyond three standard deviations, that no profile should leave.
PAIR_MISFIT = 0.05

# --- Lidar calibration. docs/lidar.md has the figures. ---

# The prior of log(true height / radar height), as (weight, centre, scale) of normal parts: most
# fits are about right; some miss tapering tips; a few are far off either way, as by decorrelation.
FACTOR_PRIOR = (0.75, 0.0, 0.015), (0.2, 0.18, 0.07), (0.05, 0.0, 0.5)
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
