"""The thresholds that tell a real number from rounding error, each named for what it decides.

They are relative unless a line says otherwise. A double rounds to about 1e-16 of its size.
"""

# The values that a model's text works out.
ZERO_OF_WAVE = 1e-15  # A sine or cosine is zero below this share of its angle,
LARGEST_ZERO_OF_WAVE = 1e-9  # and below this (absolute).
SINGULAR_CONDITION = 1e14  # Past this condition number, an inverse has hardly a right digit.
WRITTEN_COVARIANCE = 1e-6  # The error allowed in an entry of a covariance, which may come from float32.
ZERO_EIGENVALUE = 4e-16  # Correlations need no repair if no eigenvalue is below minus this, for each row.
SINGULAR_PRECISION = 1e-9  # A precision with a unit diagonal is singular if an eigenvalue is below this.
UNIT_ROOT = 1e-12  # A system never settles if the size of an eigenvalue is within this of 1.
ZERO_CONDITIONAL = 1e-13  # A conditional variance is zero below this share of the variance before.

# Finding the rank of a matrix of gains. An entry's "terms" are the sizes of the products that formed it.
ZERO_SUM = 1e-12  # An entry of a matrix product is zero below this share of its terms.
ZERO_AFTER_LU = 2.5e-13  # An entry of U is zero below this share of its terms, traced through every pivot.
SURELY_ZERO_AFTER_LU = 1e-14  # Between this share and ZERO_AFTER_LU the entry may be real: a near tie.
SUSPECT_CANCELLATION = 1e-5  # An entry below this share of its terms has them traced through every pivot.
HARMLESS_TIE = 1e-6  # A near tie is ignored below this share of the largest entry left in its column.
MOST_INHERITED_CANCELLATION = 1e-4  # An input entry is taken to be at least this share of its own terms.
ZERO_VARIANCE = 1e-14  # A component depends exactly on others if they leave this share of its variance.
INVERTIBLE_CONDITION = 1e4  # A matrix with a smaller condition number is inverted without finding its rank.
STIFF_WEIGHTS = 1e6  # Rows whose weights differ by a larger factor must not be mixed in one rotation.
ZERO_LOG_SCALE = 1e-9  # A row's log scale below this (absolute) has only leaked in from a clamped row.

# Steps, and the Kalman filter that runs them.
CANCELLED_PATH = 1e-14  # A gain through several factors is zero below this share of its terms.
ZERO_CORRELATION_EIGENVALUE = 2e-15  # A noise has no spread along an axis below this share of the widest.
ZERO_ROOT = 1e-14  # After an exact constraint, an entry of a root is zero below this share of what it lost.
ZERO_DEVIATION = 1e-12  # An answer's deviation is zero below this share of its terms.
ZERO_ON_FLAT = 1e-13  # A dependence on a flat direction is zero below this share of its terms,
REAL_ON_FLAT = 1e-7  # and real above this one. In between, the filter declines.
LEAST_ON_FLAT = 1e-100  # It also declines one below this (absolute).
MOST_NARROWING = 1e8  # Narrowing a deviation by this factor in one stage leaves eight of its sixteen digits.
MOST_NARROWING_FOR_RESIDUALS = 1e11  # A residual needs fewer digits than a belief.
MOST_NARROWING_IN_HASTE = 1e14  # Nor does a first look for other tops of the evidence need many.
MOST_NARROWING_IN_A_ROW = 1e6  # A stream cannot look again at a row, so it keeps ten digits.
NEAR_UNDERFLOW = 1e-140  # The square of a smaller deviation (absolute) is about to underflow.
ZERO_CURVATURE = 1e-22  # Nothing else predicts a row whose curvature is below this, in its own units.
FULL_LEVERAGE = 1e-8  # Nor one in a pool whose leverage is within this of 1.

# Sum-product in floating point.
EQUAL_POINT_MASSES = 1e-11  # Two exact values agree if they differ by this share of their terms.
UNRESOLVED_MEAN = 1e15  # A mean of this many standard deviations is rounded by a tenth of one.
FAR_FROM_ZERO = 1e4  # Answers with a mean of this many standard deviations are refined.
UNCHANGED_BELIEF = 1e-13  # Loopy propagation does not count a change of this share in a mean or variance.
TIE_CHANGE = 1e-4  # A near tie matters if it moves a mean by this many sd, or a variance by this share.
TIE_MEAN_ROUNDING = 1e-12  # It may also move a mean by this share of the mean itself.
TIE_SD_ROUNDING = 1e-10  # It may also move a mean or sd by this share of the largest sd under that name.

# Stand-ins for likelihoods and functions.
FLAT_CAVITY = 1e-10  # A cavity is flat if it has less than this share of its belief's precision.
LEAST_PRECISION = 1e-12  # A likelihood's message has at least this share of its cavity's precision.
LEAST_SIGMA_POINT = 1e-11  # Sigma points lie at least this share of their mean apart,
ZERO_SIGMA_AXIS = 1e-12  # and have at least this share of the variance along any axis.
LEAST_MISFIT = 1e-12  # A misfit below this share of its value's variance is lost in a solution's rounding.
SETTLED_FORWARD_PASS = 1e-9  # A pass by repeated solving ends when it moves no belief by this many sd.

# Lowering messages to circuits, and decoding their spikes.
NO_SHARE = 1e-16  # This share of an axis's variance or precision is too little to change a double.
PLAIN = 1e100  # Variances and gains within this factor of 1 need no care for the range of floating point.
SETTLED_AXES = 1e-13  # A stream's axes have settled once a row changes the precision by this share.
NO_COUPLING = 1e-7  # A heavy axis and a light one that overlap by less are kept apart.
HELD_VARIANCE = 1e-30  # An input with less variance (absolute) comes from a clamped row, and acts as exact.
LEAST_SPREAD = 1e-9  # With a smaller variance of their labels (absolute), all spikes had the same label.

# Fitting and plotting.
PERFECT_FIT = 1e-14  # A fit is perfect if its residuals are this share of the observations.
SAME_EVIDENCE = 1e-8  # A search cannot tell two log evidences apart if they differ by less (absolute).
EXACT_VALUE_SD = 1e-12  # A plot takes a belief for an exact value if its sd is below this share of its mean.
CANCELLED_WEIGHT = 1e-11  # A weight in a symbolic sum is rounding below this share of its parts.
