// Turbulent flow between two walls: incompressible Navier-Stokes on a staggered grid, with
// second-order differences, a three-stage Runge-Kutta scheme and a direct pressure solver. The flow
// runs along x at a mean speed of 1. The walls are at z = 0 and 1, where the cells are thinnest.
//
//   c++ -O3 channel.cpp $(tuckerstream config --cflags --libs) -o channel
//   ./channel [ARCHIVE [OUTPUTS [N [EVERY]]]]        N^3 cells; outputs are EVERY steps apart
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <tuckerstream.hpp>
#include <vector>

namespace {

constexpr double PI = 3.141592653589793, LENGTH = 4, WIDTH = 2, STRETCH = 1.4, COURANT = 1.6;
constexpr double VISCOSITY = 1 / 5600.0;  // for a friction Reynolds number of about 180
constexpr double SPIN_UP = 30;            // the time that the flow takes to become turbulent

enum { U, V, W, P, FIELDS };  // a cell has its velocities on its upper faces
const char *const NAMES[FIELDS] = {"u", "v", "w", "p"};
const char *const DIMS[FIELDS] = {"z,y,x_face", "z,y_face,x", "z_face,y,x", "z,y,x"};

using Array = std::vector<double>;

// The product of two n by n matrices.
void multiply(long n, const double *a, const double *b, double *__restrict product) {
  std::fill_n(product, n * n, 0.0);
  for (long i = 0; i < n; ++i)
    for (long k = 0; k < n; k += 4) {
      const double *row = a + i * n + k, *c = b + k * n;
      for (long j = 0; j < n; ++j)
        product[i * n + j] +=
            row[0] * c[j] + row[1] * c[n + j] + row[2] * c[2 * n + j] + row[3] * c[3 * n + j];
    }
}

class Channel {
 public:
  const long n, sy, sz;  // the strides allow for one layer of ghost cells
  const double dx, dy;
  Array face;  // the heights of the cells' faces, from wall to wall
  double time = 0;

  explicit Channel(long cells)
      : n(cells), sy(n + 2), sz(sy * sy), dx(LENGTH / n), dy(WIDTH / n), plane_(n * n) {
    for (long k = 0; k <= n; ++k)
      face.push_back((1 + std::tanh(STRETCH * (2.0 * k / n - 1)) / std::tanh(STRETCH)) / 2);
    for (long k = -1; k <= n; ++k) {
      const long inside = std::min(std::max(k, 0L), n - 1);
      dz_.push_back(face[inside + 1] - face[inside]);
    }
    // Hartley's transform is its own inverse, and makes periodic second differences diagonal.
    for (long m = 0; m < n * n; ++m)
      hartley_.push_back(std::sqrt(2.0 / n) * std::sin(2 * PI * (m / n) * (m % n) / n + PI / 4));
    for (Array &field : q_) field.resize(sz * sy);
    for (int f : {U, V, W}) slope_[f] = last_slope_[f] = q_[f];
    modes_.resize(n * n * n), upper_.resize(n * n * n);
    disturb();
  }

  const double *interior(int f) const { return &q_[f][1 + sy + sz]; }

  void advance() {
    const double thinnest = dz_[0];
    double rate = 4 * VISCOSITY / (thinnest * thinnest) * COURANT / 2.2;  // of diffusion
    for_cells([&](long c, long k) {
      rate = std::max(
          rate, std::abs(q_[U][c]) / dx + std::abs(q_[V][c]) / dy + std::abs(q_[W][c]) / dz_[k]);
    });
    const double dt = COURANT / rate;
    const double now[] = {8 / 15.0, 5 / 12.0, 3 / 4.0}, before[] = {0, -17 / 60.0, -5 / 12.0};
    for (int stage = 0; stage < 3; ++stage) {
      slope_.swap(last_slope_);
      differentiate<U>(), differentiate<V>(), differentiate<W>();
      for (int f : {U, V, W})
        for_cells([&](long c, long) {
          q_[f][c] += dt * (now[stage] * slope_[f][c] + before[stage] * last_slope_[f][c]);
        });
      project(dt * (now[stage] + before[stage]));
    }
    time += dt;
  }

