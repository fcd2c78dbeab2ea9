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
    double *numbers;
    int *indices;
    std::size_t size;
};

// ffgc_arrays.cpp: the variables that the host may touch, by "group.variable".
std::map<std::string, Variable> ffgc_variables();

// ffgc_io.cpp. On disk an array is a line "name count", then that many little-endian doubles.
[[noreturn]] void ffgc_fail(const std::string &message);
Arrays ffgc_read_arrays(std::istream &stream);
void ffgc_write_variables(const Arrays &arrays);
std::vector<double> ffgc_read_variable(const std::string &name);

// ffgc_host.cpp: called by Brian2's main(), in this order.
void ffgc_begin(int argc, char **argv);
void ffgc_load();
double ffgc_checkpoint(double step, double over);
[[noreturn]] void ffgc_finish();

#endif
