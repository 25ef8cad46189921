# @package _global_
# Korteweg-de Vries two-soliton wave: 100 variables, 3 invariants
defaults:
  - override /covariance: localized

model:
  name: kdv
  step: 0.01
  project: true

members: 10
published: {cycles: 2201, spinup: 401}
observations: {interval: 0.01, variance: 0.2}

tuning:
  etkf: &kalman {inflation: 1.04, metric: euclidean, constraint_variance: 10}
  etkfp: *kalman
  etkfa: *kalman
  letkf: &local {inflation: 1.01, radius: 0.5, metric: euclidean, constraint_variance: 10}
  letkfp: *local
  letkfa: *local
  vfp: &flow {inflation: 1.005, metric: euclidean}
  vfpstab: *flow
  vfpdae: *flow
  euler: {tolerance: 0.01}
  shrinkage: {weight: 0.9, target: smooth, length: 0.6, nugget: 0.1}
  localized: {radius: 1.0, weight: 0.8, length: 0.7, nugget: 0.02}
