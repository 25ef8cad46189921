# @package _global_
# Lorenz-63: 3 variables, no constraints
model:
  name: lorenz63
  step: 0.01

members: ${members:10}
published: {cycles: 4000, spinup: 64}
observations: {interval: 0.25, variance: 2.0}

tuning:
  etkf: &all {inflation: 1.02, rotate: true}
  etkfp: *all
  etkfa: *all
  vfp: &flow {inflation: 1.01, rotate: true, window: 2}
  vfpstab: *flow
  vfpdae: *flow
  particle: {jitter: 0.8}
  euler: {tolerance: 0.01}
