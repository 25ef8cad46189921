# ETKF with the constraints as pseudo-observations
name: etkfa
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
decorrelate: ${tuned:decorrelate,false}
constraint_variance: ${tuned:constraint_variance,0.001}
window: ${tuned:window,0}
iterations: ${tuned:iterations,10}
