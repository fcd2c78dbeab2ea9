"""Tables and arrays, from files or from Python.

bytes → `text` → `delimited` or `workbook` → a `grid` of cells, tidied by `layout` → a `table`; `array_files`
reads NumPy's and MATLAB's files, and `frames` and `arrays` take data from Python. `cells` reads numbers, and
`dates` reads dates.
"""
