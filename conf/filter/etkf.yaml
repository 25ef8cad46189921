# ensemble transform Kalman filter
name: etkf
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
decorrelate: ${tuned:decorrelate,false}
window: ${tuned:window,0}
iterations: ${tuned:iterations,10}
