"""Writing a compiled model as a C++ project that runs without ffgc."""
