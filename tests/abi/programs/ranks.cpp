// Rank 0 has no cells, and rank 1 has all. The destructor runs after MPI_Finalize.
#include "field.h"

#include <mpi.h>

#include <tuckerstream.hpp>

int main(int argc, char **argv) {
    Grid grid;
    int rank;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    tks::Writer w("a.bp", "tolerance=1e-4", MPI_Comm_c2f(MPI_COMM_WORLD));
    w.set_block("T", {NY, NX}, {0, 0});
    for (int step = 0; step < 6; ++step) {
        w.put("T", rank ? fill(grid, step) : nullptr, {rank ? NY : 0, NX}, {STRIDES[0], 8});
        w.end_step(0.5 * step);
    }
    MPI_Finalize();
}
