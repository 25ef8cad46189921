# @package _global_
# double pendulum: 8 variables, 5 constraints
model:
  name: pendulum
  step: 0.01

members: ${members:30}
published: {cycles: 5501, spinup: 501}
observations: {interval: 0.1, variance: 0.1}

tuning:
  etkf: {inflation: 1.01, rotate: true}
  etkfp: {inflation: 1.02, rotate: true, metric: euclidean}
  etkfa: {inflation: adaptive, rotate: true}
  vfp: &flow {inflation: 1.0, rotate: true, metric: euclidean, window: 10}
  vfpstab: *flow
  vfpdae: *flow
  particle: {members: 2000, jitter: 0.7, metric: euclidean}
  euler: &steps {tolerance: 0.01}
  rosenbrock: *steps
