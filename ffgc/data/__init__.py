"""Reading users' data, for a batch and for a stream.

bytes → `text` → `delimited` or `workbook` → a `grid` of cells, tidied by `layout` → a `table`; `array_files`
reads NumPy's and MATLAB's files, and `frames` and `arrays` take data from Python. `cells` reads numbers;
`dates`, `clocks` and `calendar` read labels; and `axis` orders rows by them. `sources` finds the table of
each `declaration` of a model, `ranges` the columns of a range in it, and `bindings` gives it its values.
"""
