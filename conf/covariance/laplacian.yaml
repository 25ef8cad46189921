# the paper's inverse squared Laplacian, for models on a grid
name: laplacian
stencil: ${tuned:stencil,physical}
