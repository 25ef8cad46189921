# no assimilation
name: free
