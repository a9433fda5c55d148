"""Pyomo models of diagrams, and IPOPT."""
