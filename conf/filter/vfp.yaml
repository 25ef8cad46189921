# variational Fokker-Planck flow, unconstrained
name: vfp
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
window: ${tuned:window,0}
iterations: ${tuned:iterations,10}
