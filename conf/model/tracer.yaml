# @package _global_
# positive tracer in sharp plumes: 100 variables, conserved mass, bounds
defaults:
  - override /covariance: localized

model:
  name: tracer
  size: 100
  gust: 0.3
  step: 0.002

members: ${members:20}
published: {cycles: 500, spinup: 50}
observations: {interval: 0.02, variance: 0.25}

tuning:
  etkf: &kalman {inflation: 1.04, metric: euclidean}
  etkfp: *kalman
  etkfa: *kalman
  letkf: &local {inflation: 1.04, radius: 0.5, metric: euclidean}
  letkfp: *local
  letkfa: *local
  vfp: &flow {metric: euclidean}
  vfpstab: *flow
  vfpdae: *flow
  particle: {metric: euclidean}
  euler: {tolerance: 0.02}
