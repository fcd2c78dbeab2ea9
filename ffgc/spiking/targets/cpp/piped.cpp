// The host of a cached build:  main PARENT_PROCESS NAME...
// For each set of arrays on standard input, it returns the network to its first state, writes the arrays,
// runs, and sends back one array, "results": the sizes of the named variables, then their values.
// Meanwhile arrays named "step" report its progress.
#include <cstdlib>
#include <iostream>

#include "ffgc_system.h"
#include "network.h"

static std::vector<std::string> wanted;

static bool is_register(const std::string &name) { return name.rfind("registers.", 0) == 0; }

static void send_array(const std::string &name, const std::vector<double> &values) {
    std::printf("%s %lu\n", name.c_str(), (unsigned long)values.size());
    std::fwrite(values.data(), sizeof(double), values.size(), stdout);
    if (std::fflush(stdout)) std::exit(1);
}

void ffgc_begin(int argc, char **argv) {
    if (argc < 2) ffgc_fail("this program is started by ffgc");
    ffgc_use_binary_pipes();
    ffgc_end_with_parent(std::atol(argv[1]));
    std::signal(SIGINT, SIG_IGN);  // Ctrl+C reaches ffgc too, which may want to finish the row.
    std::ios::sync_with_stdio(false);
    static char buffer[1 << 16];  // So that a row's answer is one write, and wakes ffgc once.
    std::setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
    wanted.assign(argv + 2, argv + argc);
}

double ffgc_checkpoint(double step, double over) {
    const long steps_between_reports = 16;
    if (long(step) % steps_between_reports == 0) send_array("step", {step});
    return Network::_globally_stopped = over;
}

void ffgc_run() {
    // Registers start at 0, and only those in use are cleared and sent, however many the network has.
    Arrays first_state, cleared;
    for (const Variable &variable : ffgc_variables()) {
        if (variable.is_state && is_register(variable.name)) cleared[variable.name] = {};
        else if (variable.is_state) first_state[variable.name] = ffgc_read_variable(variable.name);
    }
    while (std::cin.peek() != EOF) {
        const Arrays given = ffgc_read_arrays(std::cin);
        const std::size_t registers = given.at("registers.mean").size();
        for (auto &[name, zeros] : cleared) zeros.resize(registers);
        ffgc_write_variables(first_state);
        ffgc_write_variables(cleared);
        ffgc_write_variables(given);
        ffgc_simulate();
        std::vector<double> results(wanted.size());
        for (std::size_t k = 0; k < wanted.size(); k++) {
            const std::vector<double> values = ffgc_read_variable(wanted[k], is_register(wanted[k]) ? registers : -1);
            results[k] = values.size();
            results.insert(results.end(), values.begin(), values.end());
        }
        send_array("results", results);
    }
    std::exit(0);
}
