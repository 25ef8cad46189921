# @package _global_
# a published estimation problem, with its observations: vfp infer petab=problem.yaml
model:
  name: petab
  path: null
  tolerance: 1.0e-6

members: ${members:40}
observations:
  path: ${model.path}
