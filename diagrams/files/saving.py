"""A diagram as the text of a model file."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from ecmblocks.blocks.block import Block
from ecmblocks.blocks.errors import ModelError
from ecmblocks.blocks.members import Prior, Setting
from ecmblocks.blocks.registry import type_name
from ecmblocks.blocks.symbolic.tables import Arrhenius, Table
from ecmblocks.diagrams.composite import Composite

FORMAT = 1


def encode_model(diagram: Composite) -> dict[str, Any]:
    """A whole model file, as TOML data."""
    user_types: dict[str, str] = {}
    document = {"format": FORMAT} | _diagram(diagram, user_types)
    last = {"types": user_types, "positions": diagram.positions}
    return document | {key: table for key, table in last.items() if table}


def toml_text(document: Mapping[str, Any]) -> str:
    try:
        text = tomli_w.dumps(document)
    except TypeError as error:
        raise ModelError(f"An option holds something that a model file cannot: {error}.") from None
    # The writer puts each number of a list on a line of its own, which makes a table hard to read.
    return re.sub(r"\[\n((?: +[-+\w.]+,\n)+) *\]", lambda found: f"[{' '.join(found[1].split())[:-1]}]", text)


def _diagram(diagram: Composite, user_types: dict[str, str]) -> dict[str, Any]:
    document = {key: text for key in ("name", "description") if (text := getattr(diagram, key))}
    # A pack is saved as its cell and its layout, since it may be far too large to unroll.
    pack = diagram.pack_table() if hasattr(diagram, "pack_table") else None
    document |= {"pack": encode(pack, user_types)} if pack else _wiring(diagram, user_types)
    return document | ({"fit": encode(diagram.provenance)} if diagram.provenance else {})


def _wiring(diagram: Composite, user_types: dict[str, str]) -> dict[str, Any]:
    wiring = diagram.declared()
    optional = {
        "series": diagram.is_series,
        "wires": [f"{source} -> {target}" for target, source in wiring.wires.items()],
        "inputs": {name: unit or "" for name, unit in wiring.inputs.items()},
        "outputs": wiring.outputs,
    }
    document = {key: value for key, value in optional.items() if value}
    return document | {"blocks": {name: encode(block, user_types) for name, block in wiring.blocks.items()}}


def encode(value: Any, user_types: dict[str, str] | None = None) -> Any:
    """A block, a parameter's value, or lists and dictionaries of them, as TOML data.

    The full names of any users' types are added to `user_types`.
    """
    user_types = {} if user_types is None else user_types
    if isinstance(value, Composite):
        return _diagram(value, user_types)
    if isinstance(value, Block):
        return {"type": type_name(value, user_types)} | encode(value.options() | value.settings(), user_types)
    if isinstance(value, Setting):
        extras = encode(value.extras())
        return _as_table(encode(value.value)) | extras if extras else encode(value.value)
    if isinstance(value, Prior):
        return value._asdict()
    if isinstance(value, Arrhenius):
        law = {
            "activation_energy": encode(value.activation_energy),
            "reference_temperature": value.reference_temperature,
        }
        return _as_table(encode(value.value)) | law
    if isinstance(value, Table):
        table = {"over": list(value.axes)} if len(value.axes) > 1 else {}
        table |= encode({**value.axes, "values": value.values})
        return table | ({} if value.outside == "hold" else {"outside": value.outside})
    if isinstance(value, dict):
        return {key: encode(item, user_types) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item, user_types) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _as_table(encoded: Any) -> dict[str, Any]:
    return encoded if isinstance(encoded, dict) else {"value": encoded}
