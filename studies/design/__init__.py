"""Design studies on any diagram: optimisation, sweeps and sensitivities.

given, formulas   what the user writes
binding           a model with what is given worked into its equations
load, case        the rows of a run, and running them for many values
sweep             grids, samples and sensitivities
problem           an optimisation, which continuous (IPOPT, through program) or discrete solves
"""
