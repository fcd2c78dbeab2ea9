// A table of weighted sums from program.bin: data to leaves, registers to axes, or axes to beliefs.
using Numbers = std::vector<double>;

struct Sums {
    const Numbers &bounds, &sources, &gains;  // Row k has the terms from bounds[k] to bounds[k + 1].

    Sums(Arrays &program, const std::string &name)
        : bounds(program[name + ".bounds"]), sources(program[name + ".sources"]), gains(program[name + ".gains"]) {}

    std::size_t size() const { return bounds.size() - 1; }

    // Variances take the squares of the gains.
    double row(std::size_t number, const Numbers &values, bool squared) const {
        double total = 0;
        for (std::size_t k = bounds[number]; k < bounds[number + 1]; k++)
            total += gains[k] * ((squared ? gains[k] : 1) * values[std::size_t(sources[k])]);
        return total;
    }

    Numbers all(const Numbers &values, bool squared) const {
        Numbers totals;
        for (std::size_t number = 0; number < size(); number++) totals.push_back(row(number, values, squared));
        return totals;
    }
};
