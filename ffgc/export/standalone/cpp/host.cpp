// The host of an exported network: data to leaves before the run, and registers to beliefs after it.
#include <cstdio>
#include <filesystem>
#include <iostream>

#include "network.h"

#include "ffgc_sums.h"
#include "ffgc_table.h"

#include "ffgc_errors.h"
#include "ffgc_layout.h"

namespace fs = std::filesystem;

static Arrays values, program;  // For the network, and for the host.
static Texts labels, warnings;

static Texts read_lines(const std::string &path, std::size_t count) {
    std::ifstream file(path);
    Texts lines;
    for (std::string line; std::getline(file, line);) lines.push_back(line);
    if (lines.size() != count) ffgc_fail(path + " is missing or damaged; export the model again");
    return lines;
}

static void replace_column(std::size_t number, const std::vector<Row> &rows, std::size_t at, const std::string &path) {
    Numbers &column = program["column." + std::to_string(number)];
    const std::string name = "column " + rows[0].cells[at], needed = std::to_string(column.size());
    if (rows.size() <= column.size()) ffgc_fail(path + ": " + name + " needs " + needed + " rows");
    for (std::size_t k = 1; k < rows.size(); k++) {
        const std::string row = rows[k].line ? "row " + std::to_string(rows[k].line)
                                             : "the absent row for index " + std::to_string(k - 1);
        const std::string place = path + ", " + row + ", " + name;
        const double value = read_number(rows[k].cell(at), program["markers." + std::to_string(number)], place);
        if (k > column.size()) {
            if (!std::isnan(value)) ffgc_fail(place + ": the network takes " + needed + " rows only");
        } else if (std::isnan(value) != std::isnan(column[k - 1])) {
            ffgc_fail(place + ": gaps must lie where they did, since they shape the network; export it again");
        } else if (!program["columns.free"][number] && !std::isnan(value) && value != column[k - 1]) {
            ffgc_fail(place + ": this column is part of the network and cannot change; export it again");
        } else {
            column[k - 1] = value;
        }
    }
}

// For a column under the header that it has in the user's own file, whose rows are not the model's.
static void replace_by_keys(std::size_t number, const std::vector<Row> &rows, std::size_t at, const std::string &path) {
    const long layout = program["columns.layout"][number];
    if (layout < 0)
        ffgc_fail(path + ": this program cannot read the column " + rows[0].cells[at] + " as ffgc did; " +
                  "give the values as observations.csv does, or export again with this file");
    const std::vector<Row> known = read_rows("keys" + std::to_string(layout) + ".txt");
    const std::size_t count = program["column." + std::to_string(number)].size();
    const std::size_t filters = program["layouts.filters"][layout];
    replace_column(number, arrange(rows, known, filters, program["layouts.reorders"][layout], count, path), at, path);
}

static void read_data(const std::string &path, const Texts &headers) {
    const std::vector<Row> rows = read_rows(path);
    const Texts &given = rows[0].cells, originals = read_lines("originals.txt", headers.size());
    std::string absent;
    std::size_t found = 0;
    for (std::size_t number = 0; number < headers.size(); number++) {
        const std::string &header = headers[number], &original = originals[number];
        std::size_t at = find_column(given, header, path);
        if (at < given.size() && (given[at] == header || !std::count(headers.begin(), headers.end(), given[at]))) {
            replace_column(number, rows, at, path);
            found++;
        } else if (program["columns.is_key"][number]) {
            continue;
        } else if (original.size() && (at = find_column(given, original, path)) < given.size()) {
            replace_by_keys(number, rows, at, path);
            found++;
        } else {
            absent += (absent.empty() ? "" : ", ") + header;
        }
    }
    if (!found) ffgc_fail(path + " has none of the model's columns in its first row: " + absent);
    if (!absent.empty()) warnings.push_back("not in " + path + ", so kept as exported: " + absent);
}

void ffgc_begin(int argc, char **argv) {
    Texts arguments(argv + 1, argv + argc);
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
    warnings = read_lines("warnings.txt", program["warnings.count"][0]);
    const Texts headers = read_lines("columns.txt", program["columns.free"].size());
    if (headers.size() || arguments.size()) read_data(data, headers);

    Numbers &means = values["registers.mean"];
    const std::size_t registers = means.size();
    means.push_back(1);
    for (std::size_t number = 0; number < headers.size(); number++)
        for (const double value : program["column." + std::to_string(number)]) means.push_back(value);
    const Numbers &targets = program["leaves.targets"];
    const Sums leaves(program, "leaves");
    for (std::size_t row = 0; row < targets.size(); row++) means[targets[row]] = leaves.row(row, means, false);
    means.resize(registers);
}

double ffgc_checkpoint(double, double over) { return Network::_globally_stopped = over; }

static void check_decoded(const Numbers &means, const Numbers &variances) {
    const Numbers windows = ffgc_read_variable("registers.windows"), &lines = program["circuits.line"];
    for (std::size_t c = 1; c <= lines.size(); c++) {
        const std::string place = "source.ffg:" + std::to_string(long(lines[c - 1]));
        if (!std::isfinite(means[c] + variances[c])) ffgc_fail(place + ": this overflows floating point");
        if (windows[c] && !(variances[c] > 0))
            ffgc_fail(place + ": a circuit gave too few spikes to decode; export again with a longer --window");
    }
}

static void warn_if_poor(const std::vector<std::array<double, 2>> &errors) {
    const Numbers &limits = program["errors.limits"];
    double excess = 1, worst = 0;
    std::size_t worst_row = 0;
    int kind = -1;
    for (std::size_t row = 0; row < errors.size(); row++)
        for (const int which : {MEAN, VARIANCE}) {
            const double error = std::isnan(errors[row][which]) ? 1 : errors[row][which];
            if (error / limits[which] <= excess) continue;
            excess = error / limits[which], worst = error, worst_row = row, kind = which;
        }
    if (kind < 0) return;
    char size[400];
    if (kind == MEAN) std::snprintf(size, sizeof size, "%.2g standard deviations in its mean", worst);
    else std::snprintf(size, sizeof size, "%.1f%% in its variance", 100 * worst);
    warnings.push_back("this run is expected to be poor: " + labels[worst_row] + " may be out by " + size +
                       "; look for wild values in the data, or export again with a longer --window or more --neurons");
}

void ffgc_run() {
    ffgc_write_variables(values);
    ffgc_simulate();
    const Numbers registers[2] = {ffgc_read_variable("registers.mean"), ffgc_read_variable("registers.variance")};
    check_decoded(registers[MEAN], registers[VARIANCE]);
    const Sums axes(program, "axes"), beliefs(program, "beliefs");
    const Numbers means = beliefs.all(axes.all(registers[MEAN], false), false);
    const Numbers variances = beliefs.all(axes.all(registers[VARIANCE], true), true);
    for (const double mean : means)
        if (!std::isfinite(mean)) ffgc_fail("the data overflow floating point");
    const auto errors = belief_errors(program, registers[MEAN], registers[VARIANCE], variances);
    warn_if_poor(errors);
    for (const std::string &warning : warnings) std::cerr << "warning: " << warning << "\n";
    std::printf("variable,mean,variance,estimated_mean_error,estimated_variance_error\n");
    for (std::size_t row = 0; row < labels.size(); row++) {
        const char *form = program["beliefs.known"][row] ? "%s,%.17g,%.17g,%.6g,%.6g\n" : "%s,,,,\n";
        std::printf(form, labels[row].c_str(), means[row], variances[row], errors[row][MEAN], errors[row][VARIANCE]);
    }
    std::exit(std::fflush(stdout) ? 1 : 0);
}
