/* The exported functions. Each shields the host, and passes its arguments on to the bridge. */
#include <errno.h>
#include <fenv.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "shim.h"

struct visit {
  const struct bridge *bridge;
  fenv_t floating_point;
  int error_number, cancel_state;
};

static _Thread_local volatile int depth; /* above 1 only in a signal handler */

/* The host's traps, rounding mode and flush-to-zero are set aside: NumPy raises exceptions on
 * purpose, and the error bound assumes IEEE arithmetic. Threads started meanwhile inherit that. */
static int enter(struct visit *visit, bool has_handle) {
  visit->error_number = errno;
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &visit->cancel_state);
  fegetenv(&visit->floating_point);
  fesetenv(FE_DFL_ENV);
  if (++depth > 1)
    return fail(TKS_ERR_REFUSED,
                "a signal handler interrupted another call of the library. "
                "Set a flag there, and act on it in the time loop.");
  if (!has_handle)
    return fail(TKS_ERR_REFUSED,
                "the handle is NULL: it was not opened, opening it failed, "
                "or it has been closed.");
  return load(&visit->bridge);
}

static int leave(struct visit *visit, const char *call, int status) {
  if (status != TKS_OK && !(status & BRIDGE_ECHO)) announce(call, status);
  --depth;
  fesetenv(&visit->floating_point);
  pthread_setcancelstate(visit->cancel_state, NULL);
  errno = visit->error_number;
  return status & ~BRIDGE_ECHO;
}

/* The body of a function. `call` is a member of the bridge with its arguments. */
#define FORWARD_AS(name, has_handle, call)           \
  struct visit visit;                                \
  int status = enter(&visit, has_handle);            \
  if (status == TKS_OK) status = visit.bridge->call; \
  return leave(&visit, name, status)
#define FORWARD(handle, call) FORWARD_AS(__func__, (handle) != NULL, call)

/* ---- Writing ------------------------------------------------------------------------------- */

static int close_all(void) { FORWARD_AS("at exit", true, close_all()); }

static void at_exit(void) {
  if (loaded_by_parent()) return;
  if (depth == 0)
    close_all();
  else
    fputs(
        "tuckerstream: exit was called during a call of the library, so steps since the last "
        "flush are not stored. In a signal handler, set a flag instead.\n",
        stderr);
}

static void register_at_exit(void) { atexit(at_exit); }

static int open_writer(const char *call, tks_writer **w, const char *path, const char *options,
                       const int *comm, bool fortran) {
  if (w) *w = NULL;
  FORWARD_AS(call, true, open(w, path, options, comm, fortran));
}

/* Registered after the first writer has loaded its libraries, so as to run before their own
 * handlers. A host that runs Python itself closes the writers as it shuts that down. */
static int close_at_exit(int status) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  if (status == TKS_OK && embedded()) pthread_once(&once, register_at_exit);
  return status;
}

int tks_open(tks_writer **w, const char *path, const char *options) {
  return close_at_exit(open_writer(__func__, w, path, options, NULL, false));
}

int tks_open_mpi(tks_writer **w, const char *path, const char *options, int fortran_comm) {
  return close_at_exit(open_writer(__func__, w, path, options, &fortran_comm, false));
}

int tks_put(tks_writer *w, const char *name, const void *data, tks_type type, int ndim,
            const int64_t *shape, const int64_t *byte_strides) {
  FORWARD(w, put(w, name, data, (int)type, ndim, shape, byte_strides));
}

int tks_end_step(tks_writer *w, double time) { FORWARD(w, end_step(w, time)); }

int tks_flush(tks_writer *w) { FORWARD(w, flush(w)); }

int tks_close(tks_writer *w) { FORWARD(w, close(w)); }

int tks_set_attribute(tks_writer *w, const char *name, const char *key, const char *value) {
  FORWARD(w, set_attribute(w, name, key, value));
}

int tks_set_numeric_attribute(tks_writer *w, const char *name, const char *key, const void *values,
                              tks_type type, int64_t count) {
  FORWARD(w, set_numeric_attribute(w, name, key, values, (int)type, count));
}

int tks_describe(tks_writer *w, const char *name, const char *dims) {
  FORWARD(w, describe(w, name, dims));
}

int tks_describe_time(tks_writer *w, const char *name, const char *units) {
  FORWARD(w, describe_time(w, name, units));
}

int tks_set_coordinate(tks_writer *w, const char *name, const void *data, tks_type type, int ndim,
                       const int64_t *shape, const int64_t *byte_strides, const char *dims) {
  FORWARD(w, set_coordinate(w, name, data, (int)type, ndim, shape, byte_strides, dims));
}

int tks_set_names(tks_writer *w, const char *dim, const char *names) {
  FORWARD(w, set_names(w, dim, names));
}

int tks_set_block(tks_writer *w, const char *name, int ndim, const int64_t *global_shape,
                  const int64_t *start) {
  FORWARD(w, set_block(w, name, ndim, global_shape, start));
}

