"""Every number that steers ``Auto`` and the mode search.

Each is marked as one of:

- Derived: it follows from a formula, from rounding, or from a limit on memory or time, and a wide range would do.
- Literature: it comes from the source named.
- Tuned: it was chosen on the development problems. docs/validation/ablation.md shows what changing the chief ones does.
"""

# Sizes

# Tuned: the points of a level for each variable, since a covariance needs more with each.
POINTS_PER_VARIABLE = 128
LARGEST_BATCH = 1024  # Tuned: beyond eight variables, pooling more levels is cheaper than larger ones.
BUDGET_PARTS = 8  # Derived: no batch, and no mode search, may take more than one such part of a small budget.
BLOCK = 256  # Derived: the last stage draws this many points at a time, which fit a core's cache.
COMPONENTS = 8  # Tuned: of each mixture. They are enough for a few modes, or to follow one curved mode.
# Tuned: the batches that are weighed together, so that a fit rests on more points than a level costs.
POOLED_BATCHES = 6
# Tuned: for each mixture. They are twice the directions that failure gets in a subspace.
GRADIENTS_PER_LEVEL = 32
POINTS_PER_DIRECTION = 6  # Tuned: what a batch needs to find a direction without gradients.
KEPT_POINTS = 8192  # Derived: limits memory, for kept samples and for the largest batch.

# Tempering

# Tuned: of the budget at most, so that an adaptation that never ends leaves calls for an estimate.
ADAPTATION_SHARE = 0.6
EFFECTIVE_SHARE = 1 / 8  # Tuned: of a batch, the effective sample size that each tempered density keeps.
MOST_LEVELS = 60  # Derived: far more than Pf = 1e-30 needs.
USUAL_LEVELS = 3  # Derived: what the tempering needs for a probability of about 1e-3.
# Tuned: levels at the end of the path before a poor fit is taken as it is. Thin, curved regions need that many.
PATIENCE = 12
# Tuned: a level that changes the temperature by a smaller factor has not moved, and uses up patience.
STALLED_BELOW = 1.1
# Tuned: the share of a fit that each point gets which fails already, for regions that g slopes away from.
FAILED_POINT_WEIGHT = 0.02
# Tuned: the limit of their total, so that a few lucky points cannot take over the fit.
MOST_FAILED_WEIGHT = 0.25
# Tuned: of the exploring squared radius at each level without a failure. It finds that of a pass-or-fail model.
REACH_GROWTH = 2.0
# Tuned: the most that one known failed point may add to the relative variance. More shows a lost end of a mode.
WORST_POINT = 0.15

# Fitting

EM_STEPS = 5  # Derived: each level refits, so EM need not converge.
INFLATION = 0.35  # Tuned: of narrow variances. EM fits them too small, which costs far more than too large.
# Tuned: the most by which a defensive variance exceeds the fitted one. Wider copies would miss a thin ridge.
DEFENSIVE_WIDTH = 16.0
# Tuned: of the points, with data. The rest sample the posterior, whose integral is the easier one.
FAILURE_SHARE = 0.65
# Tuned: flattens the components' masses while adapting, so that a light one gets the points to grow.
ADAPTING_POWER = 0.3
# Tuned: of the points while adapting, both for defensive and for exploring components, as the fit may be wrong.
ADAPTING_SHARE = 0.3
# Tuned: flattens the masses in the last stage. A light component's mass is the least certain.
FINAL_POWER = 0.75
FINAL_DEFENSIVE_SHARE = 0.1  # Tuned: it bounds the weights at ten times those under the wide copies.
FINAL_EXPLORING_SHARE = 0.05  # Tuned: a last chance for a missed mode to show, at the cost of a twentieth.

# The subspace, beyond 16 variables

SIGNIFICANT = 12.0  # Derived: exceeded by a χ² with two degrees of freedom once in 400 times.

# The last stage

REPLICATES = 64  # Derived: independent scramblings, for dozens of degrees of freedom.
# Tuned: replicates in each stratum. Fewer keep the points more even, but leave fewer degrees of freedom.
PER_STRATUM = 4
ONE_POINT_ERROR = 0.7  # Tuned: of the heaviest point's share, the error that all scramblings may miss alike.
# Tuned: the first size is this over target_cov², which is less than even a very good density needs.
PILOT_VARIANCE = 0.05
TOLERANCE = 1.2  # Derived: two standard errors of a COV that has a few dozen degrees of freedom.
TAIL_POINTS = 24  # Derived: gives the tail index a standard error of a fifth.
# Literature: the Pareto index beyond which means of weights are unreliable (Vehtari et al. 2024).
HEAVY_TAIL = 0.7
INFINITE_VARIANCE = 0.5  # Derived: the Pareto index from which weights have no variance.
FEWEST_EFFECTIVE = 30  # Derived: the usual size from which a mean is close to normal.

# Screening

TRAINING_POINTS = 2048  # Derived: about a dozen for each term of a quadratic in 16 variables.
CALLS_WORTH_SAVING = 2048  # Tuned: for fewer, fitting and predicting take longer than a cheap model would.
# Tuned: the points drawn for each model call. With more, the polynomials' errors would use up the gain.
SCREENED_PER_CALL = 16

