/* SimGrid's MPI, for mpi-sys, whose C file needs these two communicators to be constants.
 * Nothing here uses that file's values: the shim asks for the real ones. */
#include <smpi/smpi.h>

#ifndef WANT_REAL_COMMUNICATORS
#undef MPI_COMM_SELF
#define MPI_COMM_SELF MPI_COMM_NULL
#define MPI_COMM_WORLD MPI_COMM_NULL
#endif
