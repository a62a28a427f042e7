/* Hosts that open, share, abandon and leave their writers in every way. */
#include "field.h"

#include <pthread.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>

static tks_writer *shared;

static void plain(void) {
    tks_writer *w = open_writer("a.bp");
    put_steps(w, 0, 6);
    OK(tks_close(w));
}

static void reopen(void) {
    tks_writer *w = open_writer("a.bp");
    put_steps(w, 0, 3);
    OK(tks_close(w));
    OK(tks_open(&w, "a.bp", "tolerance=1e-4, mode=append"));
    put_steps(w, 3, 6);
    OK(tks_close(w));
}

static void two_writers(void) {
    tks_writer *a = open_writer("a.bp"), *b = open_writer("b.bp");
    for (int step = 0; step < 6; ++step) put_steps(a, step, step + 1), put_steps(b, step, step + 1);
    OK(tks_close(a));
    OK(tks_close(b));
}

static void *write_alone(void *path) {
    CHECK(*tks_last_error() == '\0');
    tks_writer *w = open_writer(path);
    put_steps(w, 0, 6);
    REFUSED(tks_put(w, path, NULL, TKS_FLOAT64, 0, NULL, NULL), path);
    OK(tks_close(w));
    CHECK(strstr(tks_last_error(), path));
    return NULL;
}

/* Both race to start the interpreter. */
static void two_threads(void) {
    pthread_t a, b;
    pthread_create(&a, NULL, write_alone, "a.bp");
    pthread_create(&b, NULL, write_alone, "b.bp");
    pthread_join(a, NULL);
    pthread_join(b, NULL);
    CHECK(*tks_last_error() == '\0');
}

static void *take_turn(void *step) {
    if (!shared) shared = open_writer("a.bp");
    put_steps(shared, *(int *)step, *(int *)step + 1);
    OK(tks_flush(shared));
    return NULL;
}

/* The thread that started the interpreter and the worker is the first to end. */
static void thread_per_step(void) {
    for (int step = 0; step < 6; ++step) {
        pthread_t thread;
        pthread_create(&thread, NULL, take_turn, &step);
        pthread_join(thread, NULL);
    }
    OK(tks_close(shared));
}

static void change_directory(void) {
    tks_writer *w = open_writer("a.bp");
    CHECK(mkdir("elsewhere", 0700) == 0 && chdir("elsewhere") == 0);
    put_steps(w, 0, 3);
    OK(tks_flush(w));
    put_steps(w, 3, 6);
    OK(tks_close(w));
    CHECK(rmdir("../elsewhere") == 0);
}

static void never_close(void) {
    Grid grid;
    shared = open_writer("a.bp");
    put_steps(shared, 0, 6);
    OK(tks_put(shared, "T", fill(grid, 6), TKS_FLOAT64, 2, SHAPE, STRIDES)); /* never ended */
}

static void *quit(void *unused) {
    (void)unused;
    exit(0);
}

static void exit_from_thread(void) {
    pthread_t thread;
    never_close();
    pthread_create(&thread, NULL, quit, NULL);
    pthread_join(thread, NULL);
}

static void close_shared(void) { OK(tks_close(shared)); }

/* The host's handler runs after the library's. */
static void close_in_exit_handler(void) {
    atexit(close_shared);
    never_close();
}

static void fork_child(void) {
    int status;
    tks_writer *w = open_writer("a.bp");
    put_steps(w, 0, 3);
    const pid_t child = fork();
    if (child == 0) {
        FAILS(put_step(w, 3), TKS_ERR_ENVIRONMENT, "forked");
        exit(0);
    }
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    put_steps(w, 3, 6);
    OK(tks_close(w));
}

static void ignore_children(void) {
    signal(SIGCHLD, SIG_IGN);
    plain();
}

static void closed_streams(void) {
    close(0), close(1), close(2);
    plain();
}

static void leave_at_once(int number) {
    (void)number;
    exit(0);
}

