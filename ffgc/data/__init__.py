"""Reading users' data, for a batch and for a stream.

bytes → `text` → `delimited` or `workbook` → a `grid` of cells, tidied by `layout` → a `table`; `frames` and
`arrays` take data from Python instead. `cells` reads numbers; `dates`, `clocks` and `calendar` read labels;
and `axis` orders rows by them. `bindings` gives each `declaration` of a model its values.
"""
