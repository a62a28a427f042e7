// A blast wave runs into a dense cloud, on a mesh that follows the fronts: the Euler equations in
// the unit cube, by the MUSCL-Hancock scheme, one axis at a time. Each block has 8^3 cells, and is
// replaced by eight finer ones where the gas changes sharply. To keep the example short, fluxes are
// not matched where two levels meet, so mass is conserved only roughly.
//
//   c++ -O2 blast.cpp $(tuckerstream config --cflags --libs) -o blast
//   ./blast [ARCHIVE [OUTPUTS [N [LEVELS]]]]        N^3 cells on level 0
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <tuckerstream.hpp>
#include <vector>

namespace {

constexpr double GAMMA = 5 / 3.0, COURANT = 0.7;
constexpr double REFINE = 0.2, COARSEN = 0.08;  // relative jumps from a cell to the next
constexpr long SIDE = 8, GHOSTS = 2, LINE = SIDE + 2 * GHOSTS, STEPS_PER_OUTPUT = 3;

enum { RHO, U, V, W, P, FIELDS };
const char *const NAMES[FIELDS] = {"rho", "u", "v", "w", "p"};

using Gas = std::array<double, FIELDS>;
using Index = std::array<long, 3>;  // along x, y and z

template <class Body>
void for_cube(long side, Body body) {
  for (long k = 0; k < side; ++k)
    for (long j = 0; j < side; ++j)
      for (long i = 0; i < side; ++i) body(Index{i, j, k});
}

Index scaled(const Index &a, long factor, const Index &offset) {
  return {a[0] * factor + offset[0], a[1] * factor + offset[1], a[2] * factor + offset[2]};
}

long flat(const Index &a, long side) { return a[0] + side * (a[1] + side * a[2]); }

// ---- The gas, with U along the axis that is being swept ----------------------------------------

Gas initial(double x, double y, double z) {
  const auto inside = [&](double cx, double cy, double cz, double radius) {
    const double r = std::sqrt((x - cx) * (x - cx) + (y - cy) * (y - cy) + (z - cz) * (z - cz));
    return (1 - std::tanh(80 * (r - radius))) / 2;
  };
  const double lumps = 0.02 * std::sin(31 * x) * std::sin(27 * y) * std::sin(23 * z);
  return {1 + 5 * inside(0.55, 0.45, 0.4, 0.1 + lumps), 0, 0, 0,
          0.1 + 50 * inside(0.3, 0.34, 0.27, 0.08)};
}

double sound(const Gas &g) { return std::sqrt(GAMMA * g[P] / g[RHO]); }

Gas conserved(const Gas &g) {
  const double kinetic = g[RHO] * (g[U] * g[U] + g[V] * g[V] + g[W] * g[W]) / 2;
  return {g[RHO], g[RHO] * g[U], g[RHO] * g[V], g[RHO] * g[W], g[P] / (GAMMA - 1) + kinetic};
}

Gas primitive(const Gas &q) {
  const double kinetic = (q[U] * q[U] + q[V] * q[V] + q[W] * q[W]) / (2 * q[RHO]);
  return {q[RHO], q[U] / q[RHO], q[V] / q[RHO], q[W] / q[RHO], (GAMMA - 1) * (q[P] - kinetic)};
}

// The Riemann solver of Harten, Lax and van Leer.
Gas flux(const Gas &left, const Gas &right) {
  const double c = std::max(sound(left), sound(right));
  const double low = std::min(std::min(left[U], right[U]) - c, 0.0),
               high = std::max(std::max(left[U], right[U]) + c, 0.0);
  const Gas a = conserved(left), b = conserved(right);
  Gas sum;
  for (int f = 0; f < FIELDS; ++f)
    sum[f] = high * a[f] * (left[U] - low) - low * b[f] * (right[U] - high);
  sum[U] += high * left[P] - low * right[P];
  sum[P] += high * left[P] * left[U] - low * right[P] * right[U];
  for (double &part : sum) part /= high - low;
  return sum;
}

// Advances the cells of a line that has ghost cells at both ends.
void advance_line(Gas (&line)[LINE], double dt_over_h) {
  Gas low[LINE], high[LINE], fluxes[LINE];  // at each cell's faces, half a step from now
  for (long i = 1; i < LINE - 1; ++i) {
    const Gas &g = line[i];
    Gas slope;
    for (int f = 0; f < FIELDS; ++f) {
      const double a = g[f] - line[i - 1][f], b = line[i + 1][f] - g[f];
      slope[f] = a * b > 0 ? (std::abs(a) < std::abs(b) ? a : b) : 0;
    }
    const Gas squeeze{g[RHO] * slope[U], slope[P] / g[RHO], 0, 0, GAMMA * g[P] * slope[U]};
    for (int f = 0; f < FIELDS; ++f) {
      const double centre = g[f] - dt_over_h / 2 * (g[U] * slope[f] + squeeze[f]);
      low[i][f] = centre - slope[f] / 2, high[i][f] = centre + slope[f] / 2;
    }
  }
  for (long i = GHOSTS; i <= GHOSTS + SIDE; ++i) fluxes[i] = flux(high[i - 1], low[i]);
  for (long i = GHOSTS; i < GHOSTS + SIDE; ++i) {
    Gas q = conserved(line[i]);
    for (int f = 0; f < FIELDS; ++f) q[f] += dt_over_h * (fluxes[i][f] - fluxes[i + 1][f]);
    line[i] = primitive(q);
  }
}

// ---- The mesh ----------------------------------------------------------------------------------

struct Block {
  int level;
  Index start;  // in the cells of its level
  std::vector<Gas> cells;
  double jump;  // the largest that the last step saw, in or beside it
};

class Mesh {
 public:
  std::vector<Block> blocks;  // the leaves, which cover the cube once
  double time = 0;

