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
  vfp: &flow {inflation: adaptive, rotate: true, metric: euclidean}
  vfpstab: *flow
  vfpdae: *flow
  euler: &steps {tolerance: 0.01}
  rosenbrock: *steps
  shrinkage: {weight: 0.003, target: trace}