 private:
  std::array<Array, FIELDS> q_;
  std::array<Array, 3> slope_, last_slope_;
  Array dz_, hartley_, plane_, modes_, upper_;

  // From the centre of layer k to that of the next. Layers count from the lower ghost cells.
  double gap(long k) const { return (dz_[k] + dz_[k + 1]) / 2; }

  template <class Body>
  void for_cells(Body body) const {
    for (long k = 1; k <= n; ++k)
      for (long j = 1; j <= n; ++j)
        for (long c = 1 + j * sy + k * sz, end = c + n; c < end; ++c) body(c, k);
  }

  // A blunt mean profile, and random waves that are strong enough to break down soon.
  void disturb() {
    std::mt19937 bits(1);
    const auto random = [&](unsigned limit) { return static_cast<double>(bits() % limit); };
    for (int wave = 0; wave < 90; ++wave) {
      const double a = 2 * PI / n * random(4), b = 2 * PI / n * (random(11) - 5),
                   d = PI * (1 + random(6)), phase = random(1000);
      for_cells([&](long c, long k) {
        const double angle = a * (c % sy) + b * (c / sy % sy) + phase;
        q_[wave % 3][c] += 0.04 * std::sin(angle) * std::sin(d * face[k]);
      });
    }
    for_cells(
        [&](long c, long k) { q_[U][c] += 1.1 * (1 - std::pow(face[k - 1] + face[k] - 1, 8)); });
    project(1);
  }

  void fill_ghost_cells(int f) {
    Array &q = q_[f];
    for (long k = 1; k <= n; ++k) {
      for (long c = k * sz + sy; c <= k * sz + n * sy; c += sy)
        q[c] = q[c + n], q[c + n + 1] = q[c + 1];
      for (long c = k * sz; c < k * sz + sy; ++c)
        q[c] = q[c + n * sy], q[c + (n + 1) * sy] = q[c + sy];
    }
    if (f == W) std::fill_n(&q[n * sz], sz, 0.0);
    if (f == U || f == V)
      for (long c = 0; c < sz; ++c) q[c] = -q[c + sz], q[c + (n + 1) * sz] = -q[c + n * sz];
  }

  // Momentum is carried and diffuses across the six faces of a box around each velocity.
  template <int f>
  void differentiate() {
    const long stride[] = {1, sy, sz}, own = stride[f];
    const double *q = q_[f].data(), *carrier[] = {q_[U].data(), q_[V].data(), q_[W].data()};
    for (long k = 1; k <= n; ++k) {
      const double per_size[] = {1 / dx, 1 / dy, 1 / (f == W ? gap(k) : dz_[k])},
                   below[] = {1 / dx, 1 / dy, 1 / (f == W ? dz_[k] : gap(k - 1))},
                   above[] = {1 / dx, 1 / dy, 1 / (f == W ? dz_[k + 1] : gap(k))};
      for (long j = 1; j <= n; ++j) {
        const long first = 1 + j * sy + k * sz;
        double *__restrict slope = slope_[f].data();
        for (long c = first; c < first + n; ++c) {
          double sum = 0;
          for (int a = 0; a < 3; ++a) {
            const auto flux = [&](long at, double per_distance) {
              const double here = q[at], next = q[at + stride[a]];
              return (here + next) * (carrier[a][at] + carrier[a][at + own]) / 4 -
                     VISCOSITY * per_distance * (next - here);
            };
            sum += (flux(c - stride[a], below[a]) - flux(c, above[a])) * per_size[a];
          }
          slope[c] = sum;
        }
      }
    }
  }

  void transform() {
    for (double *layer = modes_.data(); layer < modes_.data() + n * n * n; layer += n * n) {
      multiply(n, layer, hartley_.data(), plane_.data());
      multiply(n, hartley_.data(), plane_.data(), layer);
    }
  }

