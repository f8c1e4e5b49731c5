"""Whether a solver's `success` is true, over many seeded solves that are judged from outside.

The judge shares no code with the solver. It works in float64, on the data as the solver saw them.

gain is f(x) - f(p), where p is the minimiser that x belongs to: a closed form, or the end of a
local polish that leaves saddles. The polish may stop early once gain is past 10,000 times noise.

noise is the largest of:

- value: eps |f|.
- scatter: the error of f near x in the solve's precision. It is measured against float64 for
  float32, against the noiseless objective where there is one, and by high-order differences.
- known: the level that a noisy family sets, such as an inner solver's tolerance.
- rounding: the rise of f when each entry is moved by one rounding, at x or at p if that is less.
- underflow: the smallest normal number times the number of terms, since XLA flushes denormals.
- origin: eps² min(1, |f(x0)|), for minima where f and x both tend to 0.

A success is false if gain > 100 noise, or if f is not finite or not bounded there. A solve is at
the answer if gain ≤ 10 noise and f is bounded there. In between, either status is accepted.

A false success matters in f if gain > 0.001 max(|f|, 1), or if f is not finite or not bounded
there. This holds a solver only to three digits, as befits peers that do not promise to reach the
noise. The 1 excuses a small f whose minimum is 0. It also excuses any error where the units make f
tiny, and an early end of the polish understates gain, so the count errs in the solver's favour.

Some programs have bounds on x. Then p and the probes of noise stay within them, and a success
outside them is false. A peer that takes no bounds is not run on these programs.

The family `unseen` is for when tuning is over. It runs only with `--families unseen`.

To replay a solve, set `jax_enable_x64` to match the precision, and then:

    fun, x0, data = bench.status.instance("fits/peak_centre", 7, "float32")
    ecco_jax.minimize(fun, x0, args=(data,), bounds=bench.status.bounds("fits/peak_centre"))
"""

from bench.status.catalogue import bounds, instance

__all__ = ["bounds", "instance"]
