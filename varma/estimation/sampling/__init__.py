"""A fit's log density, for outside optimisers and samplers, and MCMC from its posterior."""
