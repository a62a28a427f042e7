/* A host that compares its process's state before and after using the library. */
#include "field.h"

#include <errno.h>
#include <fenv.h>
#include <float.h>
#include <locale.h>
#include <signal.h>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

static char before[1 << 16], after[1 << 16];

static void describe(char *out) {
    sigset_t mask;
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    for (int number = 1; number < 32; ++number) {
        struct sigaction action;
        sigaction(number, NULL, &action);
        out += sprintf(out, "signal %d: %zx %d\n", number, (size_t)action.sa_handler,
                       sigismember(&mask, number));
    }
    for (char **entry = environ; *entry; ++entry) out += sprintf(out, "%s\n", *entry);
    out += sprintf(out, "%s; traps %x, flags %x, rounding %x\n", setlocale(LC_ALL, NULL),
                   fegetexcept(), fetestexcept(FE_ALL_EXCEPT & ~FE_INEXACT), fegetround());
#ifdef __SSE2__
    sprintf(out, "flush to zero %x\n", _mm_getcsr() & 0x8040);
#endif
}

static void compare(void) {
    describe(after);
    if (strcmp(before, after) != 0) fprintf(stderr, "before:\n%s\nafter:\n%s\n", before, after);
    CHECK(strcmp(before, after) == 0);
}

static void use_library(void) {
    Grid grid;
    tks_reader *r;
    describe(before);
    errno = EDOM;
    tks_writer *w = open_writer("a.bp");
    CHECK(errno == EDOM);
    compare();
    for (int step = 0; step < 6; ++step) {
        const int rounding = fegetround();
        fesetround(FE_TONEAREST);
        double *cells = fill(grid, step);
        fesetround(rounding);
        OK(tks_put(w, "T", cells, TKS_FLOAT64, 2, SHAPE, STRIDES));
        const double tiny[] = {1e-310, 3e-310, 2e-310}, huge[] = {DBL_MAX / 2, -1e308, 1e300};
        const int64_t three = 3;
        OK(tks_put(w, "tiny", tiny, TKS_FLOAT64, 1, &three, NULL));
        OK(tks_put(w, "huge", huge, TKS_FLOAT64, 1, &three, NULL));
        OK(tks_end_step(w, 0.5 * step));
    }
    REFUSED(tks_put(w, "ghosts", grid, TKS_FLOAT64, 2, SHAPE, NULL), "NaN");
    OK(tks_flush(w));
    compare();
    OK(tks_close(w));
    OK(tks_reader_open(&r, "a.bp"));
    OK(tks_read(r, "T", 5, &grid[1][1], TKS_FLOAT64, 2, SHAPE, STRIDES, NULL));
    OK(tks_reader_close(r));
    compare();
}

static void handle(int number) { (void)number; }

static void defaults(void) { use_library(); }

static void own_settings(void) {
    sigset_t blocked;
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGUSR1);
    sigprocmask(SIG_BLOCK, &blocked, NULL);
    signal(SIGINT, handle), signal(SIGTERM, handle), signal(SIGFPE, handle);
    signal(SIGHUP, SIG_IGN);
    CHECK(setlocale(LC_CTYPE, "C.UTF-8"));
    setenv("OPENBLAS_NUM_THREADS", "7", 1);
    feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
    fesetround(FE_UPWARD);
#ifdef __SSE2__
    _mm_setcsr(_mm_getcsr() | 0x8040); /* as -ffast-math does */
#endif
    use_library();
}

/* Waits with a writer open, so that the test can look at the process. */
static void linger(void) {
    tks_writer *w = open_writer("a.bp");
    put_steps(w, 0, 6);
    OK(tks_flush(w));
    puts("flushed"), fflush(stdout), getchar();
    OK(tks_close(w));
}

int main(int argc, char **argv) {
    SCENARIO(defaults);
    SCENARIO(own_settings);
    SCENARIO(linger);
    return 2;
}
