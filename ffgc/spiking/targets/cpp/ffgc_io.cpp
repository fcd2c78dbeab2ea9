// Moving named arrays between streams and the network, and running it.
#include <algorithm>
#include <cstdlib>
#include <iostream>

#include "objects.h"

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

static std::map<std::string, Variable> variables;

static const Variable &variable_named(const std::string &name) {
    if (variables.empty())
        for (const Variable &variable : ffgc_variables()) variables[variable.name] = variable;
    const auto found = variables.find(name);
    if (found == variables.end()) ffgc_fail("the network has no variable " + name);
    return found->second;
}

void ffgc_write_variables(const Arrays &arrays) {
    for (const auto &[name, values] : arrays) {
        const Variable &variable = variable_named(name);
        if (values.size() > variable.size) ffgc_fail(name + " does not fit this network");
        if (variable.numbers) std::copy(values.begin(), values.end(), variable.numbers);
        else std::copy(values.begin(), values.end(), variable.indices);
    }
}

std::vector<double> ffgc_read_variable(const std::string &name, std::size_t most) {
    if (name.find("_record.") != std::string::npos) variables.clear();  // A monitor's arrays have moved.
    const Variable &variable = variable_named(name);
    const std::size_t count = std::min(most, variable.size);
    if (variable.numbers) return {variable.numbers, variable.numbers + count};
    return {variable.indices, variable.indices + count};
}

void ffgc_simulate() {
    const double more_slots_than_any_run = 1e15;
    brian::ffgc_network.t = brian::slot_clock.t[0] = brian::window_clock.t[0] = 0;
    brian::ffgc_network.run(more_slots_than_any_run * ffgc_read_variable("slot_clock.dt")[0], nullptr, 0);
}
