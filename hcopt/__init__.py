"""N-1 PV hosting capacity of radial distribution networks."""
