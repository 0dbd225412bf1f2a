/* Seeded random calls: communicator, collective, root, counts, nested datatypes and operation. */
#include "check.h"

/* All ranks draw alike from `shared`, and each for itself from `own`. */
static uint64_t shared, own;

static int draw(uint64_t *state, int below) {
  *state = *state * 6364136223846793005u + 1442695040888963407u;
  return (*state >> 33) % below;
}

/* A layout whose number of ints divides `ints`. */
static Layout draw_layout(uint64_t *state, int ints, int depth) {
  int count = 1 + draw(state, 4), length = 1 + draw(state, 2), slack = draw(state, 3);
  while (ints % (count * length)) length > 1 ? length-- : count--;
  if (depth == 0) return plain();
  Layout part = draw_layout(state, ints / (count * length), depth - 1);
  switch (draw(state, 8)) {
    case 0: return contiguous(count, part);
    case 1: return vector(count, length, length + slack, part);
    case 2: return vector(count, length, -length - slack, part);
    case 3: return reversed(count, part);
    case 4: return shifted(draw(state, 41) - 20, part);
    case 5: return padded(slack, part);
    case 6: return window(count, length, slack, part);
    default: return ints % (2 * part.ints) ? part : pair(part, slack, contiguous(part.ints, plain()));
  }
}

SCENARIO(random_calls) {
  enum { GRAIN = 24 };
  shared = number_from_environment("SEED", 1);
  own = shared * 1000 + world_rank;
  for (int turn = 0; turn < 15; turn++) {
    MPI_Comm comm;
    int colours = 1 + draw(&shared, 3) / 2;
    MPI_Comm_split(WORLD, draw(&own, colours), draw(&own, 100), &comm);
    for (int call = 0; call < 12; call++) {
      long counts[world_size];
      int scale = (int[]){2, 12, 250}[draw(&shared, 3)];
      for (int rank = 0; rank < world_size; rank++) counts[rank] = draw(&shared, 4) ? GRAIN * draw(&shared, scale) : 0;
      Trial t = trial(draw(&shared, COLLECTIVES), comm, counts);
      t.root = draw(&shared, 1000) % size_of(comm);
      t.in_place = draw(&shared, 2);
      t.scattered = draw(&own, 2);
      t.op = draw(&shared, 3);
      if (gathers(t.collective)) {
        t.send = draw_layout(&own, GRAIN, draw(&own, 4));
        t.receive = draw_layout(&own, GRAIN, draw(&own, 4));
      } else if (t.op == USER_SUM) {
        t.receive = draw_layout(&shared, GRAIN, draw(&shared, 4));
      }
      run(t);
      release(t.send);
      release(t.receive);
    }
    MPI_Comm_free(&comm);
  }
}
