"""The likelihood of a planet. `marginal` derives it; `temporal` and `spatiotemporal` supply its priors."""
