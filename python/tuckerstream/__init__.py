"""In-situ compression of simulation output, with an error bound on every step."""
