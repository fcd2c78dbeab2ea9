# Arithmetic is neither fused nor reordered, so the answers match Brian2's NumPy target.
CXXFLAGS = -std=c++17 -w -ffp-contract=off -I. -include ffgc.h
SOURCES = $(wildcard *.cpp *.h brianlib/* code_objects/*)

main: ffgc_kernels.o ffgc_setup.o
	$(CXX) $^ -o $@

ffgc_kernels.o: $(SOURCES)
	$(CXX) $(CXXFLAGS) -O3 -c ffgc_kernels.cpp -o $@

# This code runs once, so optimising it would only make the build longer.
ffgc_setup.o: $(SOURCES)
	$(CXX) $(CXXFLAGS) -O0 -c ffgc_setup.cpp -o $@

run: main
	@./main

clean:
	rm -f main *.o

.PHONY: run clean
