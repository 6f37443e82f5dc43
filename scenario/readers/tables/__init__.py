"""Read tables as people save them, detecting the encoding, header, numbers and times.

A file becomes a series in these stages:

1. `readers.text` and `workbook` decode it, and `table` splits it into rows of cells.
2. `shape` finds its layout. `pivot` turns times that run across into rows, `header` finds the
   headings, and `time_columns` the columns that tell the time.
3. `readings` parses the wanted cells, with `cells` and `units` for numbers, and `times` and `zones`
   for time stamps.
4. `clock` converts the stamps to UTC and places them on an even grid.
5. `assemble` makes the series, merges files and fills short gaps. It leaves rows that collide to
   `repeats`, and counters and uneven rows to `logs`.
"""
