# @package _global_
# the paper's Korteweg-de Vries wave, for whichever filter is chosen
defaults:
  - override /integrator: rosenbrock
  - override /covariance: laplacian
  - override /model: kdv

recipe:
  etkf: &kalman
    inflation: 1.04
    metric: euclidean
    constraint_variance: 10
    radius: 2.0 # not in the paper, which prints no local filter here
  etkfp: *kalman
  etkfa: *kalman
  letkf: *kalman
  letkfp: *kalman
  letkfa: *kalman
  vfp: &flow
    inflation: 1.0
    rotate: false
    drift: plain
    diffusion: 1.0e-4
    noise: laplacian
    perturbation: 0.05
    stabilization: 1000 # not in the paper
    metric: euclidean
  vfpstab: *flow
  vfpdae: *flow
  rosenbrock: &steps {step: 0.01, tolerance: 1.0e-4, max_steps: 100, stop: mean, adaptive: false}
  euler: *steps
