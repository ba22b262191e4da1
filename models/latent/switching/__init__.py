"""A latent network whose edges switch. `filters.slots` has its slots and their sampler."""
