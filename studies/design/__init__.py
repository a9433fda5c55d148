"""Design studies on any diagram: optimisation, sweeps and sensitivities.

given, formulas, host         what the user writes, and where its files and tasks are
rigs, binding, information    a model with what is given worked into its equations
load, case, protocol_case     the rows of a run, and running them for many values
sweep, plan, sensitivity      grids, samples and derivatives
optimise, question, problem   an optimisation, and the simulator's verdict on any answer to it
discrete                      solves one by search
continuous                    solves one with IPOPT, through program and scenario_nlp
"""