int tks_set_mesh(tks_writer *w, int ndim, const int64_t *shape, const double *lower,
                 const double *upper, int ratio) {
  FORWARD(w, set_mesh(w, ndim, shape, lower, upper, ratio));
}

int tks_put_patch(tks_writer *w, const char *name, const void *data, tks_type type, int ndim,
                  const int64_t *shape, const int64_t *byte_strides, const int64_t *start,
                  int level) {
  FORWARD(w, put_patch(w, name, data, (int)type, ndim, shape, byte_strides, start, level));
}

int tks_get_stats(tks_writer *w, tks_stats *stats) { FORWARD(w, get_stats(w, stats)); }

int tks_get_ranks(tks_writer *w, const char *name, int *count, int64_t ranks[TKS_MAX_DIMS]) {
  FORWARD(w, get_ranks(w, name, count, ranks));
}

/* ---- Reading ------------------------------------------------------------------------------- */

static int open_reader(tks_reader **r, const char *path, bool fortran) {
  if (r) *r = NULL;
  FORWARD_AS("tks_reader_open", true, reader_open(r, path, fortran));
}

int tks_reader_open(tks_reader **r, const char *path) { return open_reader(r, path, false); }

int tks_field_count(tks_reader *r, int *count) { FORWARD(r, field_count(r, count)); }

int tks_field_name(tks_reader *r, int index, const char **name) {
  FORWARD(r, field_name(r, index, name));
}

int tks_field_info(tks_reader *r, const char *name, tks_field *info) {
  FORWARD(r, field_info(r, name, info));
}

int tks_step_info(tks_reader *r, const char *name, int64_t step, double *time,
                  int64_t shape[TKS_MAX_DIMS]) {
  FORWARD(r, step_info(r, name, step, time, shape));
}

int tks_read(tks_reader *r, const char *name, int64_t step, void *data, tks_type type, int ndim,
             const int64_t *shape, const int64_t *byte_strides, const int64_t *start) {
  FORWARD(r, read(r, name, step, data, (int)type, ndim, shape, byte_strides, start));
}

int tks_get_mesh(tks_reader *r, const char *name, tks_mesh *mesh) {
  FORWARD(r, get_mesh(r, name, mesh));
}

int tks_get_patches(tks_reader *r, const char *name, int64_t step, tks_patch *patches,
                    int64_t capacity, int64_t *count) {
  FORWARD(r, get_patches(r, name, step, patches, capacity, count));
}

int tks_read_patch(tks_reader *r, const char *name, int64_t step, void *data, tks_type type,
                   int ndim, const int64_t *shape, const int64_t *byte_strides,
                   const int64_t *start, int level) {
  FORWARD(r, read_patch(r, name, step, data, (int)type, ndim, shape, byte_strides, start, level));
}

int tks_get_dims(tks_reader *r, const char *name, const char **dims) {
  FORWARD(r, get_dims(r, name, dims));
}

int tks_get_time_name(tks_reader *r, const char **name) { FORWARD(r, get_time_name(r, name)); }

int tks_get_coordinates(tks_reader *r, const char **names) {
  FORWARD(r, get_coordinates(r, names));
}

int tks_get_names(tks_reader *r, const char *dim, const char **names) {
  FORWARD(r, get_names(r, dim, names));
}

int tks_get_attribute(tks_reader *r, const char *name, const char *key, const char **value) {
  FORWARD(r, get_attribute(r, name, key, value));
}

int tks_get_numeric_attribute(tks_reader *r, const char *name, const char *key, double *values,
                              int64_t capacity, int64_t *count) {
  FORWARD(r, get_numeric_attribute(r, name, key, values, capacity, count));
}

int tks_reader_close(tks_reader *r) { FORWARD(r, reader_close(r)); }

/* ---- For tuckerstream.f90 and the ADIOS2 operator, which users compile ---------------------- */

/* These handles word their messages, and count `variable_axis`, as Fortran does. */
int tks_internal_fortran_open(tks_writer **w, const char *path, const char *options,
                              const int *comm) {
  return close_at_exit(
      open_writer(comm ? "tks_open_mpi" : "tks_open", w, path, options, comm, true));
}

int tks_internal_fortran_reader_open(tks_reader **r, const char *path) {
  return open_reader(r, path, true);
}

static int refuse_on_all_ranks(const char *call, tks_writer *w, const char *message) {
  FORWARD_AS(call, true, refuse(w, message));
}

/* Fails `call` for a mistake that only the module can see; collectively, if given the writer. */
int tks_internal_fortran_refuse(const char *call, tks_writer *w, const char *message) {
  if (w) return refuse_on_all_ranks(call, w, message);
  announce(call, fail(TKS_ERR_REFUSED, "%s", message));
  return TKS_ERR_REFUSED;
}

/* Codes one array in C order. `size` receives 0 if the result does not fit. */
int tks_internal_encode_block(const char *options, const void *data, tks_type type, int ndim,
                              const int64_t *shape, void *out, int64_t capacity, int64_t *size) {
  FORWARD_AS("the ADIOS2 operator", true,
             encode_block(options, data, (int)type, ndim, shape, out, capacity, size));
}
