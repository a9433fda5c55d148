"""Lets `python -m ecmblocks` stand in for the command."""

import sys

from ecmblocks.cli import main

if __name__ == "__main__":
    sys.exit(main())