/* The alarm nearly always lands inside a call, where the interpreter must not be entered again. */
static void exit_from_signal_handler(void) {
    tks_writer *w = open_writer("a.bp");
    put_steps(w, 0, 6);
    OK(tks_flush(w));
    signal(SIGALRM, leave_at_once);
    ualarm(20000, 0);
    for (;;) tks_flush(w);
}

/* Flushes six steps and waits for a line on stdin, by which time the test has killed something. */
static void outlive_worker(void) {
    tks_writer *w = open_writer("a.bp");
    put_steps(w, 0, 6);
    OK(tks_flush(w));
    puts("flushed"), fflush(stdout), getchar();
    tks_end_step(w, 3);
    FAILS(tks_flush(w), TKS_ERR_STORAGE, "worker");
    FAILS(put_step(w, 7), TKS_ERR_STORAGE, "worker");
    FAILS(tks_close(w), TKS_ERR_STORAGE, "worker");
}

/* No call of the solver's is under way when the timed flush finds the disk full. */
static void fail_in_background(void) {
    static int64_t noise[1 << 17];
    const int64_t cells = sizeof noise / sizeof *noise;
    const struct rlimit limit = {1 << 18, 1 << 18};
    tks_writer *w;
    tks_reader *r;
    OK(tks_open(&w, "warm.bp", "exact=true")); /* so that no bytecode is written under the limit */
    OK(tks_close(w));
    CHECK(setrlimit(RLIMIT_FSIZE, &limit) == 0);
    OK(tks_open(&w, "a.bp", "tolerance=1e-4, flush_seconds=0.05"));
    put_steps(w, 0, 6);
    OK(tks_flush(w));
    for (int64_t i = 0; i < cells; ++i) noise[i] = mrand48();
    OK(tks_put(w, "noise", noise, TKS_INT64, 1, &cells, NULL));
    int status = tks_end_step(w, 3);
    for (int i = 0; i < 1000 && status == TKS_OK; ++i)
        usleep(20000), status = tks_end_step(w, 4 + i);
    CHECK(status == TKS_ERR_STORAGE);
    FAILS(tks_close(w), TKS_ERR_STORAGE, "last flush");
    OK(tks_reader_open(&r, "a.bp"));
    OK(tks_reader_close(r));
}

static void options_from_setenv(void) {
    plain();
    setenv("TUCKERSTREAM_OPTIONS", "T.tolerance=1e-7", 1);
    write_alone("b.bp");
    CHECK(strcmp(getenv("TUCKERSTREAM_OPTIONS"), "T.tolerance=1e-7") == 0);
    unsetenv("TUCKERSTREAM_OPTIONS");
    tks_writer *w = open_writer("c.bp");
    put_steps(w, 0, 6);
    OK(tks_close(w));
}

/* Ignores every status, as many solvers do. */
static void carry_on_regardless(void) {
    tks_writer *w = (tks_writer *)&w;
    const int status = tks_open(&w, "a.bp", "tolerance=1e-4");
    printf("%d %s\n", status, tks_last_error());
    CHECK((status == TKS_OK) == (w != NULL));
    for (int step = 0; step < 6; ++step) put_step(w, step);
    tks_close(w);
}

int main(int argc, char **argv) {
    SCENARIO(plain);
    SCENARIO(reopen);
    SCENARIO(two_writers);
    SCENARIO(two_threads);
    SCENARIO(thread_per_step);
    SCENARIO(change_directory);
    SCENARIO(never_close);
    SCENARIO(exit_from_thread);
    SCENARIO(close_in_exit_handler);
    SCENARIO(fork_child);
    SCENARIO(ignore_children);
    SCENARIO(closed_streams);
    SCENARIO(exit_from_signal_handler);
    SCENARIO(outlive_worker);
    SCENARIO(fail_in_background);
    SCENARIO(options_from_setenv);
    SCENARIO(carry_on_regardless);
    return 2;
}
