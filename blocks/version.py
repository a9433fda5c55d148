"""The release, which results and finished tasks record."""

VERSION = "0.1.0"
