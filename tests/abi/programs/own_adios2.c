/* Writes each step through its own ADIOS2 as well as through the library, and reads ours back. */
#include "field.h"

#include <adios2_c.h>

int main(void) {
    const size_t shape[] = {NY + 2, NX + 2}, start[] = {0, 0};
    adios2_adios *adios = adios2_init_serial();
    adios2_io *io = adios2_declare_io(adios, "own");
    adios2_variable *variable = adios2_define_variable(io, "T", adios2_type_double, 2, shape, start,
                                                       shape, adios2_constant_dims_true);
    adios2_engine *engine = adios2_open(io, "own.bp", adios2_mode_write);
    tks_writer *w = open_writer("a.bp");
    Grid grid;
    for (int step = 0; step < 6; ++step) {
        adios2_step_status status;
        fill(grid, step);
        CHECK(adios2_begin_step(engine, adios2_step_mode_append, -1, &status) == adios2_error_none);
        CHECK(adios2_put(engine, variable, grid, adios2_mode_sync) == adios2_error_none);
        put_steps(w, step, step + 1);
        OK(tks_flush(w));
        CHECK(adios2_end_step(engine) == adios2_error_none);
    }
    OK(tks_close(w));

    tks_reader *r;
    OK(tks_reader_open(&r, "a.bp"));
    OK(tks_read(r, "T", 0, &grid[1][1], TKS_FLOAT64, 2, SHAPE, STRIDES, NULL));
    CHECK(fabs(grid[1][1] - 1) < 1e-2);
    OK(tks_reader_close(r));
    CHECK(adios2_close(engine) == adios2_error_none && adios2_finalize(adios) == adios2_error_none);
    printf("%d.%d\n", ADIOS2_VERSION_MAJOR, ADIOS2_VERSION_MINOR);
    return 0;
}
