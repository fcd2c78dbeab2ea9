// The host's side of a run: it writes the leaves, and reads the beliefs.
#ifndef FFGC_H
#define FFGC_H

#include <cstddef>
#include <istream>
#include <map>
#include <string>
#include <vector>

using Arrays = std::map<std::string, std::vector<double>>;

// One of the network's variables. Exactly one of the pointers is set.
struct Variable {
    const char *name;  // "group.variable"
    double *numbers;
    int *indices;
    std::size_t size;
    bool is_state;  // Whether a run changes it.
};

// ffgc_arrays.cpp: all of them. A run may move those of monitors.
std::vector<Variable> ffgc_variables();

// ffgc_io.cpp. On disk an array is a line "name count", then that many little-endian doubles.
[[noreturn]] void ffgc_fail(const std::string &message);
Arrays ffgc_read_arrays(std::istream &stream);
void ffgc_write_variables(const Arrays &arrays);
std::vector<double> ffgc_read_variable(const std::string &name, std::size_t most = -1);
void ffgc_simulate();  // From time 0 until the network says that it is over.

// ffgc_host.cpp: Brian2's main() calls the first at its start, and the second once the network is built.
void ffgc_begin(int argc, char **argv);
[[noreturn]] void ffgc_run();
double ffgc_checkpoint(double step, double over);  // The network calls this once a window.

#endif
