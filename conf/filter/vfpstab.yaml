# the flow, pulled toward the constraints
name: vfpstab
inflation: ${tuned:inflation,auto}
rotate: ${tuned:rotate,auto}
decorrelate: ${tuned:decorrelate,auto}
drift: ${tuned:drift,transported}
diffusion: ${tuned:diffusion,0.0}
noise: ${tuned:noise,covariance}
perturbation: ${tuned:perturbation,0.0}
start: ${tuned:start,forecast}
samples: ${tuned:samples,1000}
localise: true
stabilization: ${tuned:stabilization,10.0}
metric: ${tuned:metric,curvature}
window: ${tuned:window,0}
iterations: ${tuned:iterations,10}
