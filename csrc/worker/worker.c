/* The worker process: the only code of the store that loads ADIOS2.
 *
 *     tuckerstream-worker LIBRARY PARENT write DIRECTORY
 *     tuckerstream-worker LIBRARY PARENT check DIRECTORY
 *
 * Its three standard streams are one socket to its parent, store/worker.py. It ends each answer
 * with a zero byte; anything else that it or ADIOS2 prints explains the exit that follows. It is
 * started with every signal blocked and leaves them so, because batch systems signal a whole job,
 * and the solver may answer by flushing. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* A request is one of these, the size of its body in 8 little-endian bytes, and the body. */
enum { ATTRIBUTE = 'A', RECORDS = 'R', CLOSE = 'C' };

/* Bounds this process's memory; each BP5 step costs about 250 bytes. A multiple of 16, to which
 * BP5 would pad the step. */
enum { STEP_BYTES = 1 << 22 };
enum { PARENT_CHECK_MS = 250 };

static const char VARIABLE[] = "records";
static const char PROFILE[] = "profiling.json";

/* ADIOS2's C interface, as far as it is needed. Its enums are ints, and its handles pointers. */
enum { TYPE_STRING = 0, TYPE_UINT8 = 9 };
enum { MODE_WRITE = 1, MODE_DEFERRED = 4, MODE_SYNC = 5, MODE_RANDOM_ACCESS = 6 };

typedef void *adios2_init_serial(void);
typedef void *adios2_declare_io(void *adios, const char *name);
typedef int adios2_set_engine(void *io, const char *type);
typedef int adios2_set_parameters(void *io, const char *parameters);
typedef void *adios2_open(void *io, const char *name, int mode);
typedef void *adios2_define_variable(void *io, const char *name, int type, size_t axes,
                                     const size_t *shape, const size_t *start, const size_t *count,
                                     int constant);
typedef void *adios2_define_attribute(void *io, const char *name, int type, const void *value);
typedef void *adios2_inquire_variable(void *io, const char *name);
typedef void *adios2_inquire_attribute(void *io, const char *name);
typedef int adios2_variable_steps(size_t *steps, const void *variable);
typedef int adios2_variable_shape(size_t *shape, const void *variable);
typedef int adios2_set_shape(void *variable, size_t axes, const size_t *shape);
typedef int adios2_set_selection(void *variable, size_t axes, const size_t *start,
                                 const size_t *count);
typedef int adios2_set_step_selection(void *variable, size_t start, size_t count);
typedef int adios2_begin_step(void *engine, int mode, float timeout, int *status);
typedef int adios2_put(void *engine, void *variable, const void *data, int mode);
typedef int adios2_get(void *engine, void *variable, void *data, int mode);
typedef int adios2_end_step(void *engine);
typedef int adios2_close(void *engine);

static void *library;
static pid_t parent;
static const size_t ZERO = 0, ONE = 1;

/* Ends the process at once: after a failure, ADIOS2's destructors would abort. */
static _Noreturn void fail(const char *what, const char *why) {
  dprintf(STDERR_FILENO, "%s: %s\n", what, why);
  _exit(1);
}

static void *required(void *pointer, const char *what) {
  if (!pointer) fail(what, "failed");
  return pointer;
}

static void *symbol(const char *name) {
  void *address = dlsym(library, name);
  if (!address) fail("this ADIOS2 cannot be used", dlerror());
  return address;
}

#define BOUND(name) ((adios2_##name *)symbol("adios2_" #name))
#define MAKE(name, ...) required(BOUND(name)(__VA_ARGS__), "adios2_" #name)
#define CALL(name, ...) (BOUND(name)(__VA_ARGS__) ? fail("adios2_" #name, "failed") : (void)0)

static void answer(const char *text) {
  ssize_t sent = write(STDOUT_FILENO, text, strlen(text) + 1);
  (void)sent; /* if the parent has gone, the next `receive` finds out */
}

static void enter(const char *directory) {
  if (chdir(directory)) fail(directory, strerror(errno));
}

static void *declare_io(const char *parameters) {
  void *instance = required(BOUND(init_serial)(), "adios2_init_serial");
  void *io = MAKE(declare_io, instance, "tuckerstream");
  CALL(set_engine, io, "BP5");
  CALL(set_parameters, io, parameters);
  return io;
}

/* False once the parent has hung up or died. */
static bool receive(void *data, size_t size) {
  for (size_t done = 0; done < size;) {
    /* A process forked from the parent keeps the socket open, so its end is not enough. */
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
    while (poll(&input, 1, PARENT_CHECK_MS) <= 0) {
      if (getppid() != parent) return false;
    }
    ssize_t count = read(STDIN_FILENO, (char *)data + done, size - done);
    if (count <= 0) return false;
    done += (size_t)count;
  }
  return true;
}

