"""The number of planets a star, from the likelihoods of a survey."""
