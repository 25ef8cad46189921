# Rosenbrock-Euler-Maruyama, for a stiff drift
name: rosenbrock
step: ${tuned:step,1.0}
max_steps: ${tuned:max_steps,50}
tolerance: ${tuned:tolerance,0.001}
stop: ${tuned:stop,members}
adaptive: ${tuned:adaptive,true}
projection: ${tuned:projection,end}
