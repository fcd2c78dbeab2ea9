// Moving named arrays between streams and the network.
#include <cstdlib>
#include <iostream>

void ffgc_fail(const std::string &message) {
    std::cerr << "error: " << message << std::endl;
    std::exit(1);
}

Arrays ffgc_read_arrays(std::istream &stream) {
    const std::size_t most = std::size_t(1) << 28;
    Arrays arrays;
    std::string name;
    std::size_t count;
    while (stream >> name >> count && stream.get() == '\n' && count < most) {
        if (name == "end") return arrays;
        arrays[name].resize(count);
        stream.read(reinterpret_cast<char *>(arrays[name].data()), count * sizeof(double));
    }
    ffgc_fail("the network's program is missing or damaged; export it again");
}

void ffgc_write_variables(const Arrays &arrays) {
    for (const auto &[name, variable] : ffgc_variables()) {
        const auto given = arrays.find(name);
        if (given == arrays.end()) continue;
        if (given->second.size() > variable.size) ffgc_fail(name + " does not fit this network");
        const double *values = given->second.data();
        for (std::size_t k = 0, count = given->second.size(); k < count; k++) {
            if (variable.numbers) variable.numbers[k] = values[k];
            else variable.indices[k] = int(values[k]);
        }
    }
}

std::vector<double> ffgc_read_variable(const std::string &name) {
    const Variable variable = ffgc_variables().at(name);
    if (variable.numbers) return {variable.numbers, variable.numbers + variable.size};
    return {variable.indices, variable.indices + variable.size};
}
