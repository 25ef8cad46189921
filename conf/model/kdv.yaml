# @package _global_
# Korteweg-de Vries two-soliton wave: 100 variables, 3 invariants
defaults:
  - override /covariance: localized

model:
  name: kdv
  step: 0.01
  project: true

members: ${members:10}
published: {cycles: 2201, spinup: 401}
observations: {interval: 0.01, variance: 0.2}

tuning:
  etkf: &kalman {inflation: 1.18, metric: euclidean, constraint_variance: 10}
  etkfp: *kalman
  etkfa: *kalman
  letkf: &local {inflation: adaptive, radius: 0.35, metric: euclidean, constraint_variance: 10}
  letkfp: *local
  letkfa: *local
  vfp: &flow {inflation: 1.0002, metric: euclidean}
  vfpstab: *flow
  vfpdae: *flow
  particle: {metric: euclidean}
  euler: &steps {tolerance: 0.003}
  rosenbrock: *steps
  shrinkage: {weight: 0.9, target: smooth, length: 1.2, nugget: 0.02}
  localized: {weight: 0.8, length: 1.6, nugget: 0.01}
