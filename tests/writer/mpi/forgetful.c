/* Traps floating-point faults, meets a NaN on one rank, and reaches MPI_Finalize without closing. */
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <tuckerstream.h>

#ifdef MPI_ABI_VERSION
#define MPI_Comm_c2f MPI_Comm_toint
#endif

#define EXPECT(condition)                                             \
    if (!(condition)) {                                               \
        fprintf(stderr, "line %d: %s\n", __LINE__, tks_last_error()); \
        MPI_Abort(MPI_COMM_WORLD, 1);                                 \
    }

enum { ROWS = 8, COLUMNS = 10, STEPS = 7, TRAPS = FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW };

int main(int argc, char **argv) {
    int rank, size, step, i;
    double T[ROWS * COLUMNS];
    int64_t count[2] = {ROWS, COLUMNS}, shape[2] = {0, COLUMNS}, start[2] = {0, 0};
    tks_writer *w;
    MPI_Errhandler handler;

    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    shape[0] = ROWS * size;
    start[0] = ROWS * rank;
    feenableexcept(TRAPS);

    EXPECT(tks_open_mpi(&w, "run.bp", "tolerance=1e-4", MPI_Comm_c2f(MPI_COMM_NULL)) != TKS_OK)
    EXPECT(tks_open_mpi(&w, "run.bp", "tolerance=1e-4", MPI_Comm_c2f(MPI_COMM_WORLD)) == TKS_OK)
    EXPECT(tks_set_block(w, "T", 2, shape, start) == TKS_OK)
    for (step = 0; step < STEPS; ++step) {
        if (step == 3) {
            T[0] = rank == 1 ? NAN : 0;
            EXPECT(tks_put(w, "T", T, TKS_FLOAT64, 2, count, NULL) == TKS_ERR_REFUSED)
            EXPECT(tks_put(w, "T", rank ? T : NULL, TKS_FLOAT64, 2, count, NULL) == TKS_ERR_REFUSED)
        }
        for (i = 0; i < ROWS * COLUMNS; ++i) T[i] = sin(0.1 * (ROWS * COLUMNS * rank + i) + step);
        EXPECT(tks_put(w, "T", T, TKS_FLOAT64, 2, count, NULL) == TKS_OK)
        EXPECT(tks_end_step(w, step) == TKS_OK)
    }
    MPI_Comm_get_errhandler(MPI_COMM_WORLD, &handler);
    EXPECT(handler == MPI_ERRORS_ARE_FATAL)
    MPI_Errhandler_free(&handler);

    MPI_Finalize();
    return fegetexcept() == TRAPS ? 0 : 2;
}
