"""From flat equations to machine code, Pyomo models and exported code."""
