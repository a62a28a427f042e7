/* tuckerstream: in-situ compression of simulation output, with an error bound on every step.
 *
 *   tks_writer *w;
 *   tks_open(&w, "run.bp", "tolerance=1e-3");
 *   for each step:  tks_put(w, "T", T, TKS_FLOAT64, 3, shape, NULL);  tks_end_step(w, time);
 *   tks_close(w);
 *
 * A step is one output of the solver, and a field is all that is put under one name.
 *
 * Every call but tks_last_error returns a tks_status, and none exits, aborts or throws. Any thread
 * may call, and calls on one handle take turns. A signal handler must not call. Strings are UTF-8.
 * The library keeps no pointer to a string or an array after the call. Arrays must be in host
 * memory, not on a GPU. Indices count from 0, and shapes are given slowest axis first.
 *
 * Build with:  cc solver.c $(tuckerstream config --cflags --libs)
 */
#ifndef TUCKERSTREAM_H
#define TUCKERSTREAM_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define TKS_MAX_DIMS 15

typedef enum tks_status {
  TKS_OK = 0,
  TKS_ERR_REFUSED = 1,     /* a bad argument, option or value; the handle stays usable */
  TKS_ERR_STORAGE = 2,     /* the path or the disk failed; flushed steps are safe */
  TKS_ERR_DAMAGED = 3,     /* stored bytes are missing or wrong; other steps may be intact */
  TKS_ERR_MEMORY = 4,      /* out of memory; flushed steps are safe */
  TKS_ERR_ENVIRONMENT = 5, /* Python or a package cannot be used; nothing was done */
  TKS_ERR_INTERNAL = 6     /* a fault in the library, or an interrupt; flushed steps are safe */
} tks_status;

typedef enum tks_type {
  TKS_FLOAT32 = 1,
  TKS_FLOAT64 = 2,
  TKS_INT32 = 3,
  TKS_INT64 = 4,
  TKS_COMPLEX64 = 5, /* two floats, the real part first, as in C's float complex */
  TKS_COMPLEX128 = 6 /* two doubles; complex fields are exact unless compress_complex is set */
} tks_type;

/* The message of this thread's latest failure, or "". The thread's next failure overwrites it.
 * Failures are also written to stderr: the first 8 of each status, then the 16th, the 32nd and so
 * on. Under MPI, only rank 0 writes the failures of collective calls. */
const char *tks_last_error(void);

/* ---- Writing ------------------------------------------------------------------------------- */

typedef struct tks_writer tks_writer;

int tks_open(tks_writer **w,       /* receives the writer, or NULL on failure */
             const char *path,     /* of the archive, which is a directory */
             const char *options); /* such as "tolerance=1e-3, T.tolerance=1e-4" */

/* Hand over one field of the current step. The array is only read, and may be overwritten as soon
 * as the call returns. If it is refused, nothing of it is stored and the step stays open. */
int tks_put(tks_writer *w, const char *name, /* at most once in a step */
            const void *data,                /* the first element; may be NULL for an empty array */
            tks_type type,                   /* integers are stored exactly */
            int ndim,                        /* 0 for a scalar, which is stored exactly */
            const int64_t *shape,            /* ndim extents, without ghost cells */
            const int64_t *byte_strides);    /* between neighbours along each axis, of any sign;
                                                NULL for a contiguous array in C order */

/* End the current step, at a finite time. Only ended steps are stored. If a field's patches overlap
 * or leave a hole, that field is left out and the call returns TKS_ERR_REFUSED; the step still ends
 * if it has other fields. */
int tks_end_step(tks_writer *w, double time);

/* Return once every ended step is on the disk. Call it at each of the solver's checkpoints. */
int tks_flush(tks_writer *w);

/* Store the ended steps, and release the writer. It is released even if the call fails. A writer
 * that is still open is closed at a normal exit, or at MPI_Finalize if it uses MPI. */
int tks_close(tks_writer *w);

typedef struct tks_stats {
  int64_t steps;        /* ended steps, including earlier ones that mode=append has kept */
  int64_t raw_bytes;    /* in this rank's arrays, over the steps ended since tks_open */
  int64_t stored_bytes; /* in this rank's files so far, which may lag behind until a flush.
                           Under MPI, only writer ranks have files: sum it over all ranks */
  double seconds;       /* that the solver has spent in the writer's calls */
} tks_stats;

