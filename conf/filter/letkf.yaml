# local ETKF, with Gaspari-Cohn R-localisation
name: letkf
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
decorrelate: ${tuned:decorrelate,false}
radius: ${tuned:radius,auto}
vertical_radius: null
relaxation: 0.0
window: ${tuned:window,0}
iterations: ${tuned:iterations,10}
