"""The variational Fokker-Planck flow: a drift, an integrator and a treatment of the constraints."""