int tks_get_stats(tks_writer *w, tks_stats *stats);

/* The ranks of a field's latest Tucker model, one for each axis of a step; they have nothing to do
 * with MPI's ranks. Under variable_axis, they are the largest of any variable. There are none for a
 * field that is exact, is put as patches, is coded in another way, or has no ended step yet. */
int tks_get_ranks(tks_writer *w, const char *name, int *count, /* receives 0 if there are none */
                  int64_t ranks[TKS_MAX_DIMS]);                /* receives `count` ranks */

/* ---- Labels, which are optional and may come in any order ---------------------------------- */

/* A list of names has commas between them. A name that has a comma goes in double quotes. */

/* Name the axes of a field, as in "z,y,x". Fields that give an axis the same name share it. So on a
 * staggered grid, give an axis of faces a name of its own, as in "z,y,x_face". */
int tks_describe(tks_writer *w, const char *name, const char *dims);

int tks_describe_time(tks_writer *w, const char *name, /* of the time axis, or NULL for "time" */
                      const char *units); /* such as "s" or "days since 2000-01-01"; may be NULL */

/* Store positions that do not change with time, exactly. The array is given as to tks_put. */
int tks_set_coordinate(tks_writer *w, const char *name, const void *data, tks_type type, int ndim,
                       const int64_t *shape, const int64_t *byte_strides,
                       const char *dims); /* its axes, as "y,x"; NULL means the one axis `name` */

/* Name the entries along an axis, such as the variables of variable_axis. */
int tks_set_names(tks_writer *w, const char *dim, /* the axis, as tks_describe names it */
                  const char *names);             /* such as "H2,O2,OH" */

/* Attach text such as units. A _FillValue or missing_value, as text or as a number, counts as the
 * option `missing` if it comes before the field's first put. The archive's attribute "vectors",
 * as in "velocity: u, v, w", names vectors for ParaView. */
int tks_set_attribute(tks_writer *w,
                      const char *name, /* a field, coordinate or time axis; NULL: the archive */
                      const char *key, const char *value);

/* The same for `count` numbers. */
int tks_set_numeric_attribute(tks_writer *w, const char *name, const char *key, const void *values,
                              tks_type type, int64_t count); /* one value is stored as a scalar */

/* ---- Writing from MPI ranks ---------------------------------------------------------------- */

/* Open one writer on all ranks of a communicator, which is duplicated. This call is collective, and
 * so are the writer's tks_put, tks_end_step, tks_flush and tks_close: every rank makes them in the
 * same order, with the same fields. If one fails on any rank, it fails on all. MPI is called only
 * on the calling thread, so MPI_THREAD_FUNNELED is enough if that is the main thread. Times and
 * labels are taken from rank 0, except that each rank may give its own block of a coordinate. */
int tks_open_mpi(tks_writer **w, const char *path, const char *options,
                 int fortran_comm); /* MPI_Comm_c2f(comm); with the MPI 5 ABI, MPI_Comm_toint */

/* Say where this rank's block of a field lies in the global array. That holds for all later puts,
 * until it is set again, and it is tks_put that checks it. `name` may also be a coordinate that
 * tks_set_coordinate is about to store; its blocks may overlap. Not collective. */
int tks_set_block(tks_writer *w, const char *name, int ndim, const int64_t *global_shape,
                  const int64_t *start);

/* ---- Writing patches: many blocks from each rank, and meshes that refine ------------------- */

/* Give the mesh before the first patch, and the same one on all ranks. Not collective. */
int tks_set_mesh(tks_writer *w, int ndim, /* 1, 2 or 3 */
                 const int64_t *shape,    /* the cells of level 0 */
                 const double *lower,     /* the domain's lower corner, or NULL for 0 */
                 const double *upper,     /* its upper corner, or NULL for cells of width 1 */
                 int ratio);              /* how many times finer each level is, such as 2 */

/* Hand over one patch of a field, as an array is given to tks_put. Not collective: any rank and
 * thread may put any number, in any order. Patches of one level must not overlap. Finer ones may
 * lie over coarser ones or replace them, and all together must cover the mesh unless `missing` is
 * set. Bounds hold for all the patches of a step together. If a patch is refused, the others stay.
 */
