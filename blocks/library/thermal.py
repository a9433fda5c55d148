"""The cell's temperature, from its own losses."""

from ecmblocks.blocks.block import Block, Update
from ecmblocks.blocks.members import Input, Parameter, State, output
from ecmblocks.blocks.symbolic.functions import relax
from ecmblocks.blocks.symbolic.signals import Signal
from ecmblocks.blocks.symbolic.tables import ZERO_CELSIUS


class Thermal(Block):
    """One heat capacity, warmed by the circuit's losses and cooled to ambient, at which it starts.

    The losses are the current times the gap between OCV and terminal voltage, so every drop counts, hysteresis
    included. Inputs `current` (A), `ocv` (V), `voltage` (V) and `ambient` (degC). Outputs `temperature` (degC) and
    `heat` (W).

    Parameters
    ----------
    heat_capacity : float, Table or Arrhenius, default 50
        In J/K.
    resistance : float, Table or Arrhenius, default 10
        The thermal resistance to ambient, in K/W.
    entropic : float, Table or Arrhenius, default 0
        dOCV/dT in V/K, for the reversible heat.

    Notes
    -----
    After `dt` seconds with the inputs held::

        heat = current (ocv - voltage) - current (t + 273.15) entropic
        a = exp(-dt / (resistance heat_capacity))
        t' = a t + (1 - a) (ambient + resistance heat)
        temperature = t

    Energy that an RC pair takes in counts as heat at once. Tables and Arrhenius laws over temperature follow this
    block, as in the built-in model "ecmh-thermal".

    References
    ----------
    .. [1] D. Bernardi, E. Pawlikowski and J. Newman, "A general energy balance for battery systems", J.
       Electrochem. Soc. 132, 5-12, 1985.

    Examples
    --------
    >>> from ecmblocks import Stepper
    >>> from ecmblocks.blocks import Thermal
    >>> live = Stepper(Thermal(heat_capacity=50, resistance=10))
    >>> round(live.step(500, current=5, ocv=3.7, voltage=3.5, ambient=25)["temperature"], 4)
    31.3212
    """

    current = Input("A", symbol="i")
    ocv = Input("V", symbol=r"v_\mathrm{oc}")
    voltage = Input("V", symbol="v")
    ambient = Input("degC", symbol="T_a")
    # The bounds span a coin cell in still air to a large prismatic cell on a cold plate.
    heat_capacity: Parameter = Parameter(
        "J/K", 50.0, bounds=(0.5, 20_000), prior=(50, 500), symbol=r"C_\mathrm{th}"
    )
    resistance: Parameter = Parameter(
        "K/W", 10.0, bounds=(0.02, 1000), prior=(10, 100), symbol=r"R_\mathrm{th}"
    )
    entropic: Parameter = Parameter("V/K", 0.0, bounds=(-0.002, 0.002), free=False, symbol="S")
    # Resistances change by a few per cent a kelvin, so a step of over 0.25 K is split.
    t = State("degC", max_change=0.25, symbol="T")

    @output("degC", symbol="T")
    def temperature(self) -> Signal:
        return self.t

    @output("W", symbol="q")
    def heat(self) -> Signal:
        return self.current * (self.ocv - self.voltage - (self.t + ZERO_CELSIUS) * self.entropic)

    def start(self, soc: Signal) -> Update:
        return {"t": self.ambient}

    def step(self, dt: Signal) -> Update:
        settled = self.ambient + self.resistance * self.heat
        return {"t": relax(self.t, settled, dt / (self.resistance * self.heat_capacity))}
