"""One-state hysteresis."""

from ecmblocks.blocks.block import Block, Update
from ecmblocks.blocks.members import Input, Member, Option, Parameter, State, output
from ecmblocks.blocks.symbolic.functions import relax, sign
from ecmblocks.blocks.symbolic.signals import Signal

# A cell that starts this full can only have got there by charging.
FULL = 0.999


class Hysteresis(Block):
    """One-state hysteresis: a voltage that moves toward +m on charge and -m on discharge.

    It starts at +m in a full cell, and at zero otherwise. Input `soc_rate` (1/s). Output `drop` (V), which is minus
    that voltage.

    Parameters
    ----------
    state : {"fraction", "voltage"}, default "fraction"
        Whether the state is h, from -1 to 1, or the voltage itself, as in thevenin. The two differ only while
        `m` changes.
    m : float, Table or Arrhenius, default 0.01
        Half the gap between the charge and discharge branches, in volts.
    gamma : float, Table or Arrhenius, default 50
        The rate per unit of SOC: the distance to the branch falls by a factor e in 1 / gamma of SOC.

    Notes
    -----
    After `dt` seconds with the current held::

        b = exp(-gamma |soc_rate| dt)
        h' = b h + (1 - b) sign(soc_rate)
        drop = -m h

    A cell counts as full if its starting SOC is 0.999 or more.

    References
    ----------
    .. [1] G. L. Plett, "Extended Kalman filtering for battery management systems of LiPB-based HEV battery packs.
       Part 2. Modeling and identification", J. Power Sources 134, 262-276, 2004.

    Examples
    --------
    >>> from ecmblocks import Stepper
    >>> from ecmblocks.blocks import Hysteresis
    >>> live = Stepper(Hysteresis(m=0.01, gamma=50), soc0=0.5)
    >>> round(live.step(20, soc_rate=-0.001)["drop"], 4)
    0.0063
    """

    state: Option = Option("fraction", choices=("fraction", "voltage"))
    soc_rate = Input("1/s", symbol=r"\dot{z}")
    m: Parameter = Parameter("V", 0.01, bounds=(0, 0.5), free=None, over="soc", role="hysteresis", symbol="M")
    gamma: Parameter = Parameter("1", 50.0, bounds=(0, 3000), prior=(100, 100), symbol=r"\gamma")
    h = State("1", bounds=(-1, 1), symbol="h")
    voltage = State("V", symbol="v_h")

    def declare(self) -> dict[str, Member]:
        members = super().declare()
        del members["voltage" if self.state == "fraction" else "h"]
        return members

    @output("V", symbol="v")
    def drop(self) -> Signal:
        return -(self.m * self.h if self.state == "fraction" else self.voltage)

    def start(self, soc: Signal) -> Update:
        name, top = self._state_and_top()
        return {name: top * (soc >= FULL)}

    def step(self, dt: Signal) -> Update:
        name, top = self._state_and_top()
        progress = self.gamma * (abs(self.soc_rate) * dt)
        return {name: relax(self.signal(name), top * sign(self.soc_rate), progress)}

    def _state_and_top(self) -> tuple[str, Signal | float]:
        return ("h", 1.0) if self.state == "fraction" else ("voltage", self.m)
