// Listing the neurons that fired, eight at a time. One branch for each neuron is too hard to predict.
#ifndef FFGC_SPIKES_H
#define FFGC_SPIKES_H

#include <cstdint>
#include <cstring>

// The program picks AVX2 when it starts, so one build runs on every processor that shares a cache.
#if defined(__x86_64__) && defined(__GLIBC__) && __has_attribute(target_clones)
#define FFGC_VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define FFGC_VECTORISED
#endif

// For each byte, where its ones are and how many.
struct Ones {
    int places[256][8] = {}, count[256] = {};

    constexpr Ones() {
        for (int byte = 0; byte < 256; byte++)
            for (int bit = 0; bit < 8; bit++)
                if (byte >> bit & 1) places[byte][count[byte]++] = bit;
    }
};

// Each flag is 0 or 1. `spikes` has room for every neuron.
inline long ffgc_list_spikes(const char *__restrict flags, int neurons, int *__restrict spikes) {
    static constexpr Ones ones;
    long count = 0;
    int neuron = 0;
    for (; neuron + 8 <= neurons; neuron += 8) {
        std::uint64_t eight;
        std::memcpy(&eight, flags + neuron, 8);
        const unsigned byte = eight * 0x0102040810204080 >> 56;  // Gathers their bits, if little-endian.
        for (int k = 0; k < 8; k++) spikes[count + k] = neuron + ones.places[byte][k];
        count += ones.count[byte];
    }
    for (; neuron < neurons; neuron++)
        if (flags[neuron]) spikes[count++] = neuron;
    return count;
}

#endif
