"""Read tables as people save them, detecting the encoding, header, numbers and times.

A file becomes a series in these stages:

1. `text` and `workbook` decode it, and `table` splits it into rows of cells.
2. `shape` finds the header and the time columns.
3. `readings` parses the wanted cells, with `cells` for numbers and `times` for time stamps.
4. `clock` converts the stamps to UTC and places them on an even grid.
5. `assemble` resolves repeated rows, merges files and fills short gaps.
"""
