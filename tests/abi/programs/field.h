/* What the test hosts share: a field inside ghost cells that are NaN, and checks. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tuckerstream.h>
#include <unistd.h>

#define CHECK(condition)                                                        \
    do {                                                                        \
        if (!(condition)) {                                                     \
            fprintf(stderr, "%s:%d: not %s\n", __FILE__, __LINE__, #condition); \
            _exit(99);                                                          \
        }                                                                       \
    } while (0)
#define OK(call) CHECK((call) == TKS_OK)
#define FAILS(call, status, words) CHECK((call) == (status) && strstr(tks_last_error(), words))
#define REFUSED(call, words) FAILS(call, TKS_ERR_REFUSED, words)

enum { NY = 24, NX = 40 };
typedef double Grid[NY + 2][NX + 2];
static const int64_t SHAPE[] = {NY, NX}, STRIDES[] = {8 * (NX + 2), 8};

/* As `field` in tests/support/hosts.py. Returns the first cell that is not a ghost. */
static inline double *fill(Grid grid, int step) {
    for (int j = -1; j <= NY; ++j)
        for (int i = -1; i <= NX; ++i)
            grid[j + 1][i + 1] =
                j < 0 || j == NY || i < 0 || i == NX ? NAN : 16.0 / (16 + i + 2 * j + 3 * step);
    return &grid[1][1];
}

static inline int put_step(tks_writer *w, int step) {
    Grid grid;
    const int status = tks_put(w, "T", fill(grid, step), TKS_FLOAT64, 2, SHAPE, STRIDES);
    memset(grid, 0xff, sizeof grid); /* the buffer is ours again */
    return status ? status : tks_end_step(w, 0.5 * step);
}

static inline void put_steps(tks_writer *w, int first, int end) {
    for (int step = first; step < end; ++step) OK(put_step(w, step));
}

static inline tks_writer *open_writer(const char *path) {
    tks_writer *w;
    OK(tks_open(&w, path, "tolerance=1e-4"));
    return w;
}

/* A host with several behaviours runs the one that its argument names. */
#define SCENARIO(name) \
    if (argc > 1 && strcmp(argv[1], #name) == 0) return name(), 0
