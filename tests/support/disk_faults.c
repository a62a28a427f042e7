/* Preloaded into a writer and its worker. It counts each moment at which they change a file under
 * FAULTS_ROOT, logs it, and at a chosen one kills them, fills the disk or stalls. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum { KILL_SOLVER = 1, KILL_WORKER = 2, FULL = 4, STALL = 8 };

/* Shared by all processes, through the file FAULTS_ROOT/control. */
static volatile struct {
  int64_t count, trigger, action, solver, worker;
} *control;
static const char *root;
static char log_path[PATH_MAX];

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

__attribute__((constructor)) static void attach(void) {
  char path[PATH_MAX];
  root = getenv("FAULTS_ROOT");
  snprintf(log_path, sizeof log_path, "%s/log", root);
  snprintf(path, sizeof path, "%s/control", root);
  int file = open(path, O_RDWR);
  control = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  close(file);
  if (getenv("FAULTS_WORKER")) control->worker = getpid();
}

/* Returns 1 if the disk is full. */
static int moment(const char *call, const char *path, const char *other) {
  if (!control || strncmp(path, root, strlen(root))) return 0;
  if (strcmp(path, root) && !strstr(path, ".bp")) return 0; /* the control file, or the log */
  char line[3 * PATH_MAX];
  int length = snprintf(line, sizeof line, "%s\t%s\t%s\n", call, path, other);
  int log_file = open(log_path, O_WRONLY | O_APPEND); /* anew: the worker closes what it inherits */
  syscall(SYS_write, log_file, line, length);
  close(log_file);
  int64_t now = __atomic_add_fetch(&control->count, 1, __ATOMIC_SEQ_CST);
  if (!control->trigger || now < control->trigger) return 0;
  if (now == control->trigger) {
    pid_t solver = control->action & KILL_SOLVER ? (pid_t)control->solver : 0;
    pid_t worker = control->action & KILL_WORKER ? (pid_t)control->worker : 0;
    if (solver && solver != getpid()) kill(solver, SIGKILL);
    if (worker) kill(worker, SIGKILL);
    if (solver == getpid()) kill(solver, SIGKILL);
  }
  while (control->action & STALL) usleep(2000);
  return (control->action & FULL) != 0;
}

static int moment_of(const char *call, int file) {
  char link[64], path[PATH_MAX] = "";
  snprintf(link, sizeof link, "/proc/self/fd/%d", file);
  return readlink(link, path, sizeof path - 1) > 0 && moment(call, path, "");
}

static int no_space(void) {
  errno = ENOSPC;
  return -1;
}

/* A write has two moments: before it, and halfway through. */
static ssize_t torn(int file, const char *data, size_t size, off64_t at) {
  int64_t before = control ? control->count : 0;
  if (moment_of("write", file)) return no_space();
  size_t half = control && control->count != before ? size / 2 : 0;
  if (half) {
    ssize_t done = at < 0 ? REAL(write)(file, data, half) : REAL(pwrite64)(file, data, half, at);
    if (done != (ssize_t)half || moment_of("write", file)) return done;
  }
  ssize_t rest = at < 0 ? REAL(write)(file, data + half, size - half)
                        : REAL(pwrite64)(file, data + half, size - half, at + (off64_t)half);
  return rest < 0 ? rest : rest + (ssize_t)half;
}

ssize_t write(int file, const void *data, size_t size) { return torn(file, data, size, -1); }

ssize_t pwrite(int file, const void *data, size_t size, off_t at) { return torn(file, data, size, at); }

ssize_t pwrite64(int file, const void *data, size_t size, off64_t at) { return torn(file, data, size, at); }

ssize_t writev(int file, const struct iovec *parts, int count) {
  return moment_of("write", file) ? no_space() : REAL(writev)(file, parts, count);
}

int fsync(int file) { return moment_of("sync", file) ? no_space() : REAL(fsync)(file); }

int mkdir(const char *path, mode_t mode) {
  return moment("mkdir", path, "") ? no_space() : REAL(mkdir)(path, mode);
}

int rename(const char *from, const char *to) {
  moment("rename", from, to);
  return REAL(rename)(from, to);
}

int unlink(const char *path) {
  moment("remove", path, "");
  return REAL(unlink)(path);
}

int rmdir(const char *path) {
  moment("remove", path, "");
  return REAL(rmdir)(path);
}
