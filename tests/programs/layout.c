/* Datatypes, each with its own account of where its ints lie. A constructor consumes its parts. */
#include "check.h"

#define BYTES(ints) ((MPI_Aint)(ints) * (MPI_Aint)sizeof(int))

static Layout with_room(long ints) { return (Layout){MPI_DATATYPE_NULL, 0, 0, calloc(ints + 1, sizeof(long))}; }

static void append(Layout *to, Layout part, long at) {
  for (long i = 0; i < part.ints; i++) to->offset[to->ints++] = at + part.offset[i];
}

/* Commits `layout` with `extent`, resizing it only if MPI has come to another. */
static Layout finish(Layout layout, long extent, Layout part) {
  MPI_Aint bound, natural;
  MPI_Type_get_extent(layout.type, &bound, &natural);
  if (natural != BYTES(extent)) {
    MPI_Datatype inner = layout.type;
    MPI_Type_create_resized(inner, 0, BYTES(extent), &layout.type);
    MPI_Type_free(&inner);
  }
  layout.extent = extent;
  MPI_Type_commit(&layout.type);
  release(part);
  return layout;
}

Layout plain(void) {
  static long origin;
  return (Layout){MPI_INT, 1, 1, &origin};
}

void release(Layout layout) {
  if (layout.type == MPI_INT) return;
  MPI_Type_free(&layout.type);
  free(layout.offset);
}

Layout contiguous(int count, Layout part) {
  Layout made = with_room(count * part.ints);
  for (int i = 0; i < count; i++) append(&made, part, i * part.extent);
  MPI_Type_contiguous(count, part.type, &made.type);
  return finish(made, count * part.extent, part);
}

/* A negative stride runs downwards from the element's address. */
Layout vector(int count, int length, int stride, Layout part) {
  Layout made = with_room((long)count * length * part.ints);
  for (long i = 0; i < count; i++)
    for (int j = 0; j < length; j++) append(&made, part, (i * stride + j) * part.extent);
  MPI_Type_vector(count, length, stride, part.type, &made.type);
  return finish(made, ((count - 1L) * abs(stride) + length) * part.extent, part);
}

/* As dense as its part, but last first. */
Layout reversed(int count, Layout part) {
  Layout made = with_room(count * part.ints);
  int *places = malloc(count * sizeof *places);
  for (int i = 0; i < count; i++) append(&made, part, (places[i] = count - 1 - i) * part.extent);
  MPI_Type_create_indexed_block(count, 1, places, part.type, &made.type);
  free(places);
  return finish(made, count * part.extent, part);
}

Layout shifted(long offset, Layout part) {
  Layout made = with_room(part.ints);
  append(&made, part, offset);
  MPI_Type_create_hindexed(1, (int[]){1}, (MPI_Aint[]){BYTES(offset)}, part.type, &made.type);
  return finish(made, part.extent, part);
}

Layout padded(long padding, Layout part) {
  Layout made = with_room(part.ints);
  append(&made, part, 0);
  MPI_Type_dup(part.type, &made.type);
  return finish(made, part.extent + padding, part);
}

/* An array of these runs downwards in memory. */
Layout descending(Layout part) {
  Layout made = with_room(part.ints);
  append(&made, part, 0);
  MPI_Type_dup(part.type, &made.type);
  return finish(made, -part.extent, part);
}

/* A column of a matrix; an array of them is the matrix. */
Layout interleaved(int rows, long columns) {
  Layout made = with_room(rows);
  for (long row = 0; row < rows; row++) append(&made, plain(), row * columns);
  MPI_Type_vector(rows, 1, columns, MPI_INT, &made.type);
  return finish(made, 1, plain());
}

static long lowest(Layout layout) {
  long low = layout.offset[0];
  for (long i = 1; i < layout.ints; i++) low = layout.offset[i] < low ? layout.offset[i] : low;
  return low;
}

Layout pair(Layout first, long gap, Layout second) {
  Layout made = with_room(first.ints + second.ints);
  long at = lowest(first) + first.extent + gap - lowest(second), extent = first.extent + gap + second.extent;
  append(&made, first, 0);
  append(&made, second, at);
  MPI_Type_create_struct(2, (int[]){1, 1}, (MPI_Aint[]){0, BYTES(at)}, (MPI_Datatype[]){first.type, second.type}, &made.type);
  release(second);
  return finish(made, extent, first);
}

/* The rows of a matrix, less `margin` columns on the left. */
Layout window(int rows, int columns, int margin, Layout part) {
  Layout made = with_room((long)rows * columns * part.ints);
  for (long row = 0; row < rows; row++)
    for (int column = 0; column < columns; column++)
      append(&made, part, (row * (margin + columns) + margin + column) * part.extent);
  MPI_Type_create_subarray(2, (int[]){rows, margin + columns}, (int[]){rows, columns}, (int[]){0, margin},
                           MPI_ORDER_C, part.type, &made.type);
  return finish(made, (long)rows * (margin + columns) * part.extent, part);
}
