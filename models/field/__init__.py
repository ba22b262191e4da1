"""`DynamicField`: a latent spatio-temporal field, observed with noise."""