  Mesh(long n, int levels) : n_(n), finest_(levels - 1), across_((n << finest_) / SIDE) {
    for_cube(n / SIDE, [&](Index at) { blocks.push_back({0, scaled(at, SIDE, {}), {}, 0}); });
    for (int level = 0; level < levels; ++level) {
      if (level) regrid();
      for (Block &b : blocks)
        fill(b, [&](Index at) {
          const double h = spacing(b);
          return initial((at[0] + 0.5) * h, (at[1] + 0.5) * h, (at[2] + 0.5) * h);
        });
      find_owners();
      for (int axis = 0; axis < 3; ++axis) sweep(axis, 0);  // only to find the jumps
    }
  }

  void advance() {
    double dt = INFINITY;
    for (const Block &b : blocks)
      for (const Gas &g : b.cells) {
        const double speed = std::max({std::abs(g[U]), std::abs(g[V]), std::abs(g[W])});
        dt = std::min(dt, COURANT * spacing(b) / (speed + sound(g)));
      }
    for (Block &b : blocks) b.jump = 0;
    for (int axis = 0; axis < 3; ++axis) sweep(axis, dt);
    time += dt;
    regrid();
  }

 private:
  const long n_;
  const int finest_;
  const long across_;           // blocks of the finest level along an edge of the cube
  std::vector<size_t> owners_;  // for each of those places, the block that covers it

  double spacing(const Block &b) const { return 1.0 / (n_ << b.level); }

  template <class Source>
  static void fill(Block &b, Source source) {
    b.cells.clear();
    for_cube(SIDE, [&](Index at) { b.cells.push_back(source(scaled(b.start, 1, at))); });
  }

  template <class Body>
  void for_places(int level, const Index &start, Body body) const {
    const long span = 1L << (finest_ - level);
    const Index corner{start[0] / SIDE, start[1] / SIDE, start[2] / SIDE};
    for_cube(span, [&](Index at) { body(flat(scaled(corner, span, at), across_)); });
  }

  void find_owners() {
    owners_.resize(across_ * across_ * across_);
    for (size_t k = 0; k < blocks.size(); ++k)
      for_places(blocks[k].level, blocks[k].start, [&](long place) { owners_[place] = k; });
  }

  // Any cell of any level: a coarser cell is repeated, and finer ones are averaged.
  Gas sample(int level, Index at) const {
    Index place;
    for (int a = 0; a < 3; ++a) {
      at[a] = std::min(std::max(at[a], 0L), (n_ << level) - 1);  // the gas may flow out
      place[a] = (at[a] << (finest_ - level)) / SIDE;
    }
    const Block &b = blocks[owners_[flat(place, across_)]];
    if (b.level <= level) {
      for (int a = 0; a < 3; ++a) at[a] = (at[a] >> (level - b.level)) - b.start[a];
      return b.cells[flat(at, SIDE)];
    }
    Gas mean{};
    for_cube(2, [&](Index child) {
      const Gas q = conserved(sample(level + 1, scaled(at, 2, child)));
      for (int f = 0; f < FIELDS; ++f) mean[f] += q[f] / 8;
    });
    return primitive(mean);
  }

