"""The C++ project of a network of populations, which runs without ffgc."""
