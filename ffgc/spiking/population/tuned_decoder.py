"""The tuned code's decoder: a mean and a variance from the spike counts of a circuit's output.

The logarithm of a Gaussian is a parabola, so it fits one to the log counts by least squares. A log count's
error is about 1 / count, so its weight is count². The decoder sees counts and labels, and neither input.
"""

# The variance of a site's count, in spikes², as measured on healthy circuits.
_EQUALITY_NOISE, _ADDITION_NOISE = 0.3, 0.2
_LOG_STEPS = 2**24  # Logarithms are rounded, so that targets whose libraries differ in the last bit agree.
# A count that is too high also weighs too much, which would widen every message a little and add up along
# a chain. A term in 1 / count² cancels that. These sizes are measured.
_BIAS, _FURTHER_EQUALITY_BIAS = 0.3, 0.4
_COEFFICIENTS = 3  # Of a parabola, and so the fewest sites that fix one.
_CREDIBLE_RATIO = 3  # A fitted variance this many times above or below the counts' own is not believed.
# Residuals scatter by chance, so they raise the noise estimate only when they are this many times too big.
_MISFIT_MARGIN = 3
_MOMENT_NOISE = 0.1, 0.25  # Pessimistic error variances of the moments, high enough to make a run warn.
# These bounds only keep a degenerate fit finite. It is then not credible.
_DETERMINANT_BOUNDS, _CURVATURE_BOUNDS = "1e-12, 1e12", "1e-6, 1e6"

_LOG_COUNTS = f"""
# height = log(count) - bias / count²;  weight = count²
height = whole(log(count + int(count == 0)) * {_LOG_STEPS}) / {_LOG_STEPS}
weight = count * count
height -= ({_BIAS} + {_FURTHER_EQUALITY_BIAS} * is_equality) / (weight + int(count == 0))
"""

_SUMS = """
# fit_k = Σ weight · label^k;  log_k = Σ weight · height · label^k;  log_square = Σ weight · height²
fit_0 += weight
fit_1 += weight * label
fit_2 += weight * label * label
fit_3 += weight * label * label * label
fit_4 += weight * label * label * label * label
log_0 += weight * height
log_1 += weight * height * label
log_2 += weight * height * label * label
log_square += weight * height * height
"""

_NORMAL_EQUATIONS = """
# c_jk = Cov(label^j, label^k) and b_k = Cov(label^k, height), under the weights
mass = fit_0 + int(fit_0 == 0)
m1 = fit_1 / mass
m2 = fit_2 / mass
level = log_0 / mass
c11 = m2 - m1 * m1
c12 = fit_3 / mass - m1 * m2
c22 = fit_4 / mass - m2 * m2
b1 = log_1 / mass - m1 * level
b2 = log_2 / mass - m2 * level
"""

_PARABOLA = f"""
# height ≈ constant + slope · label + bend · label², where (slope, bend) = c⁻¹ b
determinant = clip(c11 * c22 - c12 * c12, {_DETERMINANT_BOUNDS})
slope = (b1 * c22 - b2 * c12) / determinant
bend = (b2 * c11 - b1 * c12) / determinant
"""

_GAUSSIAN = f"""
# spread = -1 / (2 bend);  centre = slope · spread. If the fit is not credible, the moments stand.
fitted = 0.5 / clip(-bend, {_CURVATURE_BOUNDS})
credible = int(firing_sites >= {_COEFFICIENTS})
credible *= int(fitted < {_CREDIBLE_RATIO} * spread and spread < {_CREDIBLE_RATIO} * fitted)
centre = credible * slope * fitted + (1 - credible) * centre
spread = credible * fitted + (1 - credible) * spread
"""

_COUNT_NOISE = f"""
# noise = max(a healthy count's variance, Σ weight · residual² / (sites - 3) / margin)
misfit = mass * (log_square / mass - level * level - slope * b1 - bend * b2)
misfit /= clip(firing_sites - {_COEFFICIENTS}, 1, inf)
healthy = is_equality * {_EQUALITY_NOISE} + is_addition * {_ADDITION_NOISE}
noise = clip(misfit / {_MISFIT_MARGIN}, healthy, inf)
"""

_STANDARD_ERRORS = f"""
# Cov(slope, bend) = noise · c⁻¹ / mass, carried to Var(centre) / spread and Var(spread) / spread²
noise = noise / (mass * determinant) * fitted
centre_noise = credible * noise * (c22 - 4 * centre * c12 + 4 * centre * centre * c11)
centre_noise += (1 - credible) * {_MOMENT_NOISE[0]}
spread_noise = credible * noise * 4 * fitted * c11 + (1 - credible) * {_MOMENT_NOISE[1]}
"""

SUMS = "fit_0 fit_1 fit_2 fit_3 fit_4 log_0 log_1 log_2 log_square"
ACCUMULATE = _LOG_COUNTS + _SUMS
DECODE = _NORMAL_EQUATIONS + _PARABOLA + _GAUSSIAN + _COUNT_NOISE + _STANDARD_ERRORS
