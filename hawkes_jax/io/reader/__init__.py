"""`read_events`: from a file to `Events`, in four steps that `reader` drives.

1. `table` gives columns of text. It reads the bytes of `source` as `delimited` text, as JSON
   (`json_text`, `records`) or as a `typed` file, and finds their `header` and their `rows` of data.
2. `columns` chooses the `layout` of the arrivals and the stays, by their `names` and their `kinds`.
3. `times` parses them, with `cells`, `numbers`, `dates` and `clocks`.
4. `stays` gives the durations, `marks` the marks and `labels` the streams.
"""
