/* A compiled MPI host that replays float32 blocks from a file, laid out as [rank][step][cell].
 *
 *   rank ARCHIVE OPTIONS FILE STEPS FIRST FIELDS  RANKS CELLS  [RANKS CELLS ...]
 *
 * It puts the steps from FIRST on, each as FIELDS fields. There is one pair RANKS CELLS for each
 * axis. Rank 0 prints each step that has ended, and at the end every rank prints JSON.
 */
#define _POSIX_C_SOURCE 200809L
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <tuckerstream.h>
#include <unistd.h>

enum { FIXED_ARGUMENTS = 7 };

static void check(int failed) {
    if (failed) MPI_Abort(MPI_COMM_WORLD, 1); /* the library has printed why */
}

static double cpu_seconds(void) {
    struct timespec t;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

/* One of the sizes in /proc/self/status, in bytes. */
static long memory(const char *key) {
    char line[256];
    long kibibytes = 0;
    FILE *status = fopen("/proc/self/status", "r");
    while (status && fgets(line, sizeof line, status))
        if (!strncmp(line, key, strlen(key))) kibibytes = atol(line + strlen(key));
    if (status) fclose(status);
    return 1024 * kibibytes;
}

/* Leaves a line in a trace of the system calls. */
static void mark(const char *name) { check(access(name, F_OK) == 0); }

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    check(argc < FIXED_ARGUMENTS + 2);
    const int steps = atoi(argv[4]), first = atoi(argv[5]), fields = atoi(argv[6]);
    const int ndim = (argc - FIXED_ARGUMENTS) / 2;
    int64_t count[TKS_MAX_DIMS], shape[TKS_MAX_DIMS], start[TKS_MAX_DIMS];
    size_t cells = 1;
    int rank;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    for (int axis = ndim - 1, place = rank; axis >= 0; --axis) {
        const int ranks = atoi(argv[FIXED_ARGUMENTS + 2 * axis]);
        count[axis] = atoi(argv[FIXED_ARGUMENTS + 2 * axis + 1]);
        shape[axis] = ranks * count[axis];
        start[axis] = place % ranks * count[axis];
        place /= ranks;
        cells *= count[axis];
    }
    float *block = malloc(cells * sizeof *block);
    FILE *file = fopen(argv[3], "rb");
    check(!block || !file);
    check(fseek(file, ((long)rank * steps + first) * cells * sizeof *block, SEEK_SET));

    MPI_Barrier(MPI_COMM_WORLD);
    const long resident = memory("VmRSS:"), own = memory("RssAnon:");
    const double began = cpu_seconds();
    mark("/mark-open");
    tks_writer *w;
    check(tks_open_mpi(&w, argv[1], argv[2], MPI_Comm_c2f(MPI_COMM_WORLD)));
    const double opened = cpu_seconds();
    for (int step = first; step < steps; ++step) {
        check(fread(block, sizeof *block, cells, file) != cells);
        for (int field = 0; field < fields; ++field) {
            char name[16];
            snprintf(name, sizeof name, "u%d", field);
            if (step == first) check(tks_set_block(w, name, ndim, shape, start));
            check(tks_put(w, name, block, TKS_FLOAT32, ndim, count, NULL));
        }
        check(tks_end_step(w, step));
        if (rank == 0) printf("ended %d\n", step + 1);
        fflush(stdout);
    }
    check(tks_close(w));
    mark("/mark-closed");

    char host[64] = "";
    gethostname(host, sizeof host - 1);
    printf(
        "{\"rank\": %d, \"host\": \"%s\", \"open\": %g, \"cpu\": %g, \"memory\": %ld, "
        "\"private\": %ld}\n",
        rank, host, opened - began, cpu_seconds() - opened, memory("VmHWM:") - resident,
        memory("RssAnon:") - own);
    fclose(file);
    free(block);
    return MPI_Finalize();
}
