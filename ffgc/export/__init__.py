"""Writing a compiled model as a project or a file that runs without ffgc."""
