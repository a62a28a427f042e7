/* A host with the system's OpenBLAS and with OpenMP, which puts from within a parallel region. */
#include "field.h"

#include <omp.h>

int openblas_get_num_threads(void);
void openblas_set_num_threads(int);
double cblas_ddot(int, const double *, int, const double *, int);

int main(void) {
    const double x[] = {1, 2, 3};
    tks_writer *w;
    openblas_set_num_threads(3);
    omp_set_num_threads(3);
    OK(tks_open(&w, "a.bp", "tolerance=1e-4, threads=2"));
    for (int step = 0; step < 6; ++step) {
#pragma omp parallel for
        for (int i = 0; i < 3; ++i) {
            Grid grid;
            const char *name = (const char *[]){"T", "U", "V"}[i];
            OK(tks_put(w, name, fill(grid, step), TKS_FLOAT64, 2, SHAPE, STRIDES));
        }
        OK(tks_end_step(w, 0.5 * step));
        CHECK(cblas_ddot(3, x, 1, x, 1) == 14);
    }
    OK(tks_close(w));
    CHECK(openblas_get_num_threads() == 3 && omp_get_max_threads() == 3);
    return 0;
}
