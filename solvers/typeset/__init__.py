"""A model's equations, states, parameters and Jacobians, as plain text and as MathML."""
