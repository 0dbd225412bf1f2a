/* A profiling tool to link into a program. It takes MPI_Init, and with WRAPS_BCAST also MPI_Bcast.
 * With OTHER_BINDING, it stands for the Fortran procedures of Open MPI 6 that pass us by. */
#include <mpi.h>

int MPI_Init(int *argc, char ***argv) { return PMPI_Init(argc, argv); }

#ifdef WRAPS_BCAST
int MPI_Bcast(void *buffer, int count, MPI_Datatype type, int root, MPI_Comm comm) {
  return PMPI_Bcast(buffer, count, type, root, comm);
}
#endif

#ifdef OTHER_BINDING
void MPI_Bcast_f08ts(void) {}
#endif