/* The body is the name and the value, each ended by a zero byte. */
static bool receive_attribute(void *io, size_t size) {
  char *name = required(malloc(size), "malloc");
  bool whole = receive(name, size);
  if (whole) MAKE(define_attribute, io, name, TYPE_STRING, name + strlen(name) + 1);
  free(name);
  return whole;
}

static bool receive_records(void *engine, void *variable, char *buffer, uint64_t size) {
  while (size) {
    size_t count = size < STEP_BYTES ? size : STEP_BYTES;
    int status;
    if (!receive(buffer, count)) return false;
    CALL(set_shape, variable, 1, &count);
    CALL(set_selection, variable, 1, &ZERO, &count);
    CALL(begin_step, engine, 0, -1.0f, &status);
    CALL(put, engine, variable, buffer, MODE_DEFERRED);
    CALL(end_step, engine);
    size -= count;
  }
  answer("");
  return true;
}

/* ADIOS2 empties the directory that it opens. So it gets an empty one, from which the parent moves
 * the open files one level up after the first step. */
static void write_part(const char *staging) {
  /* With MinDeferredSize, ADIOS2 writes from our buffer and makes no copy. */
  void *io = declare_io(
      "StripeSize=1,StatsLevel=0,AsyncOpen=false,BufferChunkSize=65536,MinDeferredSize=1");
  enter(staging);
  void *engine = MAKE(open, io, ".", MODE_WRITE);
  void *variable = MAKE(define_variable, io, VARIABLE, TYPE_UINT8, 1, &ONE, &ZERO, &ONE, 0);
  enter("..");
  char *buffer = required(malloc(STEP_BYTES), "malloc");
  unsigned char head[9];
  bool connected = true;
  while (connected && receive(head, sizeof head) && head[0] != CLOSE) {
    uint64_t size = 0;
    for (int byte = 8; byte >= 1; byte--) size = size << 8 | head[byte];
    connected = head[0] == ATTRIBUTE ? receive_attribute(io, size)
                                     : receive_records(engine, variable, buffer, size);
  }
  free(buffer);
  /* Close even without a parent: ADIOS2's streaming readers would wait for this writer for ever.
   * It then writes a profile, whatever it is told, and fails obscurely if the disk is full. */
  int linked = symlink("/dev/null", PROFILE);
  (void)linked;
  CALL(close, engine);
  unlink(PROFILE);
  answer("");
}

/* Has ADIOS2 read every step, and compares the result with data.0, which our reader scans.
 * Answers with the bytes compared so far. */
static void check_part(const char *directory) {
  void *io = declare_io("OpenTimeoutSecs=1,Threads=1");
  enter(directory);
  void *engine = MAKE(open, io, ".", MODE_RANDOM_ACCESS);
  MAKE(inquire_attribute, io, "format");
  void *variable = MAKE(inquire_variable, io, VARIABLE);
  size_t steps, reached = 0;
  CALL(variable_steps, &steps, variable);
  FILE *file = required(fopen("data.0", "rb"), "opening data.0");
  for (size_t step = 0; step < steps; step++) {
    size_t size;
    struct stat status;
    CALL(set_step_selection, variable, step, 1);
    CALL(variable_shape, &size, variable);
    if (fstat(fileno(file), &status) || size > (size_t)status.st_size - reached) {
      fail("a step", "it ends beyond data.0"); /* ADIOS2 would wait for the rest */
    }
    char *theirs = required(calloc(2, size + 1), "calloc"), *ours = theirs + size;
    CALL(set_selection, variable, 1, &ZERO, &size);
    CALL(get, engine, variable, theirs, MODE_SYNC);
    if (fread(ours, 1, size, file) != size || memcmp(theirs, ours, size)) {
      fail("a step", "it differs from data.0");
    }
    free(theirs);
    reached += size;
    char progress[24];
    snprintf(progress, sizeof progress, "%zu", reached);
    answer(progress);
  }
  answer("end");
}

/* The solver's open files and sockets must close when the solver closes them. */
static void close_inherited_files(void) {
#ifdef SYS_close_range
  if (!syscall(SYS_close_range, STDERR_FILENO + 1, ~0U, 0)) return;
#endif
  long limit = sysconf(_SC_OPEN_MAX);
  for (long file = STDERR_FILENO + 1; file < limit && file < 1 << 20; file++) close((int)file);
}

int main(int count, char **words) {
  if (count != 5) fail("usage", "this program is started by tuckerstream");
  setsid(); /* a SIGKILL for the solver's process group leaves time to close the files */
  close_inherited_files();
  parent = (pid_t)atol(words[2]);
  library = dlopen(words[1], RTLD_LAZY);
  if (!library) fail("ADIOS2 cannot be loaded", dlerror());
  if (!strcmp(words[3], "write")) {
    write_part(words[4]);
  } else {
    check_part(words[4]);
  }
  _exit(0);
}
