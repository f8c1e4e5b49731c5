"""The primal-dual interior-point method, which solves every problem that has general constraints.

It minimises f subject to h = 0 and c - s = 0, with a *slack* s > 0 for each inequality. Each bound
and each slack has a *gap* t > 0 and a multiplier z > 0, and the *barrier* -μ Σ log t is added to f.
In the circuit an equality is a voltage source, a gap is a soft diode, and the multipliers are their
currents. An implicit step is then a damped Newton step, whose damping is the capacitance over Δt.

`plan.py` has the iteration. It linearises the problem (`model.py`), solves for a direction
(`direction.py`), searches along that (`search.py`), and decides how to go on (`convergence.py`,
`restoration.py`). Most constants are those of IPOPT (Wächter and Biegler, 2006). The rest were
tuned on the Hock-Schittkowski problems.
"""
