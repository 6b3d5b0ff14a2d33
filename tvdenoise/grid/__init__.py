"""The solvers as tuned stencils on regular grids. Internal: use `tvdenoise.solve`."""
