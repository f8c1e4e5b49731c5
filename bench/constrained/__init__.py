"""Constrained problems and systems of equations, beside IPOPT, SLSQP and other root finders.

cutest      sif2jax's constrained problems with n <= 200, in float64 (ecco) and float32 (ecco32)
infeasible  60 variants of those that have no feasible point
large       its constrained problems with n > 200
roots       its systems of equations
grids       PGLib's optimal power flows, against its baseline and IPOPT's time
batch       1,000 small problems under vmap
warm        steps from cold and warm starts in model-predictive control
compile     compile time with constraints, over that without

Each job runs on one thread, under a cap on its CPU time that includes compilation. One that crashes
or reaches the cap is not solved. Answers are measured from outside in float64, and judged when the
tables are made, by the rules in judge.py. Results are saved as they come, and a run resumes.
"""
