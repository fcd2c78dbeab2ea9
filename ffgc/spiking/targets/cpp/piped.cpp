// The host of a cached build. Values arrive on standard input, the variables named as arguments
// leave on standard output, and each new step is announced on standard error.
#include <cstdio>
#include <cstdlib>
#include <iostream>

#include "network.h"

static std::vector<std::string> wanted;

void ffgc_begin(int argc, char **argv) { wanted.assign(argv + 1, argv + argc); }

void ffgc_load() { ffgc_write_variables(ffgc_read_arrays(std::cin)); }

double ffgc_checkpoint(double step, double over) {
    if (long(step) % 16 == 1) std::fprintf(stderr, "%ld\n", long(step));
    Network::_globally_stopped = over;
    return over;
}

void ffgc_finish() {
    for (const std::string &name : wanted) {
        const std::vector<double> values = ffgc_read_variable(name);
        std::cout << name << ' ' << values.size() << '\n';
        std::cout.write(reinterpret_cast<const char *>(values.data()), values.size() * sizeof(double));
    }
    std::cout << "end 0" << std::endl;
    std::exit(std::cout ? 0 : 1);
}
