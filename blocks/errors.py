"""The package's errors. Each message names the cause and the place, and needs no traceback."""

import difflib
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class EcmError(Exception):
    """Anything that ecmblocks refuses to do, or could not finish."""


class ModelError(EcmError):
    """A block, a wire, a parameter or a model file is wrong."""


class DataError(EcmError):
    """A record cannot be read, or cannot support what was asked of it."""


class SimulationError(EcmError):
    """A run could not go on."""


class SolverError(EcmError):
    """An optimisation did not reach a solution."""


class EcmWarning(UserWarning):
    """A result stands, but needs a second look."""


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists the choices."""
    choices = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    if nearest:
        return f"Did you mean '{choices[nearest[0]]}'?"
    if not choices:
        return "There are none to choose from."
    listed = list(choices.values())
    return f"Choose from: {', '.join(listed[:20])}{', ...' if len(listed) > 20 else ''}."


def place_of(error: BaseException) -> str:
    """Where in a user's own code an error arose."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return "" if isinstance(error, SyntaxError) else f" ({frame.filename}, line {frame.lineno})"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file, key or block before the message of any of the package's errors."""
    try:
        yield
    except EcmError as error:
        error.args = (f"{place}: {error}", *error.args[1:])
        raise
