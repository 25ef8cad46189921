# @package _global_
# the paper's double pendulum, for whichever filter is chosen
defaults:
  - override /integrator: euler
  - override /covariance: shrinkage
  - override /model: pendulum

recipe:
  etkf: &kalman {inflation: 1.08, metric: euclidean, constraint_variance: 0.001}
  etkfp: *kalman
  etkfa: *kalman
  vfp: &flow
    inflation: 1.0
    rotate: false
    drift: plain
    diffusion: 0.001
    noise: [2, 2, 20, 20, 2, 2, 20, 20]
    stabilization: 30
    metric: euclidean
  vfpstab: *flow
  vfpdae: *flow
  # The noise alone moves the mean by more than the tolerance, so max_steps ends the flow.
  euler: &steps {step: 0.001, tolerance: 1.0e-6, max_steps: 100, stop: mean, adaptive: false}
  rosenbrock: *steps
  shrinkage: {weight: 0.99, target: identity}
