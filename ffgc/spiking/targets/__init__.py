"""Running a network on NumPy, Cython or C++."""
