"""The part of hysteresis that follows the current's direction at once."""

from ecmblocks.blocks.block import Block, Update
from ecmblocks.blocks.library.hysteresis import FULL
from ecmblocks.blocks.members import Input, Parameter, State, output
from ecmblocks.blocks.symbolic.functions import clip, maximum, minimum
from ecmblocks.blocks.symbolic.signals import Signal


class InstantHysteresis(Block):
    """A drop of +m after a discharge and -m after a charge, which stays through a rest.

    Input `current` (A). Output `drop` (V).

    Parameters
    ----------
    m : float, Table or Arrhenius, default 0.002
        The size of the drop, in volts.
    threshold : float, Table or Arrhenius, default 0.01
        In amperes. A larger current sets the direction, and one under half of it is taken as noise. Between the
        two the change is gradual, so that a voltage hold has a solution.

    Notes
    -----
    The state `direction` starts at -1 in a full cell, and otherwise at 0. At each row::

        p = 4 current / threshold
        direction' = clip(direction, min(p - 3, 1), max(p + 3, -1))
        drop = m direction'

    References
    ----------
    .. [1] G. L. Plett, Battery Management Systems, Volume I: Battery Modeling, Artech House, 2015.

    Examples
    --------
    >>> from ecmblocks import Stepper
    >>> from ecmblocks.blocks import InstantHysteresis
    >>> live = Stepper(InstantHysteresis(m=0.002))
    >>> [live.step(1, current=amperes)["drop"] for amperes in (1, 0, -1)]
    [0.002, 0.002, -0.002]
    """

    current = Input("A", symbol="i")
    m: Parameter = Parameter("V", 0.002, bounds=(0, 0.2), prior=(0.002, 0.005), over="soc", symbol="M_0")
    threshold: Parameter = Parameter("A", 0.01, bounds=(1e-9, 1000), free=False, symbol="i_0")
    direction = State("1", bounds=(-1, 1), symbol="s")

    @output("V", symbol="v")
    def drop(self) -> Signal:
        return self.m * self._present_direction()

    def start(self, soc: Signal) -> Update:
        return {"direction": -(soc >= FULL)}

    def sample(self) -> Update:
        return {"direction": self._present_direction()}

    def _present_direction(self) -> Signal:
        # Each limit passes from -1 to 1 as the current's size goes from half the threshold to all of it.
        push = 4 * self.current / self.threshold
        return clip(self.direction, minimum(push - 3, 1), maximum(push + 3, -1))
