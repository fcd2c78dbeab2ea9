// Estimating the answers' errors from the run itself, as ffgc does. Each decoder stores how uncertain its
// own fit is. Those errors are carried to the beliefs to first order, in 64 random sign patterns at once.
#include <array>
#include <cstdint>

constexpr int PATTERNS = 64, MEAN = 0, VARIANCE = 1;
enum Circuit { EQUALITY, ADDITION, RELAY };

template <class Number> struct Errors {
    Number of[2][PATTERNS] = {};

    // Adds the errors of a source that has this gain.
    template <class Other> void add(const Errors<Other> &source, double gain) {
        for (int p = 0; p < PATTERNS; p++) {
            of[MEAN][p] += gain * source.of[MEAN][p];
            of[VARIANCE][p] += gain * gain * source.of[VARIANCE][p];
        }
    }

    double rms(int which) const {
        double total = 0;
        for (const double error : of[which]) total += error * error;
        return std::sqrt(total / PATTERNS);
    }
};

// For register 0 and each circuit's: a mean's errors in standard deviations, and a variance's relative ones.
inline std::vector<Errors<float>> circuit_errors(Arrays &program, const Numbers &means, const Numbers &variances) {
    const Numbers decoders[2] = {ffgc_read_variable("registers.mean_noise"), ffgc_read_variable("registers.variance_noise")};
    const Numbers bounds[3] = {ffgc_read_variable("registers.first_tap"), ffgc_read_variable("registers.middle_tap"),
                               ffgc_read_variable("registers.end_tap")};
    const Numbers sources = ffgc_read_variable("taps.reads"), gains = ffgc_read_variable("taps.gain");
    const Numbers &kinds = program["circuits.kind"], &unseen = program["circuits.noise"];
    const Numbers &signs = program["circuits.signs"];  // Each holds 32 of them.
    const double bias = program["errors.bias"][0];
    std::vector<Errors<float>> errors(kinds.size() + 1);
    for (std::size_t c = 0, r = 1; c < kinds.size(); c++, r++) {
        auto &own = errors[r].of;
        for (const int which : {MEAN, VARIANCE}) {
            const double noise = std::hypot(std::sqrt(std::abs(decoders[which][r])), unseen[2 * c + which]);
            const double *words = &signs[4 * c + 2 * which];
            for (int p = 0; p < PATTERNS; p++) own[which][p] = std::uint32_t(words[p / 32]) >> p % 32 & 1 ? noise : -noise;
        }
        if (kinds[c] != RELAY)
            for (int p = 0; p < PATTERNS; p++) own[VARIANCE][p] += p % 2 ? -bias : bias;

        double mean[2] = {}, variance[2] = {};  // Of the two inputs.
        for (const int side : {0, 1})
            for (std::size_t tap = bounds[side][r]; tap < bounds[side + 1][r]; tap++) {
                mean[side] += gains[tap] * means[sources[tap]];
                variance[side] += gains[tap] * (gains[tap] * variances[sources[tap]]);
            }
        const bool equality = kinds[c] == EQUALITY;
        for (const int side : {0, 1})
            for (std::size_t tap = bounds[side][r]; tap < bounds[side + 1][r]; tap++) {
                if (sources[tap] >= errors.size()) continue;  // A leaf is exact.
                // The derivatives of this circuit's mean and variance by the source's.
                const double spread = gains[tap] * std::sqrt(variances[sources[tap]]), deviation = std::sqrt(variances[r]);
                const double share = variance[side] > 0 ? spread * spread / variance[side] : 0;
                const double weight = variance[1 - side] / (variance[0] + variance[1]);
                const double pull = equality * weight * (1 - weight) * (mean[1 - side] - mean[side]);
                const double mean_by_mean = (equality ? weight : 1) * spread / deviation;
                const double mean_by_variance = pull * share / deviation;
                const double variance_by_variance = (equality ? weight : kinds[c] == ADDITION ? 1 - weight : 1 - side) * share;
                const auto &source = errors[sources[tap]].of;
                for (int p = 0; p < PATTERNS; p++) {
                    own[MEAN][p] += mean_by_mean * source[MEAN][p] + mean_by_variance * source[VARIANCE][p];
                    own[VARIANCE][p] += variance_by_variance * source[VARIANCE][p];
                }
            }
    }
    return errors;
}

// For each belief: the standard error of its mean, in standard deviations, and the relative one of its variance.
inline std::vector<std::array<double, 2>> belief_errors(Arrays &program, const Numbers &means, const Numbers &variances,
                                                        const Numbers &belief_variances) {
    const std::vector<Errors<float>> registers = circuit_errors(program, means, variances);
    const Sums axes(program, "axes"), beliefs(program, "beliefs");
    std::vector<std::array<double, 2>> found;
    std::map<std::size_t, Errors<double>> of_axes;  // Of one vector, whose components share them.
    for (std::size_t row = 0; row < beliefs.size(); row++) {
        Errors<double> belief;
        for (std::size_t k = beliefs.bounds[row]; k < beliefs.bounds[row + 1]; k++) {
            const std::size_t axis = beliefs.sources[k];
            if (!of_axes.count(axis)) {
                if (k == beliefs.bounds[row]) of_axes.clear();
                Errors<double> &sum = of_axes[axis];
                for (std::size_t tap = axes.bounds[axis]; tap < axes.bounds[axis + 1]; tap++)
                    if (const std::size_t r = axes.sources[tap]; r < registers.size())
                        sum.add(registers[r], axes.gains[tap] * std::sqrt(variances[r]));
            }
            belief.add(of_axes[axis], beliefs.gains[k] / std::sqrt(std::max(belief_variances[row], 1e-300)));
        }
        found.push_back({belief.rms(MEAN), belief.rms(VARIANCE)});
    }
    return found;
}
