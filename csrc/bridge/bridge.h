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

/* Handles are never NULL here; any other pointer may be. */
struct bridge {
    /* Starts `python` and sets `embedded`, unless the host already runs an interpreter. `site` is
     * where to import the package from, or NULL to leave that to the interpreter. */
    int (*start)(const char *python, const char *site, bridge_fail *fail, bool *embedded);
    int (*close_all)(void);

    int (*open)(tks_writer **, const char *path, const char *options, const int *comm,
                bool fortran);
    int (*put)(tks_writer *, const char *name, const void *data, int type, int ndim,
               const int64_t *shape, const int64_t *byte_strides);
    int (*refuse)(tks_writer *, const char *message); /* stands in for a collective call */
    int (*end_step)(tks_writer *, double time);
    int (*flush)(tks_writer *);
    int (*close)(tks_writer *);
    int (*set_attribute)(tks_writer *, const char *name, const char *key, const char *value);
    int (*set_block)(tks_writer *, const char *name, int ndim, const int64_t *global_shape,
                     const int64_t *start);
    int (*get_stats)(tks_writer *, tks_stats *);
    int (*get_ranks)(tks_writer *, const char *name, int *count, int64_t *ranks);

    int (*reader_open)(tks_reader **, const char *path, bool fortran);
    int (*field_count)(tks_reader *, int *count);
    int (*field_name)(tks_reader *, int index, const char **name);
    int (*field_info)(tks_reader *, const char *name, tks_field *);
    int (*step_info)(tks_reader *, const char *name, int64_t step, double *time, int64_t *shape);
    int (*read)(tks_reader *, const char *name, int64_t step, void *data, int type, int ndim,
                const int64_t *shape, const int64_t *byte_strides, const int64_t *start);
    int (*reader_close)(tks_reader *);

    int (*encode_block)(const char *options, const void *data, int type, int ndim,
                        const int64_t *shape, void *out, int64_t capacity, int64_t *size);
};

__attribute__((visibility("default"))) const struct bridge *tuckerstream_bridge(void);

#ifdef __cplusplus
}
#endif

#endif
