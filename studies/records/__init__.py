"""Lab records: reading them as they come off a cycler, and writing tidy tables.

A file becomes a record in three stages. `sources`, `text`, `regular` and `tables` find its raw cells.
`measurements` turns the columns into numbers, with `headings`, `cells`, `clocks` and `times`. `assembly`
repairs them, with `timeline`, `signs`, `charge` and `counters`.
"""

from ecmblocks.studies.records.reading import arrays, read
from ecmblocks.studies.records.writing import write

__all__ = ["arrays", "read", "write"]
