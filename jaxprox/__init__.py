"""Fast sparse and composite optimisation in pure JAX."""
