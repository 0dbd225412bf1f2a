/* What mpi.h has only as macros, and what Rust has no type for. Mirrored in src/mpi/shim.rs. */
#define WANT_REAL_COMMUNICATORS /* see scripts/lab/simgrid/mpi.h */
#include <mpi.h>
#include <stddef.h>
#include <string.h>

/* Open MPI's handles are addresses of its globals. The library is not linked to an MPI, so they
 * are found by name, with the `lookup` that is in scope. */
#ifdef OMPI_PREDEFINED_GLOBAL
#undef OMPI_PREDEFINED_GLOBAL
#define OMPI_PREDEFINED_GLOBAL(type, global) ((type)lookup(#global))
#endif

/* The groups of types by which the standard says where a predefined operation is defined. */
enum {
  C_INTEGER = 1,
  OTHER_INTEGER = 2,
  FLOATING = 4,
  COMPLEX = 8,
  LOGICAL = 16,
  BYTE = 32,
  PAIR = 64,
  INTEGER = C_INTEGER | OTHER_INTEGER,
};

enum { MOST_TYPES = 64, OPERATIONS = 14, COMMON_TYPES = 6 };

struct predefined_type {
  MPI_Datatype handle;
  int group;
  int reals; /* floating-point numbers in one element */
};

struct sized_type {
  MPI_Datatype handle;
  size_t size;
};

struct predefined_op {
  MPI_Op handle;
  int groups;
};

struct constants {
  MPI_Comm comm_world, comm_self, comm_null;
  MPI_Datatype type_null, byte, packed, int_, int64;
  MPI_Op op_null, sum, max;
  MPI_Errhandler errors_return;
  void *in_place, *bottom;
  int proc_null, any_tag, undefined, ident;
  int err_no_mem, err_intern, err_other;
  int named, dup, resized, contiguous, vector, hvector, indexed, hindexed, indexed_block,
      hindexed_block, structure, subarray, darray;
  struct sized_type common[COMMON_TYPES];
  struct predefined_op ops[OPERATIONS];
  struct predefined_type types[MOST_TYPES];
};

