/* Linked into a solver with --wrap, this prints the time that the solver spent outside our calls.
 */
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <time.h>
#include <tuckerstream.h>

static double wall, cpu; /* each span adds its end, and subtracts its start */

static double now(clockid_t clock) {
  struct timespec t;
  clock_gettime(clock, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}

static void mark(int sign) {
  wall += sign * now(CLOCK_MONOTONIC);
  cpu += sign * now(CLOCK_THREAD_CPUTIME_ID);
}

__attribute__((constructor)) static void begin(void) { mark(-1); }

#define CLOCKED(name, parameters, arguments) \
  int __real_##name parameters;              \
  int __wrap_##name parameters {             \
    mark(1);                                 \
    int status = __real_##name arguments;    \
    mark(-1);                                \
    return status;                           \
  }

CLOCKED(tks_open, (tks_writer * *w, const char *path, const char *options), (w, path, options))
CLOCKED(tks_put,
        (tks_writer * w, const char *name, const void *data, tks_type type, int ndim,
         const int64_t *shape, const int64_t *byte_strides),
        (w, name, data, type, ndim, shape, byte_strides))
CLOCKED(tks_end_step, (tks_writer * w, double time), (w, time))

int __real_tks_close(tks_writer *w);
int __wrap_tks_close(tks_writer *w) {
  mark(1);
  printf("[%.6f, %.6f]\n", wall, cpu);
  return __real_tks_close(w);
}
