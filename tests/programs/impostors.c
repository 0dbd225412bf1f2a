/* Things that look like an MPI from outside, and programs that use them. A macro chooses which.
 *
 *   STUBS=n   serial stubs, whose MPI_Bcast gives n
 *   LAYER     an MPI with handles of its own, in front of a real one that it loads privately from REAL_MPI
 *   UNKNOWN   a serial MPI with a profiling interface, of no family
 *   CLIENT    a program, or a plug-in, that broadcasts an int with handles such as theirs and prints it */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { OWN_WORLD = 1, OWN_INT = 2 };

#if defined STUBS
int MPI_Init(int *argc, char ***argv) { return 0; }
int MPI_Bcast(int *buffer, int count, long type, int root, long comm) { return *buffer = STUBS, 0; }
int MPI_Finalize(void) { return 0; }

#elif defined UNKNOWN
int PMPI_Init(int *argc, char ***argv) { return 0; }
int PMPI_Bcast(int *buffer, int count, long type, int root, long comm) { return *buffer = 7, 0; }
int PMPI_Comm_test_inter(long comm, int *flag) { return *flag = 0; }
int PMPI_Get_library_version(char *text, int *length) { return *length = sprintf(text, "Acme MPI 1.0"), 0; }
int MPI_Init(int *argc, char ***argv) { return PMPI_Init(argc, argv); }
int MPI_Bcast(int *buffer, int count, long type, int root, long comm) { return PMPI_Bcast(buffer, count, type, root, comm); }
int MPI_Finalize(void) { return 0; }

#elif defined LAYER
static int (*real(const char *name))() { return dlsym(dlopen(getenv("REAL_MPI"), RTLD_NOW | RTLD_LOCAL), name); }
int MPI_Init(int *argc, char ***argv) { return real("real_init")(); }
int MPI_Bcast(int *buffer, int count, long type, int root, long comm) { return real("real_bcast")(buffer, count, root); }
int MPI_Finalize(void) { return real("real_finalize")(); }

#elif defined REAL_MPI
#include <mpi.h>
int real_init(void) { return PMPI_Init(NULL, NULL); }
int real_bcast(int *buffer, int count, int root) { return *buffer = 7, PMPI_Bcast(buffer, count, MPI_INT, root, MPI_COMM_WORLD); }
int real_finalize(void) { return PMPI_Finalize(); }

#elif defined CLIENT
int MPI_Init(int *, char ***), MPI_Bcast(int *, int, long, int, long), MPI_Finalize(void);
int main(void) {
  int number = 0;
  MPI_Init(NULL, NULL);
  MPI_Bcast(&number, 1, OWN_INT, 0, OWN_WORLD);
  printf("got %d\n", number);
  fflush(stdout);
  return MPI_Finalize();
}
#endif