void circulant_constants(struct constants *out, void *(*lookup)(const char *)) {
  (void)lookup;
  *out = (struct constants){
      MPI_COMM_WORLD, MPI_COMM_SELF, MPI_COMM_NULL,
      MPI_DATATYPE_NULL, MPI_BYTE, MPI_PACKED, MPI_INT, MPI_INT64_T,
      MPI_OP_NULL, MPI_SUM, MPI_MAX,
      MPI_ERRORS_RETURN,
      MPI_IN_PLACE, MPI_BOTTOM,
      MPI_PROC_NULL, MPI_ANY_TAG, MPI_UNDEFINED, MPI_IDENT,
      MPI_ERR_NO_MEM, MPI_ERR_INTERN, MPI_ERR_OTHER,
      MPI_COMBINER_NAMED, MPI_COMBINER_DUP, MPI_COMBINER_RESIZED, MPI_COMBINER_CONTIGUOUS,
      MPI_COMBINER_VECTOR, MPI_COMBINER_HVECTOR, MPI_COMBINER_INDEXED, MPI_COMBINER_HINDEXED,
      MPI_COMBINER_INDEXED_BLOCK, MPI_COMBINER_HINDEXED_BLOCK, MPI_COMBINER_STRUCT,
      MPI_COMBINER_SUBARRAY, MPI_COMBINER_DARRAY,
      {
          {MPI_DOUBLE, sizeof(double)}, {MPI_INT, sizeof(int)}, {MPI_FLOAT, sizeof(float)},
          {MPI_BYTE, 1}, {MPI_CHAR, 1}, {MPI_LONG, sizeof(long)},
      },
      {
          {MPI_SUM, INTEGER | FLOATING | COMPLEX}, {MPI_PROD, INTEGER | FLOATING | COMPLEX},
          {MPI_MAX, INTEGER | FLOATING}, {MPI_MIN, INTEGER | FLOATING},
          {MPI_LAND, C_INTEGER | LOGICAL}, {MPI_LOR, C_INTEGER | LOGICAL},
          {MPI_LXOR, C_INTEGER | LOGICAL},
          {MPI_BAND, INTEGER | BYTE}, {MPI_BOR, INTEGER | BYTE}, {MPI_BXOR, INTEGER | BYTE},
          {MPI_MAXLOC, PAIR}, {MPI_MINLOC, PAIR},
          {MPI_REPLACE, 0}, {MPI_NO_OP, 0},
      },
      {
#define EXACT(type, group) {type, group, 0}
          {MPI_DOUBLE, FLOATING, 1}, {MPI_FLOAT, FLOATING, 1}, {MPI_LONG_DOUBLE, FLOATING, 1},
          {MPI_DOUBLE_PRECISION, FLOATING, 1}, {MPI_REAL, FLOATING, 1},
          {MPI_C_DOUBLE_COMPLEX, COMPLEX, 2}, {MPI_C_FLOAT_COMPLEX, COMPLEX, 2},
          {MPI_C_LONG_DOUBLE_COMPLEX, COMPLEX, 2},
          {MPI_CXX_DOUBLE_COMPLEX, COMPLEX, 2}, {MPI_CXX_FLOAT_COMPLEX, COMPLEX, 2},
          {MPI_DOUBLE_COMPLEX, COMPLEX, 2}, {MPI_COMPLEX, COMPLEX, 2},
          EXACT(MPI_INT, C_INTEGER), EXACT(MPI_UNSIGNED, C_INTEGER),
          EXACT(MPI_LONG, C_INTEGER), EXACT(MPI_UNSIGNED_LONG, C_INTEGER),
          EXACT(MPI_LONG_LONG, C_INTEGER), EXACT(MPI_UNSIGNED_LONG_LONG, C_INTEGER),
          EXACT(MPI_SHORT, C_INTEGER), EXACT(MPI_UNSIGNED_SHORT, C_INTEGER),
          EXACT(MPI_SIGNED_CHAR, C_INTEGER), EXACT(MPI_UNSIGNED_CHAR, C_INTEGER),
          EXACT(MPI_INT8_T, C_INTEGER), EXACT(MPI_UINT8_T, C_INTEGER),
          EXACT(MPI_INT16_T, C_INTEGER), EXACT(MPI_UINT16_T, C_INTEGER),
          EXACT(MPI_INT32_T, C_INTEGER), EXACT(MPI_UINT32_T, C_INTEGER),
          EXACT(MPI_INT64_T, C_INTEGER), EXACT(MPI_UINT64_T, C_INTEGER),
          EXACT(MPI_INTEGER, OTHER_INTEGER), EXACT(MPI_AINT, OTHER_INTEGER),
          EXACT(MPI_OFFSET, OTHER_INTEGER), EXACT(MPI_COUNT, OTHER_INTEGER),
          EXACT(MPI_C_BOOL, LOGICAL), EXACT(MPI_CXX_BOOL, LOGICAL), EXACT(MPI_LOGICAL, LOGICAL),
          EXACT(MPI_BYTE, BYTE),
          EXACT(MPI_DOUBLE_INT, PAIR), EXACT(MPI_FLOAT_INT, PAIR), EXACT(MPI_LONG_INT, PAIR),
          EXACT(MPI_SHORT_INT, PAIR), EXACT(MPI_LONG_DOUBLE_INT, PAIR), EXACT(MPI_2INT, PAIR),
          EXACT(MPI_2REAL, PAIR), EXACT(MPI_2DOUBLE_PRECISION, PAIR), EXACT(MPI_2INTEGER, PAIR),
#if defined MPI_REAL4 && defined MPI_REAL8 /* Fortran's sized types are optional */
          {MPI_REAL4, FLOATING, 1}, {MPI_REAL8, FLOATING, 1},
#endif
#if defined MPI_COMPLEX8 && defined MPI_COMPLEX16
          {MPI_COMPLEX8, COMPLEX, 2}, {MPI_COMPLEX16, COMPLEX, 2},
#endif
#if defined MPI_INTEGER1 && defined MPI_INTEGER2 && defined MPI_INTEGER4 && defined MPI_INTEGER8
          EXACT(MPI_INTEGER1, OTHER_INTEGER), EXACT(MPI_INTEGER2, OTHER_INTEGER),
          EXACT(MPI_INTEGER4, OTHER_INTEGER), EXACT(MPI_INTEGER8, OTHER_INTEGER),
#endif
      },
  };
}

/* The difference of two long doubles, which need not be aligned. */
double circulant_long_double_difference(const void *left, const void *right) {
  long double a, b;
  memcpy(&a, left, sizeof a);
  memcpy(&b, right, sizeof b);
  return a == b || (a != a && b != b) ? 0 : (double)(a - b);
}
