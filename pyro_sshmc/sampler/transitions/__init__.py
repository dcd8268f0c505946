"""One move of a batch of chains: its state, the density, the integrators, and the choice of the next draw."""
