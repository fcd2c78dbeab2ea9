// The host of an exported network: data to leaves before the run, and registers to beliefs after it.
#include <cstdio>
#include <filesystem>
#include <iostream>

#include "ffgc_table.h"
#include "network.h"

namespace fs = std::filesystem;
using Numbers = std::vector<double>;

static Arrays values, program;  // For the network, and for the host.
static std::vector<std::string> labels;

static std::vector<std::string> read_lines(const std::string &path, std::size_t count) {
    std::ifstream file(path);
    std::vector<std::string> lines;
    for (std::string line; std::getline(file, line);) lines.push_back(line);
    if (lines.size() != count) ffgc_fail(path + " is missing or damaged; export the model again");
    return lines;
}

// Row `row` of a table of sums. Variances take the squares of the gains.
static double sum(const std::string &table, std::size_t row, const Numbers &values, bool squared) {
    const Numbers &bounds = program[table + ".bounds"], &gains = program[table + ".gains"];
    const Numbers &sources = program[table + ".sources"];
    double total = 0;
    for (std::size_t k = bounds[row]; k < bounds[row + 1]; k++)
        total += gains[k] * ((squared ? gains[k] : 1) * values[std::size_t(sources[k])]);
    return total;
}

static void replace_column(std::size_t number, const std::vector<Row> &rows, std::size_t at, const std::string &path) {
    Numbers &values = program["column." + std::to_string(number)];
    const std::string column = "column " + rows[0].cells[at], needed = std::to_string(values.size());
    if (rows.size() <= values.size()) ffgc_fail(path + ": " + column + " needs " + needed + " rows");
    for (std::size_t k = 1; k < rows.size(); k++) {
        const std::string place = path + ", row " + std::to_string(rows[k].line) + ", " + column;
        const std::string cell = at < rows[k].cells.size() ? rows[k].cells[at] : "";
        const double value = read_number(cell, program["markers." + std::to_string(number)], place);
        if (k > values.size()) {
            if (!std::isnan(value)) ffgc_fail(place + ": the network takes " + needed + " rows only");
        } else if (std::isnan(value) != std::isnan(values[k - 1])) {
            ffgc_fail(place + ": gaps must lie where they did, since they shape the network; export it again");
        } else if (!program["columns.free"][number] && !std::isnan(value) && value != values[k - 1]) {
            ffgc_fail(place + ": this column is part of the network and cannot change; export it again");
        } else {
            values[k - 1] = value;
        }
    }
}

static void read_data(const std::string &path, const std::vector<std::string> &headers) {
    const std::vector<Row> rows = read_rows(path);
    const std::vector<std::string> &given = rows[0].cells;
    std::string absent;
    std::size_t found = 0;
    for (std::size_t number = 0; number < headers.size(); number++) {
        auto at = std::find(given.begin(), given.end(), headers[number]);
        const auto alike = [&](const std::string &cell) {
            return folded(cell) == folded(headers[number]) && !std::count(headers.begin(), headers.end(), cell);
        };
        if (at == given.end()) at = std::find_if(given.begin(), given.end(), alike);
        if (at == given.end()) {
            absent += (absent.empty() ? "" : ", ") + headers[number];
            continue;
        }
        if (std::count(given.begin(), given.end(), *at) > 1) ffgc_fail(path + " has two columns named " + *at);
        replace_column(number, rows, at - given.begin(), path);
        found++;
    }
    if (!found) ffgc_fail(path + " has none of the model's columns in its first row: " + absent);
    if (!absent.empty()) std::cerr << "warning: not in " << path << ", so kept as exported: " << absent << "\n";
}

void ffgc_begin(int argc, char **argv) {
    std::vector<std::string> arguments(argv + 1, argv + argc);
    if (arguments.size() == 2 && arguments[0] == "--data") arguments.erase(arguments.begin());
    if (arguments.size() > 1 || (arguments.size() && arguments[0][0] == '-')) {
        const bool asked = arguments[0] == "--help" || arguments[0] == "-h";
        (asked ? std::cout : std::cerr) << "usage: main [DATA.csv]\n";
        std::exit(asked ? 0 : 2);
    }
    // Brian2 looks for its arrays in the working folder.
    std::error_code failed;
    const std::string data = arguments.empty() ? "observations.csv" : fs::absolute(arguments[0], failed).string();
    const fs::path self = fs::exists("/proc/self/exe", failed) ? "/proc/self/exe" : argv[0];
    fs::current_path(fs::canonical(self, failed).parent_path(), failed);
    if (!fs::is_directory("static_arrays", failed)) ffgc_fail("static_arrays must lie beside this program");

    std::ifstream stream("program.bin", std::ios::binary);
    values = ffgc_read_arrays(stream);
    program = ffgc_read_arrays(stream);
    labels = read_lines("beliefs.txt", program["beliefs.known"].size());
    const std::vector<std::string> headers = read_lines("columns.txt", program["columns.free"].size());
    if (headers.size() || arguments.size()) read_data(data, headers);

    Numbers &means = values["registers.mean"];
    const std::size_t registers = means.size();
    means.push_back(1);
    for (std::size_t number = 0; number < headers.size(); number++)
        for (const double value : program["column." + std::to_string(number)]) means.push_back(value);
    const Numbers &targets = program["leaves.targets"];
    for (std::size_t row = 0; row < targets.size(); row++) means[targets[row]] = sum("leaves", row, means, false);
    means.resize(registers);
}

double ffgc_checkpoint(double, double over) { return Network::_globally_stopped = over; }

void ffgc_run() {
    ffgc_write_variables(values);
    ffgc_simulate();
    const Numbers means = ffgc_read_variable("registers.mean"), variances = ffgc_read_variable("registers.variance");
    const Numbers windows = ffgc_read_variable("registers.windows"), &lines = program["circuits.line"];
    for (std::size_t c = 1; c <= lines.size(); c++) {
        const std::string place = "source.ffg:" + std::to_string(long(lines[c - 1]));
        if (!std::isfinite(means[c] + variances[c])) ffgc_fail(place + ": this overflows floating point");
        if (windows[c] && !(variances[c] > 0))
            ffgc_fail(place + ": a circuit gave too few spikes to decode; export again with a longer --window");
    }
    Numbers axis_means, axis_variances;
    for (std::size_t axis = 0; axis + 1 < program["axes.bounds"].size(); axis++) {
        axis_means.push_back(sum("axes", axis, means, false));
        axis_variances.push_back(sum("axes", axis, variances, true));
        if (!std::isfinite(axis_means.back())) ffgc_fail("the data overflow floating point");
    }
    std::printf("variable,mean,variance\n");
    for (std::size_t row = 0; row < labels.size(); row++) {
        const double mean = sum("beliefs", row, axis_means, false), variance = sum("beliefs", row, axis_variances, true);
        if (program["beliefs.known"][row]) std::printf("%s,%.17g,%.17g\n", labels[row].c_str(), mean, variance);
        else std::printf("%s,,\n", labels[row].c_str());
    }
    std::exit(std::fflush(stdout) ? 1 : 0);
}
