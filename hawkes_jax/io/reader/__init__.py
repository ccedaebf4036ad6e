"""`read_events`: from a file to `Events`, in four steps that `reader` drives.

1. `table` gives columns of text, from `source` (bytes), `delimited`, `records` (JSON) or `typed`.
2. `columns` chooses those of the arrivals and the stays, by their `names` and their `kinds`.
3. `times` parses them, with `cells`, `numbers`, `dates` and `clocks`.
4. `stays` gives the durations, and `marks` the marks.
"""
