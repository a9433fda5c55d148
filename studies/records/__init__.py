"""Lab records: reading them as they come off a cycler, and writing tidy tables.

A file becomes a record in three stages. `sources`, `text` and `tables` find its table of raw cells.
`headings`, `measurements`, `cells` and `times` turn the columns into numbers. `assembly` repairs them, with
`clocks`, `signs` and `counters`.
"""

from ecmblocks.studies.records.reading import arrays, read
from ecmblocks.studies.records.writing import write

__all__ = ["arrays", "read", "write"]
