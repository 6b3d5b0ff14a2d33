"""Noise models, σ estimation and the choice of weight. Internal: use `tvdenoise.solve`."""
