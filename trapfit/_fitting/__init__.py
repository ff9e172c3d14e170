"""Likelihood, priors, samplers, evidence and vetting."""
