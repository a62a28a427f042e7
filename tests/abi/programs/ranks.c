/* The first two ranks of a split communicator write the field in uneven slabs; the rest are idle.
 */
#include "field.h"

#include <mpi.h>

int main(int argc, char **argv) {
    Grid grid;
    MPI_Comm pair;
    tks_writer *w;
    int rank;
    REFUSED(tks_open_mpi(&w, "a.bp", "tolerance=1e-4", 0), "MPI");
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    REFUSED(tks_open_mpi(&w, "a.bp", "tolerance=1e-4", 12345), "12345 is not a communicator");
    REFUSED(tks_open_mpi(&w, "a.bp", "tolerance=1e-4", MPI_Comm_c2f(MPI_COMM_NULL)), "comm");
    MPI_Comm_split(MPI_COMM_WORLD, rank < 2 ? 0 : MPI_UNDEFINED, rank, &pair);
    if (rank < 2) {
        const int64_t start[] = {0, rank ? 7 : 0}, count[] = {NY, rank ? NX - 7 : 7};
        REFUSED(tks_open_mpi(&w, rank ? NULL : "a.bp", "tolerance=1e-4", MPI_Comm_c2f(pair)),
                "path");
        OK(tks_open_mpi(&w, "a.bp", "tolerance=1e-4", MPI_Comm_c2f(pair)));
        MPI_Comm_free(&pair);
        OK(tks_set_block(w, "T", 2, SHAPE, start));
        for (int step = 0; step < 6; ++step) {
            OK(tks_put(w, "T", fill(grid, step) + start[1], TKS_FLOAT64, 2, count, STRIDES));
            OK(tks_end_step(w, 0.5 * step));
        }
        OK(tks_close(w));
    }
    MPI_Finalize();
    return 0;
}
