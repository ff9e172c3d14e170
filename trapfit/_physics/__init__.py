"""From contrasts to fluxes, masses and orbits, given what is known of the star."""
