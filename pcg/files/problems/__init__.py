"""Where systems come from: generators, files and the SuiteSparse collection; and their scaling."""