# Tangent planes

SLAB_GROWTH = (1.0, 1.5, 3.0, 8.0, 60.0)  # Tuned: of the tail's odds at each slab; its logarithm doubles.
# Tuned: of the points, for the tail, each slab, and exploring. Sobol' points meet such binary fractions exactly.
SLAB_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 32, 1 / 16)
# Tuned: this over the dimension is added to the variance of the lines' crossings, for surfaces that bend inwards.
LINE_WIDENING = 2.5
PLANES_VARIANCE = 2.6  # Tuned: the relative variance of the weights from which adapting would pay.
# Tuned: times the usual weight, on a line far to the side. Probes refuse the planes where it would be more.
TOLERATED_WEIGHT = 3.0

# The mode search

SEARCH_POINTS = 400  # Tuned: drawn far out, where every mode fails for some of them.
# Tuned: their least and greatest standard deviation over β. Near points find small regions, and far ones rare modes.
SEARCH_SPREADS = (0.45, 0.85)
SEARCHES = 16  # Derived: HL-RF iterations that run side by side.
SEARCH_ROUNDS = 4  # Derived: limits the cost.
SEARCH_STEPS = 16  # Derived: limits the cost.
TANGENT_PLANES = 4  # Derived: for the corner of a parallel system of this many components.
# Tuned: a step aims this far into failure, and an iteration ends with a step about as short.
OVERSHOOT = 0.25
# Tuned: a point this far on the way to a known mode belongs to it, since a surface may bend towards the centre.
EXPLAINED = 0.9
SAME_BRANCH = 0.7  # Derived: the cosine of 45°, between two gradients.
# Tuned: where g has no slope, a point moves to this share of its distance. If it is safe there, it goes back halfway.
RETREAT = 0.6
NEGLIGIBLE_SHARE = 1e-3  # Derived: of Pf, far below any target COV.
# Tuned: a weight this many times the mean shows that the density all but misses a mode.
UNCOVERED_WEIGHT = 20.0
SAME_MODE = 2.0  # Derived: unit normals that are nearer than this have one peak.
# Tuned: of a new component, beside a total of one. The half-space's mass can be far below a curved mode's.
LEAST_NEW_MASS = 0.03

# Whitening

# Derived: starts of the search for the posterior's modes lie somewhat beyond the prior's bulk.
START_SPREAD = 1.5
# Derived: a posterior mode with under 1e-7 of the mass cannot matter to a usual Pf.
NEGLIGIBLE_LOG_MASS = 16.0
STIFF = 5.0  # Derived: a direction that the data narrow by less than this needs no ridge.
NEARLY_NORMAL = 1.5  # Derived: this spread of ln L' leaves importance sampling a tenth of its points.

# Further strategies

FALLBACK_CALLS = 80_000  # Derived: a ridge, design points and sequential Monte Carlo need about this budget.
# Tuned: COV² times calls, beyond which sequential Monte Carlo takes over. Its own is a few times as large.
SEQUENTIAL_VARIANCE = 500.0
SEQUENTIAL_COV = 1.0  # Derived: of the weights at each of its levels, which keeps half of the particles.
SEQUENTIAL_CORRELATION = 0.1  # Tuned: moves end when particles are this little correlated with their origins.

# Many places

# Derived: up to so many limit states, their own plans with Sobol' points take fewer calls than shared points do.
FEWEST_SHARING = 16
# Tuned: of the points at a plane, those beyond it. The rest allow for a curved surface.
TRUNCATED_SHARE = 0.7
# Derived: the evidence then has a relative variance of about ten, less than any place's Pf.
PRIOR_SHARE = 0.1
# Derived: at β = 4 this COV is an error of 0.02 in β, and the calls grow as one over its square.
SURFACE_COV = 0.1

# First passage

LINEAR_WITHIN = 0.01  # Derived: of a margin's spread, which moves β by about 0.02 at most.
EXACT_SHARE = 0.98  # Derived: for planes that are known to be the surface, the rest costs a few per cent.
LEVELS_AT_FAILURE = 7  # Tuned: the fit goes on for at most so many levels after its points fail.
LEVEL_GAIN = 0.25  # Tuned: the share of the weights' variance that one more of those levels may remove.
# Tuned: the degrees of freedom of a fitted density's interval. With those of its replicates, only 83 to 92 % held.
HEAVY_FREEDOM = 5.0
PATTERNS = 12  # Tuned: the directions in which a nonlinear structure's density is fitted.
# Derived: among a dozen variances from 64 points of a unit normal, few exceed this.
WIDER_THAN = 1.5

# Reporting modes

# Derived: two halves of a uniform slab lie √3 times the sum of their standard deviations apart.
TOUCHING = 2.2


def spread_across(dim: int) -> float:
    """The standard deviation of the places at which lines cross a plane.

    It bounds the weights where the failure surface bends towards the origin. It must fall with the dimension, or the
    weights would degenerate.
    """
    return (1 + LINE_WIDENING / dim) ** 0.5
