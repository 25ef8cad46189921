# LETKF with the constraints as pseudo-observations
name: letkfa
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
decorrelate: ${tuned:decorrelate,false}
radius: ${tuned:radius,auto}
vertical_radius: null
relaxation: 0.0
constraint_variance: ${tuned:constraint_variance,0.001}
window: ${tuned:window,0}
iterations: ${tuned:iterations,10}
