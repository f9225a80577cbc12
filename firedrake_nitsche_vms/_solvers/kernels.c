/* Loops over a square matrix in compressed rows: `starts`, and sorted `columns` for each row.
   The caller defines Index as PETSc's integer, and allocates every array. */
#include <math.h>
#include <stdint.h>

/* Set each entry of `mirrored` to A_ji, where `values` has A_ij. `cursor` starts as `starts`. */
void mirror(Index n, const Index *starts, const Index *columns, const double *values,
            Index *cursor, double *mirrored) {
  for (Index i = 0; i < n; i++)
    for (Index k = starts[i]; k < starts[i + 1]; k++) {
      const Index j = columns[k], end = starts[j + 1];
      while (cursor[j] < end && columns[cursor[j]] < i) cursor[j]++;
      mirrored[k] = cursor[j] < end && columns[cursor[j]] == i ? values[cursor[j]] : 0;
    }
}

/* Set each entry of `link` to 1 if the column is downstream of the row, -1 if upstream, or 0.
   A link needs a skew entry above `strong` times the greatest one of either node. */
void links(Index n, const Index *starts, const Index *columns, const double *values,
           const double *mirrored, const double *strong, double *greatest, int8_t *link) {
  for (Index i = 0; i < n; i++)
    for (Index k = starts[i]; k < starts[i + 1]; k++) {
      const double size = fabs(values[k] - mirrored[k]);
      greatest[i] = size > greatest[i] ? size : greatest[i];
    }
  for (Index i = 0; i < n; i++)
    for (Index k = starts[i]; k < starts[i + 1]; k++) {
      const double skew = values[k] - mirrored[k], other = greatest[columns[k]];
      const double least = *strong * (other < greatest[i] ? other : greatest[i]);
      link[k] = (skew > least) - (skew < -least);
    }
}

/* List the nodes so that each follows those upstream of it: Kahn's algorithm, with a queue.
   Where the links form a loop, the node that has waited longest goes first. */
void sweep(Index n, const Index *starts, const Index *columns, const int8_t *link,
           Index *waiting, Index *reached, int8_t *state, Index *order) {
  enum { UNSEEN, REACHED, LISTED };
  Index listed = 0, first_reached = 0, last_reached = 0, first_unseen = 0;
  for (Index i = 0; i < n; i++) {
    for (Index k = starts[i]; k < starts[i + 1]; k++) waiting[i] += link[k] < 0;
    if (!waiting[i]) state[order[listed++] = i] = LISTED;
  }
  for (Index place = 0; place < n; place++) {
    if (place == listed) {
      while (first_reached < last_reached && state[reached[first_reached]] == LISTED) first_reached++;
      while (state[first_unseen] == LISTED) first_unseen++;
      order[listed] = first_reached < last_reached ? reached[first_reached] : first_unseen;
      state[order[listed++]] = LISTED;
    }
    const Index i = order[place];
    for (Index k = starts[i]; k < starts[i + 1]; k++) {
      const Index j = columns[k];
      if (link[k] <= 0 || state[j] == LISTED) continue;
      if (state[j] == UNSEEN) state[reached[last_reached++] = j] = REACHED;
      if (!--waiting[j]) state[order[listed++] = j] = LISTED;
    }
  }
}

/* Write the pattern with rows and columns renumbered to `places`, and each entry's old position.
   `new_starts` is given. */
void renumber(Index n, const Index *starts, const Index *columns, const Index *places,
              const Index *new_starts, Index *new_columns, Index *sources) {
  for (Index i = 0; i < n; i++) {
    const Index first = new_starts[places[i]];
    for (Index k = starts[i]; k < starts[i + 1]; k++) {
      const Index column = places[columns[k]];
      Index slot = first + k - starts[i];
      for (; slot > first && new_columns[slot - 1] > column; slot--) {
        new_columns[slot] = new_columns[slot - 1];
        sources[slot] = sources[slot - 1];
      }
      new_columns[slot] = column;
      sources[slot] = k;
    }
  }
}
