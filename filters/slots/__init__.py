"""Sources that switch: each target has a few slots, and each slot holds one source, or none.

A slot is a hidden Markov chain. At each time step it keeps its state or, at a small rate, draws one afresh from a
prior. State 0 is empty, and the others are the target's candidates. A target's row of W gives the occupied slots their
weights, scaled to sum to one.

Arrays are by node first: N targets, L slots, S states and T time steps; E counts the candidate edges.
"""
