// Stands in for Brian2's file of this name. No synapse here has a delay, so spikes need no queue: a flat
// table gives each neuron's synapses, in the order in which Brian2 would deliver to them.
#ifndef FFGC_SYNAPSES_H
#define FFGC_SYNAPSES_H

#include <algorithm>
#include <numeric>
#include <vector>

#include "brianlib/spikequeue.h"

class SynapticPathway {
    std::vector<int> bounds, synapses, active;
    int fan = 0;  // How many synapses each source has, if all have as many and they lie in order.

    void push_evenly(const int *spikes, int count) {
        const int first = sources[0], each = fan;
        active.resize(std::size_t(count) * each);
        int *__restrict out = active.data();
        if (each == 1)  // Apart, so that the compiler vectorises over the spikes.
            for (int k = 0; k < count; k++) out[k] = spikes[k] - first;
        else
            for (int k = 0; k < count; k++, out += each) std::iota(out, out + each, (spikes[k] - first) * each);
    }

public:
    std::vector<int> &sources;
    std::vector<CSpikeQueue *> queue;  // Named by Brian2's code for saving results, which never runs.

    SynapticPathway(std::vector<int> &sources, int, int) : sources(sources) {}

    void prepare(int neurons, int, double *, int, int *, int, double) {
        bounds.assign(neurons + 1, 0);
        for (const int source : sources) bounds[source + 1]++;
        std::partial_sum(bounds.begin(), bounds.end(), bounds.begin());
        std::vector<int> next = bounds;
        synapses.resize(sources.size());
        for (std::size_t k = 0; k < sources.size(); k++) synapses[next[sources[k]]++] = k;
        fan = sources.empty() ? 0 : bounds[sources[0] + 1] - bounds[sources[0]];
        for (int k = 0; fan && k < int(sources.size()); k++)
            if (sources[k] != sources[0] + k / fan) fan = 0;
        if (fan && sources.size() % fan) fan = 0;
    }

    void advance() {}

    void push(const int *spikes, int count) {
        const int *from = bounds.data(), *table = synapses.data(), last = synapses.size();
        const int *begin = std::partition_point(spikes, spikes + count, [=](int n) { return !from[n + 1]; });
        const int *end = std::partition_point(begin, spikes + count, [=](int n) { return from[n] < last; });
        if (fan) return push_evenly(begin, end - begin);
        std::size_t total = 0;
        for (const int *spike = begin; spike < end; spike++) total += from[*spike + 1] - from[*spike];
        active.resize(total);
        int *out = active.data();
        for (const int *spike = begin; spike < end; spike++)
            for (int k = from[*spike], stop = from[*spike + 1]; k < stop; k++) *out++ = table[k];
    }

    std::vector<int> *peek() { return &active; }
};

#endif
