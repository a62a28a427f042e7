// Writes what ADIOS2's Python bindings cannot.
//
//     exotic CONFIG.xml OUTPUT ghosts|fortran
#include <adios2.h>

#include <cmath>
#include <string>
#include <vector>

int main(int, char **argv) {
  constexpr size_t NX = 96, NY = 40;
  const bool fortran = std::string(argv[3]) == "fortran";
  const size_t ghosts = fortran ? 0 : 2, width = NX + 2 * ghosts, height = NY + 2 * ghosts;
  adios2::ADIOS adios(argv[1]);
  adios2::IO io = adios.DeclareIO(
      "output", fortran ? adios2::ArrayOrdering::ColumnMajor : adios2::ArrayOrdering::RowMajor);
  const auto shape = fortran ? adios2::Dims{NX, NY} : adios2::Dims{NY, NX};
  auto field = io.DefineVariable<double>("U", shape, {0, 0}, shape);
  if (ghosts) field.SetMemorySelection({{ghosts, ghosts}, {height, width}});
  auto per_rank = io.DefineVariable<double>("per_rank", {adios2::LocalValueDim});
  auto wide = io.DefineVariable<long double>("wide", {2}, {0}, {2});
  auto joined = io.DefineVariable<double>("joined", {adios2::JoinedDim}, {}, {1});

  adios2::Engine engine = io.Open(argv[2], adios2::Mode::Write);
  for (size_t step = 0; step < 3; ++step) {
    std::vector<double> cells(width * height, NAN);  // ghost cells must not be read
    for (size_t y = 0; y < NY; ++y) {
      double *row = &cells[(y + ghosts) * width + ghosts];
      for (size_t x = 0; x < NX; ++x) row[x] = sin(0.3 * x + step) * cos(0.2 * y);
    }
    const long double thirds[] = {1.0L / 3, step / 3.0L};
    const std::vector<double> particles(step + 1, 0.1);
    engine.BeginStep();
    io.DefineAttribute<int>("progress", static_cast<int>(step), "", "/", true);
    engine.Put(field, cells.data());
    engine.Put(wide, thirds);
    engine.Put(per_rank, 0.1 + step);
    for (int block = 0; block < 2; ++block) {
      joined.SetSelection({{}, {particles.size()}});
      engine.Put(joined, particles.data(), adios2::Mode::Sync);
    }
    engine.EndStep();
  }
  engine.Close();
}