  void sweep(int axis, double dt) {
    std::vector<Block> next = blocks;
    for (Block &b : next)
      for (long row = 0; row < SIDE * SIDE; ++row) {
        Index at;
        at[(axis + 1) % 3] = row % SIDE, at[(axis + 2) % 3] = row / SIDE;
        Gas line[LINE];
        for (long i = 0; i < LINE; ++i) {
          at[axis] = i - GHOSTS;
          const bool own = at[axis] >= 0 && at[axis] < SIDE;
          line[i] = own ? b.cells[flat(at, SIDE)] : sample(b.level, scaled(b.start, 1, at));
          std::swap(line[i][U], line[i][U + axis]);
          for (int f : {RHO, P})
            if (i) b.jump = std::max(b.jump, jump(line[i - 1][f], line[i][f]));
        }
        advance_line(line, dt / spacing(b));
        for (at[axis] = 0; at[axis] < SIDE; ++at[axis]) {
          Gas &cell = b.cells[flat(at, SIDE)] = line[at[axis] + GHOSTS];
          std::swap(cell[U], cell[U + axis]);
        }
      }
    blocks.swap(next);
  }

  static double jump(double a, double b) { return std::abs(a - b) / (a + b); }

  // Covers the place of one block with new leaves, as fine as any old leaf there asks for.
  void cover(int level, const Index &start, std::vector<Block> &leaves) const {
    int wanted = 0;
    const Block *old = nullptr;
    for_places(level, start, [&](long place) {
      old = &blocks[owners_[place]];
      wanted = std::max(wanted, old->level + (old->jump > REFINE) - (old->jump < COARSEN));
    });
    if (level < std::min(wanted, finest_)) {
      for_cube(2, [&](Index child) {
        cover(level + 1, scaled(start, 2, scaled(child, SIDE, {})), leaves);
      });
    } else if (old->level == level) {
      leaves.push_back(*old);
    } else {
      leaves.push_back({level, start, {}, 0});
      fill(leaves.back(), [&](Index at) { return sample(level, at); });
    }
  }

  void regrid() {
    std::vector<Block> leaves;
    for_cube(n_ / SIDE, [&](Index at) { cover(0, scaled(at, SIDE, {}), leaves); });
    blocks.swap(leaves);
    find_owners();
  }
};

}  // namespace

int main(int argc, char **argv) try {
  const auto number = [&](int i, long fallback) { return argc > i ? atol(argv[i]) : fallback; };
  const long outputs = number(2, 16), n = number(3, 16), levels = number(4, 3);
  if (n < SIDE || n % SIDE || levels < 1 || levels > 6)
    throw std::invalid_argument("N must be a multiple of 8, and LEVELS from 1 to 6");
  Mesh mesh(n, levels);

  // A block's cells hold their five fields side by side, so each field is a strided array.
  const long bytes = sizeof(Gas);
  const tks::Dims shape{SIDE, SIDE, SIDE}, byte_strides{SIDE * SIDE * bytes, SIDE * bytes, bytes};

  tks::Writer w(argc > 1 ? argv[1] : "blast.bp", "tolerance=1e-3, mode=overwrite");
  w.set_mesh({n, n, n}, {0, 0, 0}, {1, 1, 1});
  for (long output = 0; output < outputs; ++output) {
    for (long step = 0; step < STEPS_PER_OUTPUT; ++step) mesh.advance();
    for (const Block &b : mesh.blocks) {
      const tks::Dims start{b.start[2], b.start[1], b.start[0]};  // slowest axis first
      for (int f = 0; f < FIELDS; ++f)
        w.put_patch(NAMES[f], &b.cells[0][f], shape, byte_strides, start, b.level);
    }
    w.end_step(mesh.time);
  }
  w.close();
} catch (const std::exception &error) {
  std::fprintf(stderr, "blast: %s\n", error.what());
  return 1;
}
