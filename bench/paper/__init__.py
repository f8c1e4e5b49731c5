"""The paper's experiments on test functions and the power grid."""