int tks_put_patch(tks_writer *w, const char *name, const void *data, tks_type type,
                  int ndim,                    /* the mesh's, or one more under variable_axis */
                  const int64_t *shape,        /* ndim extents, without ghost cells */
                  const int64_t *byte_strides, /* or NULL for C order */
                  const int64_t *start,        /* in its level's cells; 0 along variable_axis */
                  int level);                  /* 0 is the coarsest */

/* ---- Reading ------------------------------------------------------------------------------- */

typedef struct tks_reader tks_reader;

typedef struct tks_field {
  int64_t steps;               /* that have this field; `step` below counts only these */
  int type;                    /* the narrowest tks_type that holds its values, or 0 if none */
  int ndim;                    /* of one step */
  int64_t shape[TKS_MAX_DIMS]; /* of one step; -1 where an exact field's extent changes */
} tks_field;

int tks_reader_open(tks_reader **r,    /* receives the reader, or NULL on failure */
                    const char *path); /* a directory, a zip file, a tar file or a URL */

int tks_field_count(tks_reader *r, int *count);

int tks_field_name(tks_reader *r, int index,
                   const char **name); /* receives a string that lasts until the reader closes */

/* This call and tks_read also take the name of a coordinate, which has one step. */
int tks_field_info(tks_reader *r, const char *name, tks_field *info);

int tks_step_info(tks_reader *r, const char *name, int64_t step,
                  double *time,                 /* receives its time, unless NULL */
                  int64_t shape[TKS_MAX_DIMS]); /* receives its shape, unless NULL */

/* Read one step, or a box of it, into the caller's array. A failure leaves the array untouched. */
int tks_read(tks_reader *r, const char *name, int64_t step, void *data, /* the first element */
             tks_type type,               /* the field's type, or the wider one of its kind */
             int ndim,                    /* of one step */
             const int64_t *shape,        /* of the array, and so of the box */
             const int64_t *byte_strides, /* or NULL for C order */
             const int64_t *start);       /* of the box, or NULL for the whole step */

/* The calls above see a field of patches as one array, on the grid of level 0. The next three give
 * the patches themselves, and are refused for any other field. */

typedef struct tks_mesh {
  int ndim, ratio;
  int levels; /* one more than the field's finest level at any step */
  int64_t shape[3];
  double lower[3], upper[3];
} tks_mesh;

typedef struct tks_patch {
  int level, ndim;
  int64_t start[4], shape[4]; /* as they were given to tks_put_patch */
} tks_patch;

int tks_get_mesh(tks_reader *r, const char *name, tks_mesh *mesh);

/* List a step's patches, by level and then by start. Nothing is decoded. */
int tks_get_patches(tks_reader *r, const char *name, int64_t step,
                    tks_patch *patches, /* receives the first `capacity` of them */
                    int64_t capacity,   /* may be 0, to ask for the count */
                    int64_t *count);    /* receives how many there are, unless NULL */

/* Read a patch, or any other box of a level, as tks_read does. Where the level has no patch, finer
 * cells are averaged, or else coarser ones repeated. Reading is fastest if the patches are taken in
 * the order of tks_get_patches. */
int tks_read_patch(tks_reader *r, const char *name, int64_t step, void *data, tks_type type,
                   int ndim, const int64_t *shape, const int64_t *byte_strides,
                   const int64_t *start, int level);

/* The labels, as they were given. Each string lasts until the reader closes. */

int tks_get_dims(tks_reader *r, const char *name, /* of a field or a coordinate */
                 const char **dims); /* receives its axes' names, or "" if it has none */

int tks_get_time_name(tks_reader *r, const char **name); /* its attribute "units" has the units */

/* The list of all coordinates. It includes each axis whose entries tks_set_names has named. */
int tks_get_coordinates(tks_reader *r, const char **names);

/* The list that tks_set_names gave for an axis. */
int tks_get_names(tks_reader *r, const char *dim, const char **names);

/* Text; `name` is as for tks_set_attribute. Refused if the attribute is absent or holds numbers. */
int tks_get_attribute(tks_reader *r, const char *name, const char *key, const char **value);

int tks_get_numeric_attribute(tks_reader *r, const char *name, const char *key,
                              double *values,   /* receives the first `capacity` values */
                              int64_t capacity, /* may be 0, to ask for the count */
                              int64_t *count);  /* receives how many there are, unless NULL */

int tks_reader_close(tks_reader *r);

#ifdef __cplusplus
}
#endif

#endif
