/* A solver that plays back recorded patches, and then reads them all. See patches.py.
 *
 *   patches TABLE CELLS ARCHIVE OPTIONS NZ NY NX
 *
 * It prints the CPU seconds of each, with those of the storage process, and the memory that writing
 * added. Python has been started beforehand.
 */
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <tuckerstream.h>

struct row {
  int64_t step, level; /* level -1 stands for the whole array, which goes to tks_put */
  int64_t start[3], shape[3], offset, strides[3];
};

static void check(int status) {
  if (status != TKS_OK) exit(1);
}

static void *load(const char *path, long *bytes) {
  FILE *file = fopen(path, "rb");
  if (!file || fseek(file, 0, SEEK_END)) exit(2);
  void *data = malloc(*bytes = ftell(file));
  rewind(file);
  if (!data || !fread(data, *bytes, 1, file)) exit(2);
  fclose(file);
  return data;
}

static double cpu_seconds(void) {
  double seconds = 0;
  for (int who = 0; who < 2; ++who) {
    struct rusage u;
    getrusage(who ? RUSAGE_CHILDREN : RUSAGE_SELF, &u);
    seconds += u.ru_utime.tv_sec + u.ru_stime.tv_sec;
    seconds += 1e-6 * (u.ru_utime.tv_usec + u.ru_stime.tv_usec);
  }
  return seconds;
}

static long peak_bytes(void) {
  FILE *status = fopen("/proc/self/status", "r");
  char line[256];
  long kilobytes = 0;
  while (fgets(line, sizeof line, status)) sscanf(line, "VmHWM: %ld", &kilobytes);
  fclose(status);
  return 1024 * kilobytes;
}

static void write_all(char **argv, const int64_t *mesh, const struct row *rows, long count,
                      const char *cells) {
  tks_writer *w;
  check(tks_open(&w, argv[3], argv[4]));
  check(tks_set_mesh(w, 3, mesh, NULL, NULL, 2));
  for (const struct row *p = rows; p < rows + count; ++p) {
    const char *data = cells + p->offset;
    if (p->level < 0)
      check(tks_put(w, "x", data, TKS_FLOAT32, 3, p->shape, p->strides));
    else
      check(tks_put_patch(w, "x", data, TKS_FLOAT32, 3, p->shape, p->strides, p->start, p->level));
    if (p + 1 == rows + count || p[1].step != p->step) check(tks_end_step(w, p->step));
  }
  check(tks_close(w));
}

/* A mesh that never refines is read as the array that it is. */
static void read_all(const char *path, const int64_t *mesh, int refines, long most, float *out) {
  tks_reader *r;
  tks_field field;
  tks_patch *patches = malloc(most * sizeof *patches);
  check(tks_reader_open(&r, path));
  check(tks_field_info(r, "x", &field));
  for (int64_t step = 0, count = 0; step < field.steps; ++step) {
    if (refines)
      check(tks_get_patches(r, "x", step, patches, most, &count));
    else
      check(tks_read(r, "x", step, out, TKS_FLOAT32, 3, mesh, NULL, NULL));
    for (const tks_patch *p = patches; p < patches + count; ++p)
      check(tks_read_patch(r, "x", step, out, TKS_FLOAT32, 3, p->shape, NULL, p->start, p->level));
  }
  check(tks_reader_close(r));
  free(patches);
}

int main(int argc, char **argv) {
  if (argc != 8) return 2;
  long bytes;
  const char *cells = load(argv[2], &bytes);
  const struct row *rows = load(argv[1], &bytes);
  const long count = bytes / sizeof *rows;
  const int64_t mesh[] = {atol(argv[5]), atol(argv[6]), atol(argv[7])};
  float *out = malloc(mesh[0] * mesh[1] * mesh[2] * sizeof *out);
  int refines = 0;
  for (long i = 0; i < count; ++i) refines |= rows[i].level > 0;

  const int64_t one[] = {1, 1, 1};
  const struct row first = {0, 0, {0, 0, 0}, {1, 1, 1}, 0, {4, 4, 4}};
  write_all(argv, one, &first, 1, cells);
  read_all(argv[3], one, 1, 1, out);

  const long memory = peak_bytes();
  const double began = cpu_seconds();
  write_all(argv, mesh, rows, count, cells);
  const double written = cpu_seconds();
  const long added = peak_bytes() - memory;
  read_all(argv[3], mesh, refines, count, out);
  printf("{\"write\": %g, \"read\": %g, \"memory\": %ld}\n", written - began,
         cpu_seconds() - written, added);
}
