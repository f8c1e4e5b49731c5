"""The bridge to `scipy.optimize.minimize`."""
