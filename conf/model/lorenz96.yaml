# @package _global_
# Lorenz-96: a ring of model.size variables, no constraints
defaults:
  - override /covariance: localized

model:
  name: lorenz96
  size: 40
  forcing: 8.0
  step: 0.05

members: ${members:24}
published: {cycles: 4000, spinup: 400}
observations: {interval: 0.05, variance: 1.0}

tuning:
  etkf: &kalman {inflation: 1.02}
  etkfp: *kalman
  etkfa: *kalman
  letkf: &local {inflation: 1.04, radius: 7.28, rotate: true}
  letkfp: *local
  letkfa: *local
  vfp: &flow {inflation: 1.015, rotate: true, window: 3}
  vfpstab: *flow
  vfpdae: *flow
  euler: {tolerance: 0.01}
  localized: {radius: 10.0}
