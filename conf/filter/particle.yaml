# regularised particle filter, whose members stay feasible
name: particle
jitter: ${tuned:jitter,1.0}
metric: ${tuned:metric,curvature}
