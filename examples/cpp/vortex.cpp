// The Taylor-Green vortex: compressible Navier-Stokes in a periodic box, at Reynolds number 200 and
// Mach number 0.2, with sixth-order differences and a five-stage Runge-Kutta scheme.
//
//   c++ -O2 vortex.cpp $(tuckerstream config --cflags --libs) -o vortex
//   ./vortex [ARCHIVE [STEPS [N [EVERY]]]]        N^3 cells; EVERY=0 stores nothing
#include <array>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <tuckerstream.hpp>
#include <vector>

namespace {

constexpr double PI = 3.141592653589793, GAMMA = 1.4, MACH = 0.2, VISCOSITY = 1 / 200.0;
constexpr double CONDUCTIVITY = GAMMA * VISCOSITY / 0.71;
constexpr long GHOSTS = 3;

enum { RHO, U, V, W, TEMPERATURE, FIELDS };  // the pressure is RHO * TEMPERATURE
const char *const NAMES[FIELDS] = {"rho", "u", "v", "w", "T"};

class Flow {
public:
    const long n, side;
    const std::array<long, 3> stride;  // along x, y and z
    const double h, dt;

    explicit Flow(long cells)
        : n(cells),
          side(n + 2 * GHOSTS),
          stride{{1, side, side * side}},
          h(2 * PI / n),
          dt(0.8 * h * MACH),
          divergence_(side * side * side) {
        for (int f = 0; f < FIELDS; ++f) q_[f] = change_[f] = divergence_;
        for_cells([&](long c) {
            const double x = (c % side - GHOSTS) * h, y = (c / side % side - GHOSTS) * h,
                         z = (c / stride[2] - GHOSTS) * h, T = 1 / (GAMMA * MACH * MACH);
            q_[RHO][c] = 1 + (std::cos(2 * x) + std::cos(2 * y)) * (std::cos(2 * z) + 2) / (16 * T);
            q_[U][c] = std::sin(x) * std::cos(y) * std::cos(z);
            q_[V][c] = -std::cos(x) * std::sin(y) * std::cos(z);
            q_[TEMPERATURE][c] = T;
        });
    }

    // The first cell that is not a ghost.
    const double *interior(int f) const { return &q_[f][index(0, 0, 0)]; }

    // Each stage adds a share of the latest slope to the step's start.
    void advance() {
        const auto start = q_;
        for (double share : {1 / 5.0, 1 / 4.0, 1 / 3.0, 1 / 2.0, 1.0}) {
            for (auto &field : q_) wrap(field);
            for_cells([&](long c) {
                divergence_[c] = slope(q_[U], c, 0) + slope(q_[V], c, 1) + slope(q_[W], c, 2);
            });
            wrap(divergence_);
            for_cells([&](long c) { differentiate(c); });
            for (int f = 0; f < FIELDS; ++f)
                for_cells([&](long c) { q_[f][c] = start[f][c] + share * dt * change_[f][c]; });
        }
    }

private:
    using Field = std::vector<double>;
    std::array<Field, FIELDS> q_, change_;
    Field divergence_;

    long index(long i, long j, long k) const {
        return (i + GHOSTS) + (j + GHOSTS) * stride[1] + (k + GHOSTS) * stride[2];
    }

    template <class Body> void for_cells(Body body) const {
        for (long k = 0; k < n; ++k)
            for (long j = 0; j < n; ++j)
                for (long c = index(0, j, k), end = c + n; c < end; ++c) body(c);
    }

    void wrap(Field &f) const {
        for (long a = 0; a < n; ++a)
            for (long b = 0; b < n; ++b)
                for (long g = -GHOSTS; g < GHOSTS; ++g) {
                    const long to = g < 0 ? g : n + g, from = g < 0 ? n + g : g;
                    f[index(to, b, a)] = f[index(from, b, a)];
                    f[index(b, to, a)] = f[index(b, from, a)];
                    f[index(b, a, to)] = f[index(b, a, from)];
                }
    }

    double slope(const Field &f, long c, int axis) const {
        const long s = stride[axis];
        return (45 * (f[c + s] - f[c - s]) - 9 * (f[c + 2 * s] - f[c - 2 * s]) +
                (f[c + 3 * s] - f[c - 3 * s])) /
               (60 * h);
    }

    double laplacian(const Field &f, long c) const {
        double sum = 3 * -490 * f[c];
        for (long s : stride)
            sum += 270 * (f[c + s] + f[c - s]) - 27 * (f[c + 2 * s] + f[c - 2 * s]) +
                   2 * (f[c + 3 * s] + f[c - 3 * s]);
        return sum / (180 * h * h);
    }

    void differentiate(long c) {
        const double rho = q_[RHO][c], T = q_[TEMPERATURE][c], div = divergence_[c];
        double d[FIELDS][3], rate[FIELDS] = {}, dissipation = -2 * div * div / 3;
        for (int f = 0; f < FIELDS; ++f)
            for (int a = 0; a < 3; ++a) {
                d[f][a] = slope(q_[f], c, a);
                rate[f] -= q_[U + a][c] * d[f][a];
            }
        for (int a = 0; a < 3; ++a) {
            rate[U + a] +=
                VISCOSITY / rho * (laplacian(q_[U + a], c) + slope(divergence_, c, a) / 3);
            rate[U + a] -= d[TEMPERATURE][a] + T / rho * d[RHO][a];
            for (int b = 0; b < 3; ++b) dissipation += d[U + a][b] * (d[U + a][b] + d[U + b][a]);
        }
        rate[RHO] -= rho * div;
        rate[TEMPERATURE] += (GAMMA - 1) * (VISCOSITY * dissipation / rho - T * div) +
                             CONDUCTIVITY / rho * laplacian(q_[TEMPERATURE], c);
        for (int f = 0; f < FIELDS; ++f) change_[f][c] = rate[f];
    }
};

}  // namespace

int main(int argc, char **argv) try {
    const auto number = [&](int i, long fallback) { return argc > i ? atol(argv[i]) : fallback; };
    const long steps = number(2, 200), n = number(3, 48), every = number(4, 10);
    if (n < 8 || every < 0) throw std::invalid_argument("N must be 8 or more, and EVERY 0 or more");
    Flow flow(n);
    const tks::Dims shape{n, n, n}, byte_strides{8 * flow.stride[2], 8 * flow.stride[1], 8};

    // Density and temperature are small ripples on a large mean, and so need a tighter tolerance.
    const char *options = "tolerance=1e-3, rho.tolerance=1e-5, T.tolerance=1e-5, mode=overwrite";
    std::unique_ptr<tks::Writer> w;
    if (every) {
        w.reset(new tks::Writer(argc > 1 ? argv[1] : "vortex.bp", options));
        std::vector<double> positions;
        for (long i = 0; i < n; ++i) positions.push_back(i * flow.h);
        for (const char *axis : {"x", "y", "z"}) w->set_coordinate(axis, positions);
        for (const char *name : NAMES) w->describe(name, "z,y,x");
        w->set_attribute("", "vectors", "velocity: u, v, w");
        w->describe_time("time", "s");
    }

    for (long step = 1; step <= steps; ++step) {
        flow.advance();
        if (w && step % every == 0) {
            for (int f = 0; f < FIELDS; ++f)
                w->put(NAMES[f], flow.interior(f), shape, byte_strides);
            w->end_step(step * flow.dt);
        }
    }
    if (w) w->close();
} catch (const std::exception &error) {
    std::fprintf(stderr, "vortex: %s\n", error.what());
    return 1;
}
