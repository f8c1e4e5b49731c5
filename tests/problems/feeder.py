"""A made-up four-bus feeder, as a MATPOWER file in ohms and kW and as the tables that it means."""

import numpy as np

TEXT = """\
function mpc = feeder
% A made-up feeder near Jyväskylä, in ohms and kW; it's [not] real...
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
\t10\t3\t0\t0\t0\t0\t1\t1\t0\t20\t1\t1.1\t0.9;
\t30\t1\t900\t300\t0\t0.2\t1\t0.99\t-1\t20\t1\t1.1\t0.9;
\t20\t2\t450.5\t100\t0\t0\t1\t0.98\t-2\t20\t1\t1.1\t0.9;
\t40\t1\t1200\t-250\t0\t0\t1\t0.97\t-3\t20\t1\t1.1\t0.9;
];
mpc.gen = [
\t10\t0\t0\tInf\t-Inf\t1.02\t10\t1\t9\t0;
\t20\t0.5\t0\t5\t-5\t1.01\t10\t1\t9\t0;
];
mpc.branch = [
\t10\t30\t2\t4\t0\t0\t0\t0\t0\t0\t1;
\t30\t20\t1\t3\t0\t0\t0\t0\t0\t0\t1;
\t30\t40\t4\t6\t0\t0\t0\t0\t0\t0\t1;
];
define_constants;
ohms = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / ohms;
mpc.bus(:, PD:QD) = mpc.bus(:, PD:QD) * 1e-3;
"""
NEXT_LINE = 24  # the line of a statement added to TEXT


def tables():
    bus = [
        [10, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [30, 1, 0.9, 0.3, 0, 0.2, 1, 0.99, -1, 20, 1, 1.1, 0.9],
        [20, 2, 0.4505, 0.1, 0, 0, 1, 0.98, -2, 20, 1, 1.1, 0.9],
        [40, 1, 1.2, -0.25, 0, 0, 1, 0.97, -3, 20, 1, 1.1, 0.9],
    ]
    gen = [[10, 0, 0, np.inf, -np.inf, 1.02, 10, 1, 9, 0], [20, 0.5, 0, 5, -5, 1.01, 10, 1, 9, 0]]
    branch = [[10, 30, 0.05, 0.1], [30, 20, 0.025, 0.075], [30, 40, 0.1, 0.15]]
    return {
        "version": "2",
        "baseMVA": 10.0,
        "bus": np.array(bus),
        "gen": np.array([row + [0] * 11 for row in gen]),
        "branch": np.array([row + [0] * 6 + [1, -360, 360] for row in branch]),
    }


# Added to TEXT, these take lines 24 to 27.
COSTS = """\
mpc.gencost = [
\t2\t0\t0\t3\t0.5\t40\t7\t0\t0\t0;
\t1\t0\t0\t3\t0\t5\t1.5\t50\t9\t500;
];
"""
GENCOST = [[2, 0, 0, 3, 0.5, 40, 7, 0, 0, 0], [1, 0, 0, 3, 0, 5, 1.5, 50, 9, 500]]
