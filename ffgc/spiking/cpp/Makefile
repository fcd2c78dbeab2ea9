# Arithmetic is neither fused nor reordered, so the answers match Brian2's NumPy target.
CXXFLAGS = -std=c++17 -w -ffp-contract=off -I.
KERNELS = $(patsubst %.cpp,%.o,$(wildcard code_objects/*.cpp brianlib/*.cpp)) network.o synapses_classes.o
SETUP = objects.o main.o run.o ffgc_arrays.o ffgc_io.o ffgc_host.o

main: $(SETUP) $(KERNELS)
	$(CXX) $^ -o $@

ffgc_common.h.gch: ffgc_common.h ffgc.h objects.h
	$(CXX) $(CXXFLAGS) -O2 -x c++-header $< -o $@

$(KERNELS): %.o: %.cpp ffgc_common.h.gch
	$(CXX) $(CXXFLAGS) -O2 -include ffgc_common.h -c $< -o $@

# This code runs once, so optimising it would only make the build longer.
$(SETUP): %.o: %.cpp ffgc.h objects.h
	$(CXX) $(CXXFLAGS) -O0 -include ffgc.h -c $< -o $@

run: main
	@./main

clean:
	rm -f main ffgc_common.h.gch $(SETUP) $(KERNELS)

.PHONY: run clean
