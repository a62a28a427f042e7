// A stock ADIOS2 reader. Prints a box of one step of "T", and then its first cell in every step.
//     box_reader NAME STEP Y X ROWS COLUMNS
#include <adios2.h>

#include <cstdio>
#include <string>
#include <vector>

int main(int, char **argv) {
  const auto number = [argv](int at) { return std::stoul(argv[at]); };
  adios2::ADIOS adios;
  std::vector<double> cells;

  adios2::IO io = adios.DeclareIO("random");
  adios2::Engine file = io.Open(argv[1], adios2::Mode::ReadRandomAccess);
  auto field = io.InquireVariable<double>("T");
  field.SetStepSelection({number(2), 1});
  field.SetSelection({{number(3), number(4)}, {number(5), number(6)}});
  file.Get(field, cells, adios2::Mode::Sync);
  file.Close();
  for (const double cell : cells) std::printf("%.17g\n", cell);

  io = adios.DeclareIO("stream");
  file = io.Open(argv[1], adios2::Mode::Read);
  while (file.BeginStep() == adios2::StepStatus::OK) {
    file.Get(io.InquireVariable<double>("T"), cells);
    file.EndStep();
    std::printf("%.17g\n", cells[0]);
  }
  file.Close();
}
