# ensemble transform Kalman filter
name: etkf
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
