// Writes a mesh of two levels from inside ghost cells, on several threads, and reads it back.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <tuckerstream.hpp>

#define CHECK(claim) \
  if (!(claim)) std::fprintf(stderr, "line %d\n", __LINE__), std::exit(1)

namespace {

const int N = 4, GHOSTED = N + 2;

double cell(int level, int64_t j, int64_t i, int step) { return 100 * level + j + 0.25 * i + step; }

void put(tks::Writer &w, int level, int64_t j0, int64_t i0, int step) {
  std::vector<double> u(GHOSTED * GHOSTED, NAN);
  for (int j = 0; j < N; ++j)
    for (int i = 0; i < N; ++i) u[(j + 1) * GHOSTED + i + 1] = cell(level, j0 + j, i0 + i, step);
  w.put_patch("rho", &u[GHOSTED + 1], {N, N}, {8 * GHOSTED, 8}, {j0, i0}, level);
}

template <class Call>
bool is_refused(Call call, const char *words) {
  try {
    call();
  } catch (const tks::Error &error) {
    return error.status() == TKS_ERR_REFUSED &&
           std::string(error.what()).find(words) != std::string::npos;
  }
  return false;
}

}  // namespace

int main() {
  tks::Writer w("a.bp", "max_error=1e-3");
  CHECK(is_refused([&] { put(w, 0, 0, 0, 0); }, "set_mesh"));
  w.set_mesh({8, 12}, {0, -1}, {2, 2});
  for (int step = 0; step < 3; ++step) {
    std::vector<std::thread> threads;
    for (int j = 0; j < 8; j += N)
      for (int i = 0; i < 12; i += N) threads.emplace_back([=, &w] { put(w, 0, j, i, step); });
    for (auto &thread : threads) thread.join();
    put(w, 1, 2, 2 * step, step);
    const double bad[] = {1, NAN};
    CHECK(is_refused([&] { put(w, 1, 13, 0, step); }, "patch of level 1 at (13, 0)"));
    CHECK(is_refused([&] { put(w, -1, 0, 0, step); }, "level=-1"));
    CHECK(is_refused([&] { w.put_patch("rho", bad, {1, 2}, {}, {0, 8}, 1); }, "NaN"));
    CHECK(is_refused([&] { w.put_patch("rho", bad, {1, 1}, {}, {}); }, "`start` is NULL"));
    CHECK(is_refused([&] { w.put_patch("rho", bad, {1, -1}, {}, {0, 0}); }, "extent"));
    CHECK(is_refused([&] { w.put_patch("rho", &step, {1, 1}, {}, {0, 0}); }, "type changed"));
    w.end_step(step);
  }
  CHECK(w.stats().raw_bytes == 3 * 7 * N * N * 8);
  tks_writer *const stale = w.get();
  w.close();
  const int64_t one[] = {1, 1};
  const double value = 1;
  CHECK(tks_put_patch(stale, "rho", &value, TKS_FLOAT64, 2, one, nullptr, one, 0) != TKS_OK);

  const tks::Reader r("a.bp");
  const tks_mesh mesh = r.mesh("rho");
  CHECK(mesh.ndim == 2 && mesh.levels == 2 && mesh.ratio == 2 && mesh.shape[1] == 12);
  CHECK(mesh.lower[1] == -1 && mesh.upper[0] == 2);
  const std::vector<tks_patch> patches = r.patches("rho", 2);
  CHECK(patches.size() == 7 && patches[6].level == 1 && patches[6].start[1] == 4);
  double u[N * N];
  for (const tks_patch &p : patches) {
    r.read_patch("rho", 2, u, {p.shape[0], p.shape[1]}, {}, {p.start[0], p.start[1]}, p.level);
    for (int k = 0; k < N * N; ++k)
      CHECK(std::fabs(u[k] - cell(p.level, p.start[0] + k / N, p.start[1] + k % N, 2)) <= 1e-3);
  }
  r.read_patch("rho", 2, u, {1, 2}, {}, {2, 3}, 1);  // half of it lies in the fine patch
  CHECK(std::fabs(u[0] - cell(0, 1, 1, 2)) <= 1e-3 && std::fabs(u[1] - cell(1, 2, 4, 2)) <= 1e-3);
  CHECK(is_refused([&] { r.read_patch("rho", 2, u, {1, 2}, {}, {2, 23}, 1); }, "level 1: a box"));
  CHECK(is_refused([&] { r.patches("rho", 3); }, "no step 3"));
}
