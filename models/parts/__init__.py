"""What models are composed of: terms, families, evolutions, noises and priors. Each part owns its behaviour."""
