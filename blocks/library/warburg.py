"""Diffusion."""

import math

from ecmblocks.blocks.block import Block, Update
from ecmblocks.blocks.errors import ModelError
from ecmblocks.blocks.members import Input, Member, Option, Parameter, State, output
from ecmblocks.blocks.symbolic.functions import relax
from ecmblocks.blocks.symbolic.signals import ZERO, Signal

MAX_TERMS = 50  # each is a state, and by then the fastest pair's time constant is under tau / 20,000


class Warburg(Block):
    """Diffusion through a layer: the finite-length Warburg impedance r tanh(sqrt(s tau)) / sqrt(s tau).

    After a step in current the drop grows as the root of time, then settles at r times the current. It is
    simulated as RC pairs in series, from the partial fractions of tanh (Foster's form).
    Input `current` (A). Output `drop` (V).

    Parameters
    ----------
    terms : int, default 5
        The number of RC pairs, from 1 to 50. The last stands for all the faster ones.
    r : float, Table or Arrhenius, default 0.01
        The resistance at steady state, in ohms.
    tau : float, Table or Arrhenius, default 300
        The diffusion time, in seconds: the layer's thickness squared over the diffusivity.

    Notes
    -----
    Pair k has the share l_k = 1 / ((k - 1/2) pi)^2 of tau. After `dt` seconds with the current held::

        a_k = exp(-dt / (l_k tau))
        mode_k' = a_k mode_k + (1 - a_k) current
        drop = r sum(2 l_k mode_k)

    The last pair's share and time constant make the total resistance and the mean lag exact. Five terms follow the
    exact step response to 0.25 % of the final drop, from tau / 200 on.

    References
    ----------
    .. [1] NIST Digital Library of Mathematical Functions, section 4.36, for the partial fractions.

    Examples
    --------
    >>> from ecmblocks import Stepper
    >>> from ecmblocks.blocks import Warburg
    >>> live = Stepper(Warburg(r=0.01, tau=300))
    >>> round(live.step(3000, current=2)["drop"], 4)
    0.02
    """

    terms: Option = Option(5)
    current = Input("A", symbol="i")
    r: Parameter = Parameter("ohm", 0.01, bounds=(0, 1), over="soc", symbol="R_d")
    tau: Parameter = Parameter("s", 300.0, bounds=(1, 100_000), prior=(300, 1000), symbol=r"\tau_d")

    def declare(self) -> dict[str, Member]:
        if type(self.terms) is not int or not 1 <= self.terms <= MAX_TERMS:
            raise ModelError(f"'terms' must be a whole number from 1 to {MAX_TERMS}, not {self.terms!r}.")
        modes = {f"mode{k}": State("A", symbol=f"i_{{{k}}}") for k in range(1, self.terms + 1)}
        return super().declare() | modes

    @output("V", symbol="v")
    def drop(self) -> Signal:
        return self.r * sum((share * self.signal(name) for name, share, _ in self._ladder()), ZERO)

    def step(self, dt: Signal) -> Update:
        return {
            name: relax(self.signal(name), self.current, dt / (lag * self.tau))
            for name, _, lag in self._ladder()
        }

    def _ladder(self) -> list[tuple[str, float, float]]:
        """Each pair's state, its share of `r`, and its share of `tau`."""
        lags = [1 / ((k - 0.5) * math.pi) ** 2 for k in range(1, self.terms)]
        shares = [2 * lag for lag in lags]
        # The last pair stands for all the faster ones: it makes the total resistance and the mean lag exact.
        rest = 1 - sum(shares)
        last_lag = (1 / 3 - sum(2 * lag**2 for lag in lags)) / rest
        return list(zip(self.members(State), [*shares, rest], [*lags, last_lag], strict=True))
