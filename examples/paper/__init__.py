"""The experiments of Adamiat, Kouw and de Vries (arXiv 2512.10638). Run `python -m examples.paper`."""
