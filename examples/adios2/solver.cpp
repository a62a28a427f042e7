// Two reacting species on a periodic square (the Gray-Scott model), written through ADIOS2.
// Nothing here knows of tuckerstream: the configuration file chooses where the output goes.
//
//     solver CONFIG.xml OUTPUT [STEPS] [CELLS_PER_SIDE]
#include <adios2.h>

#include <cmath>
#include <cstdint>
#include <iostream>
#include <string>
#include <vector>

namespace {

constexpr double DIFFUSION_U = 0.8, DIFFUSION_V = 0.4, FEED = 0.03, KILL = 0.06, DT = 0.25;
constexpr int UPDATES_PER_OUTPUT = 20;

// A square of n by n cells inside one layer of ghost cells.
struct Field {
    size_t n;
    std::vector<double> cells = std::vector<double>((n + 2) * (n + 2));

    double &at(size_t y, size_t x) { return cells[y * (n + 2) + x]; }

    double laplacian(size_t y, size_t x) {
        return at(y - 1, x) + at(y + 1, x) + at(y, x - 1) + at(y, x + 1) - 4 * at(y, x);
    }

    std::vector<double> interior() {
        std::vector<double> rows;
        for (size_t y = 1; y <= n; ++y) rows.insert(rows.end(), &at(y, 1), &at(y, n + 1));
        return rows;
    }

    void fill_ghosts() {
        for (size_t i = 1; i <= n; ++i) {
            at(0, i) = at(n, i), at(n + 1, i) = at(1, i);
            at(i, 0) = at(i, n), at(i, n + 1) = at(i, 1);
        }
    }
};

void seed(Field &u, Field &v) {
    const double spots[][2] = {{0.30, 0.35}, {0.62, 0.48}, {0.45, 0.71}};
    for (size_t y = 1; y <= u.n; ++y) {
        for (size_t x = 1; x <= u.n; ++x) {
            double bump = 0;
            for (const auto &spot : spots) {
                const double distance = std::hypot(y - spot[0] * u.n, x - spot[1] * u.n);
                bump += std::exp(-distance * distance / 80);
            }
            u.at(y, x) = 1 - 0.6 * bump;
            v.at(y, x) = 0.3 * bump;
        }
    }
}

void update(Field &u, Field &v) {
    u.fill_ghosts();
    v.fill_ghosts();
    Field old_u = u, old_v = v;
    for (size_t y = 1; y <= u.n; ++y) {
        for (size_t x = 1; x <= u.n; ++x) {
            const double a = old_u.at(y, x), b = old_v.at(y, x), reaction = a * b * b;
            u.at(y, x) += DT * (DIFFUSION_U * old_u.laplacian(y, x) - reaction + FEED * (1 - a));
            v.at(y, x) += DT * (DIFFUSION_V * old_v.laplacian(y, x) + reaction - (FEED + KILL) * b);
        }
    }
}

void run(const std::string &config, const std::string &output, int steps, size_t n) {
    Field u{n}, v{n};
    seed(u, v);

    adios2::ADIOS adios(config);
    adios2::IO io = adios.DeclareIO("output");
    auto u_out = io.DefineVariable<double>("U", {n, n}, {0, 0}, {n, n});
    auto v_out = io.DefineVariable<double>("V", {n, n}, {0, 0}, {n, n});
    auto time_out = io.DefineVariable<double>("time");
    auto updates_out = io.DefineVariable<int32_t>("updates");
    io.DefineAttribute<std::string>("model", "Gray-Scott");
    io.DefineAttribute<double>("feed", FEED);
    io.DefineAttribute<std::string>("units", "mol/L", "U");
    io.DefineAttribute<std::string>("units", "mol/L", "V");

    adios2::Engine engine = io.Open(output, adios2::Mode::Write);
    for (int step = 1; step <= steps; ++step) {
        for (int i = 0; i < UPDATES_PER_OUTPUT; ++i) update(u, v);
        engine.BeginStep();
        engine.Put(u_out, u.interior().data(), adios2::Mode::Sync);
        engine.Put(v_out, v.interior().data(), adios2::Mode::Sync);
        engine.Put(time_out, step * UPDATES_PER_OUTPUT * DT);
        engine.Put(updates_out, step * UPDATES_PER_OUTPUT);
        engine.EndStep();
    }
    engine.Close();
}

}  // namespace

int main(int argc, char **argv) {
    if (argc < 3 || argc > 5) {
        std::cerr << "usage: solver CONFIG.xml OUTPUT [STEPS] [CELLS_PER_SIDE]\n";
        return 2;
    }
    try {
        run(argv[1], argv[2], argc > 3 ? std::stoi(argv[3]) : 100,
            argc > 4 ? std::stoul(argv[4]) : 256);
    } catch (const std::exception &error) {
        std::cerr << "solver: " << error.what() << "\n";
        return 1;
    }
}
