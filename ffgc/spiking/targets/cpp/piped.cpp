// The host of a cached build:  main PARENT_PROCESS NAME...
// For each set of arrays on standard input, it returns the network to its first state, writes the arrays,
// runs, and sends back the named variables. Meanwhile an array named "step" reports its progress.
#include <cstdlib>
#include <iostream>

#include "ffgc_system.h"
#include "network.h"

static std::vector<std::string> wanted;

static bool is_register(const std::string &name) { return name.rfind("registers.", 0) == 0; }

static void send_array(const std::string &name, const std::vector<double> &values) {
    std::cout << name << ' ' << values.size() << '\n';
    std::cout.write(reinterpret_cast<const char *>(values.data()), values.size() * sizeof(double));
}

static void flush_or_end() {
    if (!std::cout.flush()) std::exit(1);
}

void ffgc_begin(int argc, char **argv) {
    if (argc < 2) ffgc_fail("this program is started by ffgc");
    ffgc_use_binary_pipes();
    ffgc_end_with_parent(std::atol(argv[1]));
    std::signal(SIGINT, SIG_IGN);  // Ctrl+C reaches ffgc too, which may want to finish the row.
    std::ios::sync_with_stdio(false);
    wanted.assign(argv + 2, argv + argc);
}

double ffgc_checkpoint(double step, double over) {
    const long steps_between_reports = 16;
    if (long(step) % steps_between_reports == 0) {
        send_array("step", {step});
        flush_or_end();
    }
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
        for (const std::string &name : wanted)
            send_array(name, is_register(name) ? ffgc_read_variable(name, registers) : ffgc_read_variable(name));
        send_array("end", {});
        flush_or_end();
    }
    std::exit(0);
}
