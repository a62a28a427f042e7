/* A compiled host that hands over a cube of rank 16 in every mode, time included.
 *
 *   steady ARCHIVE OPTIONS CELLS GHOSTS STEPS
 *
 * It times each put against a memcpy of as many bytes, reads the last step back, and prints JSON.
 */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <tuckerstream.h>

enum { RANK = 16 };

static double now(clockid_t clock) {
    struct timespec t;
    clock_gettime(clock, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static void check(int status) {
    if (status != TKS_OK) exit(1); /* the library has printed why */
}

static double *allocate(int64_t count) {
    double *values = calloc(count, sizeof(double));
    if (!values) {
        perror("steady");
        exit(1);
    }
    return values;
}

/* A sum of RANK products of waves. A row is `pitch` values long, and a plane `pitch` rows. */
static void fill(double *u, const double *waves, int64_t n, int64_t pitch, int step) {
    double amplitudes[RANK];
    for (int r = 0; r < RANK; ++r) amplitudes[r] = cos(0.17 * (r + 1) * step + r) / (1 + 0.5 * r);
    for (int64_t i = 0; i < n; ++i) {
        for (int64_t j = 0; j < n; ++j) {
            double *restrict row = u + (i * pitch + j) * pitch;
            memset(row, 0, n * sizeof(double));
            for (int r = 0; r < RANK; ++r) {
                const double *restrict wave = waves + r * n;
                const double weight = amplitudes[r] * wave[i] * waves[(5 * r + 3) % RANK * n + j];
                for (int64_t k = 0; k < n; ++k) row[k] += weight * wave[k];
            }
        }
    }
}

static double relative_error(const double *u, int64_t pitch, const double *copy, int64_t n) {
    double error = 0, norm = 0;
    for (int64_t cell = 0; cell < n * n * n; ++cell) {
        const double value = u[(cell / (n * n) * pitch + cell / n % n) * pitch + cell % n];
        error += (value - copy[cell]) * (value - copy[cell]);
        norm += value * value;
    }
    return sqrt(error / norm);
}

int main(int argc, char **argv) {
    if (argc != 6) {
        fputs("usage: steady ARCHIVE OPTIONS CELLS GHOSTS STEPS\n", stderr);
        return 2;
    }
    const int64_t n = atoi(argv[3]), ghosts = atoi(argv[4]), pitch = n + 2 * ghosts;
    const int steps = atoi(argv[5]);
    const int64_t shape[] = {n, n, n}, strides[] = {8 * pitch * pitch, 8 * pitch, 8};
    double *padded = allocate(pitch * pitch * pitch), *copy = allocate(n * n * n);
    double *waves = allocate(RANK * n), *u = padded + ghosts * (pitch * pitch + pitch + 1);
    for (int r = 0; r < RANK; ++r)
        for (int64_t k = 0; k < n; ++k) waves[r * n + k] = sin((1.3 + 3.4 * r) * (k + 0.5) / n + r);

    tks_writer *w;
    double began = now(CLOCK_MONOTONIC);
    check(tks_open(&w, argv[1], argv[2]));
    printf("{\"open\": %g, \"steps\": [", now(CLOCK_MONOTONIC) - began);
    for (int step = 0; step < steps; ++step) {
        const double others = now(CLOCK_PROCESS_CPUTIME_ID) - now(CLOCK_THREAD_CPUTIME_ID);
        fill(u, waves, n, pitch, step);
        const double own = now(CLOCK_THREAD_CPUTIME_ID);
        began = now(CLOCK_MONOTONIC);
        check(tks_put(w, "u", u, TKS_FLOAT64, 3, shape, strides));
        check(tks_end_step(w, step));
        const double put = now(CLOCK_MONOTONIC) - began;
        const double cpu = now(CLOCK_PROCESS_CPUTIME_ID) - own - others; /* all but fill's */
        began = now(CLOCK_MONOTONIC);
        memcpy(copy, padded, n * n * n * sizeof(double));
        printf("%s[%g, %g, %g]", step ? ", " : "", put, cpu, now(CLOCK_MONOTONIC) - began);
    }
    began = now(CLOCK_MONOTONIC);
    check(tks_close(w));
    printf("], \"close\": %g, ", now(CLOCK_MONOTONIC) - began);

    tks_reader *r;
    check(tks_reader_open(&r, argv[1]));
    check(tks_read(r, "u", steps - 1, copy, TKS_FLOAT64, 3, shape, NULL, NULL));
    check(tks_reader_close(r));
    printf("\"error\": %g}\n", relative_error(u, pitch, copy, n));
    free(waves);
    free(copy);
    free(padded);
    return 0;
}
