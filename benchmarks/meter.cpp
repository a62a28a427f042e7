// Linked into a solver with `--wrap` for each call below, this prints what storing has cost it.
//
// The solver's own time is that of its thread between our calls. Ours is all the rest, in any
// thread or child process. So each run is its own yardstick, as it must be: a machine's speed
// drifts from run to run by more than the writer adds.
#include <sys/resource.h>
#include <time.h>
#include <tuckerstream.h>

#include <cstdio>

namespace {

double seconds(clockid_t clock) {
  timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

// A child counts once it has ended.
double all_cpu() {
  rusage ended;
  getrusage(RUSAGE_CHILDREN, &ended);
  return seconds(CLOCK_PROCESS_CPUTIME_ID) + ended.ru_utime.tv_sec + ended.ru_stime.tv_sec +
         1e-6 * (ended.ru_utime.tv_usec + ended.ru_stime.tv_usec);
}

double opening, cpu_at_start, wall_at_start, own, last_return;

struct InOurCall {
  InOurCall() { own += seconds(CLOCK_THREAD_CPUTIME_ID) - last_return; }
  ~InOurCall() { last_return = seconds(CLOCK_THREAD_CPUTIME_ID); }
};

}  // namespace

extern "C" {

decltype(tks_open) __real_tks_open;
decltype(tks_put) __real_tks_put;
decltype(tks_put_patch) __real_tks_put_patch;
decltype(tks_end_step) __real_tks_end_step;
decltype(tks_close) __real_tks_close;

int __wrap_tks_open(tks_writer **w, const char *path, const char *options) {
  const double before = all_cpu();
  const int status = __real_tks_open(w, path, options);
  cpu_at_start = all_cpu(), wall_at_start = seconds(CLOCK_MONOTONIC);
  opening = cpu_at_start - before, last_return = seconds(CLOCK_THREAD_CPUTIME_ID);
  return status;
}

int __wrap_tks_put(tks_writer *w, const char *name, const void *data, tks_type type, int ndim,
                   const int64_t *shape, const int64_t *strides) {
  const InOurCall timed;
  return __real_tks_put(w, name, data, type, ndim, shape, strides);
}

int __wrap_tks_put_patch(tks_writer *w, const char *name, const void *data, tks_type type, int ndim,
                         const int64_t *shape, const int64_t *strides, const int64_t *start,
                         int level) {
  const InOurCall timed;
  return __real_tks_put_patch(w, name, data, type, ndim, shape, strides, start, level);
}

int __wrap_tks_end_step(tks_writer *w, double time) {
  const InOurCall timed;
  return __real_tks_end_step(w, time);
}

int __wrap_tks_close(tks_writer *w) {
  const InOurCall timed;
  tks_stats stats{};
  tks_get_stats(w, &stats);
  const int status = __real_tks_close(w);
  std::printf("{\"opening\": %g, \"own\": %g, \"cpu\": %g, \"wall\": %g, \"raw\": %lld}\n", opening,
              own, all_cpu() - cpu_at_start, seconds(CLOCK_MONOTONIC) - wall_at_start,
              static_cast<long long>(stats.raw_bytes));
  return status;
}
}
