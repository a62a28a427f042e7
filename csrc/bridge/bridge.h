/* What the shim needs of the bridge. Both come from one build, so this is no public interface. */
#ifndef TUCKERSTREAM_BRIDGE_H
#define TUCKERSTREAM_BRIDGE_H

#include <stdbool.h>

#include "tuckerstream.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Records a failure as this thread's latest, and returns its status. */
typedef int bridge_fail(int status, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Added to a status if rank 0 has the same failure, so that this rank need not print it. */
#define BRIDGE_ECHO 0x100

/* Handles are never NULL here; any other pointer may be. */
struct bridge {
  /* Starts `python` and sets `embedded`, unless the host already runs an interpreter. `site` is
   * where to import the package from, or NULL to leave that to the interpreter. */
  int (*start)(const char *python, const char *site, bridge_fail *fail, bool *embedded);
  int (*close_all)(void);

  int (*open)(tks_writer **, const char *path, const char *options, const int *comm, bool fortran);
  int (*put)(tks_writer *, const char *name, const void *data, int type, int ndim,
             const int64_t *shape, const int64_t *byte_strides);
  int (*refuse)(tks_writer *, const char *message); /* stands in for a collective call */
  int (*end_step)(tks_writer *, double time);
  int (*flush)(tks_writer *);
  int (*close)(tks_writer *);
  int (*set_attribute)(tks_writer *, const char *name, const char *key, const char *value);
  int (*set_numeric_attribute)(tks_writer *, const char *name, const char *key, const void *values,
                               int type, int64_t count);
  int (*describe)(tks_writer *, const char *name, const char *dims);
  int (*describe_time)(tks_writer *, const char *name, const char *units);
  int (*set_coordinate)(tks_writer *, const char *name, const void *data, int type, int ndim,
                        const int64_t *shape, const int64_t *byte_strides, const char *dims);
  int (*set_names)(tks_writer *, const char *dim, const char *names);
  int (*set_block)(tks_writer *, const char *name, int ndim, const int64_t *global_shape,
                   const int64_t *start);
  int (*get_stats)(tks_writer *, tks_stats *);
  int (*get_ranks)(tks_writer *, const char *name, int *count, int64_t *ranks);
  int (*set_mesh)(tks_writer *, int ndim, const int64_t *shape, const double *lower,
                  const double *upper, int ratio);
  int (*put_patch)(tks_writer *, const char *name, const void *data, int type, int ndim,
                   const int64_t *shape, const int64_t *byte_strides, const int64_t *start,
                   int level);

  int (*reader_open)(tks_reader **, const char *path, bool fortran);
  int (*field_count)(tks_reader *, int *count);
  int (*field_name)(tks_reader *, int index, const char **name);
  int (*field_info)(tks_reader *, const char *name, tks_field *);
  int (*step_info)(tks_reader *, const char *name, int64_t step, double *time, int64_t *shape);
  int (*read)(tks_reader *, const char *name, int64_t step, void *data, int type, int ndim,
              const int64_t *shape, const int64_t *byte_strides, const int64_t *start);
  int (*get_dims)(tks_reader *, const char *name, const char **dims);
  int (*get_time_name)(tks_reader *, const char **name);
  int (*get_coordinates)(tks_reader *, const char **names);
  int (*get_names)(tks_reader *, const char *dim, const char **names);
  int (*get_attribute)(tks_reader *, const char *name, const char *key, const char **value);
  int (*get_numeric_attribute)(tks_reader *, const char *name, const char *key, double *values,
                               int64_t capacity, int64_t *count);
  int (*get_mesh)(tks_reader *, const char *name, tks_mesh *);
  int (*get_patches)(tks_reader *, const char *name, int64_t step, tks_patch *, int64_t capacity,
                     int64_t *count);
  int (*read_patch)(tks_reader *, const char *name, int64_t step, void *data, int type, int ndim,
                    const int64_t *shape, const int64_t *byte_strides, const int64_t *start,
                    int level);
  int (*reader_close)(tks_reader *);

  int (*encode_block)(const char *options, const void *data, int type, int ndim,
                      const int64_t *shape, void *out, int64_t capacity, int64_t *size);
};

__attribute__((visibility("default"))) const struct bridge *tuckerstream_bridge(void);

#ifdef __cplusplus
}
#endif

#endif