  // Each Hartley mode has a tridiagonal system along z.
  void solve_poisson() {
    transform();
    for (long m = 0; m < n * n; ++m)
      plane_[m] = std::pow(2 * std::sin(PI * (m % n) / n) / dx, 2) +
                  std::pow(2 * std::sin(PI * (m / n) / n) / dy, 2);
    for (long k = 1; k <= n; ++k) {
      const double a = k > 1 ? 1 / (gap(k - 1) * dz_[k]) : 0, c = k < n ? 1 / (gap(k) * dz_[k]) : 0;
      const long layer = (k - 1) * n * n, last = k > 1 ? layer - n * n : layer;
      for (long m = 0; m < n * n; ++m) {
        // The pressure's mean is free, and is set to 0 at the upper wall.
        const double pivot = -a - c - plane_[m] - a * upper_[last + m];
        const double inverse = m || k < n ? 1 / pivot : 0;
        modes_[layer + m] = (modes_[layer + m] - a * modes_[last + m]) * inverse;
        upper_[layer + m] = c * inverse;
      }
    }
    for (long m = (n - 1) * n * n; m--;) modes_[m] -= upper_[m] * modes_[m + n * n];
    transform();
  }

  // Applies the pressure that removes the divergence, and the one that keeps the mean speed.
  void project(double dt) {
    Array &u = q_[U], &v = q_[V], &w = q_[W], &p = q_[P];
    for (int f : {U, V, W}) fill_ghost_cells(f);
    double *mode = modes_.data(), shortfall = 1;
    const double per_x = 1 / (dx * dt), per_y = 1 / (dy * dt), share = 1.0 / (n * n);
    for_cells([&](long c, long k) {
      *mode++ = (u[c] - u[c - 1]) * per_x + (v[c] - v[c - sy]) * per_y +
                (w[c] - w[c - sz]) / (dz_[k] * dt);
      shortfall -= u[c] * dz_[k] * share;
    });
    solve_poisson();
    mode = modes_.data();
    for_cells([&](long c, long) { p[c] = *mode++; });
    fill_ghost_cells(P);
    for_cells([&](long c, long k) {
      u[c] += shortfall - dt / dx * (p[c + 1] - p[c]);
      v[c] -= dt / dy * (p[c + sy] - p[c]);
      w[c] -= dt / gap(k) * (p[c + sz] - p[c]);
    });
    for (int f : {U, V, W}) fill_ghost_cells(f);
  }
};

void describe_grid(tks::Writer &w, const Channel &flow) {
  const auto describe_axis = [&](const std::string &name, auto face) {
    Array centres, faces;
    for (long i = 1; i <= flow.n; ++i)
      centres.push_back((face(i - 1) + face(i)) / 2), faces.push_back(face(i));
    w.set_coordinate(name, centres);
    w.set_coordinate(name + "_face", faces);
  };
  describe_axis("x", [&](long i) { return i * flow.dx; });
  describe_axis("y", [&](long j) { return j * flow.dy; });
  describe_axis("z", [&](long k) { return flow.face[k]; });
  for (int f = 0; f < FIELDS; ++f) w.describe(NAMES[f], DIMS[f]);
}

}  // namespace

int main(int argc, char **argv) try {
  const auto number = [&](int i, long fallback) { return argc > i ? atol(argv[i]) : fallback; };
  const long outputs = number(2, 32), n = number(3, 48), every = number(4, 4);
  if (n < 8 || n % 4 || every < 1)
    throw std::invalid_argument("N must be a multiple of 4 from 8 on, and EVERY 1 or more");
  Channel flow(n);
  while (flow.time < SPIN_UP) flow.advance();

  const tks::Dims shape{n, n, n}, byte_strides{8 * flow.sz, 8 * flow.sy, 8};
  tks::Writer w(argc > 1 ? argv[1] : "channel.bp", "tolerance=1e-3, mode=overwrite");
  describe_grid(w, flow);
  for (long output = 0; output < outputs; ++output) {
    for (long step = 0; step < every; ++step) flow.advance();
    for (int f = 0; f < FIELDS; ++f) w.put(NAMES[f], flow.interior(f), shape, byte_strides);
    w.end_step(flow.time);
  }
  w.close();
} catch (const std::exception &error) {
  std::fprintf(stderr, "channel: %s\n", error.what());
  return 1;
}
