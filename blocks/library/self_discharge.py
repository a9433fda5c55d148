"""Charge that a cell loses by itself."""

from ecmblocks.blocks.block import Block
from ecmblocks.blocks.members import Input, Parameter, output
from ecmblocks.blocks.symbolic.signals import Signal


class SelfDischarge(Block):
    """A leak through a resistor across the OCV source.

    Inputs `current` (A) and `ocv` (V). Wire the output `total` (A) to the Coulomb counter's `current`.

    Parameters
    ----------
    r : float, Table or Arrhenius, default 30000
        The leak's resistance, in ohms. The default loses 3 % of 3 Ah in a month.

    Notes
    -----
    The output is total = current + ocv / r. In a model file::

        extends = "ecm"
        wires = ["leak.total -> counter.current"]
        blocks.leak = { type = "SelfDischarge", r = 30000 }

    References
    ----------
    .. [1] G. L. Plett, Battery Management Systems, Volume II: Equivalent-Circuit Methods, Artech House, 2015.

    Examples
    --------
    >>> from ecmblocks import Stepper
    >>> from ecmblocks.blocks import SelfDischarge
    >>> live = Stepper(SelfDischarge(r=4000))
    >>> round(live.step(0, current=1, ocv=4)["total"], 4)
    1.001
    """

    current = Input("A", symbol="i")
    ocv = Input("V", symbol=r"v_\mathrm{oc}")
    r: Parameter = Parameter("ohm", 30_000.0, bounds=(1, 1e8), prior=(3e4, 3e5), symbol="R_s")

    @output("A", symbol="i_s")
    def total(self) -> Signal:
        return self.current + self.ocv / self.r
