"""Block types by the names that model files use."""

import importlib
import importlib.metadata
import importlib.util
import os
import pkgutil
import sys
from functools import cache
from pathlib import Path

from ecmblocks.blocks import library
from ecmblocks.blocks.block import Block
from ecmblocks.blocks.errors import ModelError, place_of, suggest

# Saved before the name of any other type, so that no library block, present or future, can take its place.
_USER = "user:"


@cache
def library_types() -> dict[str, type[Block]]:
    for module in pkgutil.iter_modules(library.__path__):
        importlib.import_module(f"{library.__name__}.{module.name}")
    return {cls.__name__: cls for cls in Block.types if _in_library(cls) and not cls.__name__.startswith("_")}


def _in_library(cls: type) -> bool:
    return cls.__module__.startswith(library.__name__ + ".")


def type_name(block: Block) -> str:
    return ("" if _in_library(type(block)) else _USER) + type(block).__name__


def block_type(name: str) -> type[Block]:
    """A library block, else one defined in this process, else one that an installed package registers."""
    if name in library_types():
        return library_types()[name]
    name = name.removeprefix(_USER)
    defined = {cls.__name__: cls for cls in Block.types if not cls.__module__.startswith("ecmblocks.")}
    if name in defined:
        return defined[name]
    installed = {entry.name: entry for entry in importlib.metadata.entry_points(group="ecmblocks.blocks")}
    if name not in installed:
        raise ModelError(
            f"There is no block type '{name}'. {suggest(name, [*library_types(), *defined, *installed])} "
            "For a block of your own, import its module first, or name its file with --blocks."
        )
    try:
        found = installed[name].load()
    except Exception as error:
        raise ModelError(f"The installed block '{name}' cannot be imported: {error!r}") from error
    if not (isinstance(found, type) and issubclass(found, Block)):
        raise ModelError(f"The installed '{name}' ({installed[name].value}) is not a Block.")
    return found


def import_blocks(path: str | os.PathLike[str]) -> None:
    """Run a Python file that the user has named, so that model files can use the blocks that it defines."""
    spec = importlib.util.spec_from_file_location(f"user_blocks_{Path(path).stem}", path)
    if spec is None or spec.loader is None or not Path(path).is_file():
        raise ModelError(f"{path} is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ModelError(f"{path} cannot be imported: {error!r}{place_of(error)}") from error
