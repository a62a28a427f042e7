// Spreading independent pieces of work over threads.
#pragma once

#include <pthread.h>
#include <signal.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <exception>
#include <system_error>
#include <thread>
#include <vector>

namespace tuckerstream {

// Calls work(piece, worker) for each piece below `count`, on up to `threads` threads. The caller's
// is worker 0. The others take none of the host's signals. An exception ends the work, and is
// thrown again here.
template <class Work>
void in_parallel(int64_t count, int64_t threads, const Work &work) {
  threads = std::min(threads, count);
  if (threads <= 1) {
    for (int64_t piece = 0; piece < count; ++piece) work(piece, int64_t{0});
    return;
  }
  std::atomic<int64_t> next{0};
  std::vector<std::exception_ptr> failures(threads);
  const auto run = [&](int64_t worker) {
    try {
      for (int64_t piece; (piece = next++) < count;) work(piece, worker);
    } catch (...) {
      failures[worker] = std::current_exception(), next = count;
    }
  };
  std::vector<std::thread> others;
  others.reserve(threads);
  sigset_t blocked, before;
  sigfillset(&blocked);
  for (const int fault : {SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV}) sigdelset(&blocked, fault);
  pthread_sigmask(SIG_BLOCK, &blocked, &before);
  try {
    for (int64_t worker = 1; worker < threads; ++worker) others.emplace_back(run, worker);
  } catch (const std::system_error &) {  // the threads that did start do all the work
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  run(0);
  for (std::thread &other : others) other.join();
  for (const std::exception_ptr &failure : failures)
    if (failure) std::rethrow_exception(failure);
}

}  // namespace tuckerstream
