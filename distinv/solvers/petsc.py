def petsc_solver(comm, options):
    raise NotImplementedError
