# @package _global_
# the paper's Navier-Stokes basin, for whichever filter is chosen
defaults:
  - override /integrator: euler
  - override /covariance: laplacian
  - override /model: navier_stokes

recipe:
  etkf: {inflation: 1.1}
  etkfp: &kalman {inflation: 1.05, radius: 0.559, metric: euclidean}
  letkf: *kalman
  letkfp: *kalman
  letkfa: *kalman # refused, for its per-member constraints
  vfp: &flow
    inflation: 1.05 # that of the projected ETKF that it starts from
    rotate: false
    start: etkfp
    drift: plain
    diffusion: 1.0
    noise: unit_laplacian
    stabilization: 1.0e+5 # not in the paper
    metric: euclidean
  vfpstab: *flow
  vfpdae: *flow
  euler: &steps {step: 1.0e-6, tolerance: 0, max_steps: 10, stop: mean, adaptive: false}
  rosenbrock: *steps
  laplacian: {stencil: unit}
  localized: {radius: 0.559}
