# @package _global_
# wind-driven basin: 16,512 velocities, 8258 constraints
defaults:
  - override /covariance: localized

model:
  name: navier_stokes
  nx: 64
  ny: 129
  step: 0.0002725 # 40 steps a day
  reynolds: 450
  rossby: 0.0036
  sensors: 16
  warmup_days: 100
  initial_deviation: 3.6
  conserve: true

members: ${members:10}
published: {cycles: 881, spinup: 81}
observations: {interval: 0.0109, variance: 400}
output: {every: 20}

tuning:
  etkf: &kalman {inflation: 1.4, metric: euclidean}
  etkfp: *kalman
  letkf: &local {inflation: 1.07, radius: 0.62, metric: euclidean}
  letkfp: *local
  letkfa: *local # refused, for its per-member constraints
  vfp: &flow {inflation: 1.08, metric: euclidean}
  vfpstab: *flow
  vfpdae: *flow
  particle: {members: 100, metric: euclidean}
  euler: {tolerance: 0.03}
  localized: {radius: 0.8, weight: 0.3, length: 0.23, nugget: 0.0}
