/* Heat carried from a hot floor to a cold lid by a pair of swaying rolls.
 *
 *   cc -O2 heat.c $(tuckerstream config --cflags --libs) -lm -o heat && ./heat [ARCHIVE]
 */
#include <math.h>
#include <stddef.h>
#include <tuckerstream.h>

enum { NX = 192, NY = 128, STEPS = 2000, EVERY = 10 };
static const double PI = 3.141592653589793, H = 1.0 / NY, DT = 2e-3, DIFFUSIVITY = 6e-3;

static double T[NY + 2][NX + 2], change[NY + 2][NX + 2]; /* with one layer of ghost cells */

static void fill_ghost_cells(void) {
    for (int j = 1; j <= NY; ++j) T[j][0] = T[j][NX], T[j][NX + 1] = T[j][1];
    for (int i = 1; i <= NX; ++i) T[0][i] = 2 - T[1][i], T[NY + 1][i] = -T[NY][i];
}

static void advance(double time) {
    const double k = 2 * PI / (NX * H);
    double sine[NX + 1], cosine[NX + 1];
    for (int i = 1; i <= NX; ++i) {
        const double phase = k * ((i - 0.5) * H - 0.2 * sin(3 * time));
        sine[i] = sin(phase), cosine[i] = cos(phase);
    }
    fill_ghost_cells();
    for (int j = 1; j <= NY; ++j) {
        const double u = cos(PI * (j - 0.5) * H), v = -k / PI * sin(PI * (j - 0.5) * H);
        for (int i = 1; i <= NX; ++i) {
            const double advection = u * sine[i] * (T[j][i + 1] - T[j][i - 1]) +
                                     v * cosine[i] * (T[j + 1][i] - T[j - 1][i]);
            const double diffusion =
                T[j][i + 1] + T[j][i - 1] + T[j + 1][i] + T[j - 1][i] - 4 * T[j][i];
            change[j][i] = DIFFUSIVITY * diffusion / (H * H) - advection / (2 * H);
        }
    }
    for (int j = 1; j <= NY; ++j)
        for (int i = 1; i <= NX; ++i) T[j][i] += DT * change[j][i];
}

int main(int argc, char **argv) {
    const int64_t shape[] = {NY, NX}, strides[] = {sizeof T[0], sizeof T[0][0]};
    double centres[NX]; /* the cells are square, so y has the first NY of these */
    for (int i = 0; i < NX; ++i) centres[i] = (i + 0.5) * H;

    tks_writer *w;
    if (tks_open(&w, argc > 1 ? argv[1] : "heat.bp", "tolerance=1e-3, mode=overwrite")) return 1;
    /* Labels are optional. */
    tks_describe(w, "T", "y,x");
    tks_describe_time(w, "time", "s");
    tks_set_coordinate(w, "y", centres, TKS_FLOAT64, 1, &shape[0], NULL, NULL);
    tks_set_coordinate(w, "x", centres, TKS_FLOAT64, 1, &shape[1], NULL, NULL);
    tks_set_attribute(w, "T", "long_name", "temperature");

    for (int step = 1; step <= STEPS; ++step) {
        advance((step - 1) * DT);
        if (step % EVERY == 0) {
            if (tks_put(w, "T", &T[1][1], TKS_FLOAT64, 2, shape, strides)) return 1;
            if (tks_end_step(w, step * DT)) return 1;
        }
    }
    return tks_close(w);
}
